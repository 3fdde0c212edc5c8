"""Bodies that touch no sensor, solved for what they add to exact layers: values, files, checkpoints and ranks."""

import signal
from pathlib import Path

import numpy as np
import pytest
from launch import ROOT, needs_petsc, python
from oracles import sphere, thin_sheet
from oracles.layered_cases import dipole, stack
from oracles.random_bodies import random_bodies
from releases.harness import command

import pkn
from pkn.earth import load, simulate
from pkn.earth.model.materials import MU0
from pkn.earth.scattering.gridded import grid
from pkn.earth.solve import choice
from pkn.earth.solve.journal import Journal
from pkn.earth.solve.tile import TileSimulation
from studies.jobs import write_model

pytestmark = pytest.mark.filterwarnings("error::pkn.ConvergenceWarning", "ignore:.*may be off")

COILS = {"source": dipole("magnetic", [-10, 5, 20], "z"), "receiver": dipole("magnetic", [15, 0, 20], "xz")}
GROUNDED = {"source": dipole("electric", [-80, 0, 0], "x"), "receiver": dipole("electric", [50, 30, 0], "xy")}
HOST = stack([0], [np.inf, 100]) | COILS | {"frequencies": [3000]}
AIR = COILS | {"earth": {"resistivity": np.inf}, "frequencies": [30, 3000]}
BOX = {"x": [-20, 20], "y": [-15, 25], "z": [-40, -15], "resistivity": 5}
PLATE = {"centre": [10, 0, -60], "length": 100, "width": 60, "dip": 55, "dip_azimuth": 70, "conductance": 20}
POSITIONS = np.array([[-40.0, 0, 0], [-10, 5, 3], [15, 0, 1], [50, -5, 0]])
LINE = HOST | {"box": BOX, "stations": {"position": POSITIONS}, "grid": {"accuracy": 0.05}}
ROUGH = HOST | {"grid": LINE["grid"]}


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def secondary(model, way="scattered", **options):
    response = simulate(model, **options)
    assert response.record.info["method"] == way and response.converged
    return response.report("secondary")


def assert_near(values, expected, share):
    """Relative to the largest receiver's value at each sample."""
    assert (np.abs(values - expected) / np.abs(expected).max(axis=-2, keepdims=True)).max() < share


def added_by(boxes, sensors):
    model = HOST | sensors | {"grid": {"accuracy": 0.003}}
    response = simulate(model | {"box": boxes})
    assert response.record.info["method"] == "scattered" and response.converged
    return response.values - simulate(model).values


# The next tests expect the change of the total field, extrapolated as h² from given grids with cells of 2.5 and 5/3 m.
@pytest.mark.parametrize(
    ("sensors", "resistivity", "expected"),
    [
        (COILS, 5, [[-3.387e-9 - 9.248e-9j], [-4.468e-9 - 9.608e-9j]]),
        (GROUNDED, 1000, [[-7.31e-8 + 2.499e-7j], [-3.859e-7 + 2.325e-7j]]),
    ],
)
def test_a_box_adds_what_it_adds_to_the_total_field(sensors, resistivity, expected):
    assert_near(added_by(BOX | {"resistivity": resistivity}, sensors), expected, 0.02)


def test_boxes_on_grids_of_their_own_act_on_each_other(monkeypatch):
    """The sum of their single fields is 25% off."""
    counts, original = [], grid._clusters
    monkeypatch.setattr(grid, "_clusters", lambda *given: counts.append(len(found := original(*given))) or found)
    both = added_by([BOX | {"x": x, "resistivity": 2} for x in ([-45, -15], [15, 45])], GROUNDED)
    assert max(counts) == 2
    assert_near(both, [[-2.95e-7 - 3.69e-7j], [1.659e-6 - 1.325e-6j]], 0.02)


def test_a_box_that_is_far_wider_than_the_footprint_is_a_layer():
    bed = {"z": [-35, -15], "resistivity": 10}
    exact = secondary(HOST | {"layer": [*HOST["layer"], bed]}, "layers")
    response = simulate(HOST | {"box": bed | dict.fromkeys("xy", (-500, 500))})
    assert response.record.info["method"] == "scattered"
    np.testing.assert_allclose(response.report("secondary"), exact, rtol=0.01)
    assert np.all(np.abs(response.report("secondary") - exact) < 3 * response.discretisation_error + 1e-3 * abs(exact))


def test_at_late_times_a_box_distorts_the_field_of_a_wire_by_a_constant_share():
    """The decaying field is then uniform to about a percent, and 10⁻⁴ of the steady one."""
    model = random_bodies(45)
    assert model["title"] == "grounded wire" and len(model["box"]) == 1
    shares = (simulate(model, refine=1.5).values / simulate(model | {"box": []}).values - 1)[0, :4:2, -3:]
    np.testing.assert_allclose(shares, shares[:, :1].repeat(3, axis=1), rtol=0.02)


PAIRS = np.array([[[[-10, 5, 20], [0, 0, 1]], [[15, 0, 20], way]] for way in ([1, 0, 0], [0, 0, 1])], float)
SHIFTS = 2j * np.pi * np.array(AIR["frequencies"])


