"""The rational iteration for matrices, its solvers, and the choice between it and the polynomial one."""

import numpy as np
import pytest
import scipy.sparse as sp
from dense import Plane, problems, transfer
from hypothesis import given, settings
from hypothesis import strategies as st
from launch import needs_petsc, python
from matrix_samples import WRITERS, dense_transfer, finite_elements
from scipy.linalg import eigh
from scipy.sparse.linalg import aslinearoperator

import pkn
from pkn.cli import _execute
from pkn.linalg.shifted.costs import SolverCost, front_width
from pkn.parallel.comm import Comm
from pkn.quadrature.rules import RULES

A, M = finite_elements(12)
B = np.random.default_rng(0).normal(size=(144, 2))
SHIFTS = np.array([3j, 50, 2e3 + 2e3j])
MULTIGRID = [SolverCost(False, 0, 0, 0)]


def line(size):
    return sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(size, size), format="csr")


def modal(f):
    values, modes = eigh(A.toarray(), M.toarray())
    return (B.T @ modes) * f(values) @ (modes.T @ B)


def assert_close(values, expected, tolerance=1e-8):
    np.testing.assert_allclose(values, expected, atol=tolerance * abs(expected).max())


@pytest.fixture(scope="module")
def run():
    return pkn.block_lanczos(A, B, 60, mass=M, method="rational")


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Runs pkn in this process, beside the files of a beam that polynomial Lanczos would take long over."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("pkn.parallel.interruptions.Interruptions.listen", lambda _: None)
    sp.save_npz("beam.npz", line(900) @ line(900))
    sp.save_npz("negative.npz", -line(900))
    np.save("b.npy", np.eye(900)[:, [300, 570]])
    return lambda words: _execute(words.split(), Comm())


@settings(max_examples=12)
@given(problems(), st.floats(-3, 0), st.sampled_from(list(RULES)))
def test_every_rule_keeps_the_bound_and_the_bracket_on_both_sides_of_the_pole(problem, exponent, rule):
    run = pkn.block_lanczos(*problem, 8, shifts=[10**exponent], method="rational")
    real = run.info["pole"] * np.array([1e-3, 0.9, 1, 1.1, 30, 1e9])
    shifts = np.outer(real, [1, 1j, -1 + 0.2j]).ravel()
    exact = transfer(*problem, shifts)
    for steps in (1, 3, run.steps):
        assert np.all(abs(run.evaluate(shifts, rule, steps) - exact) <= run.error_bound(shifts, steps))
    (low, high), truth = run.bracket(real, 3), exact[::3].real
    assert np.all(np.linalg.eigvalsh([truth - low, high - truth]).min(axis=2) >= -1e-10 * abs(truth).max(axis=(1, 2)))


def test_a_plate_takes_few_steps_over_four_decades():
    plane = Plane(60)
    shifts = 3e-5j * np.logspace(0, 4, 5)
    run = pkn.block_lanczos(plane.a @ plane.a, plane.b, tol=1e-6, shifts=shifts, method="rational")
    assert run.converged and run.steps <= 45
    for shift in shifts:
        assert_close(run.evaluate(shift)[0], plane.function(lambda x, s=shift: 1 / (x**2 + s)), 1e-6)


def test_the_absorbing_end_gains_on_a_dense_spectrum():
    plane, shifts = Plane(200), np.array([2e-3j, 4e-3j, 3e-3])
    run = pkn.block_lanczos(plane.a, plane.b, 20, shifts=[1], method="rational")
    exact = np.array([plane.function(lambda x, s=shift: 1 / (x + s)) for shift in shifts])
    assert abs(run.evaluate(shifts) - exact).max() < abs(run.evaluate(shifts, "gauss") - exact).max() / 4


def test_a_stored_run_answers_every_question(run, tmp_path):
    run.save(tmp_path / "run.h5")
    run = pkn.load(tmp_path / "run.h5")
    assert_close(run.evaluate(SHIFTS), dense_transfer(A, B, SHIFTS, M))
    assert_close(
        run.exponential([0, 1e-4, 0.1]), np.array([modal(lambda x, t=t: np.exp(-t * x)) for t in (0, 1e-4, 0.1)])
    )
    for f, exact in (("log", np.log), ("inverse-sqrt", lambda x: x**-0.5), (np.sqrt, np.sqrt), (np.reciprocal,) * 2):
        assert_close(run.function(f), modal(exact))
    assert_close(run.spectral_density(40, width=30)[0], modal(lambda x: 30 / np.pi / ((x - 40) ** 2 + 900)))


