"""An earth model's checkpoint goes on in a later release and on another machine, but never for another survey."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from launch import ROOT

import pkn
from pkn.cli import _execute
from pkn.earth import simulate
from pkn.parallel.comm import Comm

STORED = ROOT / "tests" / "data" / "version-1"
LAND = STORED / "land.toml"  # its sensors lie on nodes, so most of their weights are rounding alone
NEEDS_ITS_NUMPY = pytest.mark.skipif(np.__version__ >= "2", reason="version 1 needs the rounding that it was made with")


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("pkn.parallel.interruptions.Interruptions.listen", lambda _: None)


def run(model, *options):
    return _execute(["run", str(model), "--no-plot", "--checkpoint", "state", "--out", "out.h5", *options], Comm())


def round_differently(monkeypatch):
    def invert(matrix, original=np.linalg.inv):
        inverse = original(matrix)
        return inverse + 1e-17 * (inverse != 0)

    monkeypatch.setattr(np.linalg, "inv", invert)


@pytest.mark.parametrize("name", ["buried", pytest.param("land", marks=NEEDS_ITS_NUMPY)])
def test_checkpoints_of_the_first_release_continue_or_are_explained(name, capsys):
    """A given grid with air goes on under the cap that it was made with. An automatic grid has since changed."""
    model, checkpoint = STORED / f"{name}.toml", STORED / f"{name}.ckpt"
    shutil.copy(checkpoint, "state")
    assert run(model) == 0
    assert "Resuming from the checkpoint at step 20" in capsys.readouterr().out
    np.testing.assert_allclose(pkn.earth.load("out.h5").values, simulate(model).values, rtol=0.01)
    shutil.copy(checkpoint, "state")
    with pytest.raises(pkn.InputError, match="since been corrected, so its 20 steps cannot be continued"):
        run(model, "--refine", "1.2")
    assert Path("state").read_bytes() == checkpoint.read_bytes()
    assert pkn.load("state").steps == 20


def test_a_checkpoint_without_sketches_says_that_rounding_may_be_the_cause(monkeypatch):
    shutil.copy(STORED / "land.ckpt", "state")
    round_differently(monkeypatch)
    with pytest.raises(pkn.InputError, match=r"differ in the sources.*another processor or NumPy.*Its 20 steps"):
        run(LAND)
    assert Path("state").read_bytes() == (STORED / "land.ckpt").read_bytes()


@pytest.mark.parametrize("method", ["polynomial", "rational"])
def test_a_checkpoint_goes_on_where_the_weights_round_differently(method, monkeypatch, capsys):
    run(LAND, "--method", method, "--steps", "2")
    round_differently(monkeypatch)
    assert run(LAND, "--tol", "1e-7") == 0
    assert "Resuming from the checkpoint at step 2" in capsys.readouterr().out
    expected = simulate(LAND, method=method, tol=1e-7).values
    np.testing.assert_allclose(pkn.earth.load("out.h5").values, expected, rtol=1e-6)


@pytest.mark.parametrize("method", ["polynomial", "rational"])
@pytest.mark.parametrize(("point", "moved"), [("[-50, 0, 0]", "[-50, 1e-5, 0]"), ("[50, 0, 0]", "[50.00001, 0, 0]")])
def test_a_sensor_that_has_moved_a_hair_is_another_problem(method, point, moved):
    run(LAND, "--method", method, "--steps", "2")
    Path("moved.toml").write_text(LAND.read_text().replace(point, moved))
    with pytest.raises(pkn.InputError, match=r"they differ in the sources\. It is left"):
        run("moved.toml")


@pytest.mark.parametrize("method", ["polynomial", "rational"])
def test_a_checkpoint_keeps_its_budget_when_the_default_changes(method, monkeypatch, capsys):
    job = (ROOT / "examples" / "borehole.toml", "--refine", "0.4")
    run(*job, "--method", method, "--steps", "2")
    made = pkn.load("state").info["problem"]
    monkeypatch.setattr("pkn.earth.mesh.design._BUDGET", 1000)
    assert simulate(job[0], refine=0.4, steps=1).run.info["problem"]["cells"] != made["cells"]
    run(*job, "--steps", "3")
    assert "Resuming from the checkpoint at step 2" in capsys.readouterr().out
    assert pkn.load("out.h5").info["problem"]["budget"] == made["budget"] == 450_000
