"""Spheres, dipping boxes and plates: against geometry, the closed form of a sphere, and upright boxes."""

import numpy as np
import pytest
from oracles.layered_cases import dipole, stack
from scipy.spatial.transform import Rotation
from scipy.special import spherical_in

from pkn.earth import linearise, simulate
from pkn.earth.model.averaging import averaged
from pkn.earth.model.materials import MU0
from pkn.earth.model.sampling import overview
from pkn.earth.readers.describe import describe
from pkn.earth.response.scenery import scenery_of
from pkn.errors import InputError
from pkn.plots.survey_model import plot_model
from studies.jobs import EXAMPLES, write_model

COILS = {
    "frequencies": [1e3],
    "earth": {"resistivity": 100},
    "source": dipole("magnetic", [-20, 0, 10], "z"),
    "receiver": dipole("magnetic", [20, 0, 10], "z"),
}
SPHERE = {"centre": [0, 0, -30], "radius": 10, "resistivity": 1}
BOX = {"x": [-15, 15], "y": [-20, 20], "z": [-35, -25], "resistivity": 1}
DIP = {"dip": 60, "dip_azimuth": 90}
PLATE = {"centre": [0, 0, -50], "length": 40, "width": 20, "conductance": 10, **DIP}
FAULT = {"position": [0, 0, 0], "dip": 90, "dip_azimuth": 90, "throw": 100}


@pytest.mark.parametrize("seed", range(6))
def test_random_shapes_keep_their_place_and_volume_on_any_grid(seed):
    random = np.random.default_rng(seed)
    centre, size, radius = random.uniform(-30, 30, 3), random.uniform(4, 40, 3), random.uniform(0.1, 20)
    dip, azimuth = random.uniform(0, 90), random.uniform(0, 360)
    box = {name: [c - s / 2, c + s / 2] for name, c, s in zip("xyz", centre, size, strict=True)}
    box |= {"dip": dip, "dip_azimuth": azimuth, "resistivity": 1}
    sphere = {"centre": centre + 100, "radius": radius, "resistivity": 1}
    geology = describe(COILS | {"earth": {"resistivity": np.inf}, "box": box, "sphere": sphere}).earth

    east, north = np.sin(np.radians(azimuth)), np.cos(np.radians(azimuth))
    shares = random.uniform(-1, 1, (500, 3))
    points = centre + Rotation.from_rotvec(np.radians(dip) * np.array([-north, east, 0])).apply(shares * size)
    assert np.array_equal(geology.at(points).is_air, np.abs(shares).max(axis=1) > 0.5)

    nodes = tuple(np.r_[-200, np.sort(random.uniform(-60, 130, 30)), 200] for _ in range(3))
    earth = averaged(overview(geology, np.zeros((1, 3))), nodes, is_plain=True)
    x, y, z = np.ix_(*(np.diff(np.r_[-200, planes, 200]) for planes in earth.planes))
    volume = size.prod() + 4 / 3 * np.pi * radius**3
    assert (earth.materials.conductivity[0] * x * y * z).sum() == pytest.approx(volume, rel=0.03)
    assert (earth.is_cut * x * y * z).sum() <= sum(
        np.ptp(body.bounds, axis=1).prod() for body in geology.bodies
    ) * 1.001


@pytest.mark.filterwarnings("ignore:.*may be off")
def test_a_sphere_gives_its_closed_form():
    """On the axis of a dipole, as a sum of multipoles (Grant and West)."""
    radius, heights, frequencies = 10, np.array([25, 40]), np.array([3000])
    host = COILS | {"frequencies": frequencies, "earth": {"resistivity": 1e8}, "grid": {"refine": 0.75}}
    host |= {
        "source": dipole("magnetic", [0, 0, heights[0]], "z"),
        "receiver": dipole("magnetic", [0, 0, heights[1]], "z"),
    }
    values = simulate(host | {"sphere": SPHERE | {"centre": [0, 0, 0]}}, method="rational").report("secondary")
    n, ka = np.arange(1, 15)[:, None], radius * np.sqrt(2j * np.pi * frequencies * MU0)
    terms = n * (n + 1) * radius ** (2.0 * n + 1) / heights.prod() ** (n + 2.0) * spherical_in(n + 1, ka)
    np.testing.assert_allclose(values.ravel(), -(terms / spherical_in(n - 1, ka)).sum(axis=0) / (4 * np.pi), rtol=0.05)


def on_a_grid(model):
    return model | {"grid": dict.fromkeys("xyz", 25 * np.sinh(np.linspace(-3, 3, 19)))}