def test_the_recurrence_and_the_string_are_those_of_a_itself():
    run = pkn.block_lanczos(A, B, 4, shifts=SHIFTS, mass=M, method="rational")
    own, gauss = run.recurrence, run.evaluate(SHIFTS, "gauss")
    below = sp.block_diag(own.beta[:-1]).toarray()
    t = sp.block_diag(own.alpha).toarray() + np.pad(below, ((2, 0), (0, 2))) + np.pad(below.T, ((0, 2), (2, 0)))
    assert_close(transfer(t, np.eye(8, 2) @ own.r, SHIFTS), gauss)
    assert_close(run.string().fraction(SHIFTS), gauss)
    assert_close(run.evaluate(SHIFTS, run.damper("kn-match")), run.evaluate(SHIFTS, "kn-match"), 1e-12)


@pytest.mark.parametrize(
    ("a", "b"), [(0 * A, B), (A, 0 * B), (A, B @ [[1, 0, 2], [1, 0, 2]]), (np.eye(1), np.ones((1, 1)))]
)
def test_degenerate_problems_are_solved(a, b):
    run = pkn.block_lanczos(a, b, 40, method="rational")
    assert_close(run.evaluate(SHIFTS), dense_transfer(a, b, SHIFTS))
    assert_close(run.function(lambda x: x + 1), b.T @ (a @ b + b))
    assert_close(run.recurrence.r.T @ run.recurrence.r, b.T @ b)


@pytest.mark.parametrize("depth", [1e-4, 1e-2, 1])  # above and below -q
def test_an_indefinite_matrix_is_refused(depth):
    a = line(2500) - depth * sp.eye_array(2500)
    with pytest.raises(pkn.InputError, match="A is indefinite"):
        pkn.block_lanczos(a, np.ones(2500), tol=1e-8, shifts=[1e-4j, 1e-2j], method="rational")


def test_an_operator_without_entries_is_refused_or_left_to_the_polynomial_method():
    options = {"A": aslinearoperator(A), "B": B, "tol": 1e-6, "shifts": SHIFTS}
    assert pkn.block_lanczos(**options, method="auto").info["method"] == "polynomial"
    with pytest.raises(pkn.InputError, match="needs the entries of A"):
        pkn.block_lanczos(**options, method="rational")
    with pytest.raises(pkn.InputError, match="unknown method"):
        pkn.block_lanczos(**options, method="fast")


def test_multigrid_keeps_the_bound_and_a_stall_changes_the_method(monkeypatch):
    monkeypatch.setattr("pkn.matrix.plan.solver_costs", lambda *_: MULTIGRID)
    plane, shift = Plane(40), 1e-9j
    options = {"A": plane.a, "B": plane.b, "tol": 1e-7, "shifts": [shift, 1e-5j]}
    run = pkn.block_lanczos(**options, method="rational")
    assert "pyamg" in run.info["solver"] and run.converged
    assert np.all(abs(run.evaluate(shift) - plane.function(lambda x: 1 / (x + shift))) <= run.error_bound(shift))

    monkeypatch.setattr("pkn.linalg.shifted.by_scipy.MOST_ITERATIONS", 2)
    monkeypatch.setattr("pkn.matrix.plan.seconds_a_step", lambda *_: 1.0)
    with pytest.raises(pkn.InputError, match="stalled"):
        pkn.block_lanczos(**options, method="rational")
    run = pkn.block_lanczos(**options, method="auto")
    assert run.converged and run.info["method"] == "polynomial" and "stalled" in run.info["method_reason"]


def test_the_front_tells_a_chain_from_a_plane_and_overlooks_a_full_row():
    arrow = sp.block_array([[line(900), np.ones((900, 1))], [np.ones((1, 900)), None]], format="csr")
    assert front_width(line(900)) == 1 and front_width(arrow) == 2
    assert 20 <= front_width(Plane(30).a) <= 30


