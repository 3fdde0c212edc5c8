"""Matrix Market files.

`scipy.io.mmread` stops silently at the first odd character of a number: it reads 1.5D+03 as 1.5, and 1,5 as 1.
`numpy.loadtxt` is strict, so it reads the regular parts of a file, and the others are read line by line.
"""

import re
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from pkn.files.text import shorten
from pkn.matrix.readers.matrix_file import MatrixFile, assemble
from pkn.matrix.readers.text_checks import (
    PER_CENT,
    batches_of_lines,
    check_last_line,
    numbered_lines,
    refuse_grouping_commas,
    require_number,
)

BANNER = re.compile(r"^[ \t]*%+[ \t]*MatrixMarket[ \t]+(matrix|vector)\b(.*)", re.I | re.M)
_LAYOUTS = ("coordinate", "array")
_FIELDS = ("real", "double", "integer", "unsigned-integer", "pattern", "complex")
_SYMMETRIES = ("general", "symmetric", "hermitian", "skew-symmetric")
_COMMENT = re.compile(rf"(?:^|(?!{PER_CENT})\s)[%#]")  # but not in 5% or in 1.#INF
_SIGN_AFTER_NUMBER = re.compile(r"[\d.] ?%")  # perhaps per cent, which `loadtxt` would take for a comment


@dataclass(frozen=True)
class _Header:
    indices: tuple[str, ...]  # before each value: ("row", "column"), ("row",) in a vector, or none in an array
    has_values: bool
    symmetry: str
    shape: tuple[int, int]
    entries: int
    line: int  # the number of the size line
    end: int  # where the entries begin in the text

    @property
    def is_sparse(self) -> bool:
        return bool(self.indices)

    @property
    def columns(self) -> list[str]:
        return list(self.indices) + ["value"] * self.has_values


def read_market(matrix_file: MatrixFile, text: str) -> Any:
    """An ndarray or a sparse array. Repeated entries add up."""
    header = _read_header(matrix_file, text)
    stored = header.entries * (1 if header.symmetry == "general" else 2)
    matrix_file.require_room(header.shape, stored if header.is_sparse else None)
    table = np.empty((len(header.columns), header.entries))  # float64 holds every index that fits in memory
    count = 0
    for first_line, batch in batches_of_lines(text, header.end, header.line + 1):
        rows = _read_clean(batch, header)
        if rows is None or count + len(rows) > header.entries:
            rows = _read_carefully(matrix_file, batch, first_line, header, header.entries - count)
        table[:, count : count + len(rows)] = rows.T
        count += len(rows)
    if count < header.entries:
        raise matrix_file.error(
            f"the file is truncated: line {header.line} promises {header.entries} entries, {count} follow"
        )
    check_last_line(matrix_file, text)
    return _sparse(matrix_file, header, table) if header.is_sparse else _dense(header, table[0])


def _read_header(matrix_file: MatrixFile, text: str) -> _Header:
    banner = BANNER.search(text)
    assert banner is not None
    line = text.count("\n", 0, banner.start()) + 1
    words = banner[2].lower().split()
    layout, field, symmetry = [*words, *["", "", "general"][len(words) :]][:3]
    for word, known in ((layout, _LAYOUTS), (field, _FIELDS), (symmetry, _SYMMETRIES)):
        if word not in known:
            raise matrix_file.error(
                f"the Matrix Market banner has {shorten(word)!r} where one of {', '.join(known)} belongs", line
            )
    if field == "complex":
        raise matrix_file.complex_error(line)
    is_sparse = layout == "coordinate"
    for number, content, end in numbered_lines(text, banner.end(), line):
        if not (words := _words(content)):
            continue
        # Some programs write a vector with the sizes and indices of a matrix.
        is_vector = banner[1].lower() == "vector" and len(words) < 2 + is_sparse
        if not (is_vector or len(words) == 2 + is_sparse) or not all(re.fullmatch(r"\d{1,18}", word) for word in words):
            expected = "rows, columns and entries" if is_sparse else "rows and columns"
            expected = "rows" + " and entries" * is_sparse if is_vector else expected
            raise matrix_file.error(
                f"expected the numbers of {expected}, of up to 18 digits, not {shorten(content.strip())!r}", number
            )
        rows, columns = int(words[0]), 1 if is_vector else int(words[1])
        matrix_file.require_shape((rows, columns), symmetry, number)
        triangle = rows * (rows + (-1 if symmetry == "skew-symmetric" else 1)) // 2
        # Lis gives only the length of a coordinate vector, and lists every entry.
        entries = int(words[-1]) if is_sparse else rows * columns if symmetry == "general" else triangle
        indices = () if not is_sparse else ("row",) if is_vector else ("row", "column")
        return _Header(indices, field != "pattern" or not is_sparse, symmetry, (rows, columns), entries, number, end)
    raise matrix_file.error("the file is truncated: it ends before the line with the matrix's size")


