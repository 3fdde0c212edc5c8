"""The rational iteration and exact air, against sparse direct solves on the same small grids."""

import re

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from launch import ROOT, needs_petsc, python
from launch import pkn as run_pkn
from scipy.sparse.linalg import splu

import pkn
from pkn.cli import _execute
from pkn.earth import simulate
from pkn.earth.formulation.currents import Stencils, current_matrix
from pkn.earth.readers.describe import describe
from pkn.earth.solve.plan import PlanRequest, make_plan
from pkn.krylov.choice import Choice
from pkn.linalg.stencil.yee import YeeOperator
from pkn.parallel.comm import Comm
from pkn.quadrature.rules import RULES

MU = 4e-7 * np.pi
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # these meshes are far too small for their surveys


def dipoles(kind, position, direction="xyz"):
    return {"kind": kind, "position": position, "direction": direction}


def small_model(seed, ground, sources, receivers, **signal):
    """10 × 9 × 11 uneven cells, with the surface at z = 0."""
    random = np.random.default_rng(seed)
    x, y, z = (np.cumsum(random.uniform(20, 60, n)) for n in (11, 10, 12))
    x, y, z = x - x.mean(), y - y.mean(), z - z[7]
    rock = np.broadcast_to(10 ** random.uniform(0, 2, (2, 1, 1, 11)), (2, 10, 9, 11)).copy()
    if ground == "box":
        rock[:, 3:6, 2:6, 2:5] *= random.choice([0.02, 30])
    elif ground == "ore":
        rock[:, 3:6, 2:6, 2:5] *= 1e-4
    elif ground == "voids":
        rock[:, 2:4, 2:4, 2:4] *= 1e4
        rock[:, 6:8, 5:7, 2:4] *= 1e4
    elif ground == "fault":
        rock[:, 6:] = np.roll(rock[:, 6:], 1, axis=-1)
    elif ground != "layers":
        rock *= 10 ** random.normal(0, 0.5, (10, 9, 11))
    heights = 7 + (random.integers(0, 2, (10, 9, 1)) if ground == "hills" else 0)
    earth = {"x": x, "y": y, "z": z, "resistivity": np.where(np.arange(11) < heights, rock, np.inf)}
    return {"earth": earth, "source": sources, "receiver": receivers, **(signal or {"frequencies": [3, 300]})}


def direct(model, shifts, mass=None):
    """Jᵣᵀ(curl curl + sμσ)⁻¹Jₛ on the whole grid with true air, as (shifts, sensors, sensors)."""
    plan = make_plan(describe(model), PlanRequest(choice=Choice("rational", "")))
    grid = plan.formulation.grid
    operator = YeeOperator(grid, mass or plan.formulation.mass(), Comm())
    currents = [Stencils(plan.mesh)(sensor) for sensor in plan.mesh.survey.sensors]
    j, masses = current_matrix(grid, currents).toarray(), sp.diags_array(operator.scale() ** -2)
    stiffness = masses.sqrt() @ operator.assemble().local @ masses.sqrt()
    return np.array([j.T @ splu(sp.csc_matrix(stiffness + s * masses)).solve(j + 0j) for s in shifts])


GROUNDED = {"kind": "wire", "points": [[-70, 10, -30], [-20, 25, -20]]}
LINE = dipoles("electric", [[60, -30, -5], [100, 20, -15], [20, 70, -50]], "xz")


@settings(max_examples=8, phases=[Phase.generate])
@given(st.integers(0, 10**6), st.sampled_from(["layers", "box", "ore", "rough", "hills"]))
def test_values_meet_the_tolerance_and_their_bound_across_the_band(seed, ground):
    model, frequencies = small_model(seed, ground, GROUNDED, LINE), np.array([3, 11, 70, 300])
    response = simulate(model, method="rational", tol=1e-4).at(frequencies=frequencies)
    shifts = 2j * np.pi * frequencies
    exact = (-MU * shifts[:, None] * direct(model, shifts)[:, 0, 1:]).T
    errors, sizes = abs(response.values[0] - exact), abs(exact).reshape(3, 2, 4).max(axis=1).repeat(2, axis=0)
    assert response.converged
    assert np.all(errors <= 1e-4 * np.maximum(abs(exact), 0.01 * sizes))
    assert np.all(errors <= response.error_bound[0])
    assert np.isfinite(response.error_bound).all()


@pytest.mark.parametrize("ground", ["fault", "voids"])
def test_solves_that_use_the_shape_of_the_anomaly_give_the_direct_answer(ground):
    """The fault couples no modes in y, and the voids' gradients are corrected only near them."""
    model, shift = small_model(1, ground, GROUNDED, LINE, frequencies=[30]), 60j * np.pi
    response, exact = simulate(model, method="rational"), -MU * shift * direct(model, [shift])[0, 0, 1:]
    assert response.converged
    np.testing.assert_allclose(response.values.ravel(), exact, 1e-4)
    assert np.all(abs(response.values.ravel() - exact) <= response.error_bound.ravel())


