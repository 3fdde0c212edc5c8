"""What full tensors in the cells add to K + sM of a Yee grid, whose M is diagonal and whose K is curlᵀ curl.

The energy is summed over the corners of each cell, where three edges and three faces meet. A corner weighs as much as
the box between it and the dual node. So M gains a coupling on each face, between the means of its two pairs of edges. K
becomes curlᵀ ν curl, whose cross terms lie in the cells, between the means of opposite faces. Both stay symmetric and
definite if the tensors are.
"""

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from pkn.kernels import tensor_terms as kernels
from pkn.linalg.layered.modes import difference_weights
from pkn.linalg.layered.tensors import CellTensors
from pkn.linalg.layered.window import Window
from pkn.linalg.stencil.grid import TensorGrid


def _corner_lengths(grid: TensorGrid, axis: int) -> np.ndarray:
    """(2, cells): from the lower and from the upper node of each cell to its dual node."""
    steps = grid.steps[axis]
    lower = np.cumsum(grid.dual_steps[axis] - np.append(0, steps[:-1]))
    return np.array([lower, steps - lower])


def _mean_weights(grid: TensorGrid, axis: int) -> np.ndarray:
    """(2, cells): of the lower and the upper node in a cell's mean, for values that are scaled as in a window."""
    duals = np.append(grid.dual_steps[axis], np.inf)
    return _corner_lengths(grid, axis) / np.sqrt(grid.steps[axis] * [duals[:-1], duals[1:]])


def _upper_shares(grid: TensorGrid, axis: int) -> np.ndarray:
    """For each face across an axis, the share of the cell after it in the mean of the two beside it."""
    return np.expand_dims(_corner_lengths(grid, axis)[0] / grid.dual_steps[axis], tuple({0, 1, 2} - {axis}))


def _on_faces(grid: TensorGrid, cells: np.ndarray, axis: int) -> np.ndarray:
    before = np.roll(cells, 1, axis)
    return cells if cells.shape[axis] == 1 else before + _upper_shares(grid, axis) * (cells - before)


