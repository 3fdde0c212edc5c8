"""Magnetic earths without a grid: layers against empymod and images, and spheres against their series."""

import numpy as np
import pytest
from oracles import sphere
from oracles.layered import judged_sizes, layered_reference
from oracles.layered_cases import dipole, magnetic, square, stack
from oracles.random_surveys import random_survey
from oracles.tilted import tilted
from releases.harness import command

import pkn
from pkn.earth import linearise, load, simulate
from pkn.earth.formulation.readout import Calibration, Readout
from pkn.earth.model.materials import MU0
from pkn.earth.readers.describe import describe
from pkn.earth.response import stored
from pkn.earth.solve.choice import prepare
from pkn.earth.solve.simulation import Options, Simulation
from pkn.parallel.comm import Comm
from pkn.quadrature.functions.contours import exponential_contour

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::pkn.ConvergenceWarning", "ignore:.*touch")

LAND = magnetic(stack([0, -30, -80], [1e14, [50, 120], 10, [100, 400]]), [1, 1.6, 5, 0.9])
BIRD = {"source": dipole("magnetic", [0, 0, 30], "z"), "receiver": dipole("magnetic", [8, 0, 31], "xz")}
KINDS = ("electric", "magnetic", "coil")
STEP_OFF = {"times": [1e-4, 1e-3, 1e-2], "waveform": "step-off"}


def solved(model, method="layers"):
    response = simulate(model)
    assert response.record.info["method"] == method and response.converged
    return response


def worst_error(model, values=None):
    exact = layered_reference(model)
    return (np.abs((solved(model).values if values is None else values) - exact) / judged_sizes(model, exact)).max()


def half_space(resistivity, mu_r):
    return magnetic(stack([0], [np.inf, resistivity]), [1, mu_r])


@pytest.mark.parametrize("kind", ["electric", "magnetic"])
@pytest.mark.parametrize(("source", "receiver"), [(-10, -20), (-50, -5), (-20, -120), (-30, -30), (-40, -40), (0, -60)])
def test_dipoles_in_and_between_magnetic_layers(kind, source, receiver):
    model = LAND | {"frequencies": [2, 3e3], "source": dipole(kind, [3, -7, source], [2, -1, 2 * (source < 0)])}
    assert worst_error(model | {"receiver": [dipole(kind, [90, 45, receiver], "xyz") for kind in KINDS]}) < 2e-4


@pytest.mark.parametrize("kind", ["wire", "loop"])
def test_a_tilted_path_across_magnetic_layers(kind):
    path = {"kind": kind, "points": [[-30, -20, -15], [0, -22, -30], [30, -24, -45], [10, 5, -30], [-10, 34, -15]]}
    model = LAND | {"frequencies": [300], "source": path}
    assert worst_error(model | {"receiver": [dipole(kind, [110, 45, -20], "xz") for kind in KINDS]}) < 1e-3


@pytest.mark.parametrize("seed", [20, 22, 25, 26, 27, 34, 78, 89])
def test_everyday_surveys_over_magnetic_layers(seed):
    assert worst_error(magnetic(random_survey(seed), seed)) < 1e-3


def test_dipping_magnetic_beds():
    flat = random_survey(9)
    assert worst_error(magnetic(flat, 9), solved(magnetic(tilted(flat, 40, 110), 9)).values) < 1e-4


@pytest.mark.parametrize("mu_r", [1 + 1e-9, 3])
def test_the_steady_field_is_that_of_an_image(mu_r):
    model = half_space(1e5, mu_r) | BIRD
    image = model | {"earth": {"resistivity": np.inf}, "layer": [], "source": dipole("magnetic", [0, 0, -30], "z")}
    expected = (mu_r - 1) / (mu_r + 1) * solved(image | {"frequencies": [1]}).values.real
    np.testing.assert_allclose(solved(model | {"frequencies": [1e-6]}).report("secondary").real, expected, rtol=1e-5)
    before = {"times": [-1, 1e3], "waveform": {"times": [0, 1], "currents": [2, 0]}}
    secondary = solved(model | before).report("secondary")
    np.testing.assert_allclose(secondary / expected, [[[2, 0]] * 2], atol=1e-5)


@pytest.mark.parametrize(("height", "tilt"), [(0, 0), (0.05, 0), (-0.05, 0), (0.3, 0.01)])
def test_a_loop_on_magnetic_ground_couples_with_itself_and_its_image(height, tilt):
    def flux(earth, sign):
        loop = np.array(square(40, height)["points"]) @ [[1, 0, tilt], [0, 1, 0], [0, 0, 1]]
        loops = {"source": loop, "receiver": loop * [1, 1, sign]}
        model = {role: {"kind": "loop", "points": points} for role, points in loops.items()}
        return solved(earth | model | {"frequencies": [1e-3]}).values.imag

    own, image = (flux({"earth": {"resistivity": np.inf}}, sign) for sign in (1, -1))
    expected = own + image / 2 if height >= 0 else 3 * (own - image / 2)
    np.testing.assert_allclose(flux(half_space(1e3, 3), 1), expected, rtol=1e-5)


