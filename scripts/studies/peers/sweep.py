"""The paper's six dipoles at 20 shifts, on its own grid."""

import numpy as np

from studies.peers.timing import Machine, Row, Time
from studies.speed import task
from studies.speed.multigrid import FASTEST, seconds_by_emg3d


def row(machine: Machine) -> Row:
    """pkn stops on its own bound. emg3d stops as soon as it agrees with pkn, which no user could know."""
    goal = "--tol", task.TOLERANCE, "--shifts", *task.SHIFTS
    run, ours = machine.job(["maxwell3d", "--cells", *machine.cells, *goal], machine.cores)
    values, total = run.evaluate(task.SHIFTS), 6 * len(task.SHIFTS)
    sample = [(task.SHIFTS[n], source, values[n]) for n, source in task.SAMPLE]
    each = float(np.mean(seconds_by_emg3d(task.paper_model(machine.cells), sample, FASTEST, machine.cores)))
    theirs = Time(each * total / machine.cores, machine.cores, f"scaled from {len(sample)} of {total} solves")
    difference = f"{'less' if np.isfinite(each) else 'more'} than {task.TOLERANCE:g}"
    return Row("the paper's sweep: 6 dipoles at 20 shifts", ours, "emg3d", theirs, difference)
