"""Draped and tilted sensors: their geometry against closed forms, and their values against explicit positions."""

import csv

import numpy as np
import pytest
from oracles.layered_cases import dipole
from oracles.tilted import UTM

from pkn.cli import main
from pkn.earth import linearise, load, simulate
from pkn.earth.formulation.apparent import moment_of
from pkn.earth.model.groups import groups_of
from pkn.earth.readers.describe import describe
from pkn.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore:.*(the mesh |may be off)")  # the grids are coarse on purpose

DRAPED, TILTED = {"drape": True}, {"drape": "tilt"}
HILL = {"x": [-400, 0, 400], "z": [0, 80, 0]}
SLOPE = {"x": [-1000, 1000], "z": [-200, 200]}
EARTH = {"frequencies": [300], "earth": {"resistivity": 10}, "surface": SLOPE}
NODES = [-900, -300, -110, -50, 0, 50, 110, 300, 900]


def coil(position, direction="z"):
    return dipole("magnetic", position, direction)


def pair(extra=None, z=0):
    return {"source": coil([-50, 0, z]) | (extra or {}), "receiver": coil([50, 0, z]) | (extra or {})}


def surveys(model):
    """At each station."""
    return [group.description.survey for group in groups_of(describe(EARTH | model))]


def unit(vector):
    return vector / np.linalg.norm(vector)


class Plane:
    """A random slope in UTM coordinates, with a straight line of stations on it."""

    def __init__(self, seed):
        self.random = random = np.random.default_rng(seed)
        self.gradient, heading = random.uniform(-0.6, 0.6, 2), random.uniform(0, 2 * np.pi)
        self.normal = unit(np.append(-self.gradient, 1))
        self.ahead = np.array([np.cos(heading), np.sin(heading), 0])
        self.stations = UTM * [1, 1, 0] + np.outer([-100, 30, 200], self.ahead)
        self.stations[:, 2] = random.uniform(1, 30, 3)
        corners = UTM[:2] + np.array([[-900, -900], [900, -900], [-900, 900], [900, 900 + seed % 2]])  # grid or not
        self.model = {"surface": {"points": [self.over(corner, 0) for corner in corners]}}

    def over(self, point, height):
        return np.append(point[:2], 700 + (point[:2] - UTM[:2]) @ self.gradient + height)

    def axes(self, ahead):
        """Rows: x climbs the slope without leaving its heading, and z is the normal."""
        x = unit(np.append(ahead[:2], ahead[:2] @ self.gradient))
        return np.array([x, np.cross(self.normal, x), self.normal])

    def line(self, drape):
        return self.model | {"stations": {"position": self.stations, "turn": "line", "drape": drape}}


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("of_stations", [False, True, "tilt"])
@pytest.mark.parametrize("of_receiver", [False, True, "tilt"])
def test_a_moving_sensor_lies_and_points_as_documented(seed, of_stations, of_receiver):
    plane = Plane(seed)
    offset, direction = plane.random.uniform(-40, 40, 3), unit(plane.random.normal(size=3))
    sensors = {"source": coil([0, 0, 0]), "receiver": coil(offset, direction) | {"drape": of_receiver}}
    level, tilted = np.array([plane.ahead, np.cross([0, 0, 1], plane.ahead), [0, 0, 1]]), plane.axes(plane.ahead)
    for given, survey in zip(plane.stations, surveys(plane.line(of_stations) | sensors), strict=True):
        station = plane.over(given, given[2]) if of_stations else given
        point = station + offset @ (tilted if of_stations == "tilt" else level)
        if of_receiver:
            point = plane.over(point, offset[2] + (given[2] if of_stations else 0))
        axes = tilted if "tilt" in (of_stations, of_receiver) else level
        assert survey.sources[0].points[0] == pytest.approx(station, abs=1e-6)
        assert survey.receivers[0].points[0] == pytest.approx(point, abs=1e-6)
        assert survey.receivers[0].direction == pytest.approx(direction @ axes, abs=1e-7)


@pytest.mark.parametrize("seed", range(4))
def test_fixed_dipoles_and_circular_loops_tilt(seed):
    plane = Plane(seed)
    place = plane.stations[0]
    loop = {"kind": "loop", "position": place, "radius": 20, "direction": "z"}
    [survey] = surveys(plane.model | {"source": loop | TILTED, "receiver": coil(place[:2], "xyz") | {"drape": "Tilt"}})
    assert [r.direction for r in survey.receivers] == pytest.approx(plane.axes(np.eye(3)[0]), abs=1e-9)
    assert survey.receivers[0].points[0] == pytest.approx(plane.over(place, 0), abs=1e-6)
    assert survey.sources[0].centre == pytest.approx(plane.over(place, place[2]), abs=1e-6)
    assert moment_of(survey.sources[0]) == pytest.approx(400 * np.pi * plane.normal, abs=1e-5)


