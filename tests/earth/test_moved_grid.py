"""Grids that follow the ground: against empymod on tilted models, and against their own geometry."""

import tomllib
from pathlib import Path

import numpy as np
import pytest
from derivative_cases import adjoint_mismatch, data_weights
from launch import needs_petsc, python
from oracles.layered import judged_sizes, layered_reference
from oracles.layered_cases import dipole, stack
from oracles.tilted import UTM, random_slope, tilted

from pkn.earth import linearise, load, simulate
from pkn.earth.mesh.site import Site
from pkn.earth.model.cut_cells import lattice
from pkn.earth.readers.describe import describe
from studies.jobs import write_model

pytestmark = pytest.mark.filterwarnings("error::pkn.ConvergenceWarning")
coarse = pytest.mark.filterwarnings("ignore:.*may be off")

CASES = Path(__file__).parents[1] / "data" / "cases"
LAND = stack([0], [1e14, 100]) | {
    "frequencies": [300],
    "source": {"kind": "wire", "points": [[-20, 0, 0], [20, 0, 0]]},
    "receiver": [dipole("electric", [200, 60, 0], "x"), dipole("magnetic", [200, 60, 0], "z")],
}
HILLS = {
    "frequencies": [200],
    "surface": {
        "x": [-300, 0, 120, 300],
        "y": [-300, 30, 300],
        "z": [[-30, -20, -30], [-12, 19, -10], [0, 9, 5], [-9, 4, -15]],
    },
    "source": dipole("electric", [-80, 10, 0], "x") | {"drape": "tilt"},
    "receiver": [dipole(kind, [90, 40, 0], "x") | {"drape": True} for kind in ("electric", "magnetic")],
    "grid": {"automatic": True, "refine": 0.3},
}
CELLS = {"x": [-400, -50, 40, 400], "y": [-400, 20, 400], "z": [-400, -150, -40, -5, 8, 100]}


def errors(flat, model, **options):
    exact = layered_reference(flat)
    return np.abs(simulate(model, **options).values - exact) / judged_sizes(flat, exact)


def over_cells(values):
    return HILLS | {"earth": CELLS | {"resistivity": values}}


def rock(seed=0):
    return 50 * np.exp(0.5 * np.random.default_rng(seed).standard_normal((3, 2, 5)))


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("seed", [4, 6, 7, 8])  # coils on land, in the air and at times, and a meter
def test_random_slopes_match_empymod(seed):
    assert errors(*random_slope(seed)).max() < 0.01


@coarse
def test_the_error_on_a_steep_slope_falls_as_the_square_of_the_cells():
    flat = stack([0], [0.3, 1.5]) | {"frequencies": [0.25], "source": dipole("electric", [0, 0, 40], "x")}
    flat["receiver"] = dipole("electric", [900, 200, 0], "x")
    first, second = (errors(flat, tilted(flat, 30, 110, top="surface"), refine=r, tol=1e-4).max() for r in (1, 1.6))
    assert first < 0.01 and first / second == pytest.approx(1.6**2, rel=0.2)


def test_thin_beds_under_a_slope_are_followed_too():
    flat = LAND | stack([0, -15, -15.5], [1e14, 100, 1e5, [20, 60]])
    assert errors(flat, tilted(flat, 12, 250, top="surface")).max() < 0.01


def test_the_electric_field_in_the_air_over_a_slope():
    flat = LAND | {"receiver": dipole("electric", [200, 60, 20], [1, 0, 1])}
    with pytest.warns(UserWarning, match="in the air"):
        values = simulate(tilted(flat, 15, 70, top="surface")).values
    assert values == pytest.approx(simulate(flat).values, rel=0.01, abs=0)  # the exact layers


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", ["slope_coils", "slope_coils_buried"])
def test_the_secondary_field_of_coils_on_a_slope(name):
    model = tomllib.loads((CASES / f"{name}.toml").read_text())
    for sensor in model["source"] + model["receiver"] if "stations" in model else ():
        sensor["drape"] = True
    response = simulate(model)
    expected = np.loadtxt(CASES / f"{name}.expected.csv", delimiter=",", skiprows=1, usecols=(3, 4), ndmin=2) @ [1, 1j]
    assert (np.abs(response.values.ravel() - expected) < 0.01 * np.abs(response.report("secondary").ravel())).all()