def test_a_narrow_band_is_right_between_its_ends():
    """Far receivers see an error between two poles that the source does not. One run a frequency is the reference."""
    frequencies = [1.2, 1.4, 1.65, 1.95]
    model = {
        "earth": {"resistivity": 1e8},
        "layer": [{"z": [-np.inf, 0], "resistivity": 0.3}, {"z": [-np.inf, -245], "resistivity": [1.7, 3.9]}],
        "box": {"x": [700, 2270], "y": [-1170, 585], "z": [-1800, -635], "resistivity": 4.4},
        "source": {"kind": "wire", "points": [[-123, 0, -195], [123, 0, -195]]},
        "receiver": dipoles("magnetic", [[x, 0, -245] for x in (700, 1240, 1780, 2320)], "y"),
        "frequencies": frequencies,
    }
    model["grid"] = dict(zip("xyz", make_plan(describe(model), PlanRequest(refine=0.35)).mesh.nodes, strict=True))
    singles = [simulate(model | {"frequencies": [f]}, method="rational", tol=1e-6).values for f in frequencies]
    np.testing.assert_allclose(simulate(model, method="rational").values, np.concatenate(singles, axis=-1), rtol=1e-3)


@pytest.mark.parametrize("ground", ["layers", "box", "hills"])
def test_the_bound_of_the_run_holds_at_any_shift_and_step(ground):
    model = small_model(1, ground, GROUNDED, dipoles("magnetic", [60, -30, -25], "yz"))
    run, shifts = simulate(model, method="rational").run, np.array([2, 50j, 700 + 700j, -300 + 400j, 1e5j])
    exact = direct(model, shifts)
    for steps in range(1, run.steps + 1):
        assert np.all(abs(run.evaluate(shifts, steps=steps) - exact) <= run.error_bound(shifts, steps))
    assert np.all(np.diagonal(run.error_bound(50j)[0]) < 0.01 * abs(np.diagonal(exact[1])))
    lower, upper = run.bracket(2.0, steps=1)
    assert min(np.linalg.eigvalsh(gap).min() for gap in (exact[0].real - lower[0], upper[0] - exact[0].real)) > 0


@pytest.mark.parametrize("method", ["polynomial", "rational"])
@pytest.mark.parametrize(
    ("source", "receivers"),
    [
        (dipoles("magnetic", [-40, 10, 50], [1, 2, 2]), [dipoles(k, [50, -20, 70]) for k in ("magnetic", "electric")]),
        (dipoles("magnetic", [-40, 10, 15], "xz"), dipoles("magnetic", [50, -20, 0], "xz")),
        (GROUNDED, [dipoles("magnetic", [50, -20, 40]), dipoles("electric", [50, -20, 30]), LINE]),
        (dipoles("magnetic", [[-40, 10, 50], [0, 0, -30]]), dipoles("electric", [50, -20, 30], "x")),
    ],
)
def test_air_is_exact_for_sensors_on_under_and_over_the_surface(method, source, receivers):
    model = small_model(2, "box", source, receivers, frequencies=[300])
    model["earth"]["resistivity"].clip(max=1e8, out=model["earth"]["resistivity"])  # or the direct solve loses digits
    response = simulate(model, method=method, tol=1e-7)
    assert response.run.info["problem"]["air_resistivity"] is None
    assert error_of_the_earths_part(model, response.values[..., 0]) < 1e-4
    if method == "rational":  # the check must be sharp enough to notice air that conducts a little
        capped = simulate(model | {"grid": {"air_resistivity": 1e3}}, method=method, tol=1e-7)
        assert error_of_the_earths_part(model, capped.values[..., 0]) > 1e-3


def error_of_the_earths_part(model, values):
    """Against a direct solve. Between two magnetic dipoles, which must see each other through the air, the field of
    the same grid without an earth is replaced by the closed form, and only the rest is judged."""
    (sources, receivers), shift = describe(model).survey.sides, 2j * np.pi * model["frequencies"][0]
    exact = direct(model, [shift])[0, : len(sources), len(sources) :]
    exact = exact * np.where([receiver.kind.name == "magnetic" for receiver in receivers], 1, -MU * shift)
    is_magnetic = np.outer(*([sensor.kind.name == "magnetic" for sensor in side] for side in (sources, receivers)))
    if is_magnetic.any():
        exact, values = (
            exact - is_magnetic * direct(model, [shift], lambda *_: MU * 1e-8)[0, : len(sources), len(sources) :],
            values.copy(),
        )
    for i, j in np.argwhere(is_magnetic):
        m, n, r = sources[i].direction, receivers[j].direction, receivers[j].centre - sources[i].centre
        values[i, j] -= (3 * (m @ r) * (n @ r) / (r @ r) - m @ n) / (4 * np.pi * (r @ r) ** 1.5)
    return abs(values / exact - 1).max()


