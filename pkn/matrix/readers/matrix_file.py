"""What the readers of all formats share: choosing a file's matrix, checking it, and assembling it from entries."""

import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from math import prod
from typing import Any

import numpy as np

from pkn.errors import InputError
from pkn.parallel.memory import require_own_memory

Shape = tuple[int, ...]

# The peak memory while a matrix is read, checked and distributed, when several copies exist.
_BYTES_PER_SPARSE_ENTRY = 64
_BYTES_PER_SPARSE_ROW = 32
_BYTES_PER_DENSE_ENTRY = 24
_MASS_NAMES = ("M", "E")  # model reduction writes E x' = A x + B u
_MOST_LISTED = 20  # variables named in one message


@dataclass(frozen=True)
class MatrixFile:
    """A file, the role ("A", "B" or "M") of the matrix wanted from it, and that matrix's name if the user gave one."""

    path: str
    role: str
    name: str | None = None
    _names_seen: list[str] = field(default_factory=list, init=False, compare=False, repr=False)

    @classmethod
    def parse(cls, argument: str, role: str) -> "MatrixFile":
        """From FILE or FILE:NAME."""
        path, _, name = argument.rpartition(":")
        if name and not os.path.exists(argument) and os.path.exists(path):
            return cls(path, role, name)
        return cls(argument, role)

    def __str__(self) -> str:
        return self.path if self.name is None else f"{self.path}:{self.name}"

    def error(self, cause: str, line: int | None = None) -> InputError:
        return InputError(f"{self}: {cause}" if line is None else f"{self}, line {line}: {cause}")

    def complex_error(self, line: int | None = None) -> InputError:
        return self.error(f"{self.role} is complex, but must be real (only the shifts may be complex)", line)

    def warn(self, text: str) -> None:
        """Print a warning. Call on the one rank that reads the file."""
        with suppress(OSError):  # a full log must not end the run
            print(f"pkn: warning: {self}: {text}", file=sys.stderr, flush=True)

    def warn_of_unused_mass(self) -> None:
        """Call after reading A, if no M was given. Only rank 0, which has seen the file's variables, prints."""
        for name in self._names_seen:
            if _last_part(name) in _MASS_NAMES:
                self.warn(f"the file also holds {name}, which is not used; for A + sM, add --mass {self.path}:{name}")
                return

    def choose(self, shapes: Mapping[str, Shape | None]) -> str:
        """The variable that the user named, or else the one named as the role, or else the only matrix.

        A field of a struct has a name such as Problem.aux.E. A shape is None where it is unknown.
        """
        if not shapes:
            raise self.error("the file holds no numeric matrix")
        chosen = self.find_by_name(shapes)
        if chosen is None and self.name is not None:
            raise self.error(f"the file holds no numeric matrix named {self.name!r}, only {_listing(shapes)}")
        matrices = [name for name, shape in shapes.items() if not _is_scalar(shape)] or list(shapes)
        if chosen is None:
            fields = [name for name in matrices if _last_part(name) != "Zeros"]  # which only marks entries of A
            if self.role == "B" and "A" in map(_last_part, fields):
                fields = []  # a Problem without b has no B, whatever else it holds
            candidates = [name for name in matrices if "." not in name] or fields
            if len(candidates) != 1:
                example = f"{self.path}:{_printable(matrices[0])}"
                raise self.error(f"the file holds {_listing(shapes)}; say which is {self.role}, as in {example}")
            chosen = candidates[0]
        self._names_seen[:] = [name for name in matrices if name != chosen and name.isprintable()]
        return chosen

    def find_by_name(self, shapes: Mapping[str, Shape | None]) -> str | None:
        """The one variable that has the user's name, or else the role's. Among struct fields, the outermost wins."""
        # A scalar E or options.b is a parameter, whatever its name.
        names = [name for name in shapes if self.name or name.upper() == self.role or not _is_scalar(shapes[name])]
        usual = _MASS_NAMES if self.role == "M" else (self.role,)
        for depth in sorted({name.count(".") for name in names}):
            level = [name for name in names if name.count(".") == depth]
            for wanted in (*usual, self.role.lower()) if self.name is None else (self.name,):
                if found := [name for name in level if f".{name}".endswith(f".{wanted}")]:
                    return found[0] if len(found) == 1 else None
        return None

    def require_shape(self, shape: Shape, symmetry: str, line: int) -> None:
        """Check the size that a header gives."""
        if 0 in shape:
            raise self.error(f"the size is {shape[0]} × {shape[1]}, but {self.role} must have entries", line)
        if symmetry != "general" and shape[0] != shape[1]:
            raise self.error(f"a {symmetry} matrix must be square, not {shape[0]} × {shape[1]}", line)

    def require_room(self, shape: Shape, entries: int | None = None) -> None:
        """Refuse a matrix that would not fit in memory. `entries` is None for a dense matrix."""
        what = f"{self}: reading a {' × '.join(map(str, shape))} matrix"
        if entries is None:
            require_own_memory(_BYTES_PER_DENSE_ENTRY * prod(map(int, shape)), what)
        else:
            size = _BYTES_PER_SPARSE_ENTRY * int(entries) + _BYTES_PER_SPARSE_ROW * int(max(shape))
            require_own_memory(size, f"{what} with {entries} entries")

    def require_real(self, dtype: np.dtype) -> None:
        if dtype.kind == "c" or dtype.names == ("real", "imag"):
            raise self.complex_error()
        if dtype.kind not in "biuf":
            raise self.error(f"the array holds values of type {dtype}, not numbers")

    @contextmanager
    def decoding(self, kind: str) -> Iterator[None]:
        """Report the failure of another library's reader. On damaged files they raise almost any exception."""
        try:
            yield
        except InputError:
            raise
        except MemoryError:
            raise self.error(f"this {kind} file is damaged, or too large for the memory") from None
        except Exception as error:
            raise self.error(f"this {kind} file is truncated or damaged ({error or type(error).__name__})") from None


