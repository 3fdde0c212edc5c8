"""The fields of lateral modes inside a box of the grid, and the modes of currents in it."""

from collections.abc import Sequence
from itertools import pairwise
from math import prod
from typing import Any

import numpy as np
from scipy.sparse import coo_array, csr_array

from pkn.kernels import layered
from pkn.linalg.fingerprint import fingerprint, sketch
from pkn.linalg.layered.modes import ModeSpace, even_cuts
from pkn.linalg.pencil import in_pairs
from pkn.linalg.stencil.grid import IndexBox, TensorGrid, box_shape

_NARROW = 64  # for shorter stretches of y, one product and a copy beat a product for each rank


class Window:
    """A transform is a matrix product along y, an exchange between the ranks, and a product along x. Collective.

    Values in the box are (2, size) arrays: each part is [component, x, z, y], and each rank holds a stretch of y.
    Index n stands for node n and the cell after it. A vertical edge in the last plane carries no current, and its
    field is not computed, unless that plane is the last of the space. With `keeps_y_modes` the box spans y, and
    its values stay modes along y.
    """

    def __init__(self, space: ModeSpace, box: IndexBox, dtype: Any = float, keeps_y_modes: bool = False) -> None:
        self.space, self.box, self.dtype, self.keeps_y_modes = space, box, np.dtype(dtype), keeps_y_modes
        comm, (nx, ny, nz) = space.comm, box_shape(box)
        self.cuts = even_cuts(ny, comm.size)
        start, stop = (box[1].start + int(cut) for cut in self.cuts[comm.rank : comm.rank + 2])
        self.own = (box[0], slice(start, stop), box[2])
        self.shape = (3, nx, nz, stop - start)
        self.size = prod(self.shape)
        self.spectra = np.empty((3, space.shape[0], 2, nz, space.shape[3]), dtype)  # Ex, Ey and Ez in modes
        self._rows = space.shape[0] * 2 * nz
        self._by_mode = np.empty(self._rows * ny, dtype)  # own x modes, for each rank's y in turn
        self._by_place = self._by_mode if comm.size == 1 else np.empty(space.cuts[-1] * 2 * nz * (stop - start), dtype)
        self._counts = self._rows * np.diff(self.cuts), np.diff(space.cuts) * 2 * nz * (stop - start)
        self._parcels = [  # each rank's stretch of y, and the part of the buffer that goes to it
            (slice(low, high), self._by_mode[self._rows * low : self._rows * high].reshape(self._rows, high - low))
            for low, high in pairwise(self.cuts)
        ]
        self.refresh()

    def refresh(self) -> None:
        """Take the transforms from the space's modes."""
        self._along_x, self._along_y = (
            [np.array((axis.on_cells if c == a else axis.on_nodes)[self.box[a]], self.dtype) for c in range(3)]
            for a, axis in enumerate(self.space.axes)
        )
        self._weights = self.space.weights.copy()

    def allocate(self) -> np.ndarray:
        return np.zeros((2, self.size), self.dtype)

    def fields(self, x: np.ndarray, out: np.ndarray) -> None:
        """out ← the field of the vector x."""
        layered.to_fields(self.space.shaped(x), self.space.modes, self._weights, self.box[2].start, self.spectra)
        self.from_spectra(out)

    def complex_field(self, x: np.ndarray) -> np.ndarray:
        """The field of the vector x, as a new complex array."""
        values = self.allocate()
        self.fields(x, values)
        return values[0] + 1j * values[1]

    def add_forces(self, currents: np.ndarray, x: np.ndarray, charged: int | None = None) -> None:
        """Add currents to the vector x. From plane `charged` on they close, and their divergence is only rounding."""
        self.to_spectra(currents)
        space, charged = self.space, self.space.planes if charged is None else charged
        layered.add_forces(self.spectra, space.modes, self._weights, self.box[2].start, space.shaped(x), charged)

    def from_spectra(self, out: np.ndarray) -> None:
        for component in range(3):
            spectra = self.spectra[component].reshape(self._rows, self.spectra.shape[-1])
            along_y, parcels = self._along_y[component], self._parcels
            if not self.keeps_y_modes and len(parcels) <= max(2, len(along_y) // _NARROW):
                for stretch, parcel in parcels:
                    np.matmul(spectra, along_y[stretch].T, parcel)
            else:
                whole = spectra if self.keeps_y_modes else spectra @ along_y.T
                for stretch, parcel in parcels:
                    parcel[:] = whole[:, stretch]
            self._exchange(self._by_mode, self._by_place, *self._counts)
            for part in range(2):
                np.matmul(self._along_x[component], self._part(part), self._plane(out, part, component))

    def to_spectra(self, values: np.ndarray) -> None:
        for component in range(3):
            for part in range(2):
                np.matmul(self._along_x[component].T, self._plane(values, part, component), self._part(part))
            self._exchange(self._by_place, self._by_mode, *self._counts[::-1])
            parcels = [parcel for _, parcel in self._parcels]
            spectra = self.spectra[component].reshape(self._rows, self.spectra.shape[-1])
            if self.keeps_y_modes:
                np.concatenate(parcels, axis=1, out=spectra)
            else:
                whole = parcels[0] if len(parcels) == 1 else np.concatenate(parcels, axis=1)
                np.matmul(whole, self._along_y[component], spectra)

    def locate(self, component: Any, i: np.ndarray, j: np.ndarray, k: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which of these edges of the box this rank holds, and where they lie in its values."""
        is_own = (j >= self.own[1].start) & (j < self.own[1].stop)
        x, y, z = (index[is_own] - part.start for index, part in zip((i, j, k), self.own, strict=True))
        _, nx, nz, ny = self.shape
        return is_own, ((np.broadcast_to(component, i.shape)[is_own] * nx + x) * nz + z) * ny + y

    def _part(self, part: int) -> np.ndarray:
        return self._by_place.reshape(self.space.cuts[-1], 2, self.shape[2] * self.shape[3])[:, part]

    def _plane(self, values: np.ndarray, part: int, component: int) -> np.ndarray:
        return values[part].reshape(3, self.shape[1], self.shape[2] * self.shape[3])[component]

    def _exchange(self, sent: np.ndarray, received: np.ndarray, sent_counts: np.ndarray, counts: np.ndarray) -> None:
        comm, timers = self.space.comm, self.space.timers
        if comm.size > 1:
            with timers("halo"):
                comm.mpi.Alltoallv([sent, sent_counts.tolist()], [received, counts.tolist()])
            timers.counts["messages"] += comm.size - 1
            timers.counts["halo_bytes"] += sent.nbytes - int(sent_counts[comm.rank]) * sent.itemsize


def highest_node(grid: TensorGrid, currents: Any) -> int:
    """The highest node that any of these currents touches."""
    components, (_, _, z) = grid.places(coo_array(currents).row.astype(np.int64))
    return int(np.max(z + (components == 2), initial=0))


class EdgeSensors:
    """The columns of a global sparse matrix of edge currents, as a pencil's B or C. Collective.

    `are_loops` tells which of the currents close, so that their divergence is taken to be exactly zero.
    """

    def __init__(self, space: ModeSpace, currents: Any, are_loops: Sequence[bool]) -> None:
        entries, grid = coo_array(currents), space.grid
        self.count, self._are_loops = entries.shape[1], np.array(are_loops)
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

    def read(self, vectors: np.ndarray) -> np.ndarray:
        readings = []
        for x in in_pairs(vectors):
            self.window.fields(x, self._values)
            readings += [self._rows @ part for part in self._values]
        return np.column_stack(readings)

    def add(self, weights: np.ndarray, vectors: np.ndarray) -> None:
        for x, of_pair in zip(in_pairs(vectors), in_pairs(weights.T), strict=True):
            for is_loop in np.unique(self._are_loops[of_pair.any(axis=0)]):
                for values, part in zip(self._values, of_pair * (self._are_loops == is_loop), strict=True):
                    values[:] = part @ self._rows
                self.window.add_forces(self._values, x, charged=0 if is_loop else None)
