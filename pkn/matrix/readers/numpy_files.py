"""NumPy's .npy and .npz files, and SciPy's sparse .npz."""

import zipfile
from typing import IO, Any

import numpy as np

from pkn.files.text import open_bytes
from pkn.matrix.readers.matrix_file import MatrixFile, Shape

NPY_MAGIC = b"\x93NUMPY"
ZIP_MAGIC = b"PK"


def read_npy(matrix_file: MatrixFile) -> np.ndarray:
    with open_bytes(matrix_file.path) as stream, matrix_file.decoding(".npy"):
        return _read_array(matrix_file, stream)


def read_npz(matrix_file: MatrixFile) -> Any:
    from scipy.sparse import load_npz

    with open_bytes(matrix_file.path) as stream, matrix_file.decoding(".npz"), zipfile.ZipFile(stream) as archive:
        members = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
        if not members:
            raise matrix_file.error(
                "this is a zip archive or a spreadsheet, not a .npz file; unpack it, or save it as CSV"
            )
        headers = {name: _read_header(archive.open(f"{name}.npy")) for name in members}
        if not {"format", "shape", "data"} <= set(members):
            name = matrix_file.choose(
                {name: shape for name, (shape, dtype) in headers.items() if dtype.kind not in "SU"}
            )
            return _read_array(matrix_file, archive.open(f"{name}.npy"))
        if matrix_file.name is not None:
            raise matrix_file.error("a sparse .npz file holds one matrix, without a name")
        matrix_file.require_real(headers["data"][1])
        shape = tuple(map(int, _read_array(matrix_file, archive.open("shape.npy"))))
        matrix_file.require_room(shape, int(np.prod(headers["data"][0], dtype=object)))
        stream.seek(0)
        return load_npz(stream)


def _read_header(stream: IO[bytes]) -> tuple[Shape, np.dtype]:
    layout: Any = np.lib.format
    is_first_version = layout.read_magic(stream) == (1, 0)
    shape, _, dtype = (layout.read_array_header_1_0 if is_first_version else layout.read_array_header_2_0)(stream)
    return shape, dtype


def _read_array(matrix_file: MatrixFile, stream: IO[bytes]) -> np.ndarray:
    shape, dtype = _read_header(stream)
    if dtype.hasobject:
        raise matrix_file.error(
            "the array holds pickled Python objects, which are not loaded; save a sparse matrix with "
            "scipy.sparse.save_npz"
        )
    matrix_file.require_real(dtype)
    matrix_file.require_room(shape)
    stream.seek(0)
    return np.lib.format.read_array(stream, allow_pickle=False)
