"""How vectors in lateral modes are spread over the ranks."""

from math import prod
from typing import Any

import numpy as np

from pkn.operators.layered.modes import AxisModes, air_admittance, axis_modes, difference_weights, wavenumbers
from pkn.operators.stencil.grid import TensorGrid
from pkn.parallel.comm import Comm
from pkn.parallel.ownership import Ownership
from pkn.parallel.timers import Timers


def even_cuts(count: int, parts: int) -> np.ndarray:
    return np.arange(parts + 1) * count // parts


class ModeSpace:
    """Each rank holds some x modes, with all their y modes and planes. Collective.

    Plane z holds node z and the cell above it. If `planes` is less than the grid has, all above the last node is air,
    and is eliminated exactly.

    Attributes:
        shape: of this rank's part of a real vector: (x modes, 3, planes, y modes).
        modes: k, a/k and b/k of this rank's modes.
        weights: of the lower and the upper node of each cell, in d_z.
        top: the TE admittance of the eliminated air.
    """

    def __init__(self, grid: TensorGrid, planes: int, comm: Comm) -> None:
        self.grid, self.planes, self.comm, self.timers = grid, planes, comm, Timers()
        self.cuts = even_cuts(grid.cells[0], comm.size)
        self.own = slice(*map(int, self.cuts[comm.rank : comm.rank + 2]))
        self.shape = (self.own.stop - self.own.start, 3, planes, grid.cells[1])
        slab = prod(self.shape[1:])
        self.rows = Ownership.contiguous(grid.cells[0] * slab, self.own.start * slab, self.own.stop * slab)
        self.use(comm.on_root(lambda: (axis_modes(grid, 0), axis_modes(grid, 1))))

    def use(self, axes: tuple[AxisModes, ...]) -> None:
        self.axes = axes
        self.modes = wavenumbers(axes[0].singular[self.own], axes[1].singular)
        weights = np.array(difference_weights(self.grid, 2))
        self.weights, self.top = weights[:, : self.planes].copy(), np.zeros(self.modes.shape[1:])
        if self.planes < self.grid.cells[2]:
            self.top = air_admittance(self.modes[0], *weights[:, self.planes - 1 :])
            self.weights[:, -1] = 0

    def column(self, layers: np.ndarray, size: float = 1.0) -> np.ndarray:
        """What the kernels need of the z axis, for layers with this μσ across and along z, times `size`."""
        return np.concatenate([self.weights, size * layers])

    def sum(self, values: Any) -> np.ndarray:
        """`Comm.sum`, timed and counted."""
        with self.timers("reductions"):
            total = self.comm.sum(values)
        self.timers.counts["reductions"] += 1
        self.timers.counts["reduction_bytes"] += total.nbytes
        return total

    def shaped(self, vector: np.ndarray) -> np.ndarray:
        """A (2, rows) vector as the kernels take it."""
        return vector.reshape(2, *self.shape)