def test_auto_keeps_the_polynomial_method_where_that_is_quick():
    run = pkn.block_lanczos(A, B, tol=1e-8, shifts=SHIFTS, mass=M, method="auto")
    assert run.info["method"] == "polynomial" and run.info["resumed_from"] == 0
    assert_close(run.evaluate(SHIFTS), dense_transfer(A, B, SHIFTS, M))


def test_the_command_picks_the_rational_method_and_says_where_its_band_ends(command, capsys, tmp_path):
    job = "matrix beam.npz b.npy --shifts 1e-9j:1e-6j:4 --tol 1e-5 --no-plot"
    assert command(f"{job} --dry-run") == 0
    assert "Method: rational" in capsys.readouterr().out and not (tmp_path / "matrix.h5").exists()
    assert command(job) == command("eval matrix.h5 --shifts 3e-7 --rule kn-smooth") == command("plot matrix.h5") == 0
    assert not capsys.readouterr().err
    for question in ("--shifts 1j", "--times 1"):
        assert command(f"eval matrix.h5 {question}") == 3
        assert "this rational run is best near" in capsys.readouterr().err


def test_a_default_run_also_serves_larger_shifts_and_functions_where_that_is_cheap(command):
    sp.save_npz("graded.npz", sp.diags_array(values := np.logspace(-7, 0, 900)).tocsr())
    np.save("ones.npy", np.ones(900))
    assert command("matrix graded.npz ones.npy --shifts 1e-7j --no-plot") == 0
    run = pkn.load("matrix.h5")
    assert run.info["method"] == "rational"
    assert_close(run.function(np.sqrt), np.sqrt(values).sum())


def test_a_checkpoint_keeps_its_method_and_its_pole(command):
    job = "matrix beam.npz b.npy --no-plot --checkpoint state --tol 1e-7"
    assert command(f"{job} --shifts 1e-4j --steps 1 --method rational") == 3
    assert command(f"{job} --shifts 1e-3j") == 0
    run = pkn.load("matrix.h5")
    assert (run.info["resumed_from"], run.info["pole"]) == (1, 1e-4)
    assert_close(run.evaluate(1e-3j), dense_transfer(line(900) @ line(900), np.load("b.npy"), [1e-3j]), 1e-7)


def test_a_negative_definite_matrix_is_named_and_can_be_negated(command):
    with pytest.raises(pkn.InputError, match=r"negative\.npz: A seems negative definite.*--negate"):
        command("matrix negative.npz b.npy")
    with pytest.raises(pkn.InputError, match=r"beam\.npz: .*drop --negate"):
        command("matrix beam.npz b.npy --negate")
    assert command("matrix negative.npz b.npy --negate --shifts 1j --no-plot") == 0
    assert_close(pkn.load("matrix.h5").evaluate(1j), dense_transfer(line(900), np.load("b.npy"), [1j]))


@needs_petsc
def test_petsc_solves_on_three_ranks_and_one_process_resumes(command, tmp_path):
    for name, matrix in {"a": A.toarray(), "m": M.toarray(), "b": B}.items():
        WRITERS["npy"](tmp_path / name, matrix)
    job = "matrix a b --mass m --shifts 3j 50 2e3+2e3j --no-plot --method rational"
    program = f"""
from pkn.cli import _execute
from pkn.errors import InputError
from pkn.parallel.launch import start
comm = start()
from petsc4py import PETSc
assert _execute("{job} --checkpoint state --steps 3".split(), comm) == 0
PETSc.Options()["shifted_pc_type"] = "gamg"
assert _execute("{job} --out iterated.h5".split(), comm) == 0
PETSc.Options()["shifted_ksp_type"] = "preonly"
try:
    _execute("{job}".split(), comm)
except InputError as error:
    print(error)
"""
    assert python("-c", program, ranks=3, cwd=tmp_path).stdout.count("too inexact") == 3
    assert command(f"{job} --checkpoint state") == 0
    resumed, iterated = pkn.load("matrix.h5"), pkn.load("iterated.h5")
    assert resumed.info["resumed_from"] == 3 and iterated.info["solver"] == "cg with gamg"
    for run in (resumed, iterated):
        assert_close(run.evaluate(SHIFTS), dense_transfer(A, B, SHIFTS, M), 1e-9)
