"""`pkn.block_lanczos` on what users bring."""

import numpy as np
import pytest
import scipy.sparse as sp
from dense import Plane, transfer, with_spectrum
from launch import needs_petsc, python
from scipy.sparse.linalg import LinearOperator

import pkn

A = with_spectrum(np.linspace(0, 2, 40))
B = np.random.default_rng(0).normal(size=(40, 3))
SHIFTS = [0.01, 0.3j, -1 + 0.5j]


@pytest.mark.parametrize(
    "a", [A, A.tolist(), sp.csr_matrix(A), sp.coo_array(A), LinearOperator(A.shape, lambda x: A @ x, dtype=float)]
)
@pytest.mark.parametrize(
    "b",
    [B, sp.csc_array(B), B[:, 0], B[:, [0, 0, 1]] * [1, 1e-9, 1e9], B * [1, 0, 1], 0 * B, np.eye(40, 50, dtype=int)],
)
def test_any_form_of_a_and_b_gives_the_dense_answer(a, b):
    dense = sp.csr_array(b).toarray() if sp.issparse(b) else b.reshape(40, -1)
    sizes = np.outer(*[np.linalg.norm(dense, axis=0)] * 2)
    assert np.all(abs(pkn.block_lanczos(a, b, 120).evaluate(SHIFTS) - transfer(A, dense, SHIFTS)) <= 1e-10 * sizes)


def test_an_invariant_subspace_is_a_normal_stop():
    run = pkn.block_lanczos(np.diag(np.arange(100) % 4.0), np.ones(100), 50)
    assert (run.steps, run.stop_reason) == (4, "invariant")
    assert run.evaluate(1, steps=50).item() == pytest.approx(25 * (1 + 1 / 2 + 1 / 3 + 1 / 4))


def test_a_tolerance_stops_the_run_once_it_holds_at_every_shift():
    plane = Plane(60)
    run = pkn.block_lanczos(plane.a, plane.b, tol=1e-7, shifts=SHIFTS)
    exact = np.array([plane.function(lambda x, s=s: 1 / (x + s)) for s in SHIFTS])
    sizes = np.sqrt(abs(np.einsum("sii,sjj->sij", exact, exact)))
    assert (run.stop_reason, run.converged) == ("tolerance", True)
    assert np.all(abs(run.evaluate(SHIFTS) - exact) <= 1e-7 * sizes)
    assert np.any(run.error_bound(SHIFTS, run.steps - 6) > 1e-7 * sizes)


@pytest.mark.parametrize(("options", "reason"), [({"steps": 3, "tol": 1e-6}, "steps"), ({"tol": 1e-17}, "rounding")])
def test_a_missed_tolerance_warns(options, reason):
    plane = Plane(30)
    with pytest.warns(pkn.ConvergenceWarning, match="not converged"):
        run = pkn.block_lanczos(plane.a, plane.b, shifts=SHIFTS, **options)
    assert (run.stop_reason, run.converged) == (reason, False)


@pytest.mark.parametrize(
    ("a", "b", "options", "message"),
    [
        (np.triu(A), B, {}, "not symmetric"),
        (LinearOperator(A.shape, np.triu(A).dot, dtype=float), B, {}, "not symmetric"),
        (A - np.eye(40) / 2, B, {}, "indefinite"),
        (Plane(50).a - sp.eye_array(2500) / 2, np.ones(2500), {}, "indefinite"),
        (A * np.nan, B, {}, "NaN"),
        (A, B * np.inf, {}, "infinite"),
        (A + 1j, B, {}, "complex"),
        (A[:5], B, {}, "square"),
        (A, B.T, {}, "transpose it"),
        (A, B, {"steps": 0}, "positive whole number"),
        (A, B, {"steps": None}, "when to stop"),
        (A, B, {"tol": 1e-6}, "needs the shifts"),
        (A, B, {"tol": 1e-6, "shifts": [-1]}, "negative real axis"),
        (A, B, {"tol": 1e-6, "shifts": [np.nan]}, "finite"),
    ],
)
def test_bad_input_is_refused(a, b, options, message):
    with pytest.raises(pkn.InputError, match=message):
        pkn.block_lanczos(a, b, **{"steps": 20} | options)


@needs_petsc
def test_petsc_objects_on_three_ranks():
    program = """
import numpy as np, pkn, scipy.sparse as sp
from dense import Plane
from mpi4py import MPI
from petsc4py import PETSc
from slepc4py import SLEPc

plane = Plane(150)
layout = PETSc.Vec().createMPI(150 * 150)
rows = slice(*layout.getOwnershipRange())
own = plane.a[rows]
csr = own.indptr.astype(PETSc.IntType), own.indices.astype(PETSc.IntType), own.data
aij = PETSc.Mat().createAIJ(plane.a.shape, csr=csr)
class Product:
    def mult(self, _, x, y): aij.mult(x, y)
shell = PETSc.Mat().createPython(aij.getSizes(), Product()).setUp()
vecs, bv = [layout.duplicate() for _ in range(2)], SLEPc.BV().create()
bv.setSizesFromVec(layout, 2)
bv.setFromOptions()
for column, vec in enumerate(vecs):
    vec.array[:] = plane.b[rows, column]
    bv.insertVec(column, vec)
exact = plane.function(lambda x: 1 / (x + 0.3j))
for a, b in (aij, vecs), (aij, bv), (shell, plane.b), (aij, plane.b[rows]), (plane.a, sp.csr_array(plane.b)):
    assert abs(pkn.block_lanczos(a, b, 100, comm=MPI.COMM_WORLD).evaluate(0.3j) - exact).max() < 1e-11
plane.b[-1] = np.nan
try:
    pkn.block_lanczos(aij, plane.b[rows], 5)
except pkn.InputError as error:
    print("refused" if "NaN at row 22500" in str(error) else error)
"""
    assert python("-c", program, ranks=3).stdout.count("refused") == 3


@needs_petsc
def test_the_shell_and_the_aij_matrix_agree_on_four_ranks():
    program = """
import numpy as np
from pkn.parallel.launch import start
comm = start()
from pkn.linalg.sparse.conversion import aij_matrix
from pkn.linalg.stencil.yee import YeeGrid, YeeOperator, edge_mean
from pkn.parallel.comm import Comm

random = np.random.default_rng(0)
grid, sigma = YeeGrid([random.uniform(0.3, 3, n) for n in (9, 11, 13)]), 10 ** random.uniform(-2, 2, (9, 11, 13))
ours, whole = (YeeOperator(grid, edge_mean(grid, lambda _, box: sigma[box]), ranks) for ranks in (comm, Comm()))
vector, rows = random.normal(size=grid.size), ours.rows.numbers()
expected = whole.assemble().local @ vector
aij, space = aij_matrix(ours.assemble()), ours.distributed_space(1)
x, y = aij.createVecs()
x.array[:] = vector[rows]
aij.mult(x, y)
factor, product = space.allocate(), space.allocate()
space.set_column(factor, 0, vector[rows])
space.matrix.mult(factor, product)
for result in y.array, space.column(product, 0):
    error = comm.max(abs(result - expected[rows]).max()) / abs(expected).max()
    if comm.is_root:
        print(error)
space.close()
"""
    errors = list(map(float, python("-c", program, ranks=4).stdout.split()))
    assert len(errors) == 2
    assert max(errors) < 1e-14
