"""Plain layers, which need no grid: against empymod, against stored values, and through files and commands."""

import csv
from itertools import pairwise

import numpy as np
import pytest
from launch import ROOT
from oracles.layered import judged_sizes, layered_reference
from oracles.layered_cases import SURVEYS, dipole, random_borehole, square, stack
from oracles.random_surveys import random_survey
from oracles.tilted import tilted
from releases.harness import command
from scipy.special import j0, j1

import pkn
from pkn.earth import api, load, simulate
from pkn.earth.layers.hankel import _bessel
from pkn.earth.model.materials import MU0
from studies.jobs import write_model

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::pkn.ConvergenceWarning", "ignore:.*touch")

LAND = stack([0, -30, -80], [1e14, [50, 120], 10, [100, 400]])
BAND = {"frequencies": [2, 300, 2e4]}
KINDS = ("electric", "magnetic", "coil")
WAY = np.array([2.0, -1.0, 2.0]) / 3
WIRE = {"kind": "wire", "points": [[-40, 5, -4], [10, 20, -50], [30, -10, -95]]}
LOOP = {"kind": "loop", "points": [[-30, -20, -15], [25, -25, -45], [-5, 30, -8]]}
BIRD = LAND | {"source": dipole("magnetic", [0, 0, 30], "z"), "receiver": dipole("magnetic", [8, 0, 31], "xz")}


def solved(model):
    response = simulate(model)
    assert response.record.info["method"] == "layers" and response.converged
    return response.values


def worst_error(model, values=None):
    exact = layered_reference(model)
    return (np.abs((solved(model) if values is None else values) - exact) / judged_sizes(model, exact)).max()


def everything_at(position):
    return [dipole(kind, position, "xyz") for kind in KINDS]


@pytest.mark.parametrize("kind", ["electric", "magnetic"])
@pytest.mark.parametrize(("source", "receiver"), [(-10, -20), (-50, -5), (-20, -120), (-30, -30), (-80, -30), (0, -60)])
def test_dipoles_in_and_between_anisotropic_layers(kind, source, receiver):
    sensors = {"source": dipole(kind, [3, -7, source], WAY), "receiver": everything_at([90, 45, receiver])}
    if kind == "electric" and source == 0:
        sensors["source"]["direction"] = [0.6, 0.8, 0]
    assert worst_error(LAND | BAND | sensors) < 1e-4


@pytest.mark.parametrize(("source", "receiver"), [(30, 33), (0, 0), (20, -50)])
def test_coils_in_the_air_and_on_the_ground(source, receiver):
    sensors = {"source": dipole("magnetic", [0, 0, source], "xyz")}
    sensors["receiver"] = [dipole(kind, [40, 25, receiver], "xyz") for kind in ("magnetic", "coil")]
    assert worst_error(LAND | {"frequencies": [300, 2e4]} | sensors) < 1e-4


def cut_at_interfaces(path):
    """The same path with a corner on each interface, so that Gauss's rule on its pieces converges."""
    corners = np.array(path["points"] + path["points"][: path["kind"] == "loop"], float)
    points = [corners[0]]
    for start, end in pairwise(corners):
        shares = np.sort((np.array([0, -30, -80]) - start[2]) / (end[2] - start[2]))
        points += [*(start + share * (end - start) for share in shares if 0 < share < 1), end]
    return np.array(points)


@pytest.mark.parametrize("source", [WIRE, LOOP], ids=["wire", "loop"])
def test_a_tilted_path_across_interfaces_is_a_sum_of_dipoles(source):
    model = LAND | {"frequencies": [300], "receiver": [dipole(kind, [110, 45, -20], "z") for kind in KINDS[:2]]}
    cut = source | {"points": cut_at_interfaces(source)[: -1 if source is LOOP else None]}
    assert worst_error(model | {"source": cut}, solved(model | {"source": source})) < 1e-3


@pytest.mark.parametrize("receiver", [WIRE, LOOP], ids=["wire", "loop"])
@pytest.mark.parametrize("source", [square(40, -2), {"kind": "wire", "points": [[-20, 0, -2], [20, 9, -2]]}])
def test_a_path_records_the_integral_of_the_electric_field(source, receiver):
    receiver = receiver | {"points": (np.array(receiver["points"]) + np.array([130, 40, 0])).tolist()}
    (nodes, weights), corners = np.polynomial.legendre.leggauss(5), cut_at_interfaces(receiver)
    spans = np.diff(corners, axis=0)[:, None]
    places = (corners[:-1, None] + spans * (nodes[:, None] + 1) / 2).reshape(-1, 3)
    model = LAND | {"frequencies": [300], "source": source}
    fields = layered_reference(model | {"receiver": dipole("electric", places, "xyz")})
    expected = fields.ravel() @ (spans * weights[:, None] / 2).ravel()
    np.testing.assert_allclose(solved(model | {"receiver": receiver}), expected, rtol=1e-3)


