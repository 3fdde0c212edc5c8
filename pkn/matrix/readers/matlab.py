"""MATLAB's .mat files: versions 4 to 7 through SciPy, and 7.3, which is HDF5.

The fields of a struct count as variables, with names such as Problem.A.
"""

import warnings
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from pkn.files.text import open_bytes
from pkn.matrix.readers.matrix_file import MatrixFile, Shape

HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
_NUMERIC_CLASSES = {"double", "single", "logical", "sparse"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_DEEPEST_FIELD = 4  # limits the nesting of structs, as links in HDF5 can form a cycle


def read_matlab(matrix_file: MatrixFile) -> Any:
    from scipy.io import whosmat

    with (
        open_bytes(matrix_file.path) as stream,
        matrix_file.decoding("MATLAB"),
        warnings.catch_warnings(action="ignore"),
    ):
        listing = whosmat(stream)
        kinds = {name: kind for name, _, kind in listing}
        shapes = {name: shape for name, shape, kind in listing if kind in _NUMERIC_CLASSES}
        fields: dict[str, Any] = {}
        if matrix_file.find_by_name(shapes) is None:  # only loading a struct shows its fields
            for name in (name for name, kind in kinds.items() if kind == "struct"):
                fields.update(_numeric_fields(name, _load(stream, name)))
        name = matrix_file.choose(shapes | {name: matrix.shape for name, matrix in fields.items()})
        if name in fields:
            matrix_file.require_room(fields[name].shape, getattr(fields[name], "nnz", None))
            return fields[name]
        # The listing lacks the number of entries, and does not tell whether a logical matrix is sparse.
        matrix_file.require_room(shapes[name], 0 if kinds[name] in ("sparse", "logical") else None)
        return _load(stream, name)


def _load(stream: IO[bytes], name: str) -> Any:
    from scipy.io import loadmat

    stream.seek(0)
    variable = loadmat(stream, variable_names=[name])[name]
    if isinstance(variable, str):  # SciPy's report of a variable that it cannot read
        raise ValueError(variable)
    return variable


def _numeric_fields(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """The matrices in a struct that SciPy loaded, and in the structs inside it."""
    dtype = getattr(value, "dtype", np.dtype(object))
    if dtype.kind in "biufc":
        yield name, value
    elif dtype.names and value.size == 1 and name.count(".") < _DEEPEST_FIELD:
        for field in dtype.names:
            yield from _numeric_fields(f"{name}.{field}", value[field].item())


def read_matlab_hdf5(matrix_file: MatrixFile) -> Any:
    import h5py

    with open_bytes(matrix_file.path) as stream, matrix_file.decoding("MATLAB 7.3"), h5py.File(stream, "r") as file:
        if not any("MATLAB_class" in item.attrs for item in file.values()):
            raise matrix_file.error(
                "this HDF5 file holds no MATLAB variable; of HDF5, only MATLAB's -v7.3 layout is read"
            )
        variables = dict(_numeric_items(file))
        shapes = {name: _shape(item) for name, item in variables.items()}
        name = matrix_file.choose(shapes)
        variable, shape = variables[name], shapes[name]
        if "MATLAB_sparse" in variable.attrs:
            return _read_sparse(matrix_file, variable, shape)
        if 0 in shape:
            return np.empty(shape)
        matrix_file.require_real(variable.dtype)
        matrix_file.require_room(shape)
        return variable[()].T  # MATLAB stores by columns


def _numeric_items(group: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The matrices in an HDF5 group, and in the structs inside it."""
    for name, item in group.items():
        if _class(item) in _NUMERIC_CLASSES:
            yield prefix + name, item
        elif _class(item) == "struct" and hasattr(item, "items") and prefix.count(".") < _DEEPEST_FIELD:
            yield from _numeric_items(item, f"{prefix}{name}.")


def _class(item: Any) -> str:
    name = item.attrs.get("MATLAB_class", "")
    return name.decode() if isinstance(name, bytes) else name


def _shape(variable: Any) -> Shape:
    if "MATLAB_sparse" in variable.attrs:
        return int(variable.attrs["MATLAB_sparse"]), variable["jc"].size - 1
    return (0, 0) if variable.attrs.get("MATLAB_empty") else variable.shape[::-1]


def _read_sparse(matrix_file: MatrixFile, group: Any, shape: Shape) -> Any:
    from scipy.sparse import csc_array

    matrix_file.require_room(shape, group["data"].size if "data" in group else 0)
    if "data" not in group:  # MATLAB omits it from a zero matrix
        return csc_array(shape)
    matrix_file.require_real(group["data"].dtype)
    rows, starts = (group[name][()].ravel().astype(np.int64) for name in ("ir", "jc"))
    return csc_array((group["data"][()].ravel(), rows, starts), shape)
