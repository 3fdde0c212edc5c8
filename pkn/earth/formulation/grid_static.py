"""The static couplings Jᵣᵀ K⁺ Jₛ on a grid, of currents without divergence."""

from collections.abc import Sequence

import numpy as np

from pkn.earth.formulation.currents import Currents, current_matrix
from pkn.linalg.columns import Columns
from pkn.linalg.layered.background import Background, Strategy, grown
from pkn.linalg.layered.modes import ModeSpace, axis_modes
from pkn.linalg.layered.tensors import CellTensors
from pkn.linalg.layered.window import EdgeSensors
from pkn.linalg.layered.yee_pencil import YeePencil
from pkn.linalg.pencil import SolveGoal
from pkn.linalg.stencil.grid import box_shape
from pkn.linalg.stencil.yee import YeeGrid
from pkn.parallel.comm import Comm

_STATIC_DEPTH = 300.0  # a static solve has a little mass, whose skin depth is this many times the grid's size
_STATIC_ROUNDS, _STATIC_REDUCTION = 2, 5e-5  # the earth's part may be a millionth of the coupling


Side = Sequence[list[Currents]]


def grid_couplings(
    grid: YeeGrid, tensors: CellTensors | None, sources: Side, receivers: Side, comm: Comm
) -> np.ndarray:
    """(sources, receivers). Collective."""
    if len(receivers) < len(sources):
        return grid_couplings(grid, tensors, receivers, sources, comm).T
    return _by_solves(grid, tensors, sources, receivers, comm) if tensors else _by_modes(grid, sources, receivers, comm)


def _by_solves(grid: YeeGrid, tensors: CellTensors, sources: Side, receivers: Side, comm: Comm) -> np.ndarray:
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


def _by_modes(grid: YeeGrid, sources: Side, receivers: Side, comm: Comm) -> np.ndarray:
    """On such currents curl curl is the vector Laplacian, which the eigenvectors of three 1D operators diagonalise.

    The ranks share the modes in x, and none holds more than a plane.
    """
    # Eigenvectors are not unique, so ranks that share the modes out must have the same ones.
    modes = comm.on_root(lambda: [_modes(grid, axis) for axis in range(3)])
    couplings = np.zeros((len(sources), len(receivers)))
    for axis in range(3):
        (x_values, x), (y_values, y), (z_values, z) = (modes[a][int(a == axis)] for a in range(3))
        parts = [receiver[axis] for receiver in receivers]
        owners = np.repeat(np.arange(len(parts)), [len(part.values) for part in parts])
        i, j, k = np.concatenate([part.indices for part in parts]).T
        weights = np.concatenate([part.values for part in parts])
        (js, j), (ks, k) = (np.unique(index, return_inverse=True) for index in (j, k))
        across, to_y, to_z = y_values[:, None] + z_values, y[js], z[ks].T
        for row, source in enumerate(sources):
            at, current = source[axis].indices.T, source[axis].values
            from_y, from_z = y[at[1]].T, z[at[2]]
            for mode in range(comm.rank, len(x_values), comm.size):
                spectrum = (from_y * (current * x[at[0], mode])) @ from_z
                plane = to_y @ (spectrum / (x_values[mode] + across)) @ to_z
                couplings[row] += np.bincount(owners, weights * x[i, mode] * plane[j, k], len(parts))
    return comm.sum(couplings)


def _modes(grid: YeeGrid, axis: int) -> tuple[tuple[np.ndarray, np.ndarray], ...]:
    """Eigenvalues and eigenvectors of -d²/dx² without the modes' scaling: for values on nodes, then for cells."""
    modes = axis_modes(grid, axis)
    on_nodes = modes.on_nodes[:, :-1] / np.sqrt(grid.dual_steps[axis])[:, None]
    return (modes.singular[:-1] ** 2, on_nodes), (
        modes.singular**2,
        modes.on_cells * np.sqrt(grid.steps[axis])[:, None],
    )
