"""The marine survey of examples/csem_block.toml. It is one solve, for which emg3d can use only one core."""

import numpy as np

from studies import csem
from studies.peers.timing import Machine, Row


def row(machine: Machine) -> Row:
    response, ours = machine.survey(csem.MODEL, machine.cores)
    (values,), theirs = machine.solves(csem.solve_with_emg3d, [()], 1)
    median, most = np.percentile(csem.differences(values, response.values.ravel()), [50, 90])
    difference = f"{median:.2%} (median), 90% within {most:.2%}"
    return Row("marine CSEM: 303 receivers at 1 Hz", ours, "emg3d", theirs, difference)