def test_a_moving_wire_gains_a_corner_only_on_the_ridge():
    wire = {"kind": "wire", "points": [[-50, 0], [50, 0]]} | DRAPED
    line = {"position": [[-200, 0], [0, 0]]} | DRAPED
    flank, ridge = surveys(pair(DRAPED) | {"surface": HILL, "source": wire, "stations": line})
    assert flank.sources[0].points == pytest.approx(np.array([[-250, 0, 30], [-150, 0, 50]]))
    assert ridge.sources[0].points == pytest.approx(np.array([[-50, 0, 70], [0, 0, 80], [50, 0, 70]]))


def test_tilting_replaces_pitch_and_roll(tmp_path):
    (tmp_path / "line.csv").write_text("x,y,z,heading,pitch,roll\n0,0,1,90,25,-40\n")
    [survey] = surveys(pair() | {"stations": {"file": tmp_path / "line.csv", "turn": "line"} | TILTED})
    assert survey.receivers[0].points[0] == pytest.approx([0, 0, 1] + 50 * unit(np.array([1, 0, 0.2])))
    assert survey.receivers[0].direction == pytest.approx(unit(np.array([-0.2, 0, 1])))


OVER_A_HILL = f"""frequencies = [300]
report = ["ppm"]
earth = {{ resistivity = 10 }}
surface = {{ x = [-400, 0, 400], z = [0, 80, 0] }}
grid = {{ x = {NODES}, y = {NODES}, z = {NODES} }}
stations = {{ position = [[-100, 0, 1], [0, 0, 1]], drape = true }}
source = {{ kind = "magnetic", position = [-50, 0, 0], direction = "z", drape = "tilt" }}
receiver = {{ kind = "magnetic", position = [50, 0, 2], direction = "z", drape = true }}
"""


def test_a_stored_line_over_a_hill_is_its_stations_written_out(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "hill.toml").write_text(OVER_A_HILL)
    assert main(["run", "hill.toml", "--tol", "1e-8", "--out", "hill.h5"]) == 0
    (tmp_path / "hill.toml").unlink()
    assert main(["eval", "hill.h5", "--csv", "hill.csv"]) == 0
    response, rows = load("hill.h5"), list(csv.DictReader((tmp_path / "hill.csv").read_text().splitlines()))
    for n, (source, receiver) in enumerate([([-150, 0, 51], [-50, 0, 73]), ([-50, 0, 71], [50, 0, 73])]):
        sensors = {"source": coil(source, [-0.2, 0, 1]), "receiver": coil(receiver)}
        alone = simulate(EARTH | sensors | {"surface": HILL, "grid": dict.fromkeys("xyz", NODES)}, tol=1e-8)
        assert response.values[n] == pytest.approx(alone.values, rel=1e-6, abs=0)
        assert response.report("ppm")[n] == pytest.approx(alone.report("ppm"), rel=1e-5)
        assert float(rows[n]["ppm_imag"]) == pytest.approx(alone.report("ppm").imag.item(), rel=1e-5)


def bird_and_ground_coil(elevations, fixed=None):
    """A source that flies at these elevations, over a receiver that is carried on level ground."""
    line = {"position": [[30 * n, 0, z] for n, z in enumerate(elevations)]} | ({"fixed": fixed} if fixed else {})
    sensors = {"source": coil([0, 0, 0]), "receiver": coil([20, 0, 1], "xz") | DRAPED}
    return EARTH | sensors | {"surface": {"z": 100}, "stations": line}


@pytest.mark.parametrize(
    ("elevations", "fixed", "groups"), [((130, 150, 140), None, 3), ((130,) * 3, None, 1), ((130, 150), "sources", 1)]
)
def test_layers_serve_an_instrument_that_changes_its_shape(tmp_path, elevations, fixed, groups):
    model = bird_and_ground_coil(elevations, fixed) | ({"source": coil([0, 0, 120])} if fixed else {})
    simulate(model).save(tmp_path / "line.h5")
    response = load(tmp_path / "line.h5")
    assert (response.record.info["method"], response.record.info["problem"]["groups"]) == ("layers", groups)
    for n, z in enumerate(elevations):
        sensors = {
            "source": coil([0, 0, 120] if fixed else [30 * n, 0, z]),
            "receiver": coil([30 * n + 20, 0, 101], "xz"),
        }
        alone = simulate(EARTH | sensors | {"surface": {"z": 100}})
        for name in ("amplitude", "ppm", "apparent-conductivity"):
            assert response.report(name)[n] == pytest.approx(alone.report(name), rel=1e-5, abs=0)


def test_derivatives_see_each_station_as_it_lies():
    model = bird_and_ground_coil((130, 150))
    above, below = (simulate(model | {"earth": {"resistivity": 10 * np.exp(step)}}).values for step in (1e-3, -1e-3))
    assert linearise(model).jvec(np.ones(1)) == pytest.approx((above - below) / 2e-3, rel=1e-3, abs=0)