def _is_scalar(shape: Shape | None) -> bool:
    return shape is not None and prod(shape) <= 1


def _last_part(name: str) -> str:
    return name.rpartition(".")[2]


def _printable(name: str) -> str:
    return name if name.isprintable() else ascii(name)


def _listing(shapes: Mapping[str, Shape | None]) -> str:
    items = [
        _printable(name) + ("" if shape is None else f" ({' × '.join(map(str, shape)) or 'scalar'})")
        for name, shape in shapes.items()
    ]
    return ", ".join(items[:_MOST_LISTED]) + (f" and {len(items) - _MOST_LISTED} more" * (len(items) > _MOST_LISTED))


def as_real_matrix(matrix_file: MatrixFile, matrix: Any) -> Any:
    """A reader's result as a 2D float64 ndarray or CSR array. A vector becomes one column."""
    from scipy.sparse import csr_array, issparse

    matrix_file.require_real(matrix.dtype)
    if matrix.ndim > 2 or 0 in matrix.shape:
        raise matrix_file.error(
            f"the array has shape {matrix.shape}, but {matrix_file.role} must be a matrix with entries"
        )
    if issparse(matrix) and hasattr(matrix, "check_format"):
        # SciPy's conversions trust the indices, and crash on bad ones.
        with matrix_file.decoding("sparse matrix"):
            matrix.check_format(full_check=True)
    if matrix.ndim < 2:
        matrix = matrix.reshape((-1, 1))
    return csr_array(matrix.astype(np.float64, copy=False)) if issparse(matrix) else np.asarray(matrix, np.float64)


def assemble(
    matrix_file: MatrixFile, shape: Shape, symmetry: str, rows: np.ndarray, columns: np.ndarray, values: np.ndarray
) -> Any:
    """A CSR array from entries whose indices count from 0. Repeated entries add up.

    Unless `symmetry` is "general", the file holds only one triangle, so each entry off the diagonal is mirrored; if
    "skew-symmetric", with the opposite sign.
    """
    from scipy.sparse import csr_array

    index_type = np.int32 if max(shape) < 2**31 else np.int64
    rows, columns = np.asarray(rows, index_type), np.asarray(columns, index_type)
    if symmetry == "general":
        return csr_array((values, (rows, columns)), shape)
    if np.any(rows < columns) and np.any(rows > columns):
        _refuse_mirrored_pairs(matrix_file, shape, symmetry, rows, columns)
    off = rows != columns
    mirrored = -values[off] if symmetry == "skew-symmetric" else values[off]
    indices = np.concatenate([rows, columns[off]]), np.concatenate([columns, rows[off]])
    return csr_array((np.concatenate([values, mirrored]), indices), shape)


def _refuse_mirrored_pairs(
    matrix_file: MatrixFile, shape: Shape, symmetry: str, rows: np.ndarray, columns: np.ndarray
) -> None:
    """Mirroring a file that lists both triangles would double them."""
    from scipy.sparse import csr_array, triu

    listed = csr_array((np.ones(len(rows), bool), (rows, columns)), shape)
    pairs = triu(listed.multiply(listed.T), 1, format="coo")
    if pairs.nnz:
        i, j = pairs.row[0] + 1, pairs.col[0] + 1
        raise matrix_file.error(
            f"the header says {symmetry}, yet both ({i}, {j}) and ({j}, {i}) are listed; "
            "list one triangle, or mark the matrix as general (unsymmetric)"
        )
