"""A preconditioner for gradient fields, which converge slowly where an earth differs much from its layers.

Curl curl vanishes on a gradient G φ, so (K + sM) G φ = s M G φ. The best gradient for a residual r therefore solves
the direct-current problem GᵀMG φ = Gᵀr / s, for which one multigrid cycle is enough. Potentials live on the nodes whose
six edges all lie in a window. They are not scaled, so that multigrid finds the constants that it relies on.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse import csr_array, diags_array

from pkn.kernels import multigrid as kernels
from pkn.linalg.layered.multigrid import Multigrid
from pkn.linalg.layered.window import Window
from pkn.linalg.stencil.grid import box_shape


class GradientCorrection(ABC):
    """Edge and node vectors are (2, n) arrays in the window's precision. Every method is collective."""

    mass: np.ndarray  # M on this rank's edges, in that precision

    @abstractmethod
    def charges(self, currents: np.ndarray) -> np.ndarray:
        """Gᵀ currents, all in double precision: in the air, the terms cancel down to the air's relative σ."""

    @abstractmethod
    def charges_of_field(self, field: np.ndarray) -> np.ndarray:
        """GᵀM field."""

    @abstractmethod
    def correct(self, charges: np.ndarray, out: np.ndarray) -> None:
        """out ← about G (GᵀMG)⁻¹ charges."""

    def close(self) -> None:  # noqa: B027
        """Destroy the parallel objects."""


class SharedCorrection(GradientCorrection):
    """Every rank holds all nodes and does the whole cycle. On a few ranks that is faster than a distributed one.

    Only the nodes of the edges that `is_anomalous` marks on this rank have potentials, and those up to `margin` edges
    away. Without a margin they are solved for exactly.
    """

    def __init__(self, window: Window, mass: np.ndarray, is_anomalous: np.ndarray, margin: int) -> None:
        self._window, self._comm = window, window.space.comm
        self.mass, self._exact_weights = mass.astype(window.dtype), edge_weights(window)
        self._weights = self._exact_weights.astype(window.dtype)
        self._conductances = (self._exact_weights * mass.reshape(window.shape)).astype(window.dtype)
        self._first = window.own[1].start - window.box[1].start
        numbers = node_numbers(window, by_rank=False)
        self._shape, self._places = numbers.shape, np.flatnonzero(numbers >= 0).astype(np.uint32)
        rows = gradient_rows(window, numbers)
        links = abs(rows)
        is_kept = self._comm.sum(is_anomalous @ links) > 0
        for _ in range(margin):
            is_kept = self._comm.sum((links @ is_kept) @ links) > 0
        self._places, rows = self._places[is_kept], rows[:, is_kept]
        shares = self._comm.gather(rows.T @ diags_array(mass) @ rows)
        self._solve: Callable[[np.ndarray], np.ndarray]
        if margin:
            self._solve = self._comm.on_root(lambda: Multigrid(sum(shares[1:], shares[0]), window.dtype)).cycle
        else:
            self._solve = _factored(self._comm.on_root(lambda: sum(shares[1:], shares[0])))
        self._potential = np.zeros((2, numbers.size), window.dtype)

    def charges(self, currents: np.ndarray) -> np.ndarray:
        return self._divergence(currents, self._exact_weights)

    def charges_of_field(self, field: np.ndarray) -> np.ndarray:
        return self._divergence(field, self._conductances)

    def correct(self, charges: np.ndarray, out: np.ndarray) -> None:
        free = np.empty((len(self._places), 2), charges.dtype)
        kernels.gather(charges, self._places, free)
        kernels.scatter(self._solve(free), self._places, self._potential)
        potential = self._potential.reshape(2, *self._shape)
        kernels.gradient(potential, self._weights, self._first, out.reshape(2, *self._window.shape))

    def _divergence(self, edges: np.ndarray, weights: np.ndarray) -> np.ndarray:
        nodes = np.empty((2, *self._shape), edges.dtype)
        kernels.divergence(edges.reshape(2, *self._window.shape), weights, self._first, nodes)
        return (self._window.space.sum(nodes) if self._comm.size > 1 else nodes).reshape(2, -1)


def _factored(matrix: Any) -> Callable[[np.ndarray], np.ndarray]:
    from scipy.sparse.linalg import splu

    factors = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return lambda right_sides: np.ascontiguousarray(factors.solve(right_sides))


def edge_weights(window: Window) -> np.ndarray:
    """The size of both entries in each row of G, shaped like the window's values."""
    grid, indices = window.space.grid, np.ogrid[window.own]
    return np.sqrt([grid.weights(spans, indices) for spans in grid.components]).transpose(0, 1, 3, 2).copy()


def node_numbers(window: Window, by_rank: bool) -> np.ndarray:
    """As [x, z, y], one longer than the box on each axis; -1 without a potential.

    With `by_rank`, y counts slowest, so that each rank's nodes are consecutive.
    """
    # The last node of a box has all its edges inside only next to the grid's boundary.
    nx, ny, nz = (
        n - 1 - (part.stop < cells)
        for n, part, cells in zip(box_shape(window.box), window.box, window.space.grid.cells, strict=True)
    )
    x, y, z = (n + 1 for n in box_shape(window.box))
    numbers = np.full((x, z, y), -1)
    free = np.arange(nx * ny * nz)
    numbers[1 : nx + 1, 1 : nz + 1, 1 : ny + 1] = (
        free.reshape(ny, nx, nz).transpose(1, 2, 0) if by_rank else free.reshape(nx, nz, ny)
    )
    return numbers


def gradient_rows(window: Window, numbers: np.ndarray) -> Any:
    """This rank's rows of G, as CSR."""
    _, nx, nz, ny = window.shape
    first = window.own[1].start - window.box[1].start

    def shifted(x: int, y: int, z: int) -> np.ndarray:
        return numbers[x : x + nx, z : z + nz, first + y : first + y + ny]

    columns = np.stack([[shifted(0, 0, 0)] * 3, [shifted(*step) for step in np.eye(3, dtype=int)]], -1).reshape(-1, 2)
    values, is_free = edge_weights(window).reshape(-1, 1) * [-1, 1], columns >= 0
    starts = np.append(0, np.cumsum(is_free.sum(axis=1)))
    return csr_array((values[is_free], columns[is_free], starts), (window.size, numbers.max() + 1))
