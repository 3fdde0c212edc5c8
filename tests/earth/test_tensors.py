"""Any conductivity tensor, and permeability, on a grid: against a direct solve, empymod and the exact layers."""

import numpy as np
import pytest
from derivative_cases import RECEIVERS, SENSORS, adjoint_mismatch, data_weights
from oracles.corners import MU0, assembled
from oracles.layered import judged_sizes, layered_reference
from oracles.layered_cases import dipole, magnetic, square, stack
from oracles.tilted import tilted
from scipy.sparse.linalg import splu
from scipy.spatial.transform import Rotation

from pkn.earth import linearise, simulate
from pkn.earth.formulation.currents import Stencils, current_matrix
from pkn.earth.model import symmetric
from pkn.earth.model.mixing import Beds, Mixture
from pkn.earth.readers.describe import describe
from pkn.earth.solve.plan import make_plan
from pkn.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore:the mesh", "ignore:.*may be off", "error::pkn.ConvergenceWarning")

NODES = {
    "x": np.array([-600, -250, -110, -50, 0, 60, 150, 300, 700.0]),
    "y": np.array([-500, -130, -55, 0, 70, 160, 550.0]),
    "z": np.array([-600, -170, -70, -30, 0, 45, 160, 700.0]),
}
DIP = {"dip": 35, "dip_azimuth": 200}


def random_tensor(random):
    axes = Rotation.random(random_state=random).as_matrix()
    return axes @ np.diag(20 * np.exp(random.normal(size=3))) @ axes.T


@pytest.mark.parametrize("seed", range(4))
def test_random_tensors_meet_the_tolerance_and_their_bound_against_a_direct_solve(seed):
    random, boxes = np.random.default_rng(seed), []
    for _ in range(3):
        bounds = {name: np.sort(random.choice(x[x <= 0] if name == "z" else x, 2, False)) for name, x in NODES.items()}
        boxes.append(bounds | {"resistivity": random_tensor(random), "mu_r": random.uniform(1, 5) if seed % 2 else 1})
    ground = {"z": [-np.inf, 0], "resistivity": random_tensor(random)}
    model = {"frequencies": [20, 900], "earth": {"resistivity": 1e7}, "layer": ground, "box": boxes, "grid": NODES}
    model |= {"source": SENSORS["wire"], "receiver": [RECEIVERS[n] for n in (0, 2, 3, 4)]}

    def material(point):
        inside = [b for b in boxes if all(b[name][0] < x < b[name][1] for name, x in zip("xyz", point, strict=True))]
        body = inside[-1] if inside else ground if point[2] < 0 else {"resistivity": 1e7 * np.eye(3)}
        return np.linalg.inv(body["resistivity"]), body.get("mu_r", 1)

    plan = make_plan(describe(model))
    grid, response = plan.formulation.grid, simulate(model, tol=1e-6)
    stiffness, mass = assembled(list(NODES.values()), material, grid.numbers)
    currents = current_matrix(grid, list(map(Stencils(plan.mesh), plan.mesh.survey.sensors))).toarray()
    exact = [
        -s * MU0 * currents[:, 1:].T @ splu(stiffness + s * mass).solve(currents[:, 0] + 0j)
        for s in 2j * np.pi * response.frequencies
    ]
    errors = np.abs(response.values[0] - np.transpose(exact))
    assert (errors <= 2e-6 * np.abs(exact).T).all() and (
        errors <= response.error_bound[0] + 1e-9 * np.abs(exact).T
    ).all()


@pytest.mark.parametrize("seed", range(3))
def test_mixed_beds_carry_the_mean_current_of_fields_that_meet_the_conditions_between_them(seed):
    random = np.random.default_rng(seed)
    tensors, shares = np.array([random_tensor(random) for _ in range(4)]), random.dirichlet(np.ones(4))
    normal, field = random.normal(size=(2, 3))
    # Each bed adds its own multiple of the normal to the field, so that all pass the same current across.
    system = np.block([[np.diag(normal @ tensors @ normal), -np.ones((4, 1))], [shares, 0]])
    fields = field + np.outer(np.linalg.solve(system, np.append(-normal @ tensors @ field, 0))[:4], normal)
    packed = tensors[:, [0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1]].T
    mixed = Beds(Mixture(np.zeros(4, int), shares, normal[:, None]), packed).tensors[:, 0]
    assert symmetric.times(mixed, field) == pytest.approx(np.einsum("n,nab,nb->a", shares, tensors, fields))


