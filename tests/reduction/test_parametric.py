import warnings

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import pkn
from pkn.cli import main
from pkn.matrix.parametric import affine as projection
from studies.reduction_cases import thermal_block

BOX, BAND = [(0.1, 10), (0.5, 2)], [1j, 100j]


def direct(terms, b, mass, shift, theta):
    matrix = sum(value * term for value, term in zip(theta, terms, strict=True)) + shift * mass
    return b.T @ np.linalg.solve(matrix.toarray(), b)


def check_unseen(model, terms, b, mass, count=20):
    rng = np.random.default_rng(1)
    ranges = np.vstack([model.box, model.band])
    for _ in range(count):
        *theta, size = ranges[:, 0] * (ranges[:, 1] / ranges[:, 0]) ** rng.random(len(ranges))
        shift = size * rng.choice([1, 1j, -1j, np.exp(1j)])
        truth, bound = direct(terms, b, mass, shift, theta), model.error_bound(shift, theta)[0]
        roots = np.sqrt(np.abs(truth.diagonal()))
        assert (np.abs(model.evaluate(shift, theta)[0] - truth) <= bound).all()
        assert (bound <= model.tol * np.outer(roots, roots)).all()


@pytest.fixture(scope="module")
def block():
    terms, mass, b = thermal_block(14, (2, 1))
    return pkn.parametric_model(terms, b, BOX, BAND, mass=mass), terms, b, mass


def test_unseen_points_are_within_the_bound_and_the_tolerance(block, monkeypatch):
    assert block[0].converged and block[0].order < 50
    check_unseen(*block)
    monkeypatch.setattr(projection, "_FIRST_RUNG", 5)  # as in a large model, where few vectors are tried first
    check_unseen(*block)


def test_the_bound_holds_outside_the_box_and_the_band(block):
    model, terms, b, mass = block
    for shift, theta in [(1e5j, [1, 1]), (1e-3, [1e-4, 1e3]), (-500 + 20j, [1, 1]), (0, [1, 1])]:
        with pytest.warns(pkn.ConvergenceWarning):
            value = model.evaluate(shift, theta)
        assert np.abs(value - direct(terms, b, mass, shift, theta)) <= model.error_bound(shift, theta)


@settings(max_examples=3)
@given(st.integers(0, 10**6))
def test_random_singular_terms_in_any_units(seed):
    rng, n = np.random.default_rng(seed), 30
    units, speed = 10.0 ** rng.integers(-6, 6, 3), 10.0 ** rng.integers(-6, 6)
    terms = [sp.csr_array(g @ g.T) / unit for g, unit in zip(rng.standard_normal((3, n, 8)), units, strict=True)]
    b, mass = rng.standard_normal((n, 4)) * 10.0 ** rng.integers(-5, 5, 4), rng.uniform(1, 5, n) / speed
    b[:, 2], b[:, 3] = 0, b[:, 1]
    box = [(units[0], 10 * units[0]), units[1], (units[2] / 30, units[2])]
    model = pkn.parametric_model(terms, b, box, [speed, 300j * speed], mass=mass, tol=1e-3)
    check_unseen(model, terms, b, sp.diags_array(mass), 8)


def test_a_tolerance_below_rounding_is_not_met_and_zero_sources_are():
    terms = [np.diag([1.0, 0, 2]), np.diag([0.0, 1, 1])]
    with pytest.warns(pkn.ConvergenceWarning, match="rounding"):
        assert not pkn.parametric_model(terms, np.ones(3), BOX, BAND, tol=1e-16).converged
    assert not pkn.parametric_model(terms, np.zeros(3), BOX, BAND).evaluate(1j, [1, 1]).any()


def test_refusals(block):
    model, terms, b, _ = block
    large = sp.eye_array(2100, format="csr")
    slightly_indefinite = large + 0.51 * (sp.eye_array(2100, k=1) + sp.eye_array(2100, k=-1))
    for words, arguments in [
        ("list of one or more", (terms[0], b, BOX, BAND)),
        ("each of the 2 term", (terms, b, BOX[:1], BAND)),
        ("parameter 2 .* positive and rising", (terms, b, [(1, 2), (0, 1)], BAND)),
        ("A2 has 3 rows", ([terms[0], np.eye(3)], b, BOX, BAND)),
        ("A2 is not symmetric", ([terms[0], sp.triu(terms[1])], b, BOX, BAND)),
        ("A1 must be given by its entries", ([sp.linalg.aslinearoperator(terms[0]), terms[1]], b, BOX, BAND)),
        ("A2 is indefinite", ([large, slightly_indefinite], np.ones(2100), BOX, BAND)),
        ("shift 0", (terms, b, BOX, [0, 1])),
    ]:
        with pytest.raises(pkn.InputError, match=words):
            pkn.parametric_model(*arguments)
    for words, theta in [("2 parameter", [1]), ("positive", [1, -1]), ("real", [1, 1j])]:
        with pytest.raises(pkn.InputError, match=words):
            model.evaluate(1j, theta)


@pytest.mark.parametrize("name", ["model.npz", "model.mat"])
def test_a_stored_model_answers_alike(block, tmp_path, name):
    path, table = str(tmp_path / name), tmp_path / "f.csv"
    block[0].save(path)
    assert pkn.ParametricModel.load(path).error_bound(BAND, [1, 2]) == pytest.approx(block[0].error_bound(BAND, [1, 2]))
    assert main(["eval", path, "--parameters", "1", "2", "--shifts", "3j", "--csv", str(table)]) == 0
    row = np.genfromtxt(table, delimiter=",", names=True)
    assert abs(row["real"] + 1j * row["imag"] - direct(*block[1:], 3j, [1, 2])) <= row["error_bound"]
    assert main(["eval", path, "--parameters", "1", "2", "--shifts", "1e6j"]) == 3
    assert main(["eval", path, "--shifts", "1j"]) == 2
    with pytest.raises(pkn.InputError, match="not a state-space model"):
        pkn.StateSpace.load(path)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-100])
    with pytest.raises(pkn.InputError, match="damaged or cut short"):
        pkn.ParametricModel.load(path)


def check_on_ranks(comm):
    """Part of the MPI job of test_outputs.py."""
    terms, mass, b = thermal_block(8, (2, 1))
    if comm.rank == 0:
        scipy.io.savemat("block.mat", {"K1": terms[0].tocsc(), "K2": terms[1].tocsc(), "M": mass.tocsc(), "B": b})
    comm.Barrier()
    ranges = ["--term", "block.mat:K1", "0.1", "10", "--term", "block.mat:K2", "1", "1"]
    assert main(["parametric", "block.mat", *ranges, "--mass", "block.mat", "--shifts", "1j", "100j"]) == 0
    with warnings.catch_warnings(action="error", category=pkn.ConvergenceWarning):
        check_unseen(pkn.ParametricModel.load("parametric.npz"), terms, b, mass, 5)
