"""Sample matrices, and writers for each format that pkn reads: other libraries, wherever one writes it."""

import gzip

import h5py
import numpy as np
import scipy.io
import scipy.sparse as sp

from pkn.matrix.readers.matrix_file import MatrixFile
from pkn.matrix.readers.reading import read_rows
from pkn.parallel.comm import Comm


def read(argument, role="B", size=None):
    matrix, _ = read_rows(MatrixFile.parse(str(argument), role), Comm(), size)
    return matrix.toarray() if sp.issparse(matrix) else matrix


def petsc_bytes(matrix, index=">i4", scalar=">f8"):
    if sp.issparse(matrix):
        csr = sp.csr_array(matrix)
        integers, values = [1211216, *csr.shape, csr.nnz, *np.diff(csr.indptr), *csr.indices], csr.data
    else:
        integers, values = [1211214, len(matrix)] if matrix.ndim == 1 else [1211216, *matrix.shape, -1], matrix
    return np.array(integers, index).tobytes() + values.astype(scalar).tobytes()


def _store_matlab_variables(group, variables):
    for name, value in variables.items():
        if isinstance(value, dict):
            item, kind = group.create_group(name), "struct"
            _store_matlab_variables(item, value)
        elif isinstance(value, str):
            item, kind = group.create_dataset(name, data=np.array([[ord(letter)] for letter in value], "u2")), "char"
        elif sp.issparse(value):
            csc, item, kind = sp.csc_array(value), group.create_group(name), "double"
            item["data"], item["ir"], item["jc"] = csc.data, csc.indices.astype("u8"), csc.indptr.astype("u8")
            item.attrs["MATLAB_sparse"] = np.uint64(csc.shape[0])
        else:
            item, kind = group.create_dataset(name, data=np.atleast_2d(value).T), "double"
        item.attrs["MATLAB_class"] = np.bytes_(kind)


def save_matlab_hdf5(path, **variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        _store_matlab_variables(file, variables)
    with open(path, "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def _through_stream(write, opener=open):
    def writer(path, matrix):
        with opener(path, "wb") as stream:
            write(stream, matrix)

    return writer


def _market(stream, matrix):
    scipy.io.mmwrite(stream, matrix, precision=17)


# None of these adds a suffix, so the tests show that the content alone tells the format.
WRITERS = {
    "market-array": _through_stream(_market),
    "market-coordinate": _through_stream(lambda s, m: _market(s, sp.coo_array(m))),
    "market-gzip": _through_stream(lambda s, m: _market(s, sp.coo_array(m)), gzip.open),
    "petsc-32": lambda p, m: p.write_bytes(petsc_bytes(sp.csr_array(m))),
    "petsc-64": lambda p, m: p.write_bytes(petsc_bytes(sp.csr_array(m), ">i8")),
    "petsc-dense": lambda p, m: p.write_bytes(petsc_bytes(m)),
    "petsc-gzip": lambda p, m: p.write_bytes(gzip.compress(petsc_bytes(sp.csr_array(m)))),
    "npy": _through_stream(np.save),
    "npz-dense": _through_stream(np.savez_compressed),
    "npz-csc": _through_stream(lambda s, m: sp.save_npz(s, sp.csc_matrix(m))),
    "npz-coo": _through_stream(lambda s, m: sp.save_npz(s, sp.coo_matrix(m), compressed=False)),
    "matlab-dense": _through_stream(lambda s, m: scipy.io.savemat(s, {"x": m})),
    "matlab-sparse": _through_stream(lambda s, m: scipy.io.savemat(s, {"x": sp.csc_matrix(m)}, do_compression=True)),
    "matlab-hdf5-dense": lambda p, m: save_matlab_hdf5(p, x=m),
    "matlab-hdf5-sparse": lambda p, m: save_matlab_hdf5(p, x=sp.csc_array(m)),
    "text": _through_stream(np.savetxt),
    "csv": _through_stream(lambda s, m: np.savetxt(s, m, delimiter=",")),
}


def finite_elements(nodes):
    """The stiffness and mass matrices of bilinear elements on a stretched square mesh with a fixed boundary."""
    h = np.geomspace(1, 4, nodes + 1) / nodes
    stiffness = sp.diags_array([-1 / h[1:-1], 1 / h[:-1] + 1 / h[1:], -1 / h[1:-1]], offsets=[-1, 0, 1])
    mass = sp.diags_array([h[1:-1] / 6, (h[:-1] + h[1:]) / 3, h[1:-1] / 6], offsets=[-1, 0, 1])
    return sp.csr_array(sp.kron(stiffness, mass) + sp.kron(mass, stiffness)), sp.csr_array(sp.kron(mass, mass))


def dense_transfer(a, b, shifts, mass=None):
    a, mass = (sp.csr_array(matrix).toarray() for matrix in (a, np.eye(len(b)) if mass is None else mass))
    return np.array([b.T @ np.linalg.solve(a + shift * mass, b) for shift in shifts])
