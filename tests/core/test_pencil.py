"""The multipole iteration on pencils other than K + sM, against direct solves."""

from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from launch import ROOT, needs_petsc, python
from scipy.sparse.linalg import splu

import pkn
from pkn.krylov.driver import solve
from pkn.krylov.multipole import Multipole, PoleBand
from pkn.linalg.sparse.adapt import as_operator
from pkn.linalg.sparse_pencil import SparsePencil
from pkn.linalg.subspace import Subspace
from pkn.parallel.comm import Comm
from pkn.shifts import Coefficients

BAND = PoleBand(0.05, 0.4, reduction=0.1, accuracy=1e-8)  # it holds about ten resonances of the membrane
SHIFTS = 1j * np.geomspace(BAND.lowest, BAND.highest, 40)


def powers(shift):
    return shift ** np.arange(3)


def relaxing(shift):
    """The last term is that of Pelton's model of induced polarisation."""
    return np.array([1, shift, shift / (1 - 0.8 * (1 - 1 / (1 + (5 * shift) ** 0.5)))])


def delayed(shift):
    """Three sources from two columns."""
    return np.array([[1, np.exp(-3 * shift), 0], [shift, 1, 1 / (1 + shift)]])


def membrane(seed, side=24):
    """K, D and M, with a damper on a part of it, so that no two of them commute; and B."""
    random, line = (
        np.random.default_rng(seed),
        sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side)),
    )
    damping = 0.002 + 0.1 * (np.arange(side**2) < side**2 // 4) * random.random(side**2)
    terms = sp.kronsum(line, line), sp.diags_array(damping), sp.diags_array(random.uniform(0.5, 2, side**2))
    return [sp.csr_array(term) for term in terms], random.normal(size=(side**2, 2))


def pencil_of(terms, sources, coefficients, comm):
    operators = [as_operator(term, comm) for term in terms]
    return SparsePencil(operators, sources[operators[0].rows.numbers()], coefficients)


def error_of_multipole(seed, coefficients, steps, comm=None):
    terms, sources = membrane(seed)
    run = solve(pencil_of(terms, sources, coefficients, comm or Comm()), partial(Multipole, band=BAND), steps=steps)
    errors = []
    for shift, value in zip(SHIFTS, run.evaluate(SHIFTS), strict=True):
        matrix = sum(c * term for c, term in zip(coefficients.terms(shift), terms, strict=True))
        b = sources @ coefficients.of_sources(shift, 2) + 0j
        exact = b.T @ splu(sp.csc_matrix(matrix)).solve(b)
        errors.append(abs(value - exact).max() / abs(exact).max())
    return max(errors)


@settings(max_examples=6)
@given(st.integers(0, 10**6), st.sampled_from([powers, relaxing]), st.sampled_from([None, delayed]))
def test_any_pencil_converges_to_its_direct_solve_at_all_shifts_of_the_band(seed, terms, sources):
    assert error_of_multipole(seed, Coefficients(terms, sources), steps=28) < 1e-6


def test_a_few_steps_are_not_enough_for_the_resonances():
    assert error_of_multipole(0, Coefficients(powers), steps=2) > 0.1


@needs_petsc
def test_a_damped_pencil_on_three_ranks_has_mats_for_terms_and_bvs_for_vectors():
    program = """
import sys; sys.path.insert(0, "tests/core")
from pkn.parallel.launch import start
comm = start()
from petsc4py import PETSc
from test_pencil import *
from pkn.linalg.columns import Columns
assert error_of_multipole(0, Coefficients(powers), 28, comm) < 1e-6
terms, sources = membrane(0)
pencil = pencil_of(terms, sources, Coefficients(powers), comm)
own, block = pencil.rows.numbers(), Columns(comm, pencil.rows.local_size, 1)
for term, matrix in zip(pencil.terms, terms):
    x, y = term.mat(block).createVecs()
    x.array[:] = sources[own, 0]
    term.mat(block).mult(x, y)
    np.testing.assert_allclose(y.array, (matrix @ sources[:, 0])[own])
assert type(block.bv).__name__ == "BV" and isinstance(term.mat(block), PETSc.Mat)
pencil.close(), block.destroy()
"""
    python("-c", program, ranks=3, cwd=ROOT)  # a failed assertion is a non-zero status


def test_what_needs_a_stieltjes_function_is_refused_for_a_damped_pencil(tmp_path):
    run = solve(pencil_of(*membrane(0), Coefficients(powers), Comm()), partial(Multipole, band=BAND), steps=2)
    assert np.isinf(run.error_bound(SHIFTS)).all()
    for question in (run.string, lambda: run.exponential(1.0), lambda: run.save(tmp_path / "run.h5")):
        with pytest.raises(pkn.InputError, match="Stieltjes"):
            question()


@given(st.integers(0, 10**6), st.sampled_from([2.0, 300.0]))
def test_a_subspace_projects_every_term_and_measures_residuals_as_dense_algebra_does(seed, amplification):
    """Its columns are of any size, and nearly or wholly dependent."""
    (terms, sources), random, norm = membrane(seed, side=6), np.random.default_rng(seed), np.array([1, 0.3, 0.09])
    basis, gram = Subspace(pencil_of(terms, sources, Coefficients(powers), Comm()), norm, 4, amplification), None
    inverse, first = np.linalg.inv(sum(c * t for c, t in zip(norm, terms, strict=True)).toarray()), sources[:, :1]

    def solve_exactly(right_sides, out):
        out.array[:] = inverse @ right_sides.array

    for added in (3, 2, 2):
        new = random.normal(size=(36, 2)) * 10.0 ** random.integers(-8, 8, 2)
        basis.block.array[:] = np.hstack(
            [first + 1e-4 * new[:, :1] / abs(new[:, 0]).max(), new[:, 1:], first, 0 * first]
        )
        assert basis.extend(4) == added
        gram = basis.residual_gram(np.eye(3), solve_exactly, gram)
    v = np.column_stack([basis.stored_vector(n) for n in range(basis.size)]) @ basis.transform
    np.testing.assert_allclose(basis.terms, [v.T @ term @ v for term in terms], atol=1e-9)
    np.testing.assert_allclose(np.tensordot(norm, basis.terms, 1), np.eye(basis.size), atol=1e-9)
    np.testing.assert_allclose(basis.readings, v.T @ sources, atol=1e-9)
    w = np.column_stack([sources, *(term @ column for column in v.T for term in terms)])
    np.testing.assert_allclose(gram, w.T @ inverse @ w, atol=1e-8)
