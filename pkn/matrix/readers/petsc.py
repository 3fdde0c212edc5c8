"""PETSc binary files, of which every rank reads its own rows.

PETSc's MatLoad reads only the index width that it was built with, trusts the header, and fails on rank 0 alone when a
file is short. So the format (see MatLoad's manual page) is read directly: big-endian, one object after another.

    Mat: class id, rows, columns, entries, the rows' lengths, column indices, values; if dense, entries = -1, values
    Vec: class id, rows, values
"""

import io
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from pkn.errors import InputError
from pkn.files.text import open_bytes
from pkn.matrix.readers.matrix_file import MatrixFile
from pkn.parallel.comm import Comm
from pkn.parallel.memory import require_memory
from pkn.parallel.ownership import Ownership

_MAT = 1211216  # PETSc's MAT_FILE_CLASSID
_VEC = 1211214  # PETSc's VEC_FILE_CLASSID
_DENSE = -1  # the count of entries that marks a dense Mat
_REAL = np.dtype(">f8")  # the only scalar type that is read


@dataclass(frozen=True)
class _Stored:
    """One Mat or Vec in a file. A Vec is a dense matrix of one column."""

    is_vector: bool
    shape: tuple[int, int]
    entries: int  # _DENSE for a dense matrix
    index: np.dtype
    start: int  # the first byte after the header

    def end(self, scalar_size: int) -> int:
        if self.entries == _DENSE:
            return self.start + self.shape[0] * self.shape[1] * scalar_size
        return self.start + (self.shape[0] + self.entries) * self.index.itemsize + self.entries * scalar_size


def index_type(head: bytes) -> np.dtype | None:
    """The integer type of a PETSc binary file that begins with these bytes, or None if it is no such file."""
    for width in (4, 8):
        if len(head) >= width and int.from_bytes(head[:width], "big") in (_MAT, _VEC):
            return np.dtype(f">i{width}")
    return None


def read_petsc(matrix_file: MatrixFile, comm: Comm) -> tuple[Any, Ownership]:
    """This rank's rows, as an ndarray or a CSR array. Call on every rank."""
    chosen = comm.on_root(lambda: _choose(matrix_file, _list_objects(matrix_file)))
    first = chosen[0]
    rows = Ownership.even_share(first.shape[0], comm.rank, comm.size)
    begin = sum(comm.allgather(rows.local_size)[: comm.rank])
    if first.entries != _DENSE:
        return _read_sparse(matrix_file, first, begin, rows.local_size, comm), rows
    width = first.shape[1]
    require_memory(
        24 * rows.local_size * width * len(chosen), comm, f"{matrix_file}: reading {first.shape[0]} dense rows"
    )
    with comm.sharing_errors(), open_bytes(matrix_file.path) as stream:
        parts = [_read(stream, stored.start, _REAL, begin * width, rows.local_size * width) for stored in chosen]
    return np.hstack([part.reshape(-1, width) for part in parts]), rows


def _read_sparse(matrix_file: MatrixFile, stored: _Stored, begin: int, count: int, comm: Comm) -> Any:
    from scipy.sparse import csr_array

    what = f"{matrix_file}: reading a {stored.shape[0]} × {stored.shape[1]} matrix with {stored.entries} entries"
    require_memory(32 * count + 48 * stored.entries // comm.size, comm, what)
    with comm.sharing_errors(), open_bytes(matrix_file.path) as stream:
        lengths = _read(stream, stored.start, stored.index, begin, count)
        if np.any(bad := (lengths < 0) | (lengths > stored.entries)):
            raise matrix_file.error(f"the file is damaged: row {begin + bad.argmax()} has {lengths[bad][0]} entries")
    starts = np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)])
    totals = comm.allgather(int(starts[-1]))
    if sum(totals) != stored.entries:
        raise matrix_file.error(
            f"the file is damaged: its rows have {sum(totals)} entries, its header {stored.entries}"
        )
    before, mine = sum(totals[: comm.rank]), totals[comm.rank]
    columns_start = stored.start + stored.shape[0] * stored.index.itemsize
    with comm.sharing_errors(), open_bytes(matrix_file.path) as stream:
        columns = _read(stream, columns_start, stored.index, before, mine)
        values = _read(stream, columns_start + stored.entries * stored.index.itemsize, _REAL, before, mine)
        if np.any(bad := (columns < 0) | (columns >= stored.shape[1])):
            row = begin + np.searchsorted(starts, bad.argmax(), side="right") - 1
            raise matrix_file.error(f"the file is damaged: row {row} has column {columns[bad][0]} of {stored.shape[1]}")
    return csr_array((values, columns, starts), (count, stored.shape[1]))


def _read(stream: IO[bytes], start: int, dtype: np.dtype, skip: int, count: int) -> np.ndarray:
    stream.seek(start + skip * dtype.itemsize)
    data = stream.read(count * dtype.itemsize)
    if len(data) < count * dtype.itemsize:
        raise EOFError
    return np.frombuffer(data, dtype).astype(dtype.newbyteorder("="))


def _list_objects(matrix_file: MatrixFile) -> list[_Stored]:
    """The Mats and Vecs in a file.

    The file does not name its scalar type, so each size is tried: only the right one makes the objects fill the file.
    """
    with open_bytes(matrix_file.path) as stream:
        size = stream.seek(0, io.SEEK_END)
        try:
            return _walk(matrix_file, stream, size, _REAL.itemsize)
        except InputError as error:
            if _fits(matrix_file, stream, size, 16):
                raise matrix_file.complex_error() from None
            if _fits(matrix_file, stream, size, 4):
                raise InputError(f"{error}; or it is in single precision, which is not read") from None
            raise


def _fits(matrix_file: MatrixFile, stream: IO[bytes], size: int, scalar_size: int) -> bool:
    try:
        return bool(_walk(matrix_file, stream, size, scalar_size))
    except (InputError, EOFError):
        return False


def _walk(matrix_file: MatrixFile, stream: IO[bytes], size: int, scalar_size: int) -> list[_Stored]:
    objects, position = [], 0
    while position < size:
        stream.seek(position)
        index = index_type(stream.read(8))
        if index is None:
            raise matrix_file.error(f"byte {position} should begin a PETSc Mat or Vec, but does not")
        is_vector = bool(_read(stream, position, index, 0, 1)[0] == _VEC)
        sizes = _read(stream, position, index, 1, 1 if is_vector else 3).tolist()
        rows, columns, entries = (sizes[0], 1, _DENSE) if is_vector else sizes
        if rows < 1 or columns < 1 or entries < _DENSE:
            raise matrix_file.error(f"the PETSc header at byte {position} gives the impossible sizes {sizes}")
        objects.append(_Stored(is_vector, (rows, columns), entries, index, stream.tell()))
        position = objects[-1].end(scalar_size)
        if position > size:
            raise matrix_file.error(
                f"the file is truncated: its {rows} × {columns} matrix ends at byte {position}, the file at {size}"
            )
    return objects


def _choose(matrix_file: MatrixFile, objects: list[_Stored]) -> list[_Stored]:
    """One object, or several vectors as the columns of B. PETSc's programs often store A and then b in one file."""
    vectors = [stored for stored in objects if stored.is_vector]
    matrices = [stored for stored in objects if not stored.is_vector]
    if matrix_file.name is None and len(matrices) <= 1:
        if matrix_file.role == "B" and len({stored.shape for stored in vectors}) == 1:
            return vectors
        if matrix_file.role == "A" and matrices:
            return matrices
    return [objects[int(matrix_file.choose({str(k): stored.shape for k, stored in enumerate(objects, 1)})) - 1]]
