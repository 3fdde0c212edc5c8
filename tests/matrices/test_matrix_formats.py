"""Every format gives back what another library wrote, and a damaged file gives one clear error."""

import io
import zipfile
from contextlib import suppress

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from matrix_samples import WRITERS, petsc_bytes, read, save_matlab_hdf5

from pkn import InputError
from pkn.matrix.readers.matrix_file import MatrixFile
from pkn.matrix.readers.reading import read_rows
from pkn.parallel.comm import Comm

TALL = np.array([[1.5, 0], [0, -2.25e-7], [3, 4], [0, 0], [0.125, 7], [6, 1 / 3]])
SYMMETRIC = TALL @ TALL.T
ENTRIES = st.just(0.0) | st.floats(-1e300, 1e300, allow_subnormal=False)


@pytest.mark.parametrize("kind", WRITERS)
@settings(derandomize=True, max_examples=8, deadline=None, database=None)
@given(matrix=arrays(float, array_shapes(min_dims=2, max_dims=2, max_side=5), elements=ENTRIES))
def test_round_trip_is_exact(tmp_path_factory, kind, matrix):
    path = tmp_path_factory.mktemp("formats") / "matrix"
    for written in (matrix, SYMMETRIC):
        WRITERS[kind](path, written)
        np.testing.assert_array_equal(read(path), written)


@pytest.mark.parametrize("kind", [kind for kind in WRITERS if kind not in ("text", "csv")])
def test_a_truncated_file_is_refused(tmp_path, kind):
    path = tmp_path / "matrix"
    WRITERS[kind](path, TALL)
    whole = path.read_bytes()
    for length in np.unique(np.linspace(0, len(whole) - 3, 25).astype(int)):
        path.write_bytes(whole[:length])
        with pytest.raises(InputError, match=str(path)):
            read(path)


@pytest.mark.parametrize("kind", ["market-coordinate", "petsc-32", "petsc-64", "npy", "npz-csc", "csv"])
def test_a_changed_byte_gives_a_matrix_or_an_input_error(tmp_path, kind):
    path, random = tmp_path / "matrix", np.random.default_rng(0)
    WRITERS[kind](path, TALL)
    whole = path.read_bytes()
    for place in random.integers(len(whole), size=60):
        path.write_bytes(whole[:place] + random.bytes(1) + whole[place + 1 :])
        with suppress(InputError):
            assert read_rows(MatrixFile(str(path), "B"), Comm())[0].dtype == float


@pytest.mark.parametrize("kind", ["market-array", "npy", "npz-csc", "matlab-dense", "matlab-sparse", "text"])
def test_a_complex_matrix_is_refused(tmp_path, kind):
    WRITERS[kind](tmp_path / "matrix", TALL + 1j)
    with pytest.raises(InputError, match="B is complex"):
        read(tmp_path / "matrix")


@pytest.mark.parametrize(("scalar", "cause"), [(">c16", "is complex"), (">f4", "single precision")])
def test_other_petsc_scalars_are_named(tmp_path, scalar, cause):
    (tmp_path / "matrix").write_bytes(petsc_bytes(sp.csr_array(SYMMETRIC), scalar=scalar))
    with pytest.raises(InputError, match=cause):
        read(tmp_path / "matrix", "A")


def test_a_file_that_petsc_wrote_gives_its_matrix_and_its_vectors(tmp_path):
    petsc = pytest.importorskip("petsc4py.PETSc")
    csr, path, alone = sp.csr_array(SYMMETRIC), str(tmp_path / "system"), petsc.COMM_SELF
    viewer = petsc.Viewer().createBinary(path, "w", comm=alone)
    petsc.Mat().createAIJ(csr.shape, csr=(csr.indptr, csr.indices, csr.data), comm=alone).view(viewer)
    for column in TALL.T:
        petsc.Vec().createWithArray(column.copy(), comm=alone).view(viewer)
    viewer.destroy()
    np.testing.assert_array_equal(read(path, "A"), SYMMETRIC)
    np.testing.assert_array_equal(read(path, "B"), TALL)
    np.testing.assert_array_equal(read(f"{path}:3", "M"), TALL[:, 1:])


@pytest.mark.parametrize(
    "save",
    [
        lambda path, variables: scipy.io.savemat(path, variables),
        lambda path, variables: scipy.io.savemat(path, variables, format="4"),
        lambda path, variables: save_matlab_hdf5(path, **variables),
        lambda path, variables: np.savez(path.open("wb"), **variables),
    ],
)
def test_a_variable_is_chosen_by_name_or_role(tmp_path, save):
    path = tmp_path / "system.mat"
    save(path, {"K": SYMMETRIC, "b": TALL})
    np.testing.assert_array_equal(read(f"{path}:K", "A"), SYMMETRIC)
    np.testing.assert_array_equal(read(path, "B"), TALL)
    with pytest.raises(InputError, match=r"K \(6 × 6\), b \(6 × 2\); say which is A"):
        read(path, "A")
    with pytest.raises(InputError, match="no numeric matrix named 'C'"):
        read(f"{path}:C")


@pytest.mark.parametrize("vector", [TALL[:, 0], TALL[:, :1].T])
def test_a_vector_is_one_column(tmp_path, vector):
    np.save(tmp_path / "b.npy", vector)
    np.testing.assert_array_equal(read(tmp_path / "b.npy", size=6), TALL[:, :1])


def huge_npy():
    stream = io.BytesIO()
    np.lib.format.write_array_header_1_0(stream, {"descr": "<f8", "fortran_order": False, "shape": (10**7, 10**7)})
    return stream.getvalue()


def huge_npz():
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        archive.writestr("A.npy", huge_npy())
    return stream.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        b"%%MatrixMarket matrix coordinate real general\n9 9 1000000000000000\n1 1 1\n",
        b"%%MatrixMarket matrix coordinate real general\n100000000000000 100000000000000 1\n1 1 1\n",
        b"%%MatrixMarket matrix array real general\n10000000 10000000\n1\n",
        huge_npy(),
        huge_npz(),
    ],
)
def test_a_header_too_large_for_the_memory_is_refused_with_the_estimate(tmp_path, content):
    (tmp_path / "huge").write_bytes(content)
    with pytest.raises(InputError, match=r"needs about [\d.]+ PiB of memory"):
        read(tmp_path / "huge")


def test_a_sparse_index_out_of_range_is_refused(tmp_path):
    np.savez(tmp_path / "a.npz", format="csc", shape=(2, 2), data=[1.0, 1.0], indices=[0, 10**9], indptr=[0, 1, 2])
    with pytest.raises(InputError, match="damaged"):
        read(tmp_path / "a.npz")


def test_pickled_objects_are_not_loaded(tmp_path):
    np.save(tmp_path / "a.npy", sp.csr_matrix(SYMMETRIC))
    with pytest.raises(InputError, match="save_npz"):
        read(tmp_path / "a.npy")
