"""Detect a matrix file's format from its content, and give each rank its rows."""

import os
import re
from typing import Any

from pkn.files.numbers import plain
from pkn.files.text import detect_encoding, open_bytes, read_text, shorten
from pkn.matrix.readers import archive, boeing, matlab, numpy_files, petsc
from pkn.matrix.readers.delimited import read_delimited
from pkn.matrix.readers.market import BANNER, read_market
from pkn.matrix.readers.matrix_file import MatrixFile, as_real_matrix
from pkn.parallel.comm import Comm
from pkn.parallel.ownership import Ownership

_FORMATS = "Matrix Market, Rutherford–Boeing, PETSc binary, .npy, .npz, MATLAB .mat or delimited text"
_BOEING_SUFFIX = re.compile(r"\.(?:rb|hb|[rcp][suhzr][ae])(?:\.gz|\.bz2|\.xz)?$", re.I)


def read_rows(matrix_file: MatrixFile, comm: Comm, size: int | None = None) -> tuple[Any, Ownership]:
    """This rank's even share of the rows, as a float64 ndarray or CSR array, and which rows they are.

    Call on every rank. If `size` rows are expected, a single row of that length comes back as a column.
    """
    head = comm.on_root(lambda: _read_head(matrix_file))
    if petsc.index_type(head):
        return petsc.read_petsc(matrix_file, comm)
    whole = None
    with comm.sharing_errors():
        if comm.is_root:
            whole = as_real_matrix(matrix_file, _read_whole(matrix_file, head))
            if whole.shape == (1, size):
                whole = as_real_matrix(matrix_file, whole.T)
    return _scatter(whole, comm)


def _read_head(matrix_file: MatrixFile) -> bytes:
    if os.path.exists(matrix_file.path) and not os.path.isfile(matrix_file.path):
        raise matrix_file.error(
            "this is a folder" if os.path.isdir(matrix_file.path) else "this is a pipe or device, not a file"
        )
    with open_bytes(matrix_file.path) as stream:
        return stream.read(4096)


def _read_whole(matrix_file: MatrixFile, head: bytes) -> Any:
    is_binary = b"\0" in head.rstrip(b"\0") and detect_encoding(head) == "utf-8"
    if head.startswith(numpy_files.ZIP_MAGIC) and is_binary:
        return numpy_files.read_npz(matrix_file)
    if matlab.HDF5_MAGIC in (head[:8], head[512:520]):
        return matlab.read_matlab_hdf5(matrix_file)
    if archive.is_tar(head):
        return _parse_text(*archive.read_member(matrix_file))
    # MATLAB's version 4 has no signature, and is recognised below by its suffix.
    if head[124:128] in (b"\0\1IM", b"\1\0MI") or head.startswith((b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT")):
        return matlab.read_matlab(matrix_file)
    if is_binary and not head.startswith(numpy_files.NPY_MAGIC):
        if matrix_file.path.lower().endswith(".mat"):
            return matlab.read_matlab(matrix_file)
        raise matrix_file.error(
            f"unknown binary format, or a damaged file (byte {head.index(0)} is NUL); expected {_FORMATS}"
        )
    if head.startswith(numpy_files.NPY_MAGIC):
        _refuse_name(matrix_file)
        return numpy_files.read_npy(matrix_file)
    return _parse_text(matrix_file, read_text(matrix_file.path, only_numbers_matter=True))


def _refuse_name(matrix_file: MatrixFile) -> None:
    if matrix_file.name is not None:
        raise matrix_file.error("this format holds one matrix, without a name")


def _parse_text(matrix_file: MatrixFile, text: str) -> Any:
    text = plain(text)
    if header := boeing.find_header(text):
        return boeing.read_boeing(matrix_file, text, header)
    _refuse_name(matrix_file)
    if BANNER.search(text, 0, 1 << 16):
        return read_market(matrix_file, text)
    if text.strip() and (".mtx" in os.path.basename(matrix_file.path).lower() or "matrixmarket" in text[:200].lower()):
        first_line = shorten(text.lstrip().partition("\n")[0])
        raise matrix_file.error(
            f"expected a banner such as %%MatrixMarket matrix coordinate real general, not {first_line!r}"
        )
    if text.strip() and _BOEING_SUFFIX.search(matrix_file.path):
        raise matrix_file.error("expected a Rutherford–Boeing header, with a type such as RSA and the sizes on line 3")
    return read_delimited(matrix_file, text)


def _scatter(whole: Any, comm: Comm) -> tuple[Any, Ownership]:
    size = comm.broadcast(whole.shape[0] if comm.is_root else 0)
    rows = Ownership.even_share(size, comm.rank, comm.size)
    if comm.size == 1:
        return whole, rows
    from mpi4py.util.pkl5 import Intracomm

    channel = Intracomm(comm.mpi)  # unlike plain send, it carries more than 2 GiB
    if not comm.is_root:
        return channel.recv(source=0), rows
    stop = rows.local_size
    for rank in range(1, comm.size):
        start, stop = stop, stop + Ownership.even_share(size, rank, comm.size).local_size
        channel.send(whole[start:stop].copy(), rank)
    return whole[: rows.local_size].copy(), rows
