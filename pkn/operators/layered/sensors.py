"""Sparse columns of edge currents, applied to vectors in lateral modes."""

from typing import Any

import numpy as np
from scipy.sparse import coo_array, csr_array

from pkn.operators.fingerprint import fingerprint, sketch
from pkn.operators.layered.space import ModeSpace
from pkn.operators.layered.window import Window
from pkn.operators.stencil.grid import TensorGrid


def highest_node(grid: TensorGrid, currents: Any) -> int:
    """The highest node that any of these currents touches."""
    components, (_, _, z) = grid.places(coo_array(currents).row.astype(np.int64))
    return int(np.max(z + (components == 2), initial=0))


class SensorColumns:
    """The columns of a global sparse matrix of currents, in a window round them. Collective."""

    def __init__(self, space: ModeSpace, currents: Any) -> None:
        entries, grid = coo_array(currents), space.grid
        self.count = entries.shape[1]
        self.fingerprint = fingerprint(entries.row, entries.col, entries.data)
        self.sketch = sketch(entries.row, entries)
        components, indices = grid.places(entries.row.astype(np.int64))
        box = [
            slice(int(at.min(initial=n - 1)), int(at.max(initial=0)) + 1)
            for at, n in zip(indices, grid.cells, strict=True)
        ]
        top = min(highest_node(grid, entries) + 1, space.planes)
        self.window = Window(space, (box[0], box[1], slice(min(box[2].start, top - 1), top)))
        scaled = entries.data.copy()
        for axis, spans in enumerate(grid.components):
            along = components == axis
            scaled[along] /= np.sqrt(grid.weights(spans, [index[along] for index in indices]))
        is_own, places = self.window.locate(components, *indices)
        self._rows = csr_array((scaled[is_own], (entries.col[is_own], places)), (self.count, self.window.size))
        self._values = self.window.allocate()

    def read(self, x: np.ndarray) -> np.ndarray:
        """This rank's share of the columns' products with both parts of x."""
        self.window.fields(x, self._values)
        return np.column_stack([self._rows @ part for part in self._values])

    def add(self, column: int, x: np.ndarray, charges: bool) -> None:
        """Add one column to the real part of x."""
        entries = slice(*self._rows.indptr[column : column + 2])
        self._values.fill(0)
        self._values[0, self._rows.indices[entries]] = self._rows.data[entries]
        self.window.add_forces(self._values, x, charges)

    def add_mixture(self, weights: np.ndarray, x: np.ndarray, charges: bool) -> None:
        """Add the columns with complex weights to x."""
        self._values[:] = np.array([weights.real, weights.imag]) @ self._rows
        self.window.add_forces(self._values, x, charges)
