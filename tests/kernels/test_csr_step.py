"""The sweeps for a user's sparse matrix, against SciPy."""

import numpy as np
import pytest
import scipy.sparse as sp
from twins import RANDOM, banded, check_sweeps

import pkn
from pkn.linalg.sparse.matrix import SparseOperator
from pkn.linalg.sparse.panels import diagonal_terms
from pkn.parallel.comm import Comm


def kind_that_passes(matrix, width):
    return check_sweeps(SparseOperator.from_rows(Comm(), matrix), matrix, width)


@pytest.mark.parametrize(
    ("size", "width"), [(50, 1), (50, 3), (3000, 20), (20_001, 1), (32_798, 2), (40_001, 6), (20_000, 9)]
)
def test_scattered_entries_with_empty_rows_and_a_short_last_piece(size, width, monkeypatch):
    monkeypatch.setenv("PKN_THREADS", "2")
    entries = RANDOM.normal(size=3 * size), RANDOM.integers(0, size, (2, 3 * size))
    assert kind_that_passes(sp.csr_array(entries, (size, size)), width) != "PanelSpace"


@pytest.mark.parametrize("values", ["random", "constant"])
@pytest.mark.parametrize(("size", "width"), [(20_001, 1), (70_003, 2), (32_768, 7)])
def test_entries_along_diagonals(size, width, values, monkeypatch):
    monkeypatch.setenv("PKN_THREADS", "2")
    assert kind_that_passes(banded(size, values), width) == "PanelSpace"


def test_constant_diagonals_are_stored_once():
    matrix = banded(40_000, "constant")
    assert diagonal_terms(matrix, 1, Comm()).values.size < matrix.nnz / 20


def test_a_matrix_is_not_copied_where_memory_is_short(monkeypatch):
    matrix = banded(40_000)
    monkeypatch.setattr("pkn.parallel.memory._process_room", lambda: 8 * matrix.nnz)
    assert kind_that_passes(matrix, 1) == "_CompiledSpace"


def test_a_mass_matrix_and_a_pole_still_take_a_matrix_from_a_grid():
    size, shift = 30_000, 0.5j
    stiffness = sp.diags_array([-1.0, 2.1, -1.0], offsets=[-1, 0, 1], shape=(size, size)).tocsc()
    mass = sp.diags_array([1.0, 4.0, 1.0], offsets=[-1, 0, 1], shape=(size, size)).tocsc() / 6
    b = RANDOM.normal(size=(size, 2))
    for m, method in ((None, "polynomial"), (mass, "polynomial"), (mass, "rational")):
        exact = b.T @ sp.linalg.spsolve(stiffness + shift * (sp.eye_array(size) if m is None else m).tocsc(), b)
        run = pkn.block_lanczos(stiffness, b, mass=m, shifts=[shift], tol=1e-9, method=method)
        np.testing.assert_allclose(run.evaluate(shift)[0], exact, atol=1e-8 * abs(exact).max())