@pytest.mark.parametrize("waveform", ["step-off", "impulse"])
def test_both_methods_give_the_same_transient(waveform):
    model = small_model(3, "box", GROUNDED, LINE, times={"from": 3e-4, "to": 1e-2, "count": 4}, waveform=waveform)
    rational, polynomial = (simulate(model, method=m, tol=t) for m, t in (("rational", 1e-4), ("polynomial", 1e-5)))
    assert np.isinf(rational.error_bound).all()
    times = np.geomspace(3e-4, 1e-2, 11)
    ours, theirs = rational.at(times=times).values, polynomial.at(times=times).values
    assert np.all(abs(ours - theirs) <= 3e-4 * abs(theirs).max(axis=1, keepdims=True))


def test_whole_fields_are_the_same_by_both_methods():
    model = small_model(4, "box", GROUNDED, LINE, frequencies=[300]) | {"grid": {"air_resistivity": 1e4}}
    ours, theirs = (simulate(model, method=m, tol=1e-7, fields=[300]) for m in ("rational", "polynomial"))
    assert ours.run.info["problem"]["air_resistivity"] == 1e4
    for name in ("electric", "magnetic"):
        expected = getattr(theirs.fields, name)
        assert abs(getattr(ours.fields, name) - expected).max() < 1e-4 * abs(expected).max()


def test_a_rational_run_answers_every_question_of_a_polynomial_one(tmp_path, capsys):
    coils = dipoles("magnetic", [-40, 10, -40], "z"), dipoles("magnetic", [50, -20, -60], "z")
    model = small_model(5, "box", *coils, frequencies=[1, 1e5])
    simulate(model, method="rational", tol=1e-6).save(tmp_path / "run.h5")
    run, other = pkn.load(tmp_path / "run.h5"), simulate(model, steps=1500).run
    for rule in RULES:
        np.testing.assert_allclose(run.evaluate(300j, rule), other.evaluate(300j), rtol=1e-6)
    np.testing.assert_allclose(run.exponential(1e-4), other.exponential(1e-4), rtol=1e-4)
    np.testing.assert_allclose(run.function(lambda x: 1 / (x + 900)), other.evaluate(900)[0].real, rtol=1e-6)
    density = [r.spectral_density(1e4, width=5e3) for r in (run, other)]
    np.testing.assert_allclose(*density, rtol=1e-2)
    np.testing.assert_allclose(pkn.Run(run.recurrence, "steps").evaluate(300j), run.evaluate(300j), rtol=1e-6)
    np.testing.assert_allclose(run.string(2).fraction(300j), run.evaluate(300j, steps=2), rtol=0.1)
    np.testing.assert_allclose(run.evaluate(300j, run.damper("kn-match")), run.evaluate(300j))
    for question in (
        ["--frequencies", "77", "--rule", "radau"],
        ["--shifts", "50j"],
        ["--times", "1e-4", "--waveform", "step-off"],
    ):
        assert _execute(["eval", str(tmp_path / "run.h5"), *question], Comm()) == 0, capsys.readouterr().err
    for options in ([], ["--shifts", "10j:1e4j:4"]):
        assert _execute(["plot", str(tmp_path / "run.h5"), *options], Comm()) == 0


def test_a_solve_that_stalls_is_never_taken_for_converged(monkeypatch):
    monkeypatch.setattr("pkn.linalg.layered.solvers.MOST_ITERATIONS", 1)
    with pytest.warns(pkn.ConvergenceWarning, match="solves do not converge"):
        response = simulate(small_model(6, "rough", GROUNDED, LINE), method="rational")
    assert (response.converged, response.run.stop_reason) == (False, "stalled")


def test_a_basis_that_fills_the_memory_keeps_its_result(monkeypatch):
    monkeypatch.setattr("pkn.linalg.subspace.Subspace.has_room", lambda basis, more: basis.size + more <= 8)
    with pytest.warns(pkn.ConvergenceWarning, match="filled the memory"):
        response = simulate(small_model(6, "box", GROUNDED, LINE), method="rational", tol=1e-8)
    assert (response.converged, response.run.stop_reason, response.run.steps) == (False, "memory", 4)


def test_a_tolerance_below_rounding_ends_unconverged():
    with pytest.warns(pkn.ConvergenceWarning, match="rounding"):
        assert simulate(small_model(6, "layers", GROUNDED, LINE), method="rational", tol=1e-17).converged is False


