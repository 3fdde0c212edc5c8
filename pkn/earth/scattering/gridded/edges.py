"""Fields on lattices, as the sources of a scattered field on the edges of a grid."""

from collections.abc import Sequence
from math import prod

import numpy as np

from pkn.earth.model.tensor import Axes
from pkn.earth.scattering.gridded.lattice import Lattice
from pkn.linalg.layered.window import Window

_GAUSS = (1 + np.array([-1, 1]) / np.sqrt(3)) / 2


class EdgeSources:
    """B = ΔM U on the edges of a window, as a pencil's sources. `excess` is ΔM, shaped like the window's values."""

    def __init__(
        self, lattices: list[Lattice], basis: np.ndarray, nodes: Axes, window: Window, excess: np.ndarray
    ) -> None:
        self.window, self.count, self._basis = window, len(basis), basis
        self._values, self._parts, start, grid = window.allocate(), [], 0, window.space.grid
        for each in lattices:
            points = slice(start, start := start + prod(each.shape))
            for component, spans in enumerate(grid.components):
                ranges, matrices = zip(
                    *(_to_edges(each, a, nodes[a], window.own[a], spans[a]) for a in range(3)), strict=True
                )
                x, y, z = (
                    slice(r.start - own.start, r.stop - own.start) for r, own in zip(ranges, window.own, strict=True)
                )
                roots = np.sqrt(grid.weights(spans, np.ogrid[ranges])).swapaxes(1, 2)
                self._parts.append((points, component, (x, z, y), matrices, roots, roots * excess[component, x, z, y]))

    def add(self, weights: np.ndarray, vectors: np.ndarray) -> None:
        fields = np.tensordot(weights.T, self._basis, 1)
        for first in range(0, len(vectors), 2):
            self._values.fill(0)
            for points, component, box, matrices, _, forces in self._parts:
                edges = _spread(fields[first : first + 2, points, component], matrices)
                self._values.reshape(2, *self.window.shape)[:, component, *box] = forces * edges
            self.window.add_forces(self._values, vectors[first : first + 2])

    def on_edges(self, out: np.ndarray) -> None:
        """Add each column of U to a row of the window's values."""
        for field, row in zip(self._basis, out, strict=True):
            for points, component, box, matrices, roots, _ in self._parts:
                row.reshape(self.window.shape)[component, *box] += (
                    roots * _spread(field[None, points, component], matrices)[0]
                )

    def read(self, vectors: np.ndarray) -> np.ndarray:
        sums = np.zeros((len(vectors), *self._basis.shape[1:]))
        for first in range(0, len(vectors), 2):
            self.window.fields(vectors[first : first + 2], self._values)
            for points, component, box, matrices, _, forces in self._parts:
                edges = self._values.reshape(2, *self.window.shape)[:, component, *box]
                sums[first : first + 2, points, component] = _collect(forces * edges, matrices)
        return np.tensordot(self._basis, sums, ((1, 2), (1, 2)))

    def born(self) -> np.ndarray:
        """This rank's share of Uᵀ ΔM U."""
        gram = np.zeros((self.count, self.count))
        for points, component, _, matrices, roots, forces in self._parts:
            fields, batch = np.ascontiguousarray(self._basis[:, points, component]), 200_000 // (roots.size + 1) + 1
            sums = [
                _collect(roots * forces * _spread(fields[n : n + batch], matrices), matrices)
                for n in range(0, self.count, batch)
            ]
            gram += np.concatenate(sums) @ fields.T
        return gram


def _to_edges(each: Lattice, axis: int, nodes: np.ndarray, own: slice, is_along: bool) -> tuple[slice, np.ndarray]:
    """This rank's indices of the box along an axis, and the matrix for their values, or integrals along cells."""
    low, high = np.searchsorted(nodes, each.box[axis])
    start, stop = np.clip([low, high + (not is_along)], own.start, own.stop)
    if not is_along:
        return slice(start, stop), each.interpolation(axis, nodes[start:stop])
    widths = np.diff(nodes)[start:stop]
    means = sum(each.interpolation(axis, nodes[start:stop] + share * widths) for share in _GAUSS) / 2
    return slice(start, stop), widths[:, None] * means


def _spread(fields: np.ndarray, matrices: Sequence[np.ndarray]) -> np.ndarray:
    """From (n, flattened x, y, z samples) to (n, x, z, y) edges. The samples are fewer, so they are transposed."""
    (x, y, z), (nx, ny, nz) = matrices, (matrix.shape[1] for matrix in matrices)
    values = fields.reshape(-1, ny, nz).swapaxes(1, 2).reshape(-1, ny) @ y.T
    values = z @ values.reshape(len(fields) * nx, nz, len(y))
    return (x @ values.reshape(len(fields), nx, len(z) * len(y))).reshape(len(fields), len(x), len(z), len(y))


def _collect(edges: np.ndarray, matrices: Sequence[np.ndarray]) -> np.ndarray:
    """The transpose of `_spread`."""
    (x, y, z), (nx, ny, nz) = matrices, (matrix.shape[1] for matrix in matrices)
    values = x.T @ edges.reshape(len(edges), len(x), len(z) * len(y))
    values = z.T @ values.reshape(len(edges) * nx, len(z), len(y))
    values = values.reshape(len(edges) * nx * nz, len(y)) @ y
    return values.reshape(-1, nz, ny).swapaxes(1, 2).reshape(len(edges), -1)
