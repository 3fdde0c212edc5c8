"""The integral equations on plates, spheres and boxes, against closed forms and solutions by other methods."""

import pickle

import numpy as np
import pytest
from oracles import sphere, thin_sheet

from pkn.earth.layers.fields import couplings, sensor_fields
from pkn.earth.layers.stack import Stack
from pkn.earth.model.geology import normal_of
from pkn.earth.model.materials import MU0, Materials
from pkn.earth.model.sensors import KINDS, Sensor
from pkn.earth.model.shapes import Block, Plate, Sphere
from pkn.earth.model.survey import Signal, Survey
from pkn.earth.model.tensor import Body
from pkn.earth.scattering.compact import bodies as compact
from pkn.earth.scattering.compact.bodies import IntegralScatterer, why_not
from pkn.earth.scattering.levels import Task
from pkn.parallel.comm import Comm
from pkn.quadrature.functions.contours import exponential_contour

X, Y, Z = np.eye(3)


def layers(levels, resistivities):
    return Stack(np.array(levels, float), np.tile(MU0 / np.minimum(resistivities, 1e20), (2, 1)))


AIR, COVERED = layers([], [np.inf]), layers([-30, 0], [1000, 30, np.inf])


def dipole(position, direction, kind="magnetic"):
    return Sensor("", KINDS[kind], np.array([position], float), np.array(direction, float), 1.0, 0, "")


def axes_of(dip, azimuth=90):
    normal, down = normal_of(dip, azimuth), normal_of(dip + 90, azimuth)
    return np.column_stack([np.cross(down, normal), down, normal])


def plate(top, size, dip, conductance, azimuth=90):
    axes = axes_of(dip, azimuth)
    return Plate(top + axes[:, 1] * size[1] / 2, axes, np.array(size, float), MU0 * conductance)


def body(shape, *resistivity):
    return Body(np.zeros((3, 2)), Materials.of_resistivity(np.array(resistivity, float)), shape=shape)


def ball(centre, radius, resistivity):
    return body(Sphere(np.array(centre, float), radius), resistivity)


def box(centre, size, resistivity, dip=0, azimuth=0):
    return body(Block(np.array(centre, float), axes_of(dip, azimuth), np.array(size, float)), resistivity)


def at(*frequencies):
    return 2j * np.pi * np.array(frequencies)


def solver(stack, things, sensors, shifts):
    """For sources and receivers in turn."""
    bodies, plates = ([thing for thing in things if isinstance(thing, kind)] for kind in (Body, Plate))
    assert not why_not(stack, bodies, plates, sensors)
    survey, pairs = Survey(tuple(sensors), (), Signal(np.empty(0))), np.arange(len(sensors)).reshape(-1, 2)
    return IntegralScatterer(Task(stack, survey, pairs, 0.0, shifts, 1.0, 1e-3), bodies, plates)


def scattered(stack, things, sensors, shifts, refinement=1.0):
    return solver(stack, things, sensors, shifts).scattered(refinement, Comm())


def misfit(values, expected):
    """The largest error, relative to the peak of the pairs at each shift."""
    return (np.abs(values - expected).max(axis=1) / np.abs(expected).max(axis=1)).max()


LINE = [dipole([x - 12 * n, 20, 30], [Z, way][n]) for x in (-120, -40, 30, 110) for way in (X, Z) for n in (0, 1)]
PLACES = np.array([[sensor.points[0], sensor.direction] for sensor in LINE])


def test_a_dipping_plate_in_air_matches_a_stream_function_in_sines():
    sheet, shifts = plate([0, 0, -40], [240, 120], 55, 40, azimuth=70), at(1, 300, 3000, 1e7)
    given = sheet.centre, sheet.axes, sheet.size, sheet.induction, PLACES[::2], PLACES[1::2], shifts
    coarse, fine = (thin_sheet.secondary_field(*given, sines) for sines in (16, 32))
    fine[-1] += fine[-1] - coarse[-1]  # only in the inductive limit does the error fall as 1 / sines
    assert misfit(scattered(AIR, [sheet], LINE, shifts, 2.25), fine) < 0.005


