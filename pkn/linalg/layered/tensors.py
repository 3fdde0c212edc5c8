"""What full tensors in the cells add to K + sM of a Yee grid, whose M is diagonal and whose K is curlᵀ curl.

The energy is summed over the corners of each cell, where three edges and three faces meet. A corner weighs as much as
the box between it and the dual node. So M gains a term on each face, between the means of its two pairs of edges. K
becomes curlᵀ ν curl, whose cross terms lie in the cells, between the means of opposite faces. Both stay symmetric and
definite if the tensors are. A symmetric tensor is stored as xx, yy, zz, yz, xz and xy.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pkn.kernels import tensor_terms as kernels
from pkn.linalg.layered.background import SAME, Background
from pkn.linalg.layered.modes import difference_weights
from pkn.linalg.layered.window import Window
from pkn.linalg.stencil.grid import TensorGrid


@dataclass(frozen=True)
class CellTensors:
    """Arrays are (6, nx, ny, nz), or have one cell along y if nothing changes along it."""

    mass: np.ndarray | None  # only its entries off the diagonal are used
    reluctivity: np.ndarray | None  # ν

    def widened(self, background: Background, cells: tuple[int, ...]) -> Background:
        """The background of the diagonal terms, with these tensors as a part of its anomaly."""
        differs = [] if self.mass is None else [self.mass[3:].any(axis=0)]
        if self.reluctivity is not None:
            differs += [np.abs(entry - (n < 3)) > SAME for n, entry in enumerate(self.reluctivity)]
        is_used, box = np.broadcast_to(np.any(differs, axis=0), cells), []
        for axis, count in enumerate(cells):
            used = np.flatnonzero(is_used.any(axis=tuple({0, 1, 2} - {axis})))
            own = background.anomaly[axis] if background.anomaly else slice(count, 0)
            box.append(slice(min(int(used[0]), own.start), max(min(int(used[-1]) + 2, count), own.stop)))
        has_strike = all(
            each is None or (each.shape[2] == 1 and not each[[3, 5]].any()) for each in vars(self).values()
        )
        has_strike = has_strike and (background.has_strike or not background.anomaly)
        return replace(background, anomaly=tuple(box), has_strike=has_strike)

    @cached_property
    def weakest(self) -> float:
        """A factor c with c (K₀ + sM₀) ⪯ K + sM, where K₀ and M₀ are without these tensors."""
        least = 1.0 if self.reluctivity is None else _least_eigenvalue(self.reluctivity)
        if self.mass is not None:
            x, y, z = np.sqrt(self.mass[:3])
            least = min(least, _least_eigenvalue(self.mass / [x * x, y * y, z * z, y * z, x * z, x * y]))
        return min(least, 1.0)


def _least_eigenvalue(tensors: np.ndarray) -> float:
    """A lower bound: the inverse of the trace of the inverse."""
    xx, yy, zz, yz, xz, xy = tensors
    minors = yy * zz - yz**2, xx * zz - xz**2, xx * yy - xy**2
    return float(np.min((xx * minors[0] - yy * xz**2 - zz * xy**2 + 2 * yz * xz * xy) / sum(minors)))


def corner_lengths(grid: TensorGrid, axis: int) -> np.ndarray:
    """(2, cells): from the lower and from the upper node of each cell to its dual node."""
    steps = grid.steps[axis]
    lower = np.cumsum(grid.dual_steps[axis] - np.append(0, steps[:-1]))
    return np.array([lower, steps - lower])


def mean_weights(grid: TensorGrid, axis: int) -> np.ndarray:
    """(2, cells): of the lower and the upper node in a cell's mean, for values that are scaled as in a window."""
    duals = np.append(grid.dual_steps[axis], np.inf)
    return corner_lengths(grid, axis) / np.sqrt(grid.steps[axis] * [duals[:-1], duals[1:]])


def on_faces(grid: TensorGrid, cells: np.ndarray, axis: int) -> np.ndarray:
    """The mean of the two cells beside each face across an axis."""
    if cells.shape[axis] == 1:
        return cells
    lower = (corner_lengths(grid, axis)[0] / grid.dual_steps[axis]).reshape([-1 if a == axis else 1 for a in range(3)])
    return lower * cells + (1 - lower) * np.roll(cells, 1, axis)