class _Stencil:
    """The layout of `pkn.kernels.tensor_terms` on a window, in its precision."""

    def __init__(self, window: Window) -> None:
        self._window, self._grid = window, window.space.grid
        # This rank's indices, with one more at both ends; those outside the window count for nothing.
        self._indices = [np.arange(part.start - 1, part.stop + 1) for part in window.own]
        self._is_inside = [
            (at >= box.start) & (at < box.stop) for at, box in zip(self._indices, window.box, strict=True)
        ]
        self._means = tuple(self._along(a, _mean_weights(self._grid, a)) for a in range(3))
        self._ghosts = np.zeros((2, 2, *window.shape[:3]), window.dtype)

    def _along(self, axis: int, weights: np.ndarray) -> np.ndarray:
        return np.array(weights.take(self._indices[axis], 1, mode="clip") * self._is_inside[axis], self._window.dtype)

    def _coefficients(self, arrays: Sequence[np.ndarray]) -> np.ndarray:
        """From arrays that broadcast to the whole grid."""
        x, y, z = self._indices
        out = np.empty((len(x) - 2, len(arrays), len(z), len(y)), self._window.dtype)
        for n, array in enumerate(arrays):
            own = array[x[1] : x[-1]] if len(array) > 1 else array
            out[:, n] = own.take(y, 1, mode="clip").take(z, 2, mode="clip").swapaxes(1, 2)
        out[:, :, ~self._is_inside[2]] = out[..., ~self._is_inside[1]] = 0
        return out

    def _with_ghosts(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Also the planes beside this rank's stretch of y, from the nearest ranks that have any. Collective."""
        window, comm, x = self._window, self._window.space.comm, values.reshape(2, *self._window.shape)
        if comm.size > 1 and window.size and not window.keeps_y_modes:
            from mpi4py.MPI import PROC_NULL

            ranks = [PROC_NULL, *np.flatnonzero(np.diff(window.cuts)).tolist(), PROC_NULL]
            before, after = (ranks[ranks.index(comm.rank) + step] for step in (-1, 1))
            with window.space.timers("halo"):
                comm.mpi.Sendrecv(x[..., -1].copy(), after, recvbuf=self._ghosts[0], source=before)
                comm.mpi.Sendrecv(x[..., 0].copy(), before, recvbuf=self._ghosts[1], source=after)
            window.space.timers.counts["messages"] += 2
            window.space.timers.counts["halo_bytes"] += self._ghosts.nbytes
        return x, self._ghosts


class TensorTerms(_Stencil):
    """The terms on a window that holds all of them. The mass is measured in units of `unit`."""

    def __init__(self, window: Window, tensors: CellTensors, unit: float = 1.0) -> None:
        super().__init__(window)
        grid, self._couplings, self._nu = self._grid, None, None
        differences = [np.multiply(difference_weights(grid, a), [[-1], [1]]) for a in range(3)]
        if window.keeps_y_modes:
            differences[1] = np.outer([1, 0], window.space.axes[1].singular)
        self._differences = tuple(self._along(a, each) for a, each in enumerate(differences))
        if tensors.mass is not None:
            self._couplings = self._coefficients([_on_faces(grid, tensors.mass[3 + a] / unit, a) for a in range(3)])
        if (nu := tensors.reluctivity) is not None:
            self._nu = self._coefficients([*(_on_faces(grid, nu[a], a) - 1 for a in range(3)), *nu[3:]])

    def add(self, stiff: float, shift: complex, values: np.ndarray, out: np.ndarray) -> None:
        """out += (stiff · the terms of K + shift · those of M) values. Collective."""
        x, dtype = self._with_ghosts(values), self._window.dtype
        out = out.reshape(x[0].shape)
        if stiff and self._nu is not None:
            kernels.add_stiffness(*x, np.array([stiff, 0], dtype), self._nu, self._means, self._differences, out)
        if shift and self._couplings is not None:
            kernels.add_mass(*x, np.array([shift.real, shift.imag], dtype), self._couplings, *self._means, out)


class Couplings(_Stencil):
    """The part of M off its diagonal, as a linear function of its couplings, for derivatives. Fields are complex."""

    def __init__(self, window: Window) -> None:
        super().__init__(window)
        _, nx, nz, ny = window.shape
        self._shape = nx, 3, nz + 2, ny + 2
        self.size = prod(self._shape)

    def of_cells(self) -> Any:
        """(couplings, 3 × cells), sparse: from the entries yz, xz and xy of each cell."""
        numbers = np.arange(3 * prod(self._grid.cells)).reshape(3, *self._grid.cells)
        columns = [self._coefficients([np.roll(numbers[a], back, a) for a in range(3)]) for back in (0, 1)]
        shares = [self._coefficients([abs(back - _upper_shares(self._grid, a)) for a in range(3)]) for back in (0, 1)]
        places = np.tile(np.arange(self.size), 2), np.ravel(columns).astype(int)
        return csr_array((np.ravel(shares), places), (self.size, numbers.size))

    def times(self, couplings: np.ndarray, field: np.ndarray) -> np.ndarray:
        """Collective."""
        x, out = self._with_ghosts(np.array([field.real, field.imag])), np.zeros((2, *self._window.shape))
        kernels.add_mass(*x, np.array([1.0, 0]), couplings.reshape(self._shape), *self._means, out)
        return (out[0] + 1j * out[1]).ravel()

    def gradient(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """This rank's share of the gradient of first · `times`(couplings, second). Collective."""
        ours, theirs = map(self._pair_means, (first, second))
        products = ours[:, ::2] * theirs[:, 1::2] + ours[:, 1::2] * theirs[:, ::2]
        products[..., [0, -1]] = 0  # other ranks count these
        return products.ravel()

    def _pair_means(self, field: np.ndarray) -> np.ndarray:
        means = np.zeros((2, self._shape[0], 6, *self._shape[2:]))
        kernels.pair_means(*self._with_ghosts(np.array([field.real, field.imag])), *self._means, means)
        return means[0] + 1j * means[1]