def test_a_wide_level_plate_on_an_interface_is_a_thin_layer():
    sensors = [dipole([0, 0, 10], Z), dipole([25, 10, 10], X), dipole([0, 0, 10], Y), dipole([25, 10, 10], Y)]
    shifts = at(3000)
    pairs, thin = np.array([[0, 1], [2, 3]]), layers([-30.001, -30, 0], [1000, 0.001 / 5, 30, np.inf])
    expected = couplings(thin, sensors, pairs, shifts) - couplings(COVERED, sensors, pairs, shifts)
    values = scattered(COVERED, [plate([-300, 0, -30], [600, 600], 0, 5)], sensors, shifts, 2.25)
    np.testing.assert_allclose(values, expected, rtol=0.005)


def test_a_sphere_in_air_matches_the_multipole_series_at_frequencies_and_late_times():
    contour = exponential_contour(np.geomspace(1e-5, 1e-3, 5), 1e-12)  # the last is nine time constants
    shifts, centred = np.append(at(1e-3, 300, 1e4, 1e9), contour.shifts), PLACES - [[0, 0, -40], [0, 0, 0]]
    expected = np.transpose([sphere.secondary_in_air(30, MU0, *pair, shifts) for pair in centred.reshape(-1, 2, 2, 3)])
    values = scattered(AIR, [ball([0, 0, -40], 30, 1)], LINE, shifts, 2.25)
    assert misfit(values[:4], expected[:4]) < 1e-3
    assert misfit(contour.integrate(values[4:]), contour.integrate(expected[4:])) < 1e-3


@pytest.mark.parametrize("resistivity", [0.01, 30, 1e8])
def test_a_sphere_in_a_host_matches_the_mie_series(resistivity):
    source, receiver = np.array([[0, 0, 60], X]), np.array([[20, 30, 50], [0.6, 0, 0.8]])
    shifts = np.append(at(10, 1e3, 1e5), 1e5 * np.exp(2.6j))
    expected = sphere.secondary_in_host(30, (MU0 / resistivity, MU0 / 100), source, receiver, shifts)
    sensors = [dipole(*source), dipole(*receiver)]
    values = scattered(layers([], [100]), [ball([0, 0, 0], 30, resistivity)], sensors, shifts)
    np.testing.assert_allclose(values[:, 0], expected, rtol=2e-3)


def test_a_cube_in_air_matches_a_volume_integral_equation_on_cells():
    cube = Body(np.tile([-10.0, 10.0], (3, 1)), Materials.of_resistivity(np.array([0.2])))
    sensors = [dipole(*place) for way in (X, Z) for place in (([-15, 0, 35], Z), ([20, 0, 35], way))]
    expected = [-7.843315e-09 - 1.647699e-08j, -2.028814e-09 - 3.800492e-09j]  # extrapolated from 24³ and 48³ cells
    np.testing.assert_allclose(scattered(AIR, [cube], sensors, at(1000), 2.25)[0], expected, rtol=2e-3)


def test_a_thin_dipping_box_under_cover_is_a_plate():
    sheet, shifts = plate([0, 0, -45], [200, 120], 50, 30), at(100, 3000)
    slab = box(sheet.centre, [200, 120, 0.1], 0.1 / 30, 50, 90)
    assert misfit(*(scattered(COVERED, [thing], LINE, shifts) for thing in (slab, sheet))) < 0.003


def test_a_thin_resistor_under_the_sea_matches_a_fine_grid():
    source, shifts = dipole([-3000, 0, -950], X, "electric"), at(0.5)
    sensors = [sensor for x in (0, 1500, 3000) for sensor in (source, dipole([x, 0, -1000], X, "electric"))]
    values = scattered(
        layers([-1000, 0], [1, 0.3, np.inf]), [box([0, 0, -2050], [4000, 4000, 100], 100)], sensors, shifts, 1.5
    )
    expected = [-156.46 - 144.40j, -87.67 + 5.12j, -6.071 + 10.562j]  # fV/m, extrapolated from up to 93³ Yee cells
    np.testing.assert_allclose(-1e15 * shifts * MU0 * values[0], expected, rtol=0.005)