def test_auto_follows_the_steps_the_memory_and_the_air():
    description = describe(ROOT / "examples" / "land_tem.toml")
    assert make_plan(description).choice.method == "rational"
    short = make_plan(description, PlanRequest(room=6e7))
    assert (short.choice.method, short.formulation.cap) == ("polynomial", None)
    assert "would need" in short.choice.reason
    assert simulate(small_model(0, "hills", GROUNDED, LINE), steps=3).run.info["method"] == "polynomial"
    with pytest.raises(pkn.InputError, match="unknown method"):
        simulate(ROOT / "examples" / "land_tem.toml", method="fast")


def write_hills(folder):
    model = small_model(7, "hills", GROUNDED, LINE)
    np.savez(folder / "earth.npz", **model["earth"])
    tables = [
        f"[[{role}]]\n" + "".join(f"{k} = {v!r}\n" for k, v in model[role].items()) for role in ("source", "receiver")
    ]
    (folder / "hills.toml").write_text('frequencies = [3, 300]\n[earth]\nfile = "earth.npz"\n' + "".join(tables))
    return folder / "hills.toml"


@needs_petsc
def test_a_run_resumes_on_other_ranks_and_gives_the_answer_without_petsc(tmp_path):
    """Three ranks share one multigrid cycle, and eight use PETSc's. They leave ranks with a single mode."""
    model = write_hills(tmp_path)
    job = ("run", model, "--tol", "1e-6", "--no-plot", "--checkpoint", "state")
    run_pkn(*job, "--method", "rational", "--time-limit", 0, ranks=3, cwd=tmp_path, status=75)
    assert pkn.load(tmp_path / "state").steps == 1
    output = run_pkn(*job, ranks=8, cwd=tmp_path).stdout
    assert re.search("Method: rational, as the checkpoint.*Resuming from the checkpoint at step 1", output, re.S)
    np.testing.assert_allclose(pkn.earth.load(tmp_path / "hills.h5").values, simulate(model, tol=1e-6).values, 1e-5)


@needs_petsc
def test_exact_air_on_three_ranks():
    program = """
import sys, warnings
sys.path.insert(0, "tests/earth"); warnings.simplefilter("ignore")
from pkn.parallel.launch import start
comm = start()
from test_rational import *
model = small_model(2, "box", dipoles("magnetic", [-40, 10, 50], "xz"), LINE)
ours, theirs = (simulate(model, method=m, tol=1e-7, comm=comm.mpi).values for m in ("rational", "polynomial"))
assert abs(ours - theirs).max() < 1e-4 * abs(theirs).max()
for ground in ("fault", "voids"):
    model = small_model(1, ground, GROUNDED, LINE, frequencies=[30])
    exact = -MU * 60j * np.pi * direct(model, [60j * np.pi])[0, 0, 1:]
    np.testing.assert_allclose(simulate(model, method="rational", comm=comm.mpi).values.ravel(), exact, 1e-4)
"""
    python("-c", program, ranks=3, cwd=ROOT)  # a failed assertion is a non-zero status


@needs_petsc
def test_petscs_log_shows_the_products_the_solves_and_the_orthogonalisation(tmp_path):
    job = ("run", write_hills(tmp_path), "--method", "rational", "--no-plot", "-log_view")
    log, steps = run_pkn(*job, ranks=2, cwd=tmp_path).stdout, pkn.load(tmp_path / "hills.h5").steps
    stage = log.split(": pkn Lanczos\n")[1].split("--- Event Stage")[0]
    calls = {name: int(count) for name, count in re.findall(r"^(\w+) +(\d+) ", stage, re.M)}
    assert calls["KSPSolve"] == steps  # of the one source
    assert calls["MatMult"] >= 3 * steps  # its residual, and the two terms
    assert calls["BVDot"] >= steps - 2  # from when the basis has more than two vectors
    assert calls["BVMultVec"] >= 2 * steps


@needs_petsc
def test_a_finished_solve_frees_its_arrays_without_waiting_for_the_garbage_collector():
    """A line of stations would otherwise hold the pencils of dozens of them."""
    program = """
import gc, sys, warnings
sys.path.insert(0, "tests/earth"); warnings.simplefilter("ignore")
from pkn.parallel.launch import start
comm = start()
from test_rational import *
from pkn.linalg.columns import Columns
from pkn.linalg.layered.modes import ModeSpace
from pkn.linalg.pencil import Pencil
def solve():
    simulate(small_model(2, "box", GROUNDED, LINE), method="rational", comm=comm.mpi)
    pkn.block_lanczos(sp.diags_array(np.arange(1.0, 99)), np.ones(98), 3, shifts=[1], method="rational", comm=comm.mpi)
solve()  # compiling leaves cycles of its own
gc.collect(); gc.disable()
solve()
assert not [item for item in gc.get_objects() if type(item) in (Columns, ModeSpace) or Pencil in type(item).__mro__]
"""
    python("-c", program, cwd=ROOT)