def _words(line: str) -> list[str]:
    return _COMMENT.split(line, maxsplit=1)[0].split()


def _read_clean(batch: str, header: _Header) -> np.ndarray | None:
    """The fast path: the batch's entries, or None if anything in it is unusual."""
    if "%" in batch and _SIGN_AFTER_NUMBER.search(batch):
        return None
    try:
        with warnings.catch_warnings(action="error"):
            rows = np.loadtxt(batch.replace("D", "e").replace("d", "e").split("\n"), comments="%", ndmin=2)
    except (ValueError, UserWarning):
        return None
    if rows.shape[1] != len(header.columns) or not np.isfinite(rows).all():
        return None
    indices, sizes = rows[:, : len(header.indices)], header.shape[: len(header.indices)]
    return rows if np.all((indices >= 1) & (indices <= sizes) & (indices == np.floor(indices))) else None


def _read_carefully(matrix_file: MatrixFile, batch: str, first_line: int, header: _Header, room: int) -> np.ndarray:
    rows: list[list[float]] = []
    commas: list[tuple[int, str]] = []
    for number, content, _ in numbered_lines(batch, number=first_line):
        if not (words := _words(content)):
            continue
        if len(rows) == room:
            raise matrix_file.error(f"more entries than the {header.entries} that line {header.line} promises", number)
        if len(words) != len(header.columns):
            is_cut = len(words) < len(header.columns) and not batch.endswith("\n")
            cause = "the file is truncated: " if is_cut else ""
            raise matrix_file.error(
                f"{cause}expected {', '.join(header.columns)}, not {content.strip()[:60]!r}", number
            )
        row = [require_number(matrix_file, word, number) for word in words]
        for name, index, size in zip(header.indices, row, header.shape, strict=False):
            if not (1 <= index <= size and index.is_integer()):
                hint = " (Matrix Market counts from 1)" if index == 0 else ""
                raise matrix_file.error(f"the {name} index {index:.15g} is not one of 1 … {size}{hint}", number)
        rows.append(row)
        commas += [(number, word) for word in words if "," in word]
    refuse_grouping_commas(matrix_file, commas)
    return np.array(rows).reshape(-1, len(header.columns))


def _dense(header: _Header, values: np.ndarray) -> np.ndarray:
    if header.symmetry == "general":
        return values.reshape(header.shape, order="F")
    is_skew = header.symmetry == "skew-symmetric"
    # The lower triangle by columns is the upper one by rows.
    upper = ~np.tri(header.shape[0], k=is_skew - 1, dtype=bool)
    matrix = np.zeros(header.shape)
    matrix[upper] = -values if is_skew else values
    matrix.T[upper] = values
    return matrix


def _sparse(matrix_file: MatrixFile, header: _Header, table: np.ndarray) -> Any:
    columns = table[1] - 1 if "column" in header.indices else np.zeros(header.entries)
    values = table[-1] if header.has_values else np.ones(header.entries)
    return assemble(matrix_file, header.shape, header.symmetry, table[0] - 1, columns, values)