def test_the_three_ways_to_give_a_tilted_material_agree():
    tilt = Rotation.from_rotvec(np.radians(35) * np.array([-np.cos(np.radians(200)), np.sin(np.radians(200)), 0]))
    tensor, principal = tilt.as_matrix() @ np.diag([10, 20, 50]) @ tilt.inv().as_matrix(), {"resistivity": [10, 20, 50]}
    survey = {"frequencies": [300], "source": SENSORS["electric"], "receiver": RECEIVERS[:2], "grid": NODES}
    first, *others, level = (
        simulate(survey | {"earth": earth}, tol=1e-7).values
        for earth in ({"resistivity": tensor}, principal | DIP, principal | {"bedding": DIP}, principal)
    )
    assert np.allclose(others, first, 1e-5, 0) and not np.allclose(level, first, 0.01, 0)


def test_dipping_anisotropic_beds_under_level_air_match_empymod():
    flat = stack([3e3, -20, -45], [10, [10, 30], [60, 200], [5, 8]]) | {"frequencies": [500]}
    flat |= {
        "source": dipole("electric", [0, 0, -30], [1, 0, 1]),
        "receiver": dipole("electric", [70, 20, -10], [2, 1, 1]),
    }
    response = simulate(tilted(flat, 20, 130, top="cells"))
    assert response.values == pytest.approx(layered_reference(flat), rel=0.01, abs=0)


@pytest.mark.parametrize("signal", [{"frequencies": [100, 5000]}, {"times": [3e-5, 3e-4], "waveform": "step-off"}])
def test_a_grid_gives_what_exact_magnetic_layers_do(signal):
    model = magnetic(stack([0, -25], [1e14, 50, 15]), [1, 3, 1.5]) | signal | {"source": square(40)}
    model["receiver"] = [dipole("magnetic", [[60, 10, z] for z in (0, -10)], "z"), dipole("coil", [60, 10, -10], "z")]
    exact = simulate(model).values
    assert (np.abs(simulate(model, method="rational").values - exact) < 0.015 * judged_sizes(model, exact)).all()


@pytest.mark.parametrize("keep_fields", [False, True])
def test_derivatives_by_tilted_magnetic_bodies_that_cut_the_cells(keep_fields):
    def model(logarithms):
        host, *rest = np.exp(logarithms) * [20, 8, 30, 5, 9, 40]
        return {
            "frequencies": [200],
            "earth": {"resistivity": host},
            "layer": {"z": [-90, -25], "dip": 15, "dip_azimuth": 70, "resistivity": rest[:2], "mu_r": 2},
            "box": {"x": [10, 120], "y": [-80, 30], "z": [-100, -12], "resistivity": rest[2:], "bedding": DIP},
            "surface": {"z": 0},
            "source": SENSORS["magnetic"],
            "receiver": RECEIVERS[:4],
            "grid": NODES,
        }

    v = np.random.default_rng(0).normal(size=6)
    linear = linearise(model(0 * v), tol=1e-7, keep_fields=keep_fields)
    above, below = (linearise(model(h * v), tol=1e-8, grid=linear.grid).response.values for h in (0.003, -0.003))
    assert linear.jvec(v) == pytest.approx((above - below) / 0.006, rel=1e-4, abs=0)
    assert adjoint_mismatch(linear, v, data_weights(linear.response)) < 1e-5
    assert linear.jacobian() @ v == pytest.approx(linear.jvec(v), rel=1e-5, abs=0)


@pytest.mark.parametrize(
    ("earth", "cause"),
    [({"resistivity": [1, 4], **DIP}, "anisotropy that does not lie"), ({"resistivity": 1, "mu_r": 2}, "a magnetic")],
)
def test_the_polynomial_method_refuses_what_it_cannot_solve(earth, cause):
    model = {"frequencies": [30], "earth": earth, "source": SENSORS["wire"], "receiver": RECEIVERS[0], "grid": NODES}
    with pytest.raises(InputError, match=f"cannot solve {cause}.*use the rational"):
        simulate(model, method="polynomial")
