"""A user's program for release ea8febf, written from its docs. Each part runs in an empty folder."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from releases.harness import OTHER_GRID, SAME_GRID, command, is_picture
from releases.inputs import SHIFTS, A, B, M, write_matrices
from scipy.sparse.linalg import aslinearoperator

import pkn
from pkn import earth

RULES = ("gauss", "radau", "average", "kn-match", "kn-smooth", "kn")
INFO = {"problem", "unknowns", "shifts", "command", "created", "versions", "ranks", "tol", "bound", "resumed_from"}
INFO |= {"steps_taken", "checkpoint", "careful_steps", "timings", "traffic", "memory"}
NODES = [-900, -300, -110, -50, 0, 50, 110, 300, 900]
GRID = f"[grid]\nx = {NODES}\ny = {NODES}\nz = {NODES}\n"
SURVEY = """title = "Every sensor"
frequencies = { from = 30, to = 300, count = 2 }
[earth]
resistivity = [10, 20]
[[layer]]
name = "base"
z = [-inf, -110]
resistivity = [30, 40, 50]
[[box]]
name = "ore"
x = [0, 110]
y = [-50, 50]
z = [-110, -50]
resistivity = 3
[[source]]
name = "Tx"
kind = "wire"
points = [[-93, 11, -7], [-58, 17, -9]]
strength = 2
[[receiver]]
name = "H"
kind = "magnetic"
position = [70, 30, 20]
direction = "xz"
[[receiver]]
name = "=E"
kind = "electric"
position = { from = [60, 20, 10], to = [90, 20, 10], count = 2 }
direction = [1, 1, 0]
[[receiver]]
kind = "coil"
position = [[70, 30, 20], [80, 40, 20]]
direction = "z"
[[receiver]]
kind = "wire"
points = [[56, -23, 8], [91, -14, 12]]
[[receiver]]
kind = "loop"
points = [[56, 23, 8], [91, 14, 12], [70, 44, 10]]
"""


def small_model(**keys):
    return {
        "earth": {"resistivity": 10},
        "grid": dict.fromkeys("xyz", NODES),
        "source": [{"kind": "electric", "position": [-70, 10, -20], "direction": "x", "strength": 3}],
        "receiver": [{"kind": "magnetic", "position": [70, 30, -20], "direction": "z"}],
    } | keys


def library(notes):
    run = pkn.block_lanczos(A, B, tol=1e-10, shifts=SHIFTS)
    notes.equal("ending", [run.stop_reason, run.converged])
    for rule in RULES:
        notes.close(rule, run.evaluate(SHIFTS, rule=rule), 1e-7)
    notes.errors("error_bound", run.error_bound(SHIFTS))
    notes.close("exponential", run.exponential([0.5, 2], rule="kn"), 1e-6)
    notes.errors("exponential_bound", run.exponential_bound([0.5, 2]))

    run = pkn.block_lanczos(A, B, 6)
    notes.equal("short ending", [run.steps, run.stop_reason, run.converged])
    notes.close("first steps", run.evaluate(SHIFTS, "gauss", steps=4))
    notes.close("bracket", run.bracket([0.5, 2], steps=4))
    for name, f in {"inverse-sqrt": "inverse-sqrt", "log": "log", "cosine": np.cos}.items():
        notes.close(name, run.function(f, rule="gauss", steps=5), 1e-7)
    notes.close("smooth density", run.spectral_density([1, 3], rule="gauss", width=0.5, steps=5))
    notes.equal("density", run.spectral_density([1, 3]).shape)
    damper, string = pkn.Damper(2.0, varphi=0.5, relative=False), run.string()
    notes.close("damper", run.evaluate(SHIFTS, damper))
    notes.close("relative damper", run.evaluate(SHIFTS, pkn.Damper(phi=np.eye(2), relative=True)))
    notes.close("fraction", [string.fraction(SHIFTS), string.fraction(SHIFTS, damper=damper)])
    for name in ("gamma", "gamma_hat", "kappa_hat", "r"):
        notes.close(f"string.{name}", getattr(string, name), 1e-7)
    for name in ("alpha", "beta", "r", "widths"):
        notes.close(f"recurrence.{name}", getattr(run.recurrence, name), 1e-7)
    for rule in ("kn-match", "kn-smooth"):
        np.testing.assert_allclose(run.evaluate(SHIFTS, run.damper(rule)), run.evaluate(SHIFTS, rule), rtol=1e-8)

    run.save("run.h5")
    assert isinstance(loaded := pkn.load("run.h5"), pkn.Run)
    assert loaded.info == run.info
    with h5py.File("run.h5") as file:
        notes.holds("attributes", {name: file.attrs[name] for name in ("format", "stop_reason", "converged")})
        notes.equal("arrays", [file[name].shape for name in ("alpha", "beta", "r", "widths")])

    forms = {
        "dense": (A.toarray(), sp.csc_array(B), None),
        "operator": (aslinearoperator(A), B, None),
        "mass": (A, B, M),
        "diagonal mass": (A, B, np.linspace(1, 2, 81)),
        "dependent columns": (A, B[:, [0, 0]], None),
    }
    for name, (a, b, mass) in forms.items():
        notes.close(name, pkn.block_lanczos(a, b, steps=6, mass=mass).evaluate(SHIFTS, "gauss"))
    with pytest.raises(pkn.InputError):
        pkn.block_lanczos(A, B[:-1], 3)
    assert issubclass(pkn.InputError, ValueError)
    with pytest.warns(pkn.ConvergenceWarning):
        assert pkn.block_lanczos(A, B, 2, tol=1e-10, shifts=SHIFTS).converged is False


def petsc_objects(notes):
    from mpi4py import MPI
    from petsc4py import PETSc
    from slepc4py import SLEPc

    comm = PETSc.COMM_SELF
    rows = (A.indptr.astype(PETSc.IntType), A.indices.astype(PETSc.IntType), A.data)
    matrix = PETSc.Mat().createAIJ(A.shape, csr=rows, comm=comm)
    vectors = [PETSc.Vec().createWithArray(column.copy(), comm=comm) for column in B.T]
    block = SLEPc.BV().create(comm)
    block.setSizesFromVec(vectors[0], 2)
    block.setFromOptions()
    for index, vector in enumerate(vectors):
        block.insertVec(index, vector)
    dense = PETSc.Mat().createDense(B.shape, array=np.asfortranarray(B), comm=comm)
    for name, b in {"Vec": vectors[0], "Vecs": vectors, "BV": block, "Mat": dense}.items():
        notes.close(name, pkn.block_lanczos(matrix, b, 6).evaluate(SHIFTS, "gauss"))
    notes.close("comm", pkn.block_lanczos(A, B, 6, comm=MPI.COMM_SELF).evaluate(SHIFTS, "gauss"))
    response = earth.simulate(small_model(frequencies=[100]), tol=1e-8, comm=MPI.COMM_SELF)
    notes.close("survey", response.values, SAME_GRID)


def matrix_commands(notes):
    write_matrices()
    job = "matrix A.mtx B.mtx --mass M.mtx --shifts 0.5 1j --no-plot --checkpoint state --checkpoint-every 600"
    command(f"{job} --tol 1e-10 --time-limit 0", status=75)
    command(f"{job} --tol 1e-10 --steps 4", status=3)
    command(f"{job} --tol 1e-10 --time-limit 3:50:00 --out run.h5")
    assert pkn.load("run.h5").info.keys() >= INFO
    notes.equal("resumed_from", pkn.load("run.h5").info["resumed_from"])
    questions = {
        "shifts": "--shifts 0.6 1.5i 1+2j 1j:4j:3",
        "radau": "--shifts 0.01 --rule radau --steps 3",
        "times": "--times 0.1:1:2",
        "function": "--function inverse-sqrt --rule gauss --steps 8",
        "formula": "--function exp(-x)/(1+x) --rule gauss --steps 8",
        "density": "--density 1:3:2 --width 0.5 --rule gauss --steps 8",
    }
    command(f"{job.replace('state', 'other')} --steps 24")
    for name, question in questions.items():
        command(f"eval matrix.h5 {question} --csv {name}.csv")
        notes.table(f"{name}.csv", 1e-6)
    command("plot run.h5 --rule gauss --steps 5 --shifts 1j --out run.svg")
    assert is_picture("run.svg")
    assert "command" in command("info run.h5")
    assert "numpy" in command("info").lower()

    sp.save_npz("A.npz", A)
    np.save("B.npy", B)
    np.savetxt("B.csv.gz", B, delimiter=",")
    scipy.io.savemat("system.mat", {"K": A, "loads": B})
    for files in ("A.npz B.npy", "A.mtx B.csv.gz", "system.mat:K system.mat:loads"):
        command(f"matrix {files} --steps 6 --no-plot")
        notes.close(files, pkn.load("matrix.h5").evaluate(SHIFTS, "gauss"))


def paper_cases(notes):
    for case, cells in {"diffusion2d": "21 23", "maxwell3d": "13 14 15"}.items():
        for operator in ("stencil", "assembled"):
            command(f"{case} --cells {cells} --sources 2 --operator {operator} --steps 6 --shifts 0.5 1j --no-plot")
            notes.close(f"{case}, {operator}", pkn.load(f"{case}.h5").evaluate(SHIFTS, "gauss"), 1e-8)


def survey_commands(notes):
    Path("survey.toml").write_text(SURVEY + GRID)
    command("run survey.toml --dry-run")
    assert not Path("survey.h5").exists()
    command("run survey.toml --tol 1e-8 --csv survey.csv --grid-error --fields 100 --no-plot")
    notes.table("survey.csv", SAME_GRID)
    assert b"RectilinearGrid" in Path("survey-fields.vtr").read_bytes()
    command("eval survey.h5 --frequencies 100 200 --csv other.csv")
    notes.table("other.csv", SAME_GRID)
    with h5py.File("survey.h5") as file:
        names = ("values", "error_estimate", "error_bound", "grid_error", "nodes_x", "nodes_y", "nodes_z")
        notes.equal("attachments", [file["attachments"][name].shape for name in names])

    timing = "times = [3e-4, 1e-3]\nwaveform = { times = [-1e-3, -8e-4, -3e-5, 0], currents = [0, 1, 1, 0] }"
    Path("pulse.toml").write_text(SURVEY.replace("frequencies = { from = 30, to = 300, count = 2 }", timing) + GRID)
    command("run pulse.toml --tol 1e-8 --steps 5000 --csv pulse.csv --out result.h5")
    notes.table("pulse.csv", SAME_GRID)
    assert is_picture("result.png")
    command("eval result.h5 --times 5e-4 --csv between.csv")
    notes.table("between.csv", 1e-3)


def survey_library(notes):
    response = earth.simulate(small_model(frequencies=[30, 300]), tol=1e-8, grid_error=True, fields=[100])
    notes.close("values", response.values, SAME_GRID)
    for name in ("error_estimate", "error_bound", "grid_error"):
        notes.errors(name, getattr(response, name))
    for name in ("converged", "sources", "receivers", "units", "frequencies", "times"):
        notes.equal(name, getattr(response, name))
    notes.close("at", response.at(frequencies=[100]).values, SAME_GRID)
    assert isinstance(response.run, pkn.Run)
    fields = response.fields
    for name in ("electric", "magnetic", "resistivity"):
        notes.equal(f"shape of fields.{name}", getattr(fields, name).shape)
        notes.close(f"fields.{name}", getattr(fields, name).ravel()[::97], 1e-3)
    for name in ("nodes", "sources", "frequencies"):
        notes.equal(f"fields.{name}", getattr(fields, name))
    fields.write_vtk("fields.vtr")
    response.save("run.h5")
    earth.load("run.h5").write_csv("run.csv")
    notes.table("run.csv", SAME_GRID)

    loop = {"kind": "loop", "position": [-60, 10, -20], "direction": "z", "radius": 20}
    response = earth.simulate(small_model(times=[3e-4, 1e-3], waveform="step-off", source=[loop]), tol=1e-8)
    notes.close("step-off", response.values, SAME_GRID)
    response.save("step.h5")
    command("eval step.h5 --times 5e-4 --waveform impulse --csv impulse.csv")
    notes.table("impulse.csv", 1e-3)
    for waveform in ("step-on", "impulse"):
        notes.close(waveform, response.at(times=[5e-4], waveform=waveform).values, 1e-3)
    notes.equal("steps", earth.simulate(small_model(frequencies=[100]), steps=3).run.steps)

    ground = {"earth": {"resistivity": 1e8}, "layer": [{"z": [-np.inf, 0], "resistivity": 10}]}
    capped = small_model(frequencies=[100], grid=dict.fromkeys("xyz", NODES) | {"air_resistivity": 300}) | ground
    notes.close("capped air", earth.simulate(capped, tol=1e-8).values, SAME_GRID)
    automatic = small_model(frequencies=[100], grid={"refine": 0.8, "min_offset": 100})
    notes.close("automatic grid", earth.simulate(automatic, refine=1.25).values, OTHER_GRID)


def earths_from_meshes(notes):
    import discretize
    import emg3d

    resistivity = 10.0 + np.arange(512).reshape(8, 8, 8) % 3
    np.savez("cells.npz", x=NODES, y=NODES, z=NODES, resistivity=resistivity)
    with h5py.File("cells.h5", "w") as file:
        file.update(dict.fromkeys("xyz", NODES) | {"conductivity": [1 / resistivity, 0.5 / resistivity]})
    widths, origin = [np.diff(NODES)] * 3, [NODES[0]] * 3
    earths = {
        "npz": {"file": "cells.npz"},
        "hdf5": {"file": "cells.h5"},
        "discretize": {"mesh": discretize.TensorMesh(widths, origin), "resistivity": resistivity.ravel("F")},
        "emg3d": emg3d.Model(emg3d.TensorMesh(widths, origin), resistivity),
    }
    for name, cells in earths.items():
        model = small_model(frequencies=[100], earth=cells, grid={})
        notes.close(name, earth.simulate(model, tol=1e-8).values, SAME_GRID)
    np.savez("even.npz", x=NODES, y=NODES, z=NODES, resistivity=np.full(512, 10.0))
    model = small_model(frequencies=[100], earth={"file": "even.npz"}, grid={"automatic": True})
    notes.close("automatic", earth.simulate(model).values, OTHER_GRID)


PARTS = (library, petsc_objects, matrix_commands, paper_cases, survey_commands, survey_library, earths_from_meshes)
