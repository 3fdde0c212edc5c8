"""The error bound against exact arithmetic, where rounding and not truncation decides."""

import warnings
from math import fsum

import numpy as np
import pytest
import scipy.sparse as sp
from exact import exact_transfer, stiff_problem
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.fft import dstn
from scipy.sparse.linalg import aslinearoperator

import pkn
from pkn.linalg.sparse.panels import PanelSpace

METHODS = pytest.mark.parametrize("method", ["polynomial", "rational"])
CHAIN = 2 * np.eye(12) - np.eye(12, k=1) - np.eye(12, k=-1)


def gaussian_mass(width):
    return np.exp(-(np.subtract.outer(np.arange(12), np.arange(12)) ** 2) / width)


def test_the_oracle_is_exact_at_the_condition_number_1e12():
    a, shift = np.array([[1, -1], [-1, 1]]), 2.0**-39
    expected = (1 + shift) / (shift * (2 + shift))
    assert exact_transfer(a, np.eye(2, 1), [shift]).item() == pytest.approx(expected, rel=1e-14)


@settings(max_examples=15)
@given(st.integers(0, 10**6))
@example(1325)  # a block that has all but deflated spoils the tail of kn
@example(226)  # solves that err unlike each other move the eigenvalues at the top of the spectrum
def test_the_bound_holds_up_to_the_condition_number_1e12(seed):
    a, b, mass, shifts = stiff_problem(seed)
    everywhere = np.append(shifts, [2.0**-20, 1j, 2.0**20])
    exact = exact_transfer(a, b, everywhere, mass)
    for method in ("polynomial", "rational"):
        run = pkn.block_lanczos(a, b, 50, shifts=shifts, mass=mass, method=method)
        for steps in {min(steps, run.steps) for steps in (2, 8, 25, 50)}:
            with warnings.catch_warnings(action="ignore", category=pkn.ConvergenceWarning):
                errors = [abs(run.evaluate(everywhere, rule, steps) - exact) for rule in ("kn", "radau")]
            assert np.all(np.maximum(*errors) <= run.error_bound(everywhere, steps))


@pytest.mark.parametrize("width", [12, 20, 28])  # condition numbers from 7e7 to 1e12
def test_an_ill_conditioned_mass_gets_the_right_answer_or_an_honest_bound(width):
    mass, b = gaussian_mass(width), np.eye(12)[:, [5]]
    exact = exact_transfer(CHAIN, b, [1], mass)
    run = pkn.block_lanczos(CHAIN, b, tol=1e-6, shifts=[1], mass=mass, method="auto")
    assert run.converged and abs(run.evaluate(1) - exact) <= run.error_bound(1) < 1e-9
    with pytest.warns(pkn.ConvergenceWarning, match="M is ill-conditioned"):
        run = pkn.block_lanczos(CHAIN, b, 300, tol=1e-6, shifts=[1], mass=mass)
    assert abs(run.evaluate(1) - exact) <= run.error_bound(1)


@METHODS
def test_times_over_fifteen_decades_keep_their_bounds(method):
    values, times = np.append(np.logspace(-12, -2, 6), [0.1, 1]), np.append(np.logspace(-3, 12, 6), 1e20)
    run = pkn.block_lanczos(np.diag(values), np.ones(8), 40, method=method)
    errors = abs(run.exponential(times).ravel() - np.exp(-np.outer(times, values)).sum(axis=1))
    assert np.all(errors <= run.exponential_bound(times).ravel())
    assert errors[1] < 1e-8


@pytest.mark.parametrize(("width", "form"), [(1, sp.csr_array), (2, sp.csr_array), (2, aslinearoperator)])
def test_long_sums_of_equal_terms_keep_the_bound(width, form):
    count, shift, values = 33333, -0.7 + 1e-3j, np.array([0.1, 0.7, 1.3, 1.9])
    pattern = np.array([[1, 0.3], [1, -0.7], [1, 0.9], [1, 0.1]])[:, :width]
    run = pkn.block_lanczos(form(sp.diags_array(np.tile(values, count))), np.tile(pattern, (count, 1)), 10)
    exact = count * pattern.T / (values + shift) @ pattern
    assert np.all(abs(run.evaluate(shift) - exact) <= run.error_bound(shift))


@pytest.mark.parametrize("width", [1, 3])
def test_a_matrix_kept_by_diagonals_keeps_the_bound_down_to_rounding(width, monkeypatch):
    side, shifts, products = 145, np.array([1e-6, 0.02j, 1, -0.5 + 0.3j]), []
    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    b = np.column_stack([np.ones(side**2), *np.random.default_rng(5).normal(size=(width - 1, side**2))])
    advance = PanelSpace.advance
    monkeypatch.setattr(PanelSpace, "advance", lambda *arguments: products.append(1) or advance(*arguments))
    run = pkn.block_lanczos(sp.kronsum(line, line, "csr"), b, 900)
    assert len(products) >= run.steps

    angles = np.arccos(np.longdouble(-1)) * np.arange(1, side + 1) / (side + 1)
    values = np.add.outer(*[4 * np.sin(angles / 2) ** 2] * 2).ravel()
    modes = dstn(b.astype(np.longdouble).reshape(side, side, width), 1, axes=(0, 1), norm="ortho").reshape(b.shape)
    exact = np.array([modes.T / (values + shift) @ modes for shift in shifts])
    for steps in (30, 300, 900):
        assert np.all(abs(run.evaluate(shifts, steps=steps) - exact) <= run.error_bound(shifts, steps))
    assert np.all(run.error_bound(shifts).max(axis=(1, 2)) < 1e-8 * abs(exact).max(axis=(1, 2)))


@pytest.mark.parametrize("entry", [0.1, 0.3, 0.7])
def test_long_rows_of_equal_entries_keep_the_bound(entry):
    size = 700
    eigenvalue = fsum([entry] * size)
    shift = eigenvalue * (-1 + 1e-6j)
    run = pkn.block_lanczos(np.full((size, size), entry), np.ones(size), 3)
    assert abs(run.evaluate(shift) - size / (eigenvalue + shift)) <= run.error_bound(shift)


@METHODS
@pytest.mark.parametrize("decades", [8, 12])
def test_a_definite_matrix_is_not_called_singular(method, decades):
    values = np.logspace(-decades, 0, 5)
    run, accuracy = pkn.block_lanczos(np.diag(values), np.ones(5), 30, method=method), 10.0 ** (decades - 15)
    assert run.function("inverse-sqrt").item() == pytest.approx(np.sum(values**-0.5), rel=accuracy)
    assert run.function("log").item() == pytest.approx(np.log(values).sum(), rel=accuracy)
    with warnings.catch_warnings(action="error"):
        assert run.evaluate(0).item() == pytest.approx(np.sum(1 / values), rel=accuracy)


@METHODS
def test_a_singular_matrix_warns_at_the_shift_zero_if_b_meets_its_null_space(method):
    free = CHAIN - np.diag([1] + [0] * 10 + [1])
    with pytest.warns(pkn.ConvergenceWarning, match="singular"):
        pkn.block_lanczos(free, np.arange(12.0) ** 2, 30, method=method).evaluate([1, 0])
    with warnings.catch_warnings(action="error"):
        resistance = pkn.block_lanczos(free, np.eye(12)[0] - np.eye(12)[11], 6, method=method).evaluate(0)
    assert resistance.item() == pytest.approx(11)
