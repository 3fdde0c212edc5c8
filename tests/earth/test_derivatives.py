"""`linearise` against differences of `simulate`, against emg3d, and against itself."""

import tomllib

import numpy as np
import pytest
from derivative_cases import (
    FREQUENCIES,
    NODES,
    RAMP,
    RECEIVERS,
    SENSORS,
    TIMES,
    adjoint_mismatch,
    data_weights,
    direction,
    model_of,
    resistivity,
    taylor_orders,
)
from launch import ROOT, needs_petsc, python
from oracles.layered import layered_reference

from pkn import ConvergenceWarning, InputError
from pkn.earth import linearise, simulate
from pkn.earth.derivatives import adjoint
from pkn.parallel import memory

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(the mesh|off by|far off):UserWarning"
)  # these meshes are far too small

ONE = {"frequencies": [100.0]}
DIPOLES = [SENSORS["electric"], SENSORS["magnetic"]]


@pytest.mark.parametrize(
    ("signal", "sources", "receivers", "components", "options"),
    [
        (FREQUENCIES, [SENSORS["wire"]], RECEIVERS, (), {}),
        (ONE, DIPOLES, RECEIVERS[:2], (2,), {}),
        (ONE, SENSORS.values(), RECEIVERS[:1], (3,), {}),
        (TIMES, [SENSORS["electric"]], RECEIVERS[:2], (), {"keep_fields": False, "tol": 1e-7}),
        (RAMP, [SENSORS["loop"]], RECEIVERS[2:3], (), {"method": "polynomial"}),
    ],
    ids=["every receiver", "kept fields", "every source", "steady field", "polynomial"],
)
def test_the_rest_of_the_expansion_is_of_second_order(signal, sources, receivers, components, options):
    values, options = resistivity(0, components), {"method": "rational"} | options
    orders, linear = taylor_orders(lambda r: model_of(r, signal, sources, receivers), values, **options)
    assert orders == pytest.approx(2, abs=0.03)
    assert adjoint_mismatch(linear, direction(values), data_weights(linear.response)) < options.get("tol", 1e-8)
    assert linear.converged


@needs_petsc
def test_three_ranks():
    orders, mismatches = np.loadtxt(python(ROOT / "tests/earth/derivative_cases.py", ranks=3).stdout.splitlines()).T
    assert orders == pytest.approx(2, abs=0.1)
    assert (mismatches < 1e-4).all()


@needs_petsc
def test_teams_of_unequal_size_give_the_derivatives_of_one_process():
    program = """
import sys, warnings
sys.path.insert(0, "tests/earth"); warnings.simplefilter("ignore")
from pkn.parallel.launch import start
comm = start()
from test_derivatives import *
values = resistivity(7)
model = model_of(values, ONE, DIPOLES[1:], RECEIVERS[:2], stations={"position": [[0, 0, 0], [21, -9, -4]]})
first = linearise(model, tol=1e-7, method="rational", comm=comm.mpi)
shared, v = linearise(model, tol=1e-7, comm=comm.mpi, grid=first.grid), direction(values)
assert shared.response.run.info["teams"] == 2
def products(linear):
    return linear.jvec(v), linear.jtvec(1 + 1j), linear.jacobian(), linear.jtj_diagonal()
found = products(shared)
if comm.rank == comm.size - 1:
    for ours, theirs in zip(found, products(linearise(model, tol=1e-7, method="rational"))):
        assert abs(ours - theirs).max() < 1e-5 * abs(theirs).max()
"""
    python("-c", program, ranks=5, cwd=ROOT)  # a failed assertion is a non-zero status