@pytest.mark.parametrize("waveform", ["step-off", "step-on", "impulse"])
def test_transients_of_a_grounded_wire_with_their_steady_fields(waveform):
    model = LAND | {"times": np.geomspace(3e-4, 3e-2, 4), "waveform": waveform}
    model["source"] = {"kind": "wire", "points": [[-50, 0, 0], [50, 0, 0]]}
    model["receiver"] = [dipole("electric", [300, 150, 0], "x"), dipole("magnetic", [300, 150, 0], "z")]
    assert worst_error(model) < 1e-3


def test_a_central_loop_after_a_ramp_and_in_gates():
    model = LAND | {"waveform": {"times": [-8e-3, -7e-3, -2e-5, 0], "currents": [0, 1, 1, 0]}, "source": square(40)}
    model["receiver"] = dipole("coil", [0, 0, 0], "z")
    (nodes, weights), gates = np.polynomial.legendre.leggauss(6), np.array([[4e-5, 7e-5], [1e-3, 2e-3]])
    instants = model | {"times": (gates[:, :1] + np.diff(gates) * (nodes + 1) / 2).ravel()}
    exact = layered_reference(instants)
    np.testing.assert_allclose(solved(instants), exact, rtol=1e-3)
    np.testing.assert_allclose(solved(model | {"gates": gates}).ravel(), exact.reshape(2, -1) @ weights / 2, rtol=1e-3)


@pytest.mark.parametrize("model", [*SURVEYS.values(), *map(random_survey, (20, 26, 27, 32, 34, 78))])
def test_everyday_surveys(model):
    assert worst_error(model) < 1e-3


@pytest.mark.parametrize("seed", range(3))
def test_parallel_dipping_beds_at_utm_coordinates(seed):
    random, flat = np.random.default_rng(seed), random_borehole(seed)
    assert worst_error(flat, solved(tilted(flat, random.uniform(10, 85), random.uniform(0, 360)))) < 1e-4


@pytest.mark.parametrize("seed", range(3))
def test_sources_and_receivers_may_change_places(seed):
    """Also for a buried source and a receiver in the air, where empymod gives nan."""
    random = np.random.default_rng(seed)
    model = stack([0, *-np.cumsum(random.uniform(5, 40, 3))], [1e14, *10 ** random.uniform(0, 3, (4, 2))])
    model["frequencies"] = [frequency := 10 ** random.uniform(0, 3.5)]

    def sensors(x):
        points = random.uniform([x, -40, -100], [x + 60, 40, -1], (7, 3))
        points[[1, 4], 2] += 60
        dipoles = [dipole(kind, points[n], random.normal(size=3)) for n, kind in enumerate(("electric", "magnetic"))]
        return [*dipoles, {"kind": "wire", "points": points[2:4]}, {"kind": "loop", "points": points[4:]}]

    west, east = sensors(-80), sensors(20)
    as_voltage = np.where(np.arange(4)[:, None] == 1, -2j * np.pi * MU0 * frequency, 1)
    there, back = (as_voltage * solved(model | {"source": a, "receiver": b}) for a, b in ((west, east), (east, west)))
    np.testing.assert_allclose(there, back.swapaxes(0, 1), rtol=1e-4)


def read_column(path, *names):
    """Real or complex, from its one or two headings."""
    with open(path, encoding="utf-8") as stream:
        return np.array([complex(*(float(row[name]) for name in names)) for row in csv.DictReader(stream)])


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_model(BIRD | {"frequencies": [1e3, 1e4], "report": ["ppm"]}, tmp_path / "bird.toml")
    return tmp_path


@pytest.mark.parametrize(
    ("name", "ours", "theirs"),
    [
        ("square_wave_100", ["secondary"], ["secondary"]),
        ("square_wave_500", ["secondary"], ["secondary"]),
        ("close_dipoles_30cm", ["value"], ["real"]),
        ("close_dipoles_1cm", ["value"], ["real"]),
        ("zero_offset", ["secondary_real", "secondary_imag"], ["real", "imag"]),
    ],
)
def test_a_weak_response_beside_a_strong_primary_field(name, ours, theirs, folder):
    """The expected values are Hankel integrals of the reflection coefficient, taken to time on a Talbot contour."""
    case = ROOT / "tests" / "data" / "cases" / name
    simulate(f"{case}.toml").write_csv("got.csv")
    np.testing.assert_allclose(read_column("got.csv", *ours), read_column(f"{case}.expected.csv", *theirs), rtol=1e-3)


@pytest.mark.parametrize("fixed", [None, "sources", "receivers"])
def test_stations_are_single_soundings(fixed, folder):
    positions = np.array([[20.0, 0, 5], [60, 10, -2], [90, -30, 5]])
    stations = {"position": positions} | ({"fixed": fixed} if fixed else {})
    simulate(BIRD | BAND | {"stations": stations}).save("line.h5")
    response = load("line.h5")
    for n, position in enumerate(positions):
        single = BIRD | BAND
        for role in ("source", "receiver"):
            single[role] = BIRD[role] | {"position": BIRD[role]["position"] + position * (fixed != f"{role}s")}
        np.testing.assert_allclose(response.report("secondary")[n], simulate(single).report("secondary"), rtol=1e-5)


