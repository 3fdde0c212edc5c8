"""The commands with which each release wrote its samples, and the questions that it answered about them."""

from pathlib import Path

import numpy as np
from releases.harness import OTHER_GRID, SAME_GRID, assert_close, command
from releases.inputs import SHIFTS

import pkn
from pkn import earth

MATRIX = "matrix A.mtx B.mtx --mass M.mtx --shifts 0.5 1j --no-plot"
PARAMETRIC = "parametric B.mtx --term Ax.mtx 0.5 2 --term Ay.mtx 1 1 --mass M.mtx --shifts 1 2 --tol 1e-3"
COARSE = "--refine 0.2"
JOURNALS = {"line.journal": "--tol 1e-7", "log.journal": COARSE}  # on a given grid, and on automatic ones
# A command and its exit status. Other samples of version 1 are older than this list, and are only read.
COMMANDS = {
    1: [
        (f"{MATRIX} --steps 4 --checkpoint matrix.ckpt", 0),
        (f"{MATRIX} --tol 1e-10 --out matrix.h5", 0),
        ("run pulse.toml --no-plot --steps 5 --checkpoint pulse.ckpt", 0),
        ("run pulse.toml --no-plot --tol 1e-7 --out pulse.h5", 0),
        (f"run automatic.toml --no-plot {COARSE} --steps 5 --checkpoint automatic.ckpt", 0),
    ],
    2: [
        (f"{MATRIX} --method rational --steps 3 --checkpoint one-pole.ckpt", 0),
        (f"{MATRIX} --method rational --tol 1e-10 --out one-pole.h5", 0),
        (f"{MATRIX} --method polynomial --outputs C.mtx --steps 4 --checkpoint outputs.ckpt", 0),
        (f"{MATRIX} --method polynomial --outputs C.mtx --tol 1e-9 --out outputs.h5", 0),
        (f"{MATRIX} --method rational --outputs C.mtx --tol 1e-9 --out one-pole-outputs.h5", 0),
        *((f"{MATRIX} --tol 1e-9 --vectors vectors.{suffix}", 0) for suffix in ("npz", "mat")),
        *((f"state-space one-pole.h5 --out state-space.{suffix}", 0) for suffix in ("npz", "mat")),
        *((f"{PARAMETRIC} --out parametric.{suffix}", 0) for suffix in ("npz", "mat")),
        ("run land.toml --no-plot --method rational --steps 2 --checkpoint land.ckpt", 0),
        ("run land.toml --no-plot --method polynomial --steps 5 --checkpoint land-polynomial.ckpt", 0),
        ("run land.toml --no-plot --method rational --tol 1e-5 --grid-error --out land.h5", 0),
        ("run gates.toml --no-plot --method rational --tol 1e-7 --out gates.h5", 0),
        ("run well.toml --no-plot --tol 1e-7 --out well.h5", 0),
        ("run line.toml --no-plot --tol 1e-7 --time-limit 0 --checkpoint line.journal --out unfinished.h5", 75),
        (f"run log.toml --no-plot {COARSE} --time-limit 0 --checkpoint log.journal", 75),
        (f"run automatic.toml --no-plot {COARSE} --method rational --steps 1 --checkpoint automatic.ckpt", 0),
    ],
    3: [
        *((f"run {name}.toml --no-plot --out {name}.h5", 0) for name in ("layers", "box", "stations", "plate")),
        ("run tiles.toml --no-plot --time-limit 0 --checkpoint tiles.journal", 75),
    ],
    4: [
        ("run magnetic.toml --no-plot --out magnetic.h5", 0),
        ("run magnetic.toml --no-plot --method rational --refine 0.5 --out magnetic-grid.h5", 0),
    ],
}


def ask_run(notes, path):
    """A result file or a checkpoint."""
    run = pkn.load(path)
    notes.equal("ending", [run.steps, run.stop_reason, run.converged])
    notes.holds("info", run.info)
    assert "problem" in command(f"info {path}")
    for rule in ("gauss", "radau"):
        notes.close(rule, run.evaluate([0.3 + 0.7j, 400j], rule))
    notes.close("first step", run.evaluate(SHIFTS, "gauss", steps=1))
    return run


def ask_matrix_run(notes, path):
    run = ask_run(notes, path)
    notes.close("exponential", run.exponential([0.5, 2], "gauss"), 1e-7)
    notes.close("error_bound", run.error_bound([0.01, 0.02j], steps=3), 1e-3)
    # After a one-pole run these are derived, not stored, and the last digits depend on LAPACK in every release.
    notes.close("alpha", run.recurrence.alpha[:3], 1e-4 if "one-pole" in path else 1e-7)
    if path.endswith("outputs.h5"):
        notes.close("outputs", run.outputs([0.3 + 0.7j], "gauss"))
        notes.close("output_bound", run.output_bound([0.02j], "gauss", steps=3), 1e-3)
    run.save("again.h5")
    assert_close(pkn.load("again.h5").evaluate(SHIFTS), run.evaluate(SHIFTS), 1e-12)


