"""Surveys in groups: their values, their result file, their checkpoint, and their ranks."""

import csv
import json
import re
import signal
import tomllib

import lasio
import numpy as np
import pytest
from launch import needs_petsc, python, start, wait
from launch import pkn as run_pkn
from oracles.layered import layered_reference

import pkn
from pkn.cli import main
from pkn.earth import load, simulate
from pkn.earth.concerns import Concern, summarise
from pkn.earth.model import groups
from pkn.earth.solve.journal import Journal
from pkn.earth.solve.teams import count_teams

pytestmark = pytest.mark.filterwarnings("ignore:.*(the mesh |may be off)")  # the grids are coarse on purpose

LOG = """frequencies = [2e4, 5e4]
report = ["apparent-conductivity"]
[earth]
resistivity = 2
[[layer]]
z = [-inf, -1.1]
resistivity = [10, 30]
[stations]
well = { md = [0, 9], inclination = 60, azimuth = 90 }
md = { from = 0, to = 4.5, count = 4 }
[[source]]
name = "T"
kind = "magnetic"
position = [0, 0, -0.5]
direction = "z"
[[receiver]]
name = "R"
kind = "magnetic"
position = [0, 0, 0.5]
direction = "xz"
"""
COARSE = ("--refine", "0.4", "--no-plot")
TOTAL = ("--method", "rational")


def dipoles(position, direction="z", kind="magnetic"):
    return [{"kind": kind, "position": position, "direction": direction}]


def by_hand(depth, frequencies):
    """The model of one station of LOG, with the tool turned by hand."""
    up, high = np.array([-np.sqrt(0.75), 0, 0.5]), np.array([0.5, 0, np.sqrt(0.75)])
    return {
        "frequencies": frequencies,
        "earth": {"resistivity": 2},
        "layer": [{"z": [-np.inf, -1.1], "resistivity": [10, 30]}],
        "source": dipoles(-(depth + 0.5) * up, up),
        "receiver": dipoles((0.5 - depth) * up, high) + dipoles((0.5 - depth) * up, up),
    }


@pytest.fixture
def folder(tmp_path, monkeypatch):
    (tmp_path / "log.toml").write_text(LOG)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def read_csv(path):
    with open(path, encoding="utf-8") as stream:
        return list(csv.DictReader(stream))


@pytest.mark.parametrize("way", [(), TOTAL], ids=["layers", "total field"])
def test_a_log_agrees_with_empymod_in_its_table_its_las_file_and_at_other_frequencies(way, folder, capsys):
    assert main(["run", "log.toml", *way, "--csv", "log.csv", "--las", "log.las", "--no-plot"]) == 0
    assert "4/4 stations" in capsys.readouterr().out
    exact = np.array([layered_reference(by_hand(depth, [2e4, 5e4, 3e4])) for depth in (0, 1.5, 3, 4.5)])
    response, margin = load("log.h5"), 0.01 * np.abs(exact.imag).max(axis=2, keepdims=True)
    assert np.all(np.abs(response.values - exact[..., :2]) < margin[..., :2])
    assert np.all(np.abs(response.at(frequencies=[3e4]).values - exact[..., 2:]) < margin[..., 2:])

    rows = read_csv("log.csv")
    assert ",".join(rows[0]).startswith(
        "source,receiver,frequency_hz,real,imag,error_estimate,error_bound,unit,station,"
    )
    assert [(row["station"], row["receiver"]) for row in rows[::2]] == [(n, r) for n in "1234" for r in ("Rx", "Rz")]
    assert [float(row["imag"]) for row in rows] == response.values.imag.ravel().tolist()
    log = lasio.read("log.las")
    assert (log.index.tolist(), float(log.well["STEP"].value)) == ([0, 1.5, 3, 4.5], 1.5)
    np.testing.assert_allclose(log["T_RZ_F2_IM"], response.values[:, 0, 1, 1].imag, rtol=1e-9)
    np.testing.assert_allclose(log["T_RZ_F1_COND"], response.report("apparent-conductivity")[:, 0, 1, 0], rtol=1e-9)

    assert main(["eval", "log.h5", "--frequencies", "3e4", "--report", "ppm", "--csv", "again.csv"]) == 0
    assert list(read_csv("again.csv")[0])[-3:] == ["ppm_real", "ppm_imag", "discretisation_error"]
    assert main(["eval", "log.h5", "--frequencies", "3e7"]) == (3 if way else 0)
    assert ("not converged at these samples at station(s) 1 to 4" in capsys.readouterr().err) == bool(way)
    assert main(["eval", "log.h5", "--shifts", "1"]) == 2
    assert main(["plot", "log.h5", "--out", "log.svg"]) == 0
    assert "measured depth" in (folder / "log.svg").read_text("utf-8")
    capsys.readouterr()
    assert main(["info", "log.h5"]) == 0
    assert json.loads(capsys.readouterr().out)["problem"]["stations"] == 4