class TensorTerms:
    """The terms on the values of a window that holds all of them, in its precision. Products are collective.

    The mass is measured in units of `unit`.
    """

    def __init__(self, window: Window, tensors: CellTensors, unit: float = 1.0) -> None:
        self._window, grid = window, window.space.grid
        # This rank's indices, with one more at both ends; those outside the window count for nothing.
        self._indices = [np.arange(part.start - 1, part.stop + 1) for part in window.own]
        self._is_inside = [
            (at >= part.start) & (at < part.stop) for at, part in zip(self._indices, window.box, strict=True)
        ]
        self._means = tuple(self._along(a, mean_weights(grid, a)) for a in range(3))
        differences = [np.multiply(difference_weights(grid, a), [[-1], [1]]) for a in range(3)]
        if window.keeps_y_modes:
            differences[1] = np.outer([1, 0], window.space.axes[1].singular)
        self._differences = tuple(self._along(a, each) for a, each in enumerate(differences))
        self._ghosts = np.zeros((2, 2, *window.shape[:3]), window.dtype)
        self._couplings = self._nu = None
        if tensors.mass is not None:
            self._couplings = self.padded([on_faces(grid, tensors.mass[3 + a] / unit, a) for a in range(3)])
        if (nu := tensors.reluctivity) is not None:
            self._nu = self.padded([*(on_faces(grid, nu[a], a) - 1 for a in range(3)), *nu[3:]])

    def padded(self, arrays: list[np.ndarray]) -> np.ndarray:
        """Arrays over the whole grid, as the kernels take coefficients."""
        x, y, z = self._indices
        out = np.empty((len(x) - 2, len(arrays), len(z), len(y)), self._window.dtype)
        for n, array in enumerate(arrays):
            out[:, n] = array[x[1] : x[-1]].take(y, 1, mode="clip").take(z, 2, mode="clip").swapaxes(1, 2)
        out[:, :, ~self._is_inside[2]] = out[..., ~self._is_inside[1]] = 0
        return out

    def add(self, stiff: float, shift: complex, x: np.ndarray, out: np.ndarray) -> None:
        """out += (stiff · the terms of K + shift · those of M) x."""
        shape, dtype = (2, *self._window.shape), self._window.dtype
        x, out = x.reshape(shape), out.reshape(shape)
        self._exchange(x)
        if stiff and self._nu is not None:
            factors = np.array([stiff, 0], dtype)
            kernels.add_stiffness(x, self._ghosts, factors, self._nu, self._means, self._differences, out)
        if shift and self._couplings is not None:
            factors = np.array([shift.real, shift.imag], dtype)
            kernels.add_mass(x, self._ghosts, factors, self._couplings, *self._means, out)

    def _along(self, axis: int, weights: np.ndarray) -> np.ndarray:
        return np.array(weights.take(self._indices[axis], 1, mode="clip") * self._is_inside[axis], self._window.dtype)

    def _exchange(self, x: np.ndarray) -> None:
        """Fetch the planes beside this rank's stretch of y, from the nearest ranks that have any."""
        window, comm = self._window, self._window.space.comm
        if comm.size == 1 or window.keeps_y_modes or not window.size:
            return
        from mpi4py.MPI import PROC_NULL

        ranks = [PROC_NULL, *np.flatnonzero(np.diff(window.cuts)).tolist(), PROC_NULL]
        before, after = (ranks[ranks.index(comm.rank) + step] for step in (-1, 1))
        with window.space.timers("halo"):
            comm.mpi.Sendrecv(x[..., -1].copy(), after, recvbuf=self._ghosts[0], source=before)
            comm.mpi.Sendrecv(x[..., 0].copy(), before, recvbuf=self._ghosts[1], source=after)
        window.space.timers.counts["messages"] += 2
        window.space.timers.counts["halo_bytes"] += self._ghosts.nbytes