def test_a_dipping_plate_in_air_matches_a_stream_function_in_sines():
    dip, azimuth = np.radians([PLATE["dip"], PLATE["dip_azimuth"]])
    strike = np.array([np.cos(azimuth), -np.sin(azimuth), 0])
    down = np.array([np.sin(azimuth) * np.cos(dip), np.cos(azimuth) * np.cos(dip), -np.sin(dip)])
    axes, size = np.column_stack([strike, down, np.cross(strike, down)]), np.array([100, 60])
    expected = thin_sheet.secondary_field(
        np.array(PLATE["centre"]), axes, size, 20 * MU0, *PAIRS.swapaxes(0, 1), SHIFTS
    )
    assert_near(secondary(AIR | {"plate": PLATE}, "integral"), expected.T, 0.01)


def test_a_sphere_in_air_matches_the_multipole_series():
    centre = np.array([5, -10, -40])
    expected = [sphere.secondary_in_air(25, 10 * MU0, *(pair - [centre, 0 * centre]), SHIFTS) for pair in PAIRS]
    values = secondary(AIR | {"sphere": {"centre": centre, "radius": 25, "resistivity": 0.1}}, "integral")
    np.testing.assert_allclose(values[0], expected, rtol=0.01)


def test_a_cube_in_air_matches_a_volume_integral_equation_on_cells():
    case = ROOT / "tests" / "data" / "cases" / "conductor_in_air"
    expected = np.loadtxt(f"{case}.expected.csv", delimiter=",", skiprows=1, usecols=(5, 6)) @ [1, 1j]
    response = simulate(f"{case}.toml")
    assert response.converged
    np.testing.assert_allclose(response.report("secondary").ravel(), expected, rtol=0.01)


@pytest.mark.parametrize(
    ("changes", "options", "reason"),
    [
        ({}, {"method": "rational"}, "a method or a number of steps is given"),
        ({}, {"fields": [3000]}, "whole fields are wanted"),
        ({"grid": dict.fromkeys("xyz", (-99, 0, 99))}, {}, "the grid is given"),
        ({"receiver": dipole("magnetic", PLATE["centre"], "z")}, {}, "a sensor lies in a plate"),
    ],
)
def test_a_plate_that_would_need_a_grid_is_refused(changes, options, reason):
    with pytest.raises(pkn.InputError, match=rf"no grid can hold a \[\[plate\]\].*{reason}"):
        simulate(HOST | {"plate": PLATE} | changes, **options)


def test_a_dry_run_says_which_way_is_taken_and_why():
    write_model(HOST | {"box": BOX}, Path("apart.toml"))
    write_model(HOST | {"box": BOX, "receiver": dipole("magnetic", [0, 0, -20], "z")}, Path("inside.toml"))
    assert "the scattered field on a grid round the bodies" in command("run apart.toml --dry-run")
    assert "The total field is solved for, as a sensor" in command("run inside.toml --dry-run")


@pytest.mark.parametrize("fixed", [None, "sources", "receivers"])
def test_stations_are_single_soundings(fixed):
    model = HOST | {"box": BOX}
    line = secondary(model | {"stations": {"position": POSITIONS} | ({"fixed": fixed} if fixed else {})})
    for n in (0, 2):
        moving = [role for role in COILS if fixed != f"{role}s"]
        moved = {role: COILS[role] | {"position": COILS[role]["position"] + POSITIONS[n]} for role in moving}
        assert_near(line[n], secondary(model | moved), 0.01)


def test_a_stored_result_serves_frequencies_between_its_own_and_doubts_others():
    response = simulate(HOST | {"box": BOX, "frequencies": [300, 1e4]})
    response.save("box.h5")
    stored = load("box.h5")
    for name in ("values", "error_estimate", "discretisation_error"):
        np.testing.assert_allclose(getattr(stored, name), getattr(response, name), rtol=1e-12)
    between = {"frequencies": [450, 4000]}
    assert_near(stored.at(**between).report("secondary"), secondary(HOST | {"box": BOX} | between), 0.01)
    printed = command("eval box.h5 --frequencies 1e6", status=3)
    assert "the bodies' field was solved for 300 to 1e+04 Hz" in printed and "not converged" in printed


def test_a_stored_transient_serves_other_times_and_waveforms():
    model = stack([0], [np.inf, 100]) | COILS | {"plate": PLATE}
    simulate(model | {"times": [3e-5, 3e-4, 3e-3], "waveform": "step-off"}).save("plate.h5")
    other = {"times": [7e-5, 1e-3], "waveform": {"times": [-1e-3, -5e-4, -2e-5, 0], "currents": [0, 1, 1, 0]}}
    assert_near(load("plate.h5").at(**other).values, secondary(model | other, "integral"), 0.01)
    with pytest.raises(pkn.InputError, match=r"plate\.h5 holds no steps of the total field"):
        command("eval plate.h5 --shifts 1")


@pytest.fixture
def job(monkeypatch):
    """A line in two tiles."""
    monkeypatch.setattr(choice, "_MOST_STATIONS", 2)
    write_model(LINE, Path("line.toml"))
    return "run line.toml --no-plot"