def test_unconverged_stations_are_flagged_in_one_warning(folder, capsys):
    assert (
        main(["run", "log.toml", *COARSE, "--method", "rational", "--steps", "1", "--tol", "1e-9", "--csv", "log.csv"])
        == 3
    )
    assert capsys.readouterr().err.count("4 of 4 stations (1 to 4), worst at 1: not converged") == 1
    assert {row["converged"] for row in read_csv("log.csv")} == {"0"}


def test_a_checkpoint_keeps_whole_records_of_its_own_model_only(folder, capsys):
    job = ["run", "log.toml", *COARSE, *TOTAL, "--checkpoint", "state"]
    assert main([*job, "--time-limit", "0"]) == 75
    assert load("log.h5").station_converged.tolist() == [True, False, False, False]
    assert main(["eval", "log.h5"]) == 3
    assert main(job) == 0
    whole, image = load("log.h5").values, (folder / "state").read_bytes()
    (folder / "state").write_bytes(image[:-9])
    assert main(job) == 0
    assert load("log.h5").run.info["resumed_groups"] == 3
    np.testing.assert_array_equal(load("log.h5").values, whole)
    assert len(Journal("state").read()) == 4
    assert main([*job, "--tol", "1e-9"]) == 0
    assert load("log.h5").run.info["resumed_groups"] == 0
    (folder / "log.toml").write_text(LOG.replace("30]", "31]"))
    assert main(job) == 2
    assert "belongs to another model" in capsys.readouterr().err


@needs_petsc
def test_a_signalled_job_resumes_on_other_ranks_with_the_same_values(folder):
    (folder / "log.toml").write_text(LOG.replace("count = 4", "count = 12"))
    job = ("run", "log.toml", *COARSE, *TOTAL, "--checkpoint", "state")
    process = start("-m", "pkn", *job, ranks=2)
    next(line for line in process.stdout if line.startswith("Expected"))
    process.send_signal(signal.SIGUSR1)
    assert wait(process).returncode == 75
    assert 0 < (done := np.count_nonzero(load("log.h5").station_converged)) < 12
    assert f"holds {done} of 12 groups" in run_pkn(*job, ranks=3).stdout
    np.testing.assert_allclose(
        load("log.h5").values, simulate("log.toml", refine=0.4, method="rational").values, rtol=1e-6
    )


@needs_petsc
def test_an_error_in_one_station_is_one_message_and_keeps_the_others(folder):
    # The third station would need too many polynomial steps, as it lies in a resistive box.
    box = "[[box]]\nx = [990, 1010]\ny = [990, 1010]\nz = [990, 1010]\nresistivity = 1e5"
    model = LOG.replace("[[layer]]\nz = [-inf, -1.1]\nresistivity = [10, 30]", box)
    model = model.replace("2e4, 5e4", "1").replace("md = { from = 0, to = 4.5, count = 4 }\n", "")
    stations = "position = [[0, 0, 0], [0, 0, 1], [1e3, 1e3, 1e3], [0, 0, 2], [0, 0, 3], [0, 0, 4]]"
    model = model.replace("well = { md = [0, 9], inclination = 60, azimuth = 90 }", stations)
    (folder / "log.toml").write_text(model.replace("resistivity = 2", "resistivity = 1e-4"))
    done = run_pkn("run", "log.toml", *COARSE, "--method", "polynomial", "--checkpoint", "state", ranks=2, status=2)
    (message,) = (line for line in done.stderr.splitlines() if line.startswith("pkn: error"))
    assert "log.toml, station 3: this model needs about" in message
    assert Journal("state").read()


ONE_TEAM_USES_SLEPC = """
from pkn.earth.solve.teams import Teams
from pkn.linalg.columns import Columns
from pkn.parallel.interruptions import Interruptions
from pkn.parallel.launch import start

def work(task, team, interruptions):
    if task == 0:
        Columns(team, 3, 1).destroy()
    return task

Teams(start(), 2, Interruptions(), print, lambda: None).work_through([0, 1], work)
"""


@needs_petsc
def test_the_job_ends_although_only_one_team_has_used_slepc():
    """As when another team is stopped in its first polynomial run, before the check of its grid."""
    assert sorted(python("-c", ONE_TEAM_USES_SLEPC, ranks=2).stdout.split()) == ["0", "1"]