@pytest.mark.parametrize("seed", range(5))
def test_a_map_keeps_its_order_and_its_inverse_where_interfaces_cross(seed):
    random, axis = np.random.default_rng(seed), np.linspace(-300, 300, 7)
    layers = [
        {
            "z": [-np.inf, top],
            "resistivity": 10,
            "dip": random.choice([0, 5, 25]),
            "dip_azimuth": random.uniform(0, 360),
        }
        for top in np.sort(random.uniform(-400, 0, 5))[::-1]
    ]
    surface = {"x": axis, "y": axis, "z": random.normal(0, 15, (7, 7)), "sea_resistivity": 0.3, "sea_level": 60}
    site = Site.of(describe(HILLS | {"earth": {"resistivity": 100}, "layer": layers, "surface": surface}))
    points = lattice([*random.uniform(-5000, 5000, (2, 20)), np.linspace(-900, 300, 200)])
    moved = site.grid_map.to_frame(points)
    assert len(site.grid_map.horizons) > 2 and (np.diff(moved[..., 2]) > 0).all()
    assert np.allclose(site.grid_map.from_frame(moved), points, 0, 1e-8)
    assert {sensor.points[0, 2] for sensor in site.survey.sensors} == {site.grid_map.horizons[0].level}


@coarse
def test_a_reading_changes_smoothly_with_the_contrast_of_its_interface():
    def reading(contrast):
        model = (
            LAND | stack([0, -20], [1e14, 20, 20 * contrast]) | {"receiver": dipole("electric", [105, -24, -20], "z")}
        )
        return simulate(model, method="rational", refine=0.6, tol=1e-5).values.item()

    assert [reading(1.001 * c) / reading(0.999 * c) for c in (1.02, 1.3)] == pytest.approx([1, 1], abs=0.006)


@coarse
def test_whole_fields_under_a_slope_lie_on_a_rectilinear_grid_in_the_models_axes():
    model = tilted(LAND, 20, 110, top="surface")
    fields = simulate(model, fields=[300], refine=1).fields
    centres = [(x[1:] + x[:-1]) / 2 for x in fields.nodes]
    for place in ([130, 30, -70], [100, -20, 25]):  # in the ground, and in the air
        cell = tuple(int(np.abs(x - at).argmin()) for x, at in zip(centres, UTM + place, strict=True))
        point = [x[n] for x, n in zip(centres, cell, strict=True)]
        probes = [dipole(kind, point, "xyz") for kind in ("magnetic", "electric")[: 1 + (place[2] < 0)]]
        read = simulate(model | {"receiver": probes}, refine=0.7).values.reshape(-1, 3)
        for own, field in zip(read, (fields.magnetic, fields.electric), strict=False):
            assert np.linalg.norm(field[0, 0, :, *cell] - own) < 0.05 * np.linalg.norm(own)
        assert (fields.resistivity[0, *cell] > 1e6) == (place[2] > 0)


@coarse
@pytest.mark.parametrize("keep_fields", [False, True])
def test_derivatives_by_cells_under_hills(keep_fields):
    linear, v = linearise(over_cells(rock()), tol=1e-6, keep_fields=keep_fields), np.log(rock(1) / 50)
    above, below = (
        linearise(over_cells(rock() * np.exp(h * v)), tol=1e-7, grid=linear.grid).response.values for h in (0.01, -0.01)
    )
    assert linear.jvec(v) == pytest.approx((above - below) / 0.02, rel=3e-4, abs=0)
    assert adjoint_mismatch(linear, v, data_weights(linear.response)) < 1e-4


@needs_petsc
@coarse
def test_a_run_under_hills_resumes_on_other_ranks(tmp_path):
    """The sea meets the air, so multigrid takes part, and eight ranks have stretches of two or three cells."""
    model = over_cells(rock()) | {"surface": HILLS["surface"] | {"sea_resistivity": 3, "sea_level": -11}}
    path = write_model(model, tmp_path / "coast.toml")
    job = "run", "coast.toml", "--no-plot", "--tol", 1e-5, "--checkpoint", "state"
    python("-m", "pkn", *job, "--time-limit", 0, ranks=3, cwd=tmp_path, status=75)
    python("-m", "pkn", *job, ranks=8, cwd=tmp_path)
    resumed = load(tmp_path / "coast.h5")
    assert resumed.run.info["resumed_from"] and resumed.converged
    assert resumed.values == pytest.approx(simulate(path, tol=1e-6).values, rel=1e-4, abs=0)


@needs_petsc
def test_derivatives_and_coils_on_three_ranks():
    assert max(map(float, python(__file__, ranks=3).stdout.split())) < 1e-3


if __name__ == "__main__":  # under mpiexec: how far the values and the gradient differ from those of one process
    from mpi4py import MPI

    model = over_cells(rock()) | {"source": dipole("magnetic", [-80, 10, 1], "z") | {"drape": True}}
    shared = linearise(model, tol=1e-4, comm=MPI.COMM_WORLD)
    weights, v = data_weights(shared.response), np.log(rock(1) / 50)
    found = shared.response.values, shared.jvec(v), shared.jtvec(weights)
    if MPI.COMM_WORLD.rank == 0:
        alone = linearise(model, tol=1e-4)
        expected = alone.response.values, alone.jvec(v), alone.jtvec(weights)
        print(*(np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in zip(found, expected, strict=True)))