def ask_survey(notes, path):
    response, info = earth.load(path), pkn.load(path).info
    notes.holds("info", info)
    assert "problem" in command(f"info {path}")
    for name in ("converged", "sources", "receivers", "units", "frequencies", "times"):
        notes.equal(name, getattr(response, name))
    tol = max(info["tol"], SAME_GRID)  # the kn rule may improve
    notes.close("values", response.values, tol)
    for name in ("error_estimate", "error_bound"):
        notes.errors(name, getattr(response, name))
    notes.close("grid_error", [] if response.grid_error is None else response.grid_error)
    if getattr(response, "stations", None):
        notes.equal("stations", [response.stations, response.station_converged])
    kind = "frequencies" if response.times is None else "times"
    between = float(np.sqrt(getattr(response, kind)[0] * getattr(response, kind)[-1]) * 1.01)
    notes.close("between", response.at(**{kind: [between]}).values, tol)
    command(f"eval {path} --csv table.csv", status=0 if response.converged else 3)
    notes.table("table.csv", tol)
    response.save("again.h5")
    assert_close(earth.load("again.h5").values, response.values, 1e-12)


def ask_journal(notes, path):
    """Its one record is of the first station."""
    model = path.replace(".journal", ".toml")
    printed = command(f"run {model} --no-plot {JOURNALS[path]} --checkpoint {path} --out resumed.h5")
    response = earth.load("resumed.h5")
    notes.equal("groups", [response.run.info["resumed_groups"], response.station_converged])
    notes.close("first station", response.values[0])
    return response, printed


def ask_tiles(notes, path):
    """Its one record is of the first half of the stations."""
    command(f"run tiles.toml --no-plot --checkpoint {path} --out resumed.h5")
    response = earth.load("resumed.h5")
    assert response.run.info["resumed_groups"] == 1 and response.station_converged.all()
    secondary = response.report("secondary").ravel()
    notes.close("kept", secondary[:513:64], SAME_GRID)
    notes.close("solved anew", secondary[513::64], OTHER_GRID)


def ask_state_space(notes, path):
    small = pkn.StateSpace.load(path)
    notes.equal("form", [small.order, small.relative_to])
    for name in ("A", "B", "C", "D", "poles", "residues", "band", "reduction_error", "total_error"):
        notes.close(name, getattr(small, name))
    notes.close("F", small.evaluate([0.3 + 0.7j]))


def ask_parametric(notes, path):
    model = pkn.ParametricModel.load(path)
    notes.equal("form", [model.order, model.box, model.band, model.tol, model.converged])
    notes.close("F", model.evaluate([1.3], [0.7, 1]))
    notes.close("bound", model.error_bound([1.3], [0.7, 1]), 1e-3)
    command(f"eval {path} --parameters 1.5 1 --shifts 1.2 --csv table.csv")
    notes.table("table.csv", 1e-9)


def ask_model(notes, path):
    """A model file, solved anew."""
    if "\nx = [" in Path(path).read_text().partition("[grid]")[2] or "mesh = " in Path(path).read_text():
        command(f"run {path} --no-plot --tol 1e-7 --out new.h5 --csv table.csv")
        notes.table("table.csv", 10 * SAME_GRID)
    else:
        command(f"run {path} --no-plot --out new.h5")
        notes.close("imaginary parts", earth.load("new.h5").values.imag, OTHER_GRID)


QUESTIONS = {
    1: {
        ask_matrix_run: ["result.h5", "matrix.h5"],
        ask_survey: ["survey.h5", "pulse.h5"],
        ask_model: ["pulse.toml", "automatic.toml"],
    },
    2: {
        ask_matrix_run: ["one-pole.h5", "outputs.h5", "one-pole-outputs.h5", "one-pole.ckpt", "outputs.ckpt"],
        ask_run: ["land.ckpt", "land-polynomial.ckpt", "automatic.ckpt"],
        ask_survey: ["land.h5", "gates.h5", "well.h5", "unfinished.h5"],
        ask_journal: list(JOURNALS),
        ask_state_space: ["state-space.npz", "state-space.mat"],
        ask_parametric: ["parametric.npz", "parametric.mat"],
        ask_model: [f"{name}.toml" for name in ("land", "gates", "well", "line", "towed", "ubc", "log", "dipping")],
    },
    3: {ask_survey: ["layers.h5", "box.h5", "stations.h5", "plate.h5"], ask_tiles: ["tiles.journal"]},
    4: {ask_survey: ["magnetic.h5", "magnetic-grid.h5"]},
}