@pytest.mark.parametrize("signal", [RAMP, {"frequencies": np.geomspace(30, 300, 40)}])
def test_a_few_shifts_serve_all_samples_at_the_default_tolerance(signal):
    values = resistivity(3)
    model = model_of(values, signal, [SENSORS["loop"]], RECEIVERS[:3])
    linear, v = linearise(model, method="rational", keep_fields=False), direction(values)
    assert np.array_equal(linear.response.values, simulate(model, method="rational").values)
    above, below = (
        simulate(model | {"earth": NODES | {"resistivity": values * np.exp(h * v)}}, tol=1e-7, method="rational")
        for h in (2e-3, -2e-3)
    )
    wanted, w = (above.values - below.values) / 4e-3, data_weights(linear.response)
    assert np.linalg.norm(w * (linear.jvec(v) - wanted)) < 1e-3 * np.linalg.norm(w * wanted)
    assert adjoint_mismatch(linear, v, w) < 1e-3


@pytest.mark.parametrize("signal", [FREQUENCIES, RAMP])
def test_the_jacobian_and_its_diagonal_agree_with_solves(signal):
    values = resistivity(4, (2,))
    linear = linearise(model_of(values, signal, DIPOLES, RECEIVERS[:2]), keep_fields=False)
    v, w = direction(values), data_weights(linear.response)
    change, gradient, matrix = linear.jvec(v), linear.jtvec(w), linear.jacobian()
    assert matrix.shape == (*w.shape, *values.shape)
    assert not matrix[..., values > 1e6].any()
    assert np.linalg.norm(w * (np.tensordot(matrix, v, 4) - change)) < 2e-3 * np.linalg.norm(w * change)
    assert np.linalg.norm(np.tensordot(w.conj(), matrix, 3).real - gradient) < 2e-3 * np.linalg.norm(gradient)
    wanted = np.tensordot(w.real**2, matrix.real**2, 3) + np.tensordot(w.imag**2, matrix.imag**2, 3)
    assert linear.jtj_diagonal(w.real**2, w.imag**2) == pytest.approx(wanted, rel=1e-9, abs=0)


def test_the_gradient_is_that_of_emg3d():
    from studies.derivatives import cases, with_emg3d

    model = cases.marine(small=True) | {"frequencies": [0.5]}
    linear = linearise(model)
    w = cases.misfit_weights(linear.response.values)
    assert cases.relative_error(linear.jtvec(w), with_emg3d.emg3d_gradient(model, w, 1e-6)) < 2e-3


def test_derivatives_take_the_shape_of_the_array_that_was_given():
    import emg3d

    values = resistivity(5, (2,))
    model = model_of(values, ONE, receivers=RECEIVERS[:1])
    wanted = linearise(model).jtvec(1 + 1j)
    mesh = emg3d.TensorMesh([np.diff(axis) for axis in NODES.values()], [axis[0] for axis in NODES.values()])
    for earth, arrange in [
        ({"mesh": mesh, "resistivity": values.reshape(2, -1, order="F")}, lambda a: a.reshape(2, -1, order="F")),
        (NODES | {"z": NODES["z"][::-1], "resistivity": values[..., ::-1]}, lambda a: a[..., ::-1]),
        (emg3d.Model(mesh, 1 / values[0], property_z=1 / values[1], mapping="Conductivity"), lambda a: a),
    ]:
        found = linearise(model | {"earth": earth}).jtvec(1 + 1j)
        assert np.abs(found - arrange(wanted)).max() < 1e-3 * np.abs(wanted).max()


@pytest.mark.parametrize(
    ("method", "grid"),
    [
        ("rational", {"automatic": True, "refine": 0.2}),
        ("polynomial", {name: 0.9 * axis + 7 for name, axis in NODES.items()} | {"air_resistivity": 1e3}),
    ],
)
def test_a_grid_that_is_used_again_makes_the_response_smooth(method, grid):
    """Equal cells are merged, the grid cuts the model's cells, and the dipole lies where four of them meet."""
    values = np.where(resistivity() < 1e6, 20.0, 1e8)
    receivers = [{"kind": "electric", "position": [50, 0, -21], "direction": "x"}, RECEIVERS[1]]

    def linearised(r, **options):
        return linearise(model_of(r, {"frequencies": [1e3]}, DIPOLES[1:], receivers, grid=grid), tol=1e-5, **options)

    linear, v = linearised(values, method=method), direction(values)
    above, below = (linearised(values * np.exp(h * v), grid=linear.grid).response.values for h in (0.02, -0.02))
    assert linear.jvec(v) == pytest.approx((above - below) / 0.04, rel=2e-3, abs=0)