@pytest.mark.filterwarnings("ignore:the mesh")
def test_a_box_on_its_side_is_an_upright_one():
    turned, upright = BOX | DIP | {"dip": 90}, BOX | {"x": [-5, 5], "z": [-45, -15]}
    ours, exact = (linearise(on_a_grid(COILS | {"box": box}), method="rational", tol=1e-6) for box in (turned, upright))
    np.testing.assert_allclose(ours.response.report("secondary"), exact.response.report("secondary"), rtol=1e-4)
    np.testing.assert_allclose(ours.jvec([0, 1]), exact.jvec([0, 1]), rtol=1e-4)


@pytest.mark.filterwarnings("ignore:the mesh")
def test_derivatives_by_shapes_are_differences():
    def at(step, grid=None):
        bodies = {
            "box": BOX | DIP | {"resistivity": np.exp(step)},
            "sphere": SPHERE | {"resistivity": 5 * np.exp(-step)},
        }
        return linearise(on_a_grid(COILS | bodies), method="rational", tol=1e-8, grid=grid)

    middle = at(0)
    low, high = (at(step, middle.grid).response.values for step in (-0.01, 0.01))
    assert middle.names == ("earth", "box 1", "sphere 1")
    np.testing.assert_allclose(middle.jvec([0, 1, -1]), (high - low) / 0.02, rtol=1e-3)


def test_a_thin_body_is_in_the_overview_and_moves_with_a_fault():
    thin = BOX | DIP | {"z": [-30.01, -30]}
    assert describe(COILS | {"box": thin}).overview.materials.resistivity.min() == 1
    geology = describe(COILS | {"sphere": SPHERE, "fault": FAULT}).earth
    earth = averaged(overview(geology, np.zeros((1, 3))), (np.linspace(-200, 200, 4),) * 3, is_plain=True)
    cells = [earth.cell_of(np.array(point)) for point in ([-3, 0, -30], [3, 0, -30], [3, 0, -130])]
    assert [earth.materials[cell].conductivity[1] > 0.1 for cell in cells] == [True, False, True]


def test_every_number_of_a_shape_tells_models_apart():
    changes = [{"box": BOX | DIP | change} for change in ({}, {"dip_azimuth": 270})]
    changes += [{"plate": PLATE | change} for change in ({}, {"conductance": 9}, {"width": 9}, {"dip": 9})]
    changes += [{"sphere": SPHERE}, {"box": {"x": [-10, 10], "y": [-10, 10], "z": [-40, -20], "resistivity": 1}}, {}]
    assert len({np.concatenate(describe(COILS | c).earth.numbers()).tobytes() for c in changes}) == len(changes)


def test_layers_alone_and_level_earths():
    layers = COILS | stack([0], [np.inf, 100])
    geology = describe(layers | {"box": BOX, "sphere": SPHERE, "plate": PLATE}).earth
    assert not geology.is_level and [body.name for body in geology.bodies if body.is_layer] == ["layer 1"]
    assert describe(layers | {"box": BOX | DIP | {"dip": 0}, "plate": PLATE}).earth.is_level


def test_only_a_shape_that_covers_a_body_hides_it():
    small = {"x": [6, 9], "y": [6, 9], "z": [-24, -21], "resistivity": 3}
    assert not describe(COILS | {"box": small, "sphere": SPHERE}).concerns
    assert "no effect" in describe(COILS | {"sphere": [SPHERE, SPHERE | {"radius": 11}]}).concerns[0]


@pytest.mark.parametrize(
    ("bodies", "message"),
    [
        ({"box": BOX | DIP | {"y": [-np.inf, np.inf]}}, "must be finite"),
        ({"box": BOX | {"dip": 20}}, "also give 'dip_azimuth'"),
        ({"sphere": SPHERE | {"radius": 0}}, "must be positive"),
        ({"plate": PLATE | {"conductance": -1}}, "must be positive"),
        ({"plate": PLATE | {"dip": 120}}, "from 0 to 90"),
        ({"plate": PLATE, "fault": FAULT}, "cannot move a plate"),
    ],
)
def test_bad_shapes_are_refused(bodies, message):
    with pytest.raises(InputError, match=message):
        describe(COILS | bodies)


@pytest.mark.parametrize("title", ["Plate 2", "Sphere", "Length 300"])
def test_a_title_may_begin_with_a_new_key(title, tmp_path):
    path = write_model(COILS, tmp_path / "model.toml")
    path.write_text(f"{title}\n{path.read_text()}")
    assert describe(path).title == title


def test_a_plate_is_drawn_where_it_lies(tmp_path):
    description = describe(EXAMPLES / "dipping_plate.toml")
    top, bottom = [445, -150 + 50 * 3**0.5], [545, -150 - 50 * 3**0.5]
    np.testing.assert_allclose(scenery_of(description)()["scenery_plates"], [[top, top, bottom, bottom, top]])
    plot_model(description, None, tmp_path / "model.png")
    assert (tmp_path / "model.png").exists()
