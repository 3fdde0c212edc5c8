"""Rutherford–Boeing files, and the older Harwell–Boeing files, which may also hold right-hand sides.

    title
    numbers of lines: in all, of pointers, of indices, of values, and (Harwell–Boeing) of right-hand sides
    type such as RSA, rows, columns, entries
    Fortran formats of the pointers, indices, values and right-hand sides
    if there are right-hand sides: F (full) or M (sparse), their number, their entries
    the matrix in compressed columns, counted from 1; then the right-hand sides

Rutherford–Boeing keeps right-hand sides in a supplementary file, which has a shorter header.
`scipy.io.hb_read` reads neither symmetric matrices nor right-hand sides.
"""

import re
from typing import Any

import numpy as np

from pkn.matrix.readers.fortran import Format, Records
from pkn.matrix.readers.matrix_file import MatrixFile, Shape, assemble

_MATRIX_HEADER = re.compile(
    r"^[ \t]*\d+(?:[ \t]+\d+){2,3}(?:[ \t]+(?P<rhs_lines>\d+))?[ \t]*\n\s*"
    r"(?P<type>[rcipq][suhzr][ae])(?P<sizes>[ \t]+\d.*)",
    re.I | re.M | re.A,
)
_SUPPLEMENT_HEADER = re.compile(
    r"^(?P<type>[a-z]{3})[lrs ](?P<storage>[sde ]) .{8} (?P<field>[rcip ])(?P<sizes>[ \t]+\d.*)(?=\n\s*\(\w)",
    re.I | re.M | re.A,
)
_PARENTHESES = re.compile(r"\((?:[^()]|\([^()]*\))*\)")
# By the second letter of the matrix type.
_SYMMETRIES = {"s": "symmetric", "h": "hermitian", "z": "skew-symmetric", "u": "general", "r": "general"}


def find_header(text: str) -> re.Match[str] | None:
    """The lines that mark a text as one of these files, or None."""
    return _MATRIX_HEADER.search(text, 0, 2048) or _SUPPLEMENT_HEADER.search(text, 0, 2048)


def read_boeing(matrix_file: MatrixFile, text: str, header: re.Match[str]) -> Any:
    """The matrix, which has the name A, or the right-hand sides, which have the name b."""
    records = Records(matrix_file, text, header.start("type"))
    line, _ = records.next_line("the matrix's size")
    if header.re is _SUPPLEMENT_HEADER:
        return _read_supplement(matrix_file, records, header, line)
    field, structure, storage = list(header["type"].lower())
    _require_values(matrix_file, field, storage, line)
    rows, columns, entries = _read_sizes(matrix_file, header["sizes"], 3, line)
    symmetry = _SYMMETRIES[structure]
    matrix_file.require_shape((rows, columns), symmetry, line)
    has_rhs = bool((header["rhs_lines"] or "").strip("0"))
    formats = _read_formats(matrix_file, records, 3 + has_rhs)
    shapes: dict[str, Shape] = {"A": (rows, columns)}
    if has_rhs:
        rhs_count, rhs_entries = _read_rhs_line(matrix_file, records)
        shapes["b"] = (rows, rhs_count)
    elif matrix_file.role == "B" and matrix_file.name is None and rows == columns:
        raise matrix_file.error(
            f"the file holds no right-hand sides; if its square matrix is B, write {matrix_file.path}:A"
        )
    name = matrix_file.choose(shapes)
    matrix = _read_sparse(matrix_file, records, shapes["A"], entries, symmetry, formats[:3])
    if not has_rhs:
        records.require_end()
    if name == "A":
        return matrix
    if rhs_entries is None:
        return _read_dense(matrix_file, records, shapes["b"], formats[3])
    return _read_sparse(matrix_file, records, shapes["b"], rhs_entries, "general", [*formats[:2], formats[3]])


