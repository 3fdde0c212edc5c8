"""A user's program for release b33a7f0, written from its docs. Each part runs in an empty folder.

Those docs still describe all that `program_1` uses, so this one has what they add.
"""

import tomllib
from pathlib import Path

import h5py
import lasio
import numpy as np
import pytest
import scipy.io
from releases.harness import SAME_GRID, assert_close, command, is_picture
from releases.inputs import AX, AY, SHIFTS, A, B, C, M, write_matrices
from releases.program_1 import GRID, NODES, small_model

import pkn
from pkn import earth

REPORTS = ("amplitude", "phase", "secondary", "ppm", "apparent-conductivity", "apparent-resistivity")
COILS = """[earth]
resistivity = 10
[[layer]]
name = "base"
z = [-inf, -110]
resistivity = [30, 40]
[[box]]
name = "ore"
x = [0, 110]
y = [-50, 50]
z = [-110, -50]
resistivity = 3
[[source]]
name = "T"
kind = "magnetic"
position = [-60, 10, -20]
direction = "z"
[[receiver]]
name = "R"
kind = "magnetic"
position = [60, 20, -20]
direction = "z"
"""
LINE = "[stations]\nposition = { from = [0, 0, 0], to = [20, 0, 5], count = 2 }\n"


def library(notes):
    for method in ("polynomial", "rational", "auto"):
        run = pkn.block_lanczos(A, B, tol=1e-9, shifts=SHIFTS, mass=M, method=method, outputs=C, stop_on="bound")
        notes.close(f"{method}: F", run.evaluate(SHIFTS), 1e-6)
        notes.close(f"{method}: outputs", run.outputs(SHIFTS, rule="kn"), 1e-5)
        notes.errors(f"{method}: output_bound", run.output_bound(SHIFTS, rule="gauss", steps=3))
        assert method in ("auto", run.info["method"])
    run = pkn.block_lanczos(A, B, tol=1e-8, shifts=SHIFTS, stop_on="estimate")
    assert run.info.keys() >= {"estimate", "bound", "is_estimate"}
    notes.close("estimate", run.evaluate(SHIFTS), 1e-5)

    questions = {"shifts": SHIFTS, "times": [0.5, 2], "function": np.sqrt}
    for method, (kind, question) in zip(("rational", "polynomial", "polynomial"), questions.items(), strict=True):
        x = pkn.vectors(A, B, **{kind: question}, tol=1e-9, mass=M, comm=None, method=method)
        assert isinstance(x, pkn.Vectors)
        assert isinstance(x.run, pkn.Run)
        notes.equal(f"vectors at {kind}", [x.values.shape, x.errors.shape, x.is_estimate, x.converged])
        notes.close(f"values at {kind}", x.values[:, 29:33], 1e-5)
    notes.close("vectors of a few steps", pkn.vectors(A, B, function="log", steps=5).values[:, 29:33], 1e-7)


def small_models(notes):
    run = pkn.block_lanczos(A, B, tol=1e-10, shifts=[0.1j, 10j])
    for relative_to, path in {"value": "small.mat", "peak": "small.npz"}.items():
        run.state_space([0.1j, 10j], tol=1e-6, rule="kn", steps=None, relative_to=relative_to).save(path)
        small = pkn.StateSpace.load(path)
        notes.equal(path, [small.band, small.relative_to])
        notes.close(f"{path}: F", small.evaluate(SHIFTS), 1e-4)
        by_matrices = small.C @ np.linalg.solve(1j * np.eye(small.order) - small.A, small.B) + small.D
        by_poles = small.D + (small.residues / (1j - small.poles)[:, None, None]).sum(axis=0)
        assert_close([by_matrices, by_poles], small.evaluate([1j, 1j]), 1e-10)
        assert small.reduction_error <= min(1e-6, small.total_error)

    built = pkn.parametric_model([AX, AY], B, [(0.5, 2), 1.0], [0.5, 2], tol=1e-5, mass=M, comm=None)
    built.save("model.npz")
    model = pkn.ParametricModel.load("model.npz")
    assert model.order == built.order
    notes.equal("parametric", [model.box, model.band, model.tol, model.converged])
    notes.close("parametric F", model.evaluate([0.7], parameters=[1.5, 1.0]), 1e-3)
    notes.errors("parametric bound", model.error_bound([0.7], parameters=[1.5, 1.0]))


