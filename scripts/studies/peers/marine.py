"""The marine survey of examples/csem_block.toml. It is one solve, for which emg3d can use only one core."""

import emg3d
import numpy as np

from pkn.earth.readers.describe import describe
from studies import csem
from studies.peers import meshes
from studies.peers.release import example
from studies.peers.timing import Machine, Row

# A third of the cells of emg3d's automatic mesh, with every interface on a node.
_NODES = (
    meshes.axis([-10000, -5000, -500, 500, 5000, 10000], [18, 29, 10, 29, 18], (12, 1.36)),
    meshes.axis([-4000, -3000, -400, 400, 3000, 4000], [4, 24, 8, 24, 4], (8, 1.65)),
    meshes.axis([-3150, -2900, -1850, -1600, -850, -600, 0], [3, 12, 5, 15, 5, 12], (12, 1.5), (16, 1.45)),
)
_TOL = 1e-6  # at 1e-5 the far receivers are 5% off


def row(machine: Machine) -> Row:
    response, ours = machine.survey(example(csem.MODEL.stem), machine.cores)
    (values,), theirs = machine.solves(_fields_by_emg3d, [()], 1)
    median, most = np.percentile(csem.differences(values, response.values.ravel()), [50, 90])
    difference = f"{median:.2%} (median), 90% within {most:.2%}"
    return Row("marine CSEM: 303 receivers at 1 Hz", ours, "emg3d", theirs, difference)


def _fields_by_emg3d() -> np.ndarray:
    """Ex at the receivers."""
    description = describe(csem.MODEL)
    ((wire,), receivers), (frequency,) = description.survey.sides, description.survey.signal.samples
    model, source = meshes.model_on(_NODES, description), emg3d.TxElectricDipole(wire.points, strength=wire.strength)
    field = emg3d.solve_source(model, source, frequency, tol=_TOL, **meshes.MULTIGRID)
    return np.array(field.get_receiver((*np.transpose([receiver.centre for receiver in receivers]), 0, 0)))