def _read_supplement(matrix_file: MatrixFile, records: Records, header: re.Match[str], line: int) -> Any:
    if header["type"].lower() != "rhs":
        raise matrix_file.error(
            f"this Rutherford–Boeing file holds supplementary data of type {header['type']!r}; only 'rhs' is read", line
        )
    storage = header["storage"].lower()
    _require_values(matrix_file, header["field"].lower(), storage, line)
    rows, columns, entries = _read_sizes(matrix_file, header["sizes"], 3, line)
    shape = rows, columns
    matrix_file.require_shape(shape, "general", line)
    matrix_file.choose({"b": shape})
    if storage == "s":
        matrix = _read_sparse(matrix_file, records, shape, entries, "general", _read_formats(matrix_file, records, 3))
    else:
        matrix = _read_dense(matrix_file, records, shape, *_read_formats(matrix_file, records, 1))
    records.require_end()
    return matrix


def _require_values(matrix_file: MatrixFile, field: str, storage: str, line: int) -> None:
    if field == "c":
        raise matrix_file.complex_error(line)
    if field in "pq":
        raise matrix_file.error("this Rutherford–Boeing file holds only a pattern of entries, without values", line)
    if storage == "e":
        raise matrix_file.error("this Rutherford–Boeing file is elemental; assemble its elements into one matrix", line)


def _read_sizes(matrix_file: MatrixFile, text: str, count: int, line: int) -> list[int]:
    words = text.split()[:count]
    if len(words) < count or not all(re.fullmatch(r"[0-9]{1,18}", word) for word in words):
        raise matrix_file.error(f"expected {count} size(s) of up to 18 digits, not {' '.join(words)[:60]!r}", line)
    return [int(word) for word in words]


def _read_formats(matrix_file: MatrixFile, records: Records, count: int) -> list[Format]:
    line, content = records.next_line("the Fortran formats")
    formats = _PARENTHESES.findall(content[:200])[:count]
    if len(formats) < count:
        raise matrix_file.error(f"expected {count} Fortran format(s) such as (16I5), not {content[:80]!r}", line)
    return [Format.parse(matrix_file, text, line) for text in formats]


def _read_rhs_line(matrix_file: MatrixFile, records: Records) -> tuple[int, int | None]:
    """The number of right-hand sides, and of their entries if they are sparse."""
    line, content = records.next_line("the line on the right-hand sides")
    match = re.fullmatch(r"\s*([FM])[A-Z ]{0,2}(\s.*)", content.upper())
    if match is None:
        raise matrix_file.error(f"expected F or M and the number of right-hand sides, not {content[:60]!r}", line)
    is_sparse = match[1] == "M"
    sizes = _read_sizes(matrix_file, match[2], 1 + is_sparse, line)
    return sizes[0], sizes[1] if is_sparse else None


def _read_dense(matrix_file: MatrixFile, records: Records, shape: Shape, layout: Format) -> np.ndarray:
    matrix_file.require_room(shape)
    return records.read(shape[0] * shape[1], layout, "values").reshape(shape, order="F")


def _read_sparse(
    matrix_file: MatrixFile, records: Records, shape: Shape, entries: int, symmetry: str, formats: list[Format]
) -> Any:
    matrix_file.require_room(shape, entries * (1 if symmetry == "general" else 2))
    starts = records.read(shape[1] + 1, formats[0], "column pointers")
    is_whole = np.all(np.isfinite(starts) & (starts == np.floor(starts)))
    if not is_whole or starts[0] != 1 or starts[-1] != entries + 1 or np.any(starts[1:] < starts[:-1]):
        raise matrix_file.error(f"the file is damaged: its column pointers must rise from 1 to {entries + 1}")
    rows = records.read(entries, formats[1], "row indices")
    if np.any(bad := (rows < 1) | (rows > shape[0]) | (rows != np.floor(rows))):
        raise matrix_file.error(f"the file is damaged: the row index {rows[bad][0]:.15g} is not one of 1 … {shape[0]}")
    columns = np.repeat(np.arange(shape[1]), np.diff(starts).astype(np.int64))
    return assemble(matrix_file, shape, symmetry, rows - 1, columns, records.read(entries, formats[2], "values"))