def matrix_commands(notes):
    write_matrices()
    job = "matrix A.mtx B.mtx --mass M.mtx --no-plot"
    command(f"{job} --dry-run --method auto")
    assert not Path("matrix.h5").exists()
    command(f"{job} --method rational --outputs C.mtx --shifts 0.5 1j --tol 1e-9 --checkpoint state")
    assert pkn.load("matrix.h5").info.keys() >= {"method", "method_reason", "pole", "solver"}
    notes.close("steps of a checkpoint", pkn.load("state").evaluate(SHIFTS), 1e-6)
    command("eval state --shifts 1j")
    command("info state")
    command("eval matrix.h5 --outputs --shifts 0.8j --csv outputs.csv")
    notes.table("outputs.csv", 1e-5)
    with h5py.File("matrix.h5") as file:
        notes.holds("attributes", {name: file.attrs[name] for name in ("format", "kind")})
        assert file.keys() >= {"pole", "ceiling", "gram", "solve_error", "step_error", "gram_error", "observed"}
        notes.close("output_norms", file["attachments/output_norms"][()], 1e-6)
    command("state-space matrix.h5 --shifts 0.5 1 --tol 1e-5 --relative-to peak --rule kn --out small.npz")
    notes.close("state-space", pkn.StateSpace.load("small.npz").evaluate([0.7]), 1e-3)
    command("state-space matrix.h5 --tol 1e-5 --steps " + str(pkn.load("matrix.h5").steps))
    assert scipy.io.loadmat("matrix-state-space.mat").keys() >= set("ABCD")

    for kind, question in {"times": "1 2", "function": "sqrt(x)"}.items():
        command(f"{job} --vectors x.npz --out x.h5 --tol 1e-8 --{kind} {question}")
        with np.load("x.npz") as file:
            notes.equal(kind, [file[name] for name in ("format", "is_estimate", "converged", kind)])
            notes.close(f"vectors of {kind}", file["values"][:, 29:33], 1e-4)

    scipy.io.savemat("system.mat", {"A": -A, "B": B, "E": M})
    command(
        "matrix system.mat system.mat --mass system.mat --negate --stop-on estimate --tol 1e-8 --shifts 1j --no-plot"
    )
    notes.close("negated", pkn.load("matrix.h5").evaluate(1j), 1e-5)
    command("diffusion2d --cells 21 23 --sources 2 --stop-on estimate --tol 1e-7 --shifts 1j --no-plot")
    notes.close("diffusion2d", pkn.load("diffusion2d.h5").evaluate(1j)[:, 0, 0], 1e-5)

    command(
        "parametric B.mtx --term Ax.mtx 0.5 2 --term Ay.mtx 1 1 --mass M.mtx --shifts 1 2 --tol 1e-5 --out model.mat"
    )
    command("eval model.mat --parameters 1.5 1 --shifts 1.2 --csv parametric.csv")
    notes.table("parametric.csv", 1e-3)


def survey_commands(notes):
    Path("coils.toml").write_text(f"frequencies = [100]\nreport = {list(REPORTS)}\n{COILS}{GRID}")
    command("run coils.toml --dry-run --draw model.png")
    assert is_picture("model.png")
    for method in ("polynomial", "rational"):
        command(f"run coils.toml --method {method} --tol 1e-8 --no-plot --csv {method}.csv")
        notes.table(f"{method}.csv", SAME_GRID)
    assert pkn.load("coils.h5").info.keys() >= {"method", "inner_iterations", "is_estimate", "report"}
    with h5py.File("coils.h5") as file:
        notes.equal("kind", file.attrs["kind"])
        assert file.keys() >= {"centre", "mass", "sources", "receivers", "counts", "poles", "stalled"}

    Path("line.toml").write_text(f"frequencies = [100]\n{COILS}{GRID}{LINE}")
    command("run line.toml --tol 1e-8 --no-plot --grid-error --csv line.csv --las line.las")
    notes.table("line.csv", SAME_GRID)
    assert pkn.load("line.h5").info.keys() >= {"teams", "solved_groups", "resumed_groups"}
    command("eval line.h5 --report secondary apparent-conductivity --las reports.las --csv reports.csv")
    notes.table("reports.csv", SAME_GRID)
    for path in ("line.las", "reports.las"):
        log = lasio.read(path)
        notes.holds(path, {curve.mnemonic: curve.unit for curve in log.curves})
        notes.close(f"{path}: curves", [log["DEPT"] / 20, log["T_R_F1_IM"] * 1e8], 1e-4)


