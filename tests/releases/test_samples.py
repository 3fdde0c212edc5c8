"""Every kind of file that a release wrote still opens, answers and resumes. `record.py` says how they were made."""

import re
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from releases.harness import SAME_GRID, Notes, assert_close, command, recorded, replay, unpack
from releases.inputs import AX, AY, SHIFTS, B, C, solutions, write_matrices
from releases.samples import COARSE, MATRIX, QUESTIONS, ask_journal, ask_tiles

import pkn
from pkn import earth

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::pkn.ConvergenceWarning")  # of coarse grids


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("version", "path", "ask"),
    [
        (version, path, ask)
        for version, questions in QUESTIONS.items()
        for ask, paths in questions.items()
        for path in paths
        if ask not in (ask_journal, ask_tiles)
    ],
)
def test_a_sample_gives_what_it_gave_under_its_release(version, path, ask):
    unpack(version)
    replay(ask, recorded(version, "answers")[path], path)


@pytest.mark.parametrize(
    ("version", "path", "options", "steps"),
    [(1, "matrix.ckpt", "", 4), (2, "one-pole.ckpt", "", 3), (2, "outputs.ckpt", "--outputs C.mtx", 4)],
)
def test_a_checkpoint_of_matrices_resumes_to_the_direct_solve(version, path, options, steps):
    unpack(version)
    write_matrices()
    command(f"{MATRIX} {options} --tol 1e-9 --checkpoint {path} --out resumed.h5")
    run = pkn.load("resumed.h5")
    assert run.info["resumed_from"] == steps < run.steps
    assert run.info["method"] == ("rational" if path == "one-pole.ckpt" else "polynomial")
    assert_close(run.evaluate(SHIFTS), B.T @ solutions(SHIFTS), 1e-7)
    if options:
        assert_close(run.outputs(SHIFTS), C.T @ solutions(SHIFTS), 1e-6)


def resume(model, path, steps, method, refine=1.0):
    command(f"run {model} --no-plot --refine {refine} --tol 1e-7 --checkpoint {path} --out resumed.h5")
    resumed = earth.load("resumed.h5")
    assert resumed.run.info["resumed_from"] == steps < resumed.run.steps
    assert resumed.run.info["method"] == method
    return resumed.values


@pytest.mark.parametrize(
    ("version", "model", "path", "steps", "method"),
    [
        (1, "pulse.toml", "pulse.ckpt", 5, "polynomial"),
        (2, "land.toml", "land.ckpt", 2, "rational"),
        (2, "land.toml", "land-polynomial.ckpt", 5, "polynomial"),
    ],
)
def test_a_checkpoint_on_a_given_grid_resumes_to_the_answer_of_a_fresh_run(version, model, path, steps, method):
    unpack(version)
    values = resume(model, path, steps, method)
    assert_close(values, earth.simulate(model, tol=1e-7, method=method).values, SAME_GRID)


@pytest.mark.parametrize(("version", "steps", "method"), [(1, 5, "polynomial"), (2, 1, "rational")])
def test_a_checkpoint_on_an_automatic_grid_resumes_or_is_explained_and_kept(version, steps, method):
    unpack(version)
    path, refine = Path("automatic.ckpt"), float(COARSE.split()[1])
    before = path.read_bytes()
    try:
        values = resume("automatic.toml", path, steps, method, refine)
    except pkn.InputError as refusal:
        assert "since been corrected" in str(refusal)
        assert path.read_bytes() == before
        assert pkn.load(path).steps == steps
        assert np.isfinite(pkn.load(path).evaluate(1e5j)).all()
    else:
        # The real part is mostly the primary field, which no solve gives.
        fresh = earth.simulate("automatic.toml", refine=refine, tol=1e-7, method=method).values
        assert_close([values.real, values.imag], [fresh.real, fresh.imag], SAME_GRID)


@pytest.mark.parametrize(
    ("path", "options"), [("line.journal", {"tol": 1e-7}), ("log.journal", {"refine": float(COARSE.split()[1])})]
)
def test_a_journal_keeps_its_station_and_only_the_rest_is_solved(path, options):
    unpack(2)
    response, printed = ask_journal(Notes(recorded(2, "answers")[path]), path)
    assert response.run.info["resumed_groups"] == 1 < response.run.info["solved_groups"]
    fresh = earth.simulate(Path(path).with_suffix(".toml"), method=response.run.info["method"], **options)
    assert_close(response.values[1:], fresh.values[1:], SAME_GRID)
    if path == "line.journal":
        assert re.search(r"West.*needs padding", printed), printed


def test_a_journal_of_tiles_resumes_or_is_explained_and_kept():
    unpack(3)
    path = Path("tiles.journal")
    before = path.read_bytes()
    try:
        replay(ask_tiles, recorded(3, "answers")[path.name], path)
    except pkn.InputError as refusal:  # a later pkn may cut the stations into other tiles
        assert "left as it is" in str(refusal)
        assert path.read_bytes() == before


def test_the_warning_in_a_record_is_given_again_with_its_figure():
    """The model is cut to the station of the record, so nothing is solved that could warn anew."""
    unpack(2)
    Path("first.toml").write_text(Path("log.toml").read_text().replace("md = [0, 4.5]", "md = [0]"))
    printed = command(f"run first.toml --no-plot {COARSE} --checkpoint log.journal")
    assert earth.load("first.h5").run.info["resumed_groups"] == 1
    assert re.search(r"warning.*may be off.* 6\.3%", printed), printed


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_a_file_of_vectors_is_written_as_it_was(suffix):
    """pkn never reads one, but users' programs do."""
    unpack(2)
    write_matrices()
    command(f"{MATRIX} --tol 1e-9 --vectors new.{suffix}")
    old, new = (dict((np.load if suffix == "npz" else scipy.io.loadmat)(f"{n}.{suffix}")) for n in ("vectors", "new"))
    for name in ("format", "version", "is_estimate", "converged", "shifts"):
        np.testing.assert_array_equal(new[name], old[name], strict=True)
    assert new["errors"].shape == old["errors"].shape
    for file in (old, new):
        assert_close(file["values"], solutions(SHIFTS), 1e-6)


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_stored_small_models_are_within_their_bounds_of_a_direct_solve(suffix):
    unpack(2)
    small, exact = pkn.StateSpace.load(f"state-space.{suffix}"), B.T @ solutions([0.7j])
    sizes = np.sqrt(abs(exact[0].diagonal()))
    assert (abs(small.evaluate([0.7j]) - exact) <= small.total_error * np.outer(sizes, sizes)).all()
    model, exact = pkn.ParametricModel.load(f"parametric.{suffix}"), B.T @ solutions([1.7], 0.6 * AX + AY)
    assert (abs(model.evaluate([1.7], [0.6, 1]) - exact) <= model.error_bound([1.7], [0.6, 1])).all()
