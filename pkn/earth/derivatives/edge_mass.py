"""The derivative of μσ on the edges, through the averaging of `pkn.earth.formulation.averaging`."""

from math import prod

import numpy as np

from pkn.earth.formulation.averaging import EdgeConductivity
from pkn.earth.model.cells import MU0, Axes, Earth
from pkn.linalg.stencil.grid import IndexBox, box_shape


class EdgeMassDerivative:
    """By ln(resistivity) in the cells of `earth`, for the edges of a box. Edges are flattened as a Window has them."""

    def __init__(self, earth: Earth, nodes: Axes, centres: Axes, box: IndexBox) -> None:
        averaging = EdgeConductivity(earth, nodes, centres)
        self._shape, self._cells = box_shape(box), earth.conductivity.shape[1:]
        self._weights = [averaging.weights(axis, box) for axis in range(3)]
        self._resistivity = [1 / own[w.used] for own, w in zip(earth.conductivity, self._weights, strict=True)]
        self._slopes = [-MU0 / w.along(own) ** 2 for own, w in zip(self._resistivity, self._weights, strict=True)]
        # An edge that lies in the boundary has no unknown.
        x, y, z = (index > 0 for index in np.ogrid[tuple(box)])
        self._is_inside = y & z, x & z, x & y

    def apply(self, change: np.ndarray) -> np.ndarray:
        """From a flattened (3, nx, ny, nz) array to the edges."""
        parts = []
        for axis, (weights, cells) in enumerate(zip(self._weights, change.reshape(3, *self._cells), strict=True)):
            values = self._slopes[axis] * weights.along(self._resistivity[axis] * cells[weights.used])
            parts.append((self._is_inside[axis] * weights.across(values)).swapaxes(1, 2))
        return np.ravel(parts)

    def transpose(self, edges: np.ndarray) -> np.ndarray:
        """From (rows, edges) to (rows, flattened cells)."""
        nx, ny, nz = self._shape
        edges, cells = edges.reshape(len(edges), 3, nx, nz, ny), np.zeros((len(edges), 3, *self._cells))
        for axis, weights in enumerate(self._weights):
            values = weights.across(self._is_inside[axis] * edges[:, axis].swapaxes(2, 3), transposed=True)
            values = weights.along(self._slopes[axis] * values, transposed=True)
            cells[:, axis, *weights.used] = self._resistivity[axis] * values
        return cells.reshape(len(edges), 3 * prod(self._cells))