def survey_library(notes):
    model = tomllib.loads(f"frequencies = [50, 200]\n{COILS}{GRID}{LINE}")
    response = earth.simulate(model, tol=1e-8, method="rational")
    notes.close("values", response.values, SAME_GRID)
    notes.equal("stations", [response.stations, response.station_converged])
    notes.close("positions", response.positions)
    notes.close("distances", response.distances)
    for name in REPORTS:
        notes.close(name, response.report(name), SAME_GRID)
    response.write_las("line.las")
    notes.holds("curves", dict.fromkeys(lasio.read("line.las").keys(), True))

    response = earth.simulate(small_model(times={"from": 2e-4, "to": 2e-3, "count": 3}, waveform="step-off"), tol=1e-8)
    gated = response.at(gates=[[3e-4, 5e-4], [5e-4, 9e-4]], waveform="step-off", base_frequency=125)
    gated.write_csv("gates.csv")
    notes.table("gates.csv", 1e-3)


def derivatives(notes):
    model = tomllib.loads(f"frequencies = [50, 200]\n{COILS}{GRID}")
    linear = earth.linearise(model, tol=1e-7, comm=None, refine=1.0, method="rational", keep_fields=True)
    notes.close("response", linear.response.values, SAME_GRID)
    notes.equal("parameters", [linear.shape, linear.names])
    notes.close("jvec", linear.jvec(np.arange(1.0, 5)), 1e-4)
    notes.close("jtvec", linear.jtvec(np.full((1, 1, 2), 1 + 2j)), 1e-4)
    notes.close("jacobian", linear.jacobian(), 1e-4)
    notes.close("jtj_diagonal", linear.jtj_diagonal(weights=2, imaginary_weights=3), 1e-4)
    assert linear.converged
    model["box"][0]["resistivity"] *= 0.8
    notes.close("kept grid", earth.linearise(model, tol=1e-7, grid=linear.grid).response.values, SAME_GRID)

    Path("coils.toml").write_text(f"frequencies = [100]\n{COILS}{GRID}")
    command("sensitivity coils.toml --csv frequencies.csv --out cells.vtr --no-plot --tol 1e-7 --method rational")
    notes.table("frequencies.csv", 1e-4)
    assert b"RectilinearGrid" in Path("cells.vtr").read_bytes()
    Path("line.toml").write_text(f"times = [1e-3]\nwaveform = 'step-off'\n{COILS}{GRID}{LINE}")
    command("sensitivity line.toml --csv times.csv --no-cells --tol 1e-5 --refine 1")
    notes.table("times.csv", 1e-2)


def simpeg_simulation(notes):
    discretize = pytest.importorskip("discretize")
    maps = pytest.importorskip("simpeg.maps")
    from pkn.earth.simpeg import Simulation

    mesh = discretize.TensorMesh([np.diff(NODES)] * 3, [NODES[0]] * 3)
    survey = {key: value for key, value in small_model(frequencies=[100]).items() if key not in ("earth", "grid")}
    simulation = Simulation(mesh, survey, rhoMap=maps.ExpMap(mesh), keep_fields=True, tol=1e-7)
    m = np.full(512, np.log(10))
    fields = simulation.fields(m)
    notes.close("dpred", data := simulation.dpred(m, f=fields), SAME_GRID)
    notes.close("to_values", values := simulation.to_values(data), SAME_GRID)
    assert_close(simulation.to_data(values), data, 1e-12)
    notes.equal("survey", simulation.survey.nD)
    notes.close("Jvec", simulation.Jvec(m, np.ones(512), f=fields), 1e-4)
    notes.close("Jtvec", simulation.Jtvec(m, np.ones(2), f=fields)[216:224], 1e-4)
    notes.close("getJ", simulation.getJ(m)[:, 216:224], 1e-4)
    notes.close("getJtJdiag", simulation.getJtJdiag(m)[216:224], 1e-4)
    notes.close("sigmaMap", Simulation(mesh, survey, sigmaMap=maps.ExpMap(mesh), tol=1e-7).dpred(-m), SAME_GRID)


PARTS = (library, small_models, matrix_commands, survey_commands, survey_library, derivatives, simpeg_simulation)
