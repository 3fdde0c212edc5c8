"""Functions of A and the spectral density."""

import numpy as np
import pytest
from dense import Plane, problems, with_spectrum
from hypothesis import given
from hypothesis import strategies as st
from launch import needs_petsc, python
from scipy.linalg import expm
from scipy.special import ellipk

import pkn
from pkn.quadrature.rules import RULES

PLANE, WIDE_PLANE = Plane(150), Plane(800)
TIMES = np.array([0, 1e-3, 1, 30, 1000])


@pytest.fixture(scope="module")
def run():
    return pkn.block_lanczos(PLANE.a, PLANE.b, 40)


@given(problems(), st.sampled_from(list(RULES)))
def test_the_exponential_agrees_with_expm_and_keeps_its_bound(problem, rule):
    a, b = problem
    run, exact = pkn.block_lanczos(a, b, 150), np.array([b.T @ expm(-t * a) @ b for t in TIMES])
    sizes = np.outer(*[np.linalg.norm(b, axis=0)] * 2)
    assert np.all(abs(run.exponential(TIMES, rule) - exact) <= 1e-10 * sizes)
    for steps in (2, 10, 150):
        assert np.all(abs(run.exponential(TIMES, rule, steps) - exact) <= run.exponential_bound(TIMES, steps))


def test_a_late_time_does_not_spoil_the_bound_of_an_early_one(run):
    assert run.exponential_bound([1, 1e4])[0].max() < 1e-9


@pytest.mark.parametrize(("f", "exact"), [("inverse-sqrt", lambda x: x**-0.5), ("log", np.log), (np.sin, np.sin)])
def test_a_finished_run_is_exact(f, exact):
    values = np.logspace(-4, 2, 12)
    b = np.random.default_rng(0).normal(size=(12, 2))
    result = pkn.block_lanczos(with_spectrum(values), b, 60).function(f)
    np.testing.assert_allclose(result, b.T @ with_spectrum(exact(values)) @ b, rtol=1e-8)


@pytest.mark.parametrize(
    ("f", "exact", "gain"),
    [
        ("inverse-sqrt", lambda x: x**-0.5, 2),
        ("log", np.log, 5),
        (np.sqrt, np.sqrt, 10),
        (lambda x: np.cos(100 * np.sqrt(x)), lambda x: np.cos(100 * np.sqrt(x)), 10),
    ],
)
def test_the_tail_carries_over(run, f, exact, gain):
    """40 steps do not reach the edge of the plane, and the tail stands for a plane without one."""
    gauss, kn = (abs(run.function(f, rule) - WIDE_PLANE.function(exact)).max() for rule in ("gauss", "kn"))
    assert kn < gauss / gain


def test_the_measure_and_the_contour_give_the_same_tail(run):
    by_contour, gauss = (run.exponential(400, rule)[0] for rule in ("kn", "gauss"))
    assert abs(run.function(lambda x: np.exp(-400 * x)) - by_contour).max() < 1e-3 * abs(by_contour - gauss).max()


def test_the_density_is_that_of_the_endless_lattice(run):
    points = np.array([0.02, 0.1, 0.5, 2])
    exact = ellipk(1 - (points / 4 - 1) ** 2) / (2 * np.pi**2)
    np.testing.assert_allclose(run.spectral_density(points)[:, 0, 0], exact, rtol=0.05)


def test_a_width_smooths_the_density_of_any_rule(run):
    exact = PLANE.function(lambda x: 0.8 / np.pi / ((x - 1) ** 2 + 0.64))
    np.testing.assert_allclose(run.spectral_density(1, "gauss", width=0.8)[0], exact, atol=1e-8)


@pytest.mark.parametrize(
    ("question", "message"),
    [
        (lambda run: run.function("cube"), "unknown function"),
        (lambda run: run.function("log", "radau"), "puts weight at 0"),
        (lambda run: run.function(lambda x: np.sqrt(1 - x)), "not finite"),
        (lambda run: run.function(lambda x: 1j * x), "real numbers"),
        (lambda run: run.exponential([1, -1]), "must not be negative"),
        (lambda run: run.exponential_bound(-1), "must not be negative"),
        (lambda run: run.spectral_density(1, "gauss"), "needs a positive width"),
        (lambda run: run.spectral_density(1, width=-1), "not negative"),
        (lambda run: run.bracket(1j), "must be real"),
        (lambda run: run.evaluate(1, "simpson"), "unknown rule"),
        (lambda run: run.evaluate(1, steps=41), "only 40"),
        (lambda run: run.evaluate(1, pkn.Damper(-1)), "semi-definite"),
        (lambda run: run.damper("kn"), "choose a damper"),
    ],
)
def test_a_bad_question_is_refused(run, question, message):
    with pytest.raises(pkn.InputError, match=message):
        question(run)


def test_a_function_that_is_infinite_on_the_null_space_is_refused():
    with pytest.raises(pkn.InputError, match="null space"):
        pkn.block_lanczos(np.diag([0.0, 1, 2]), np.ones(3), 5).function("inverse-sqrt")


@needs_petsc
def test_the_exponential_agrees_with_slepc_on_two_ranks():
    program = """
import numpy as np, pkn
from pkn.parallel.launch import start
comm = start()
from studies.speed.plain import exponential_by_mfn
from pkn.linalg.sparse.conversion import aij_matrix
from pkn.problems.maxwell3d import build
problem = build((30, 32, 34), 2, comm)
matrix, b, times = aij_matrix(problem.operator.assemble()), problem.sources.toarray(), np.array([0.1, 1, 10])
expected = exponential_by_mfn(matrix, b, times, 1e-12, comm)
assert abs(pkn.block_lanczos(matrix, b, 150).exponential(times) - expected).max() < 1e-9 * abs(expected).max()
"""
    python("-c", program, ranks=2)  # a failed assertion is a non-zero status


@pytest.mark.parametrize("least", [0, 1e-7])
def test_a_formula_on_a_long_run_needs_no_eigenvectors_of_t(least, monkeypatch):
    values, b = np.append(least, np.logspace(-6, 0, 79)), np.random.default_rng(0).normal(size=(80, 2))
    run = pkn.block_lanczos(np.diag(values), b, 2000)
    monkeypatch.setattr("pkn.parallel.memory.available_memory", lambda: 10**8)
    for f in (np.sqrt, np.sin, lambda x: np.exp(-50 * x) * x**0.75, lambda x: x < 0.3):
        np.testing.assert_allclose(run.function(f), b.T * f(values) @ b, atol=1e-6)