def test_a_direct_current_does_not_tell_good_conductors_apart():
    sensors = [
        sensor for x in (-100, 0, 100) for sensor in (dipole([150, -200, 0], X, "electric"), dipole([x, 20, 0], Z))
    ]
    ground = layers([0], [5000, np.inf])
    good, better = (
        scattered(ground, [plate([0, 0, -80], [300, 150], 60, each)], sensors, at(1e-9)) for each in (100, 1e6)
    )
    assert misfit(better, good) < 2e-3


def test_a_weak_box_across_an_interface_scatters_once():
    stack, shifts = layers([-30, 0], [100, 100 / 1.002, np.inf]), at(3000)
    sensors = [dipole([-60, 10, 0], X, "electric"), dipole([50, -20, 20], Y)]
    nodes, weights = np.polynomial.legendre.leggauss(6)
    expected = 0
    for middle, excess in ((-40, MU0 * 4e-5), (-20, MU0 * 2e-5)):
        points = np.stack(np.meshgrid(20 * nodes, 15 * nodes, middle + 10 * nodes, indexing="ij"), -1).reshape(-1, 3)
        fields = sensor_fields(stack, sensors, points, shifts)[..., 0]
        volumes = 3000 * np.einsum("i,j,k", weights, weights, weights).ravel()
        expected -= shifts[0] * excess * (fields[0] * fields[1]).sum(axis=0) @ volumes
    value = scattered(stack, [box([0, 0, -30], [40, 30, 40], 100 / 1.004)], sensors, shifts)[0, 0]
    assert value == pytest.approx(expected, rel=0.005, abs=0)


def test_interfaces_without_a_contrast_change_nothing():
    things, shifts = [plate([0, 0, -40], [200, 150], 50, 30), box([-90, 0, -70], [40, 40, 50], 5)], at(1000)
    plain, cut = layers([0], [100, np.inf]), layers([-80, -45, 0], [100, 100, 100, np.inf])
    assert misfit(*(scattered(stack, things, LINE, shifts) for stack in (cut, plain))) < 0.01


def test_a_plate_drives_a_sphere_as_it_would_a_receiver():
    """A small sphere is a dipole, so what it adds follows from the fields at its centre with the plate alone."""
    sheet, centre, shifts = plate([0, 0, -40], [100, 80], 70, 200), [45, 10, -60], at(2000)
    ends, probes = LINE[6:8], [dipole(centre, way) for way in (X, Y, Z)]
    sensors = [sensor for end in ends for probe in probes for sensor in (end, probe)]
    spans = np.array([end.points[0] - centre for end in ends])
    squares, ways = (spans**2).sum(axis=1, keepdims=True), np.array([end.direction for end in ends])
    static = (3 * spans * (spans * ways).sum(axis=1, keepdims=True) / squares - ways) / (4 * np.pi * squares**1.5)
    fields = static + scattered(AIR, [sheet], sensors, shifts, 2.25).reshape(2, 3)
    both, alone = (
        scattered(AIR, things, ends, shifts, 2.25)[0, 0] for things in ([sheet, ball(centre, 1, 1e-12)], [sheet])
    )
    assert both - alone == pytest.approx(-2 * np.pi * fields[0] @ fields[1], rel=0.01, abs=0)


@pytest.mark.parametrize("top", [-30, -10, 0, 10])
def test_a_plate_that_touches_or_crosses_interfaces_converges(top):
    sheet = plate([0, 0, top], [150, 100], 60, 30)
    assert misfit(*(scattered(COVERED, [sheet], LINE, at(3000), refinement) for refinement in (1.5, 2.25))) < 0.005


