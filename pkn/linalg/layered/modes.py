"""The lateral modes of a Yee grid, and the distribution of vectors in those modes over the ranks.

Scale each edge's field by the root of its volume. Each axis then has one difference matrix d = U S Vᵀ, from its inner
nodes to its cells. U transforms values on cells and V values on nodes. A mode has the singular values a in x and b in
y, and k² = a² + b². Its field is described by three functions of z:

    t = (a Ey - b Ex) / k,    φ = (a Ex + b Ey) / k²,    u = Ez - d_z φ.

t is the TE part, φ the potential of a gradient, and u the rest of the TM part. The energy of curl curl is

    k² t² + (d_z t)² + k² u²,

in which φ does not appear at all. So curl curl is exactly zero on a gradient in the air, however small σ is there.
"""

from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from pkn.linalg.stencil.grid import TensorGrid
from pkn.parallel.comm import Comm
from pkn.parallel.ownership import Ownership
from pkn.parallel.timers import Timers


@dataclass(frozen=True)
class AxisModes:
    """The n modes of an axis with n cells. The last has the singular value 0, and lives on the cells alone."""

    singular: np.ndarray  # (n,)
    on_cells: np.ndarray  # (n, n): U
    on_nodes: np.ndarray  # (n, n): V, with zeros for the boundary node 0 and for the last mode


def difference_weights(grid: TensorGrid, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """(d x)_c = upper_c x_{c+1} - lower_c x_c. The nodes on the boundary have no unknown, and the weight 0."""
    steps, duals = grid.steps[axis], grid.dual_steps[axis][1:]
    return np.append(0, (steps[1:] * duals) ** -0.5), np.append((steps[:-1] * duals) ** -0.5, 0)


def difference_matrix(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """d, from the inner nodes to the cells, for these `difference_weights`."""
    return (np.diag(upper[:-1], 1) - np.diag(lower))[:, 1:]


def axis_modes(grid: TensorGrid, axis: int) -> AxisModes:
    """Singular vectors are not unique, so compute them on rank 0 and share them."""
    # The SVD of the first derivative keeps the small eigenvalues of a strongly graded axis accurate.
    left, singular, right = np.linalg.svd(difference_matrix(*difference_weights(grid, axis)))
    return AxisModes(np.append(singular, 0), left, np.pad(right.T, ((1, 0), (0, 1))))


def wavenumbers(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """k, a/k and b/k, as (3, len(a), len(b)). The one pair with k = 0 has no field, and gets 1, 0 and 0."""
    k = np.hypot(a[:, None], b)
    k = np.where(k > 0, k, 1.0)
    return np.array([k, a[:, None] / k, b / k])


def air_admittance(k: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The term that insulating cells add to the TE energy of the node below them, from their weights in d_z."""
    admittance = np.full(k.shape, lower[-1] ** 2)
    for low, high in zip(lower[-2::-1], upper[-2::-1], strict=True):
        admittance = low**2 * (k**2 + admittance) / (k**2 + admittance + high**2)
    return admittance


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
        """The kernels' coefficients along z: the weights of d_z, and `size` times the layers' μσ across and along z."""
        return np.concatenate([self.weights, size * layers])

    def sum(self, values: Any) -> np.ndarray:
        return self.timers.sum(self.comm, values)

    def shaped(self, vector: np.ndarray) -> np.ndarray:
        """A (2, rows) vector as the kernels take it."""
        return vector.reshape(2, *self.shape)