def test_a_time_limit_ends_after_a_tile_and_the_checkpoint_keeps_it(job):
    command(f"{job} --time-limit 0", status=75)
    assert load("line.h5").station_converged.tolist() == [True, True, False, False]
    assert np.isnan(load("line.h5").values[2:]).all()
    printed = command(f"{job} --checkpoint line.h5.ckpt")
    assert "holds 1 of 2 groups" in printed and "Stopped after" not in printed
    np.testing.assert_allclose(load("line.h5").report("secondary"), secondary(LINE), rtol=1e-9)
    assert len(Journal("line.h5.ckpt").read()) == 2


@pytest.mark.parametrize("model", [LINE, HOST | {"box": BOX}], ids=["stations", "sounding"])
def test_a_signal_within_a_tile_leaves_no_values_of_it_and_the_run_resumes(model, job, monkeypatch):
    write_model(model, Path("line.toml"))
    with monkeypatch.context() as patch:
        original = TileSimulation.run
        patch.setattr(TileSimulation, "run", lambda *given: signal.raise_signal(signal.SIGUSR1) or original(*given))
        patch.setattr("pkn.earth.solve.teams._GRACE", 0)
        assert "a signal arrived" in command(f"{job} --checkpoint state", status=75)
    assert np.isnan(load("line.h5").values).all()
    command("eval line.h5", status=3)
    command(f"{job} --checkpoint state")
    np.testing.assert_allclose(load("line.h5").report("secondary"), secondary(model), rtol=1e-9)


@pytest.mark.parametrize("model", [LINE, HOST | {"box": BOX}], ids=["stations", "sounding"])
def test_a_checkpoint_of_the_total_field_goes_on_by_the_total_field(model):
    write_model(model, Path("model.toml"))
    job = "run model.toml --no-plot --refine 0.4 --checkpoint state"
    command(f"{job} --method rational --time-limit 0", status=75)
    printed = command(job)
    assert "as the checkpoint was made with it" in printed and "Resuming from the checkpoint" in printed
    assert load("model.h5").record.info["method"] in ("rational", "polynomial")


@pytest.mark.parametrize(
    ("line", "model"),
    [("run box.toml --checkpoint state --method rational", ROUGH | {"box": BOX}), ("info state", LINE)],
)
def test_a_checkpoint_of_a_scattered_field_is_explained_to_those_who_want_steps(line, model):
    write_model(model, Path("box.toml"))
    command("run box.toml --no-plot --checkpoint state")
    with pytest.raises(pkn.InputError, match="the checkpoint state holds no steps"):
        command(line)
    assert "Resuming from the checkpoint" in command("run box.toml --no-plot --checkpoint state")


SURVEYS = {"layers": LINE | {"box": []}, "box": ROUGH | {"box": BOX}, "plate": ROUGH | {"plate": PLATE}, "tiles": LINE}
ON_RANKS = """
import sys
if sys.argv[1] == "plain":
    sys.modules.update(dict.fromkeys(["mpi4py", "petsc4py", "slepc4py"]))
from pkn.parallel.launch import start
comm = start()
assert (comm.mpi is None) == (sys.argv[1] == "plain")
from pkn.earth import simulate
from pkn.earth.solve import choice
choice._MOST_STATIONS = 2
for name in sys.argv[2:]:
    response = simulate(f"{name}.toml", comm=comm.mpi)
    if comm.rank == comm.size - 1:
        response.save(f"{name}.h5")
"""


@pytest.mark.parametrize("ranks", [None, *(pytest.param(ranks, marks=needs_petsc) for ranks in (2, 3, 8))])
def test_any_ranks_and_a_plain_install_give_the_same_answers(ranks, job):
    for name, model in SURVEYS.items():
        write_model(model, Path(f"{name}.toml"))
    python("-c", ON_RANKS, "mpi" if ranks else "plain", *SURVEYS, ranks=ranks)
    for name, model in SURVEYS.items():
        assert_near(load(f"{name}.h5").report("secondary"), simulate(model).report("secondary"), 1e-6)
    assert load("tiles.h5").record.info["problem"]["groups"] == 2


@pytest.mark.parametrize("resistivity", [1e6, 1e10, np.inf])
def test_a_void_scatters_as_the_integral_equations_say(resistivity):
    layers = {
        "frequencies": [1000],
        "earth": {"resistivity": np.inf},
        "layer": [{"z": [-np.inf, 0], "resistivity": 100}],
        "source": {"kind": "magnetic", "position": [0, 0, 30], "direction": "z"},
        "receiver": {"kind": "magnetic", "position": [10, 0, 30], "direction": "z"},
    }
    void = {"x": [100, 130], "y": [0, 30], "z": [-60, -30], "resistivity": resistivity}
    tilted = void | {"dip": 1e-3, "dip_azimuth": 0}
    gridded, integral = (simulate(layers | {"box": [box]}) for box in (void, tilted))
    assert [each.record.info["method"] for each in (gridded, integral)] == ["scattered", "integral"]
    alone = simulate(layers).values.item()
    assert gridded.values.item() - alone == pytest.approx(integral.values.item() - alone, rel=0.01, abs=0)