@pytest.mark.parametrize("kind", ["magnetic", "coil"])
def test_late_times_keep_their_digits_beside_the_magnetised_ground(kind):
    """They are 10⁻¹⁸ of the steady field here."""
    times, mu_r, receiver = np.array([1e-3, 1e-2]), 4, dipole(kind, [0.01, 0, 0], "z")
    model = {"earth": {"resistivity": 1e4, "mu_r": mu_r}, "source": dipole("magnetic", [0, 0, 0], "z")}
    field = (mu_r * MU0 / 1e4 / (np.pi * times)) ** 1.5 / 12
    values = solved(model | {"receiver": receiver, "times": times, "waveform": "step-off"}).values.ravel()
    np.testing.assert_allclose(values, field * (1.5 * mu_r * MU0 / times if kind == "coil" else 1), rtol=1e-3)


def test_a_grid_s_readout_switches_the_magnetised_field_off():
    """F = 1 + 2 / (1 + s) is 3 at s = 0, and decays as 2 exp(-t)."""

    class OnePole:
        def receiver_values(self, shifts):
            return (1 + 2 / (1 + shifts))[:, None, None] * np.ones((2, 1))

    survey, zero = describe(LAND | BIRD | {"times": [0.5, 2], "waveform": "step-off"}).survey, np.zeros((1, 2))
    calibration = Calibration(zero + 1.25, zero, zero, zero, zero, magnetostatic=zero + 1.75)
    values = Readout(survey, "sources", calibration).values(OnePole())
    np.testing.assert_allclose(values[:, 0, 0], 2 * np.exp([-0.5, -2]), rtol=1e-9)


@pytest.mark.parametrize("stations", [{}, {"stations": {"position": [[0, 0, 0], [9, 0, -70]]}}], ids=["one", "line"])
def test_a_stored_result_keeps_its_permeability(stations, tmp_path, monkeypatch):
    model, path = LAND | BIRD | stations, tmp_path / "bird.h5"
    solved(model | STEP_OFF).save(path)
    expected = solved(model | {"frequencies": [10, 3e3]}).report("ppm")
    np.testing.assert_allclose(load(path).at(frequencies=[10, 3e3]).report("ppm"), expected, rtol=1e-9)
    if not stations:
        assert load(path).as_model().overview.materials.mu_r.ravel().tolist() == [0.9, 5, 1.6, 1]
    monkeypatch.setattr(stored, "VERSION", 2)
    with pytest.raises(pkn.InputError, match="upgrade pkn"):
        command(f"eval {path}")


def test_a_result_without_permeability_stays_open_to_earlier_releases():
    assert solved(half_space(10, 1) | BIRD | STEP_OFF).record.info["problem"]["version"] == 2


@pytest.mark.parametrize("signal", [{"frequencies": [1e3]}, STEP_OFF], ids=["Hz", "s"])
def test_derivatives_by_the_resistivities_of_magnetic_layers(signal):
    def model(logs):
        layers = magnetic(stack([0, -30], [1e14, *np.exp(logs)]), [1, 4, 1.5])
        return layers | BIRD | signal | {"receiver": dipole("magnetic", [60, 0, -10], "z")}

    logs, way = np.log([50, 10]), np.array([1, -0.5])
    expected = (layered_reference(model(logs + 0.01 * way)) - layered_reference(model(logs - 0.01 * way))) / 0.02
    np.testing.assert_allclose(linearise(model(logs)).jvec([0, *way]), expected, rtol=1e-3)


BOX = {"x": [-20, 20], "y": [-20, 20], "z": [-60, -40], "resistivity": 10}
PLATE = {"centre": [0, 0, -50], "length": 20, "width": 20, "conductance": 10}


@pytest.mark.parametrize(("host", "box"), [(2, {}), (1, {"mu_r": 2})])
def test_boxes_in_a_magnetic_earth_need_the_total_field(host, box):
    model = half_space(10, host) | BIRD | {"frequencies": [1e3], "box": BOX | box}
    assert type(prepare(describe(model), Comm(), Options())) is Simulation
    with pytest.raises(pkn.InputError, match=r"\[\[plate\]\].*magnetic"):
        simulate(model | {"plate": PLATE})


SOURCE, RECEIVER = np.array([[0, 0, 20], [1, 0, 0]]), np.array([[7, 10, 12], [0.6, 0, 0.8]])
PAIR = {"source": dipole("magnetic", *SOURCE), "receiver": dipole("magnetic", *RECEIVER)}