@pytest.mark.parametrize("fixed", ["receivers", "sources"])
def test_a_towed_sensor_gives_the_values_of_the_same_survey_without_stations(fixed):
    nodes, moving = np.sinh(np.linspace(-3, 3, 15)) * 100, {"from": [-150, 0, 20], "to": [-50, 0, 30], "count": 6}
    towed, still = ("source", "receiver") if fixed == "receivers" else ("receiver", "source")
    model = {"frequencies": [3], "earth": {"resistivity": 1}, "grid": dict.fromkeys("xyz", nodes)}
    model[still] = dipoles([[80, 10, 0], [120, -30, 0]], "xyz", "electric")
    plain = simulate(model | {towed: dipoles(moving, "x", "electric")}).values
    stations = {"position": moving, "fixed": fixed}
    response = simulate(model | {towed: dipoles([0, 0, 0], "x", "electric"), "stations": stations})
    assert response.run.info["problem"]["groups"] == 2
    expected = plain[:, None] if fixed == "receivers" else plain.swapaxes(0, 1)[:, :, None]
    np.testing.assert_allclose(response.values, expected, rtol=1e-6)


def test_a_survey_too_wide_for_a_block_is_split_and_keeps_its_shape(tmp_path, monkeypatch):
    nodes = np.sinh(np.linspace(-3, 3, 11))
    model = {"times": [1e-6, 3e-6], "waveform": "step-off", "earth": {"resistivity": 1}}
    model |= {"grid": dict.fromkeys("xyz", nodes), "source": dipoles({"from": [-1, 0, 0], "to": [1, 0, 0], "count": 7})}
    model["receiver"] = dipoles({"from": [-1, 1, 0], "to": [1, 1, 1], "count": 6})
    whole = simulate(model, method="rational")
    monkeypatch.setattr(groups, "WIDEST_BLOCK", 5)
    simulate(model, method="rational").save(tmp_path / "wide.h5")
    split = load(tmp_path / "wide.h5")
    assert (split.stations, split.run.info["problem"]["groups"]) == (None, 2)
    np.testing.assert_allclose(split.values, whole.values, rtol=2e-3)


def test_stations_with_the_same_surroundings_are_solved_once_and_drawn(tmp_path):
    model = by_hand(0, [2e4]) | {"stations": {"position": [[5e5 + 7 * n, 6e6, n % 2] for n in range(9)]}}
    response = simulate(model, refine=0.4, grid_error=True, method="rational")
    assert response.run.info["problem"]["groups"] == 2
    assert response.grid_error.shape == (9, 1, 2, 1)
    single = simulate(by_hand(0, [2e4]), refine=0.4, method="rational")
    np.testing.assert_allclose(response.values[8], single.values, rtol=1e-5)
    response.save(tmp_path / "line.h5")
    assert main(["plot", str(tmp_path / "line.h5"), "--out", str(tmp_path / "line.svg")]) == 0
    assert "quadrature" in (tmp_path / "line.svg").read_text("utf-8")
    with pytest.raises(pkn.InputError, match="whole fields need one grid"):
        simulate(model, fields=[2e4])


def test_a_dry_run_draws_the_model_and_nothing_else(folder):
    assert main(["run", "log.toml", *TOTAL, "--dry-run", "--draw", "model.svg"]) == 0
    assert sorted(path.name for path in folder.iterdir()) == ["log.toml", "model.svg"]
    assert "cells for one group of stations" in (folder / "model.svg").read_text("utf-8")


def test_warnings_of_one_kind_are_said_once_with_the_largest_size_whatever_their_text():
    found = [
        (Concern("grid", "about 9 cells", 0.01), [0, 1]),
        (Concern("odd", "odd"), [2]),
        (Concern("grid", "about 2 cells", 0.3), [2]),
        (Concern("grid", "other words", 0.02), [5]),
    ]
    assert [concern.text for concern in summarise(found, "ABCDEF", "station")] == [
        "4 of 6 stations (A to C, F), worst at C: about 2 cells",
        "station C: odd",
    ]


@pytest.mark.parametrize(
    ("options", "size"),
    [
        ({"method": "rational"}, r"The worst, by about (\S+)%"),
        ({"method": "rational", "steps": 3, "tol": 1e-9}, r"not converged.*? is (\S+),"),
    ],
)
def test_a_warning_for_many_stations_gives_the_worst(options, size):
    def stated(depths):
        model = tomllib.loads(LOG)
        model["stations"]["md"] = depths
        with pytest.warns(Warning, match=size) as caught:
            simulate(model, refine=0.3, **options)
        return float(re.search(size, "\n".join(str(warning.message) for warning in caught))[1])

    mild, bad = sorted([0.0, 2.0], key=lambda depth: stated([depth]))
    assert stated([mild]) < stated([bad]) == stated([mild, bad]) == stated([bad, mild])


@pytest.mark.parametrize(
    ("tasks", "ranks", "smallest", "teams"), [(60, 2, 1, 2), (2, 8, 1, 2), (60, 8, 3, 2), (0, 4, 1, 1)]
)
def test_ranks_form_teams_only_where_groups_are_few_or_large(tasks, ranks, smallest, teams):
    assert count_teams(tasks, ranks, smallest) == teams
