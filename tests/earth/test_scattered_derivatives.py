"""Derivatives of airborne stations by the scattered field: against exact layers, differences, and other ranks."""

import numpy as np
import pytest
from derivative_cases import adjoint_mismatch, data_weights
from launch import needs_petsc, python
from oracles.layered_cases import dipole

from pkn import InputError
from pkn.earth import linearise
from pkn.earth.derivatives import scattered
from pkn.earth.solve import choice

pytestmark = pytest.mark.filterwarnings("error::pkn.ConvergenceWarning", "ignore:.*may be off")

NODES = {"x": np.linspace(-140, 140, 15), "y": np.linspace(-60, 60, 4), "z": np.array([-90.0, -50, -25, -10, 0])}
SHAPE = (14, 3, 4)
AIR = {"z": [0, np.inf], "resistivity": 1e8}
SURVEY = {
    "frequencies": [5000],
    "stations": {"position": [[-20, 0, 40], [0, 5, 45], [25, 0, 40]]},
    "source": dipole("magnetic", [4, 0, 0], "z"),
    "receiver": dipole("magnetic", [-4, 0, 0], "xz"),
}
TRANSIENT = {"frequencies": None, "times": [3e-5, 1e-4], "waveform": "step-off", "stations": {"position": [[0, 5, 45]]}}
ROUGH = {"automatic": True, "accuracy": 0.05}
RANDOM = 100 * np.exp(0.5 * np.random.default_rng(0).standard_normal(SHAPE))


@pytest.fixture(autouse=True)
def however_short(monkeypatch):
    monkeypatch.setattr(scattered, "total_seconds", lambda *_: np.inf)


def cells(resistivity, **changes):
    return SURVEY | {"earth": NODES | {"resistivity": resistivity}, "layer": AIR, "grid": ROUGH} | changes


def by_scattering(model, **options):
    linear = linearise(model, **options)
    assert linear.response.record.info["method"] == "scattered" and linear.converged
    return linear


@pytest.mark.parametrize("signal", [{}, TRANSIENT])
def test_slabs_of_equal_cells_have_the_derivatives_of_exact_layers(signal):
    """An inversion starts so, with no anomaly at all."""
    resistivities, bounds = [30, 100, 100, 50], [-np.inf, *NODES["z"][1:]]
    model = {key: value for key, value in cells(np.ones(SHAPE) * resistivities, **signal).items() if value is not None}
    layers = [{"z": bounds[n : n + 2], "resistivity": each} for n, each in enumerate(resistivities)]
    exact = linearise(model | {"earth": {"resistivity": 1e8}, "layer": layers, "grid": {}}).jacobian()[..., 1:]
    found = by_scattering(model).jacobian().sum(axis=(-3, -2))
    errors = (np.abs(found - exact) / np.abs(exact).max(axis=(2, 4), keepdims=True)).max(axis=(0, 1, 2, 3))
    assert errors[1:].max() < 0.005 and errors[0] < 0.02  # the lowest slab is unbounded, and is cut off


def test_two_levels_of_a_crowded_grid_give_the_derivatives_of_a_finer_one():
    """Cells as wide as the station is high. Grid cells that grow within its footprint leave several percent."""
    nodes = {"x": np.linspace(-400, 400, 17), "y": np.linspace(-400, 400, 26), "z": NODES["z"]}
    resistivity = 100 * np.exp(0.15 * np.random.default_rng(0).standard_normal((16, 25, 4)))
    changes = {"frequencies": [40000], "stations": {"position": [[7, 0, 35]]}, "grid": {"automatic": True}}
    model = cells(RANDOM, earth=nodes | {"resistivity": resistivity}, **changes)
    usual, finer = (by_scattering(model, refine=refine) for refine in (1, 1.6))
    assert usual.grid.tiled.tiles[0].levels == 2
    assert np.linalg.norm(usual.jacobian() - finer.jacobian()) < 0.02 * np.linalg.norm(finer.jacobian())


def test_products_on_a_kept_grid_are_those_of_differences():
    grid = by_scattering(cells(np.full(SHAPE, 100.0))).grid
    linear, v = by_scattering(cells(RANDOM), grid=grid), np.random.default_rng(1).standard_normal(SHAPE)
    up, down = (by_scattering(cells(RANDOM * np.exp(h * v)), grid=grid).response.values for h in (0.05, -0.05))
    assert np.linalg.norm((up - down) / 0.1 - linear.jvec(v)) < 3e-3 * np.linalg.norm(linear.jvec(v))
    assert adjoint_mismatch(linear, v, data_weights(linear.response)) < 1e-12
    np.testing.assert_allclose(linear.jtj_diagonal(), (np.abs(linear.jacobian()) ** 2).sum(axis=(0, 1, 2, 3)))
    with pytest.raises(InputError, match="the grid was made for other sources"):
        linearise(cells(RANDOM, source=dipole("magnetic", [5, 0, 0], "z")), grid=grid)


@pytest.mark.parametrize("host", [[], [{"z": [-np.inf, 0], "resistivity": [100, 200]}]], ids=["air", "rock"])
def test_layers_and_boxes_have_the_derivatives_of_differences(host):
    def model(factor):
        box = {"x": [-20, 20], "y": [-15, 25], "z": [-40, -15], "resistivity": [5 * factor, 8, 20]}
        layers = [layer | {"resistivity": [100, 200 * factor]} for layer in host]
        return SURVEY | {"earth": {"resistivity": np.inf}, "layer": layers, "box": box, "grid": {"accuracy": 0.05}}

    linear = by_scattering(model(1))
    change = linear.jvec([name.endswith(("(vertical)", "(x)")) for name in linear.names])
    up, down = (by_scattering(model(np.exp(h)), grid=linear.grid).response.values for h in (0.05, -0.05))
    assert np.linalg.norm((up - down) / 0.1 - change) < 3e-3 * np.linalg.norm(change)


def test_a_kept_grid_gives_way_when_more_than_the_parameters_has_changed():
    grid = by_scattering(cells(np.full(SHAPE, 100.0))).grid
    covered = cells(np.full(SHAPE, 100.0), layer=[AIR, {"z": [-5, 0], "resistivity": 10}])
    kept, fresh = (by_scattering(covered, grid=given).response.report("secondary") for given in (grid, None))
    np.testing.assert_allclose(kept, fresh, rtol=1e-9)


ON_RANKS = """
import sys
import numpy as np
from mpi4py import MPI
sys.path[:0] = sys.argv[2:]
import test_scattered_derivatives as cases
from pkn.earth.solve import choice
cases.scattered.total_seconds, choice._MOST_STATIONS = lambda *_: np.inf, 2
linear = cases.by_scattering(cases.cells(cases.RANDOM), comm=MPI.COMM_WORLD)
gradient = linear.jtvec(1 / linear.response.report("secondary").conj())
if MPI.COMM_WORLD.rank == 2:
    np.save(sys.argv[1], gradient)
"""


@needs_petsc
def test_two_tiles_on_three_ranks_give_the_gradient_of_one_rank(tmp_path, request, monkeypatch):
    python("-c", ON_RANKS, tmp_path / "gradient.npy", request.path.parent, request.path.parents[1], ranks=3)
    monkeypatch.setattr(choice, "_MOST_STATIONS", 2)
    linear = by_scattering(cells(RANDOM))
    gradient = linear.jtvec(1 / linear.response.report("secondary").conj())
    assert np.linalg.norm(np.load(tmp_path / "gradient.npy") - gradient) < 1e-3 * np.linalg.norm(gradient)