@pytest.mark.parametrize("seed", range(3))
def test_reciprocity_and_turning_about_the_vertical(seed):
    def solved(turn, order):
        random = np.random.default_rng(seed)
        cosine, sine = np.cos(np.radians(turn)), np.sin(np.radians(turn))
        rotation = np.array([[cosine, sine, 0], [-sine, cosine, 0], Z])
        dips, azimuths, sizes = random.uniform(0, 90, 2), random.uniform(0, 360, 2) + turn, random.uniform(30, 60, 5)
        things = [
            plate(rotation @ [-100, 0, -20], sizes[:2], dips[0], 10 ** random.uniform(0, 3), azimuths[0]),
            box(rotation @ [40, 0, -100], sizes[2:], 10 ** random.uniform(1, 4), dips[1], azimuths[1]),
            ball(rotation @ [0, 110, -80], 25, 10 ** random.uniform(-2, 2)),
        ]
        places, ways = random.uniform(-150, 150, (2, 3)) * [1, 1, 0], random.normal(size=(2, 3))
        sensors = [
            dipole(rotation @ (places[0] + 30 * Z), rotation @ ways[0]),
            dipole(rotation @ (places[1] + 250 * Y), rotation @ (ways[1] * [1, 1, 0]), "electric"),
        ]
        return scattered(COVERED, things, sensors[::order], at(2000))

    np.testing.assert_allclose(solved(77, -1), solved(0, 1), rtol=1e-3)


def test_batches_of_shifts_and_sensors_change_nothing(monkeypatch):
    model = solver(COVERED, [plate([0, 0, -50], [100, 80], 60, 50)], LINE[:4], at(10, 300, 1e4))
    whole = model.scattered(0.5, Comm())
    monkeypatch.setattr(compact, "_MOST_DRIVES", 1)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(model)).scattered(0.5, Comm()), whole, rtol=1e-9)
    monkeypatch.setattr(compact, "_MOST_FIELDS", 1)
    np.testing.assert_allclose(model.scattered(0.5, Comm()), whole, rtol=1e-4)


def test_the_plan_names_the_bodies_and_grows_with_the_refinement():
    things = [plate([0, 0, -50], [100, 80], 60, 50), ball([-90, 0, -70], 20, 1), ball([-90, 90, -70], 20, 1)]
    model = solver(COVERED, things, LINE, at(100))
    assert model.describe(2).endswith(" unknowns on 1 plate and 2 spheres")
    assert np.less(model.cost(2), model.cost(4)).all()


@pytest.mark.parametrize(
    ("stack", "things", "reason"),
    [
        (COVERED, [ball([0, 0, -40], 20, 1)], "a sphere crosses an interface"),
        (COVERED, [box([0, 0, -40], [50, 50, 50], 1, 30)], "a tilted box crosses an interface"),
        (COVERED, [box([0, 0, 5], [10, 10, 10], 1)], "a box stands in the air and touches the ground"),
        (AIR, [ball([30, 20, 25], 10, 1)], "a sensor lies in a sphere"),
        (AIR, [ball([0, 0, -90], 50, 1), box([0, 0, -90], [5, 5, 5], 1)], "a sphere and a box overlap"),
        (AIR, [plate([0, 0, -9], [90, 90], 60, 1), plate([30, 3, -9], [70, 70], 60, 1, 270)], "a plate and a plate"),
        (AIR, [body(Sphere(np.zeros(3), 1), 1, 2)], "a body is anisotropic"),
        (AIR, [Body(np.tile([0, np.inf], (3, 1)), Materials.of_resistivity(np.ones(1)))], "a box has no end"),
        (Stack(np.empty(0), np.array([[2e-8], [1e-8]])), [ball([0, 0, 0], 1, 1)], "in an anisotropic layer"),
    ],
)
def test_what_cannot_be_solved_has_a_reason(stack, things, reason):
    bodies, plates = ([thing for thing in things if isinstance(thing, kind)] for kind in (Body, Plate))
    assert reason in why_not(stack, bodies, plates, LINE)


def test_a_long_wire_through_a_small_plate_is_refused():
    wire = Sensor("", KINDS["wire"], np.array([[-1030.0, 0, -5], [2170, 0, -5]]), X, 1.0, 0, "")
    assert "a sensor lies in a plate" in why_not(COVERED, [], [plate([0, 0, -1], [10, 10], 70, 1)], [wire])