def test_a_checkpoint_knows_how_the_sensors_were_draped(tmp_path, monkeypatch, capsys):
    def run(model):
        (tmp_path / "hill.toml").write_text(model)
        main(["run", "hill.toml", "--no-plot", "--checkpoint", "hill.ckpt"])
        return "".join(capsys.readouterr())

    monkeypatch.chdir(tmp_path)
    run(OVER_A_HILL)
    assert "holds 2 of 2 groups" in run(OVER_A_HILL)
    assert "belongs to another model" in run(OVER_A_HILL.replace('"tilt"', "true"))


@pytest.mark.parametrize("seed", range(8))
def test_rounding_lifts_no_electrode_off_level_ground(seed):
    level, z = np.random.default_rng(seed).uniform(0, 1, 2) * [10, 1000]
    wire = {"kind": "wire", "points": [[-50, 0], [50, 0]]} | DRAPED
    [survey] = surveys(pair() | {"surface": {"z": level}, "source": wire, "stations": {"position": [0, 0, z]}})
    assert survey.sources[0].points[:, 2].tolist() == [level, level]


CARRIED = {"stations": {"position": [[-300, 0, 1], [0, 0, 1]]} | DRAPED}
SQUARE = {"kind": "loop", "points": [[-50, -50, 75], [50, -50, 75], [50, 50, 75], [-50, 50, 75]]}
CIRCLE = {"kind": "loop", "position": [0, 0, 1], "radius": 50, "direction": "z"}
VALLEY = {"x": [-400, 0, 400], "z": [80, 0, 80]}
HOLE = {"from": [200, 0, 38], "to": [230, 0, -62], "count": 11}


def burials(model):
    return [text for text in describe(EARTH | model).concerns if "under the ground" in text]


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (pair() | CARRIED | {"surface": HILL}, "at station 1: receiver 'R1' lies 9 m under the ground; give it drape"),
        (pair() | CARRIED | {"surface": VALLEY}, "lies 9 m under the ground, the deepest of 3 buried coils"),
        (pair() | {"stations": {"position": [0, 0, 1]}}, "at station 1: receiver 'R1' lies 9 m"),
        (pair() | {"stations": {"position": [[-300, 0, 30], [400, 0, 30]]}}, "at station 2: receiver 'R1' lies 60 m"),
        (pair(z=1), "model (receiver 1): receiver 'R1' lies 9 m"),
        (pair(DRAPED) | {"surface": HILL, "source": SQUARE}, "source 'S1' lies 5 m"),
        (pair(DRAPED) | {"surface": VALLEY, "source": CIRCLE | TILTED}, 'drape = true in place of "tilt"'),
    ],
)
def test_a_coil_that_is_buried_by_accident_gets_one_warning(model, words):
    [text] = burials(model)
    assert words in text


@pytest.mark.parametrize(
    "model",
    [
        pair(DRAPED) | CARRIED,
        pair() | {"stations": CARRIED["stations"] | TILTED},
        pair() | {"stations": {"position": [0, 0, -1]} | DRAPED},
        pair() | CARRIED | {"source": coil([0, 0, 0]), "receiver": coil([0, 0, -30])},
        pair() | CARRIED | {"surface": SLOPE | {"sea_resistivity": 0.3, "sea_level": 500}},
        pair() | CARRIED | {"receiver": dipole("electric", [50, 0, 0], "x")},
        pair() | {"stations": {"well": {"md": [0, 300], "inclination": 89, "azimuth": 90}, "start": [0, 0, 1]}},
        pair() | {"stations": {"position": HOLE, "fixed": "sources"}, "source": coil([0, 0, 1])},
        pair() | {"stations": {"position": HOLE}},
        {"source": coil([0, 0, 1]), "receiver": coil(HOLE, "xyz")},
        {"source": coil([0, 0, 1]), "receiver": coil([50, 0, -20])},
        pair(z=-30),
        pair(DRAPED, z=-0.5),
        pair(DRAPED) | {"surface": HILL, "source": CIRCLE | {"position": [7, 0]} | DRAPED},
    ],
)
def test_coils_above_the_ground_or_under_it_on_purpose_get_none(model):
    assert not burials(model)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (pair({"drape": "tilted"}), 'expected true or false, or "tilt"'),
        ({"stations": {"position": [0, 0, 0], "drape": 1}}, r"\(stations, drape\): expected true or false"),
        ({"source": SQUARE | TILTED}, "cannot tilt; drape = true"),
        (
            pair(DRAPED) | {"stations": {"position": [[0, 0, 0], [1990, 0, 0]]}},
            "at station 2: x = 2040, y = 0 lies bey",
        ),
        (pair(DRAPED) | {"stations": {"position": HOLE, "turn": "well"}}, 'moves along a well.*fixed = "sources"'),
        ({"stations": {"position": HOLE, "turn": "well"} | TILTED}, "both the slope and"),
    ],
)
def test_what_cannot_be_draped_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        describe(EARTH | pair() | changes)
