"""The paper's six dipoles at 20 shifts, on its own grid."""

import numpy as np

from studies.peers.timing import Machine, Row
from studies.speed import task
from studies.speed.multigrid import EMG3D_SETTINGS, column_by_emg3d

# The error of F is about the square of the residual, so a loose residual is enough.
_SOLVER = EMG3D_SETTINGS["BiCGSTAB with multigrid"] | {"tol": 3e-4}


def row(machine: Machine) -> Row:
    goal = "--tol", task.TOLERANCE, "--shifts", *task.SHIFTS
    run, ours = machine.job(["maxwell3d", "--cells", *machine.cells, *goal], machine.cores)
    sample = [(machine.cells, task.SHIFTS[n], source) for n, source in task.SAMPLE]
    columns, theirs = machine.solves(_column, sample, 6 * len(task.SHIFTS))
    shifts, sources = np.transpose(task.SAMPLE)
    values = run.evaluate(task.SHIFTS)
    worst = np.max(abs(columns - values[shifts, sources]) / abs(values[shifts, sources, sources, None]))
    return Row("the paper's sweep: 6 dipoles at 20 shifts", ours, "emg3d", theirs, f"{worst:.0e} at most")


def _column(cells: tuple[int, ...], shift: complex, source: int) -> np.ndarray:
    return column_by_emg3d(task.paper_model(cells), shift, source, _SOLVER)[0]