def test_layers_and_boxes_are_parameters_by_name():
    model = tomllib.loads((ROOT / "examples/borehole.toml").read_text()) | {"frequencies": [1e5]}
    model["source"][0]["direction"] = model["receiver"][0]["direction"] = "x"
    model["grid"] = dict.fromkeys("xyz", np.sinh(np.linspace(-2.9, 3, 13)))
    box = {"name": "ore", "x": [0.2, 3], "y": [-1, 1], "z": [-2, 0], "resistivity": 0.2}
    linear = linearise(model | {"box": [box]}, tol=1e-7)
    assert linear.names == ("earth", "layer 1 (horizontal)", "layer 1 (vertical)", "ore")

    def moved(factors):
        host, *bed, ore = factors * [1, 10, 40, 0.2]
        parts = {"earth": {"resistivity": host}, "box": [box | {"resistivity": ore}]}
        return simulate(model | parts | {"layer": [{"z": [-1, 1], "resistivity": bed}]}, tol=1e-9).values

    for unit in np.eye(4):
        wanted = (moved(np.exp(1e-3 * unit)) - moved(np.exp(-1e-3 * unit))) / 2e-3
        assert linear.jvec(unit) == pytest.approx(wanted, rel=1e-4, abs=0)


@pytest.mark.parametrize("fixed", [{}, {"fixed": "receivers"}])
def test_stations(fixed):
    stations, values = {"position": [[0, 0, 0], [21, -9, -4]]} | fixed, resistivity(7)
    model = model_of(values, ONE, DIPOLES[1:], RECEIVERS[:2], stations=stations)
    linear, v = linearise(model, tol=1e-8), direction(values)
    w = data_weights(linear.response)
    assert np.array_equal(linear.response.values, simulate(model, tol=1e-8).values)
    # A contrast of this earth is about to pass the one at which stencils stop, so the grid must be kept.
    above, below = (
        linearise(model | {"earth": NODES | {"resistivity": values * np.exp(h * v)}}, tol=1e-8, grid=linear.grid)
        for h in (2e-3, -2e-3)
    )
    assert linear.jvec(v) == pytest.approx((above.response.values - below.response.values) / 4e-3, rel=1e-4, abs=0)
    assert adjoint_mismatch(linear, v, w) < 1e-8
    assert np.tensordot(linear.jacobian(), v, 3) == pytest.approx(linear.jvec(v), rel=1e-6, abs=0)


@pytest.mark.parametrize("is_turned", [False, True])
def test_dipping_beds(is_turned):
    """On a given grid, under a level surface, the bed cuts the cells. An automatic grid is turned with it."""
    model = ONE | {"source": DIPOLES[1:], "receiver": RECEIVERS[:2]}
    model |= {"grid": {"refine": 0.25}} if is_turned else {"grid": NODES, "surface": {"z": -3}}

    def with_beds(logarithms):
        host, *bed = np.exp(logarithms) * [20, 8, 16][: len(logarithms)]
        layer = {"z": [-70, -15], "dip": 25, "dip_azimuth": 60, "resistivity": bed}
        return model | {"earth": {"resistivity": host}, "layer": [layer]}

    v = np.array([0.3, 1, -0.7][: 2 + is_turned])
    linear = linearise(with_beds(0 * v), tol=1e-6)
    grid = linear.grid
    above, below = (
        linearise(with_beds(h * v), tol=1e-7, grid=grid).response if is_turned else simulate(with_beds(h * v), tol=1e-7)
        for h in (0.01, -0.01)
    )
    assert linear.jvec(v) == pytest.approx((above.values - below.values) / 0.02, rel=3e-4, abs=0)