def ball(resistivity, mu_r, host=np.inf):
    own = {"centre": [0, 0, 0], "radius": 8, "resistivity": resistivity, "mu_r": mu_r}
    return PAIR | {"earth": {"resistivity": host}, "sphere": own}


def series(resistivity, mu_r, shifts):
    return sphere.secondary_in_air(8, MU0 / resistivity, SOURCE, RECEIVER, np.asarray(shifts, complex), mu_r)


@pytest.mark.parametrize(("resistivity", "mu_r"), [(0.1, 1.05), (1e-3, 200), (0.1, 0.5), (np.inf, 5)])
def test_a_permeable_sphere_from_the_magnetostatic_to_the_inductive_limit(resistivity, mu_r):
    frequencies = np.geomspace(1e-3, 1e9, 7)
    secondary = solved(ball(resistivity, mu_r) | {"frequencies": frequencies}, "integral").report("secondary")
    np.testing.assert_allclose(secondary.ravel(), series(resistivity, mu_r, 2j * np.pi * frequencies), rtol=1e-3)


def test_a_permeable_sphere_at_late_times_and_from_its_file(tmp_path):
    times = np.geomspace(1e-5, 1e-2, 5)  # the last is twenty time constants
    contour, steady = exponential_contour(times, 1e-14), series(0.1, 10, [0]).real
    expected = contour.integrate((steady - series(0.1, 10, contour.shifts)) / contour.shifts)
    solved(ball(0.1, 10) | {"times": times, "waveform": "step-off"}, "integral").save(tmp_path / "ball.h5")
    response = load(tmp_path / "ball.h5")
    np.testing.assert_allclose(response.values.ravel(), expected, rtol=1e-3)
    np.testing.assert_allclose(response.at(waveform="step-on").report("secondary").ravel(), steady - expected, 1e-3)
    secondary = response.at(frequencies=300).report("secondary").ravel()
    np.testing.assert_allclose(secondary, series(0.1, 10, [600j * np.pi]), rtol=1e-3)


def test_a_sphere_that_does_not_conduct_follows_the_current_at_once():
    secondary = solved(ball(np.inf, 5) | STEP_OFF | {"waveform": "step-on"}, "integral").report("secondary")
    np.testing.assert_allclose(secondary.ravel(), series(np.inf, 5, [0] * 3).real, rtol=1e-3)
    after = solved(ball(np.inf, 5) | {"times": [1e-4], "waveform": "step-off"}, "integral").values
    assert np.abs(after).max() < 1e-20 * np.abs(secondary).max()


@pytest.mark.parametrize("resistivity", [0.01, 10, np.inf])
def test_a_permeable_sphere_in_a_host_matches_the_mie_series(resistivity):
    band, inductions = {"frequencies": np.array([10, 1e3, 1e5])}, MU0 / np.minimum([resistivity, 10], 1e8)
    expected = sphere.secondary_in_host(8, inductions, SOURCE, RECEIVER, 2j * np.pi * band["frequencies"], 6)
    host = solved(PAIR | band | {"earth": {"resistivity": 10}}).values
    values = solved(ball(resistivity, 6, 10) | band, "integral").values - host
    np.testing.assert_allclose(values.ravel(), expected, rtol=2e-3)


def test_small_permeable_spheres_in_layers_are_induced_dipoles():
    """They conduct as their layers do. empymod gives the fields at their centres."""
    model = stack([0, -30], [1e14, 50, 10]) | {"frequencies": [1, 3e3]}
    sensors = [dipole("magnetic", [0, 0, 5], "z"), dipole("electric", [-20, 0, -1], "x")]
    sensors.append(dipole("magnetic", [30, 10, 5], "x"))
    centres = [[10, 20, -20], [25, -15, -45]]
    fields = layered_reference(model | {"source": sensors, "receiver": dipole("magnetic", centres, "xyz")})
    expected = 4 * np.pi * 0.5**3 * (4 - 1) / (4 + 2) * (fields[:2] * fields[2]).sum(axis=1)
    model |= {"source": sensors[:2], "receiver": sensors[2]}
    balls = [{"centre": c, "radius": 0.5, "resistivity": r, "mu_r": 4} for c, r in zip(centres, (50, 10), strict=True)]
    values = solved(model | {"sphere": balls}, "integral").values - solved(model).values
    np.testing.assert_allclose(values[:, 0], expected, rtol=5e-3)


def test_a_sphere_in_magnetic_layers_needs_the_total_field():
    model = ball(1, 1) | {"earth": {"resistivity": 100, "mu_r": 2}, "frequencies": [1e3]}
    assert "layers round the bodies are magnetic" in "".join(prepare(describe(model), Comm(), Options()).lines())
