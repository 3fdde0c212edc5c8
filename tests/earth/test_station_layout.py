"""Where stations stand, how they turn the instrument, and how they are grouped."""

import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid

from pkn import InputError
from pkn.earth.model.groups import groups_of, values_shape
from pkn.earth.readers.describe import describe


def model(stations, **more):
    return {
        "frequencies": [1e4, 1e5],
        "earth": {"resistivity": 1},
        "layer": [{"z": [-1, 1], "resistivity": 10}],
        "source": [{"kind": "magnetic", "position": [0, 0, -0.5], "direction": "xz"}],
        "receiver": [{"kind": "magnetic", "position": [[0, 0, 0.5], [1, 0, 0]], "direction": "xyz"}],
        **({"stations": stations} if stations else {}),
    } | more


def test_a_well_that_builds_at_a_constant_rate_is_a_circle():
    well = {"md": [100, 100 + 25 * np.pi, 100 + 50 * np.pi], "inclination": [0, 45, 90], "azimuth": 90}
    stations = describe(model({"well": well, "md": {"from": 100, "to": 250, "step": 12.5}})).stations
    angles, zero = np.arange(13) / 8, np.zeros(13)
    circle = [100 - 100 * np.cos(angles), zero, -100 - 100 * np.sin(angles)]
    np.testing.assert_allclose(stations.positions.T, circle, atol=1e-12)
    np.testing.assert_allclose(stations.rotations[:, :, 2].T, [-np.sin(angles), zero, np.cos(angles)], atol=1e-12)
    np.testing.assert_allclose(stations.rotations[:, :, 0].T, [np.cos(angles), zero, np.sin(angles)], atol=1e-12)


@pytest.mark.parametrize("seed", range(3))
def test_any_well_runs_along_its_tool_and_through_its_surveyed_angles(seed, tmp_path):
    random = np.random.default_rng(seed)
    inclinations, azimuths = random.uniform(5, 100, 5), random.uniform(0, 360, 5)
    rows = "".join(f"{30 * n};{i};{a}\n" for n, (i, a) in enumerate(zip(inclinations, azimuths, strict=True)))
    (tmp_path / "well.csv").write_text("MD (m);Inc (deg);Azi (deg)\n" + rows)
    wishes = {"well": tmp_path / "well.csv", "start": [5e5, 6e6, 10], "md": {"from": 0, "to": 120, "count": 1201}}
    stations = describe(model(wishes)).stations
    down = -stations.rotations[:, :, 2]
    walked = cumulative_trapezoid(down, stations.distances, axis=0, initial=0)
    np.testing.assert_allclose(stations.positions - [5e5, 6e6, 10], walked, atol=1e-3)
    np.testing.assert_allclose(np.degrees(np.arccos(-down[::300, 2])), inclinations)
    np.testing.assert_allclose(np.degrees(np.arctan2(*down[::300, :2].T)) % 360, azimuths)
    np.testing.assert_allclose(np.linalg.det(stations.rotations), 1)


def test_an_instrument_heads_along_its_line_or_as_the_file_says(tmp_path):
    there_and_back = [[0, 0, 30], [0, 10, 35], [0, 20, 30], [200, 20, 30], [200, 10, 30], [200, 0, 30]]
    rotations = describe(model({"position": there_and_back, "turn": "line"})).stations.rotations
    np.testing.assert_allclose(rotations[:, :, 0], [[0, 1, 0]] * 3 + [[0, -1, 0]] * 3, atol=0.01)
    np.testing.assert_allclose(rotations[:, :, 2], [[0, 0, 1]] * 6)
    (tmp_path / "line.csv").write_text("fid,x,y,z,heading,pitch,roll\nA,0,0,30,90,30,0\nB,5,0,30,90,0,90\n")
    stations = describe(model({"file": tmp_path / "line.csv", "turn": "line"})).stations
    assert stations.names == ("A", "B")
    np.testing.assert_allclose(stations.rotations[0, :, 0], [np.sqrt(3) / 2, 0, 0.5])
    np.testing.assert_allclose(stations.rotations[1, :, 1], [0, 0, 1])


def stand_in(survey):
    """Values that differ for any two pairs, unless one is the other moved sideways."""
    return np.array(
        [
            [
                (r.centre - s.centre + r.direction + 7 * s.direction) @ [1, 3.1, 9.7] + np.array([1, 31]) * s.centre[2]
                for r in survey.receivers
            ]
            for s in survey.sources
        ]
    )


POSITIONS = [[0, 0, 0], [5, 1, 2], [9, 3, 0], [4, 4, 2], [1, 1, 7]]
WIDE = [{"kind": "magnetic", "position": {"from": [0, 0, 0], "to": [9, 0, 5], "count": 17}, "direction": "xyz"}]


@pytest.mark.parametrize(
    ("entries", "count"),
    [
        (model({"position": POSITIONS}), 3),
        (model({"position": POSITIONS, "fixed": "receivers"}), 2),
        (model({"position": POSITIONS, "fixed": "sources"}), 1),
        (model(None), 1),
        (model(None, source=WIDE, receiver=WIDE), 17),
    ],
)
def test_the_groups_give_each_value_once(entries, count):
    description = describe(entries)
    stations, survey = description.stations, description.survey
    expected = stand_in(survey)
    if stations:
        expected = np.array([stand_in(stations.survey_at(survey, range(n, n + 1))) for n in range(len(stations))])
    groups, values = groups_of(description, merge=True), np.full(values_shape(description), np.nan)
    weights, product = np.random.default_rng(0).normal(size=values.shape), 0.0
    for group in groups:
        own = stand_in(group.description.survey)
        group.put(own, values)
        product += np.vdot(group.take(weights, own.shape), own)
    assert len(groups) == count
    np.testing.assert_allclose(values, expected, atol=1e-12)
    assert product == pytest.approx(np.vdot(weights, values))


WELL = {"md": [0, 50, 90], "inclination": [0, 10, 20], "azimuth": 0}


@pytest.mark.parametrize(
    ("stations", "message"),
    [
        ({"turn": "line"}, "give one of"),
        ({"position": [0, 0, 0], "turn": "line"}, "has no direction"),
        ({"position": [0, 0, 0], "md": [1]}, "without a 'well'"),
        ({"file": "absent.csv"}, "absent.csv: cannot read"),
        ({"well": WELL, "md": [91]}, "91 m lies outside"),
        ({"well": WELL | {"md": [0, 50, 50]}}, "at md = 50: the measured depth must be greater"),
        ({"well": WELL | {"inclination": [0, 10, -999.25]}}, "at md = 90: the inclination"),
        ({"well": WELL, "md": {"from": 0, "to": 90, "step": 1e-9}}, "more than 100,000"),
    ],
)
def test_bad_stations_are_refused(stations, message):
    with pytest.raises(InputError, match=message):
        describe(model(stations))