def test_cells_under_a_surface():
    hill = {"x": [-300, 0, 300], "y": [-300, 0, 300], "z": [[-30, -20, -30], [-12, 9, -10], [-9, 4, -15]]}
    values = np.minimum(resistivity(), 25)
    orders, _ = taylor_orders(lambda r: model_of(r, ONE, DIPOLES[1:], RECEIVERS[1:3], surface=hill), values, tol=1e-7)
    assert orders == pytest.approx(2, abs=0.05)


def test_a_dipole_on_its_partner_takes_no_part():
    with pytest.warns(UserWarning, match="touch"):
        linear = linearise(model_of(resistivity(), ONE, DIPOLES[1:], [DIPOLES[1], RECEIVERS[1]]))
    assert np.isnan(linear.jvec(np.ones(linear.shape))).ravel().tolist() == [True, False]
    assert np.array_equal(linear.jtvec(linear.response.values), linear.jtvec(np.nan_to_num(linear.response.values)))


def test_refusals_and_warnings(monkeypatch):
    model = model_of(resistivity(), ONE)
    linear = linearise(model)
    for call, message in [
        (lambda: linear.jvec(np.ones(3)), r"shaped like the parameters, \(11, 8, 9\)"),
        (lambda: linear.jvec(1j * np.ones(linear.shape)), "real numbers"),
        (lambda: linear.jtvec(np.full((1, 5, 1), np.nan)), r"w is not finite at \(0, 0, 0\)"),
        (lambda: linearise(model, tol=2), "between 0 and 1"),
        (lambda: linearise(model, grid=NODES), "earlier linearisation"),
        (lambda: linearise(model | {"receiver": RECEIVERS[::-1]}, grid=linear.grid), "other sources or receivers"),
        (lambda: linearise(model | FREQUENCIES, grid=linear.grid), "other frequencies"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
    monkeypatch.setattr(adjoint, "_MOST_SOLVES", 1)
    with pytest.warns(ConvergenceWarning, match="derivatives not converged"):
        linear.jtvec(1.0)
    assert not linear.converged
    monkeypatch.setattr(memory, "_process_room", lambda: 1000)
    for call, message in [(linear.jacobian, "a Jacobian of 5 values"), (linear.jtj_diagonal, "fields of 5 receivers")]:
        with pytest.raises(InputError, match=message):
            call()


@pytest.mark.parametrize("signal", [{"frequencies": [30, 3000]}, {"times": [1e-4, 1e-3], "waveform": "step-off"}])
def test_layers_alone_have_the_derivatives_of_empymods_values(signal):
    def model(logs):
        rho = np.array([40, 40, 5, 12]) * np.exp(logs)  # two equal layers are still two parameters
        layers = [([-np.inf, 0], rho[0]), ([-20, 0], rho[1]), ([-90, -50], rho[2:])]
        return signal | {
            "earth": {"resistivity": 1e12},
            "layer": [{"z": z, "resistivity": own} for z, own in layers],
            "source": {"kind": "electric", "position": [0, 0, -5], "direction": [1, 0, 1]},
            "receiver": [
                {"kind": kind, "position": [70, 40, -30], "direction": "x"} for kind in ("electric", "magnetic")
            ],
        }

    linear, random = linearise(model(np.zeros(4))), np.random.default_rng(0)
    assert linear.shape == (5,)
    assert not linear.grid.parts
    v, w = random.standard_normal(5), random.standard_normal(linear.response.values.shape) * (1 + 2j)
    expected = (layered_reference(model(0.02 * v[1:])) - layered_reference(model(-0.02 * v[1:]))) / 0.04
    assert abs((linear.jvec(v) - expected) / linear.response.values).max() < 2e-3
    assert linear.jtvec(w) @ v == pytest.approx(np.vdot(w, linear.jvec(v)).real)
    np.testing.assert_allclose(linear.jtj_diagonal(), (abs(linear.jacobian()) ** 2).sum(axis=(0, 1, 2)))
    later = linearise(model(v[1:]), grid=linear.grid)
    np.testing.assert_array_equal(later.response.values, simulate(model(v[1:])).values)
