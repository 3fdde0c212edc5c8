"""The full tensors of an earth on its grid, and the static couplings that they give."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.sparse import csr_array, diags_array

from pkn.earth.formulation.currents import Currents, current_matrix
from pkn.earth.mesh.design import Mesh
from pkn.earth.model.averaging import conductivity_slopes
from pkn.earth.model.geology import Geology
from pkn.earth.model.materials import MU0
from pkn.earth.model.sampling import SampledEarth
from pkn.earth.model.symmetric import inverse
from pkn.earth.model.tensor import Axes, TensorEarth
from pkn.linalg.columns import Columns
from pkn.linalg.layered.background import Background, Strategy, grown
from pkn.linalg.layered.modes import ModeSpace
from pkn.linalg.layered.tensors import CellTensors
from pkn.linalg.layered.window import EdgeSensors
from pkn.linalg.layered.yee_pencil import YeePencil
from pkn.linalg.pencil import SolveGoal
from pkn.linalg.stencil.grid import box_shape
from pkn.linalg.stencil.yee import YeeGrid
from pkn.parallel.comm import Comm

_STATIC_DEPTH = 300.0  # a static solve has a little mass, whose skin depth is this many times the grid's size
_STATIC_ROUNDS, _STATIC_REDUCTION = 2, 5e-5  # the earth's part may be a millionth of the coupling


def cell_tensors(earth: TensorEarth) -> CellTensors | None:
    """None if M is diagonal and K is curlᵀ curl."""
    if not isinstance(earth, SampledEarth):
        return None
    permeability = earth.metric if earth.permeability is None else earth.permeability
    mass = None if earth.tensors is None else MU0 * earth.tensors
    if permeability is None:
        return None if mass is None else CellTensors(mass, None)
    return CellTensors(mass, inverse(permeability))


def mass_slopes(earth: SampledEarth, nodes: Axes, labels: Geology, size: int) -> tuple[Any, Any]:
    """By the ln(resistivity) that `labels` numbers: that of the cells along each axis, and μ₀σ off its diagonal."""
    slopes, diagonal = conductivity_slopes(earth, nodes, labels, size), earth.stretched().materials.conductivity.ravel()
    return csr_array(diags_array(-1 / diagonal) @ slopes[: len(diagonal)]), MU0 * slopes[len(diagonal) :]


def vacuum_tensors(earth: TensorEarth) -> CellTensors | None:
    """Those of the same grid without an earth; None unless it is moved."""
    return (
        CellTensors(None, inverse(earth.metric))
        if isinstance(earth, SampledEarth) and earth.metric is not None
        else None
    )


def permeabilities(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """The relative one at each sensor, and the factor from the flux that it links to what it records."""
    survey, earth = mesh.survey, mesh.site.earth
    is_magnetic = isinstance(earth, SampledEarth) and earth.geology.is_magnetic
    mu_r = np.array([earth.at(sensor.centre[None]).mu_r[0] if is_magnetic else 1.0 for sensor in survey.sensors])
    records_h = [False] * len(survey.sources) + [not receiver.kind.records_voltage for receiver in survey.receivers]
    return mu_r, np.where(records_h, 1 / mu_r, 1.0)


def solved_couplings(
    grid: YeeGrid,
    tensors: CellTensors,
    sources: Sequence[list[Currents]],
    receivers: Sequence[list[Currents]],
    comm: Comm,
) -> np.ndarray:
    """(sources, receivers): Jᵣᵀ K⁺ Jₛ for currents without divergence. Collective."""
    if len(receivers) < len(sources):
        return solved_couplings(grid, tensors, receivers, sources, comm).T
    tensors, layers = CellTensors(None, tensors.reluctivity), np.ones((2, grid.cells[2]))
    background = tensors.widened(Background(layers, layers, layers, None), grid.cells)
    space = ModeSpace(grid, grid.cells[2], comm)
    driving, reading = (
        EdgeSensors(space, current_matrix(grid, side), [True] * len(side)) for side in (sources, receivers)
    )
    strategy = Strategy(grown(background.anomaly or (), 0, grid.cells), is_single=True, charged=0)
    pencil = YeePencil(space, lambda _, box: np.ones(box_shape(box)), background, strategy, driving, None, tensors)
    weights = np.array([1, (_STATIC_DEPTH * max(steps.sum() for steps in grid.steps)) ** -2])
    given, solution = (Columns(comm, space.rows.local_size, 2) for _ in range(2))
    couplings = np.zeros((len(receivers), len(sources) + 1))
    for first in range(0, len(sources), 2):  # two real sources are one complex one
        residual = np.zeros((2, space.rows.local_size))
        driving.add(np.eye(len(sources), 2, -first), residual)
        for _ in range(_STATIC_ROUNDS):
            given.array.T[:] = residual
            pencil.solve(weights, given, solution, [SolveGoal(_STATIC_REDUCTION, 1.0)])
            pencil.multiply(weights, solution, given)
            residual -= given.array.T
            couplings[:, first : first + 2] += reading.read(solution.array.T)
    for each in (given, solution):
        each.destroy()
    pencil.close()
    return comm.sum(couplings[:, :-1].T.copy())