@pytest.mark.parametrize(
    "signal", [{"frequencies": [0.1, 3e3, 1e6]}, {"times": [1e-5, 1e-2], "waveform": "step-off"}], ids=["Hz", "s"]
)
def test_a_stored_result_is_exact_at_any_other_samples(signal, folder):
    simulate("bird.toml").save("bird.h5")
    other = load("bird.h5").at(**signal)
    assert other.converged
    np.testing.assert_allclose(other.report("secondary"), simulate(BIRD | signal).report("secondary"), rtol=1e-9)


def test_the_command_needs_no_grid_and_states_its_error(folder):
    assert "no grid" in command("run bird.toml --dry-run --draw model.svg")
    printed = command("run bird.toml --grid-error --csv bird.csv")
    assert "Stopped after" not in printed and "warning" not in printed
    values, exact = read_column("bird.csv", "real", "imag"), layered_reference(BIRD | {"frequencies": [1e3, 1e4]})
    errors = read_column("bird.csv", "discretisation_error").real
    assert np.array_equal(errors, read_column("bird.csv", "grid_error"))
    assert np.all(np.abs(values - exact.ravel()) < errors) and np.all(errors < 1e-4 * np.abs(values.imag))
    assert "--rule has no effect" in command("eval bird.h5 --rule radau --csv again.csv")
    assert (folder / "again.csv").read_text() == (folder / "bird.csv").read_text()
    assert '"method": "layers"' in command("info bird.h5")
    command("plot bird.h5 --out bird.svg")


def test_questions_about_the_steps_are_answered_by_the_total_field(folder):
    command("run bird.toml --no-plot --refine 0.4")
    run = load("bird.h5").run
    assert run.info["method"] in ("rational", "polynomial") and run.converged
    assert "solved for now" in command("eval bird.h5 --shifts 3e4j --csv shifts.csv")
    assert np.isclose(read_column("shifts.csv", "real", "imag")[0], run.evaluate(3e4j)[0, 0, 0], rtol=1e-9, atol=0)
    for line in (
        "eval --function log",
        "eval --density 1e4 --width 1e4",
        "plot --shifts 1e4j:1e5j:3",
        "state-space --shifts 1e4j",
    ):
        command(line.replace(" ", " bird.h5 ", 1))
    command("eval bird.h5 --steps 1 --csv first.csv", status=3)
    command(f"eval bird.h5 --steps {run.steps} --csv last.csv")
    first, last = (read_column(f"{name}.csv", "ppm_real", "ppm_imag") for name in ("first", "last"))
    assert np.abs(first - last).max() > 1e-3 * np.abs(last).max()
    np.testing.assert_allclose(last, load("bird.h5").report("ppm").ravel(), rtol=0.1)


@pytest.mark.parametrize("path", ["bird.h5", "state"], ids=["result", "checkpoint"])
def test_pkn_load_solves_for_the_total_field_once_and_only_if_it_is_asked_about(path, folder, monkeypatch):
    command("run bird.toml --no-plot --refine 0.4 --checkpoint state")
    total, solves, solve = load("bird.h5").run, [], api._total_field
    monkeypatch.setattr(api, "_total_field", lambda *model: solves.append(model) or solve(*model))
    run = pkn.load(path)
    assert run.converged and run.info["method"] == "layers" and '"problem"' in command(f"info {path}")
    assert {"unknowns", "steps_taken", "resumed_from", "inner_iterations", "traffic"} < run.info.keys()
    assert total.info["timings"].keys() <= run.info["timings"].keys()
    run.save("again.h5")
    assert np.array_equal(load("again.h5").values, load("bird.h5").values) and not solves
    assert run.steps == total.steps > 1
    for steps in (None, 1):
        np.testing.assert_allclose(run.evaluate(3e4j, steps=steps), total.evaluate(3e4j, steps=steps), rtol=1e-9)
    np.testing.assert_allclose(run.recurrence.r, total.recurrence.r, rtol=1e-9)
    assert len(solves) == 1


def test_the_bessel_functions_are_scipys():
    points = np.geomspace(1e-20, 120, 500)
    np.testing.assert_allclose(_bessel(0, points), j0(points), rtol=1e-13, atol=1e-14)
    np.testing.assert_allclose(_bessel(1, points) / points, j1(points) / points, rtol=1e-13, atol=1e-15)


def test_stations_have_no_steps_to_ask_for(folder):
    simulate(BIRD | BAND | {"stations": {"position": [[0, 0, 0], [9, 0, 1]]}}).save("line.h5")
    with pytest.raises(pkn.InputError, match=r"line\.h5 holds no steps of the total field.*--method rational"):
        command("eval line.h5 --shifts 1")
    for name in ("eval", "plot"):
        assert "--steps has no effect" in command(f"{name} line.h5 --steps 1")
