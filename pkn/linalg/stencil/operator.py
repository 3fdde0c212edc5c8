"""A = D Gᵀ W G D on a tensor grid, matrix-free, with one box of cells on each rank.

G is a gradient or curl with entries ±1, W holds the grid's weights, and D = (σ · weight of the unknown)^(-1/2).
"""

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
from scipy.sparse import coo_array, csr_array

from pkn.errors import InputError
from pkn.kernels.simd import LANES, aligned_zeros
from pkn.linalg.faces import RemoteEntries
from pkn.linalg.fingerprint import fingerprint
from pkn.linalg.operator import Operator
from pkn.linalg.space import BlockSpace
from pkn.linalg.sparse.matrix import SparseOperator
from pkn.linalg.stencil.grid import IndexBox, TensorGrid, box_shape, relative_to
from pkn.linalg.stencil.tiled import StencilKernel, TiledSpace, row_chunks
from pkn.parallel.comm import Comm
from pkn.parallel.ownership import Boxes

Conductivity = Callable[[int, IndexBox], Any]  # (component, box of unknowns) → σ there


class StencilOperator(Operator):
    """Collective. `conductivity` is evaluated only on this rank's box plus one layer of cells (the frame)."""

    def __init__(self, grid: TensorGrid, conductivity: Conductivity, comm: Comm) -> None:
        self.grid, self.comm = grid, comm
        self._boxes = Boxes(grid.cells, comm.size)
        self.box = self._boxes.box(comm.rank)
        self.rows = grid.ownership(self.box)
        self._frame = tuple(slice(part.start - 1, part.stop + 1) for part in self.box)
        self._scale = np.zeros((len(grid.components), *box_shape(self._frame)))  # D; zero where there is no unknown
        with comm.sharing_errors():
            for component, spans in enumerate(grid.components):
                box = grid.unknowns_in(component, self._frame)
                mass = conductivity(component, box) * grid.weights(spans, np.ogrid[box])
                if not np.all(np.isfinite(mass) & (mass > 0)):
                    raise InputError("the conductivity must be positive and finite everywhere")
                self._scale[component][relative_to(box, self._frame)] = 1 / np.sqrt(mass)

    @abstractmethod
    def _sweep(
        self, width: int, scales: np.ndarray, scale_rows: np.ndarray, metrics: tuple[np.ndarray, ...]
    ) -> StencilKernel:
        """The kernel, bound to this rank's coefficients."""

    def space(self, width: int) -> BlockSpace:
        sweep = self._sweep(width, *self._scale_table(), self._metrics())
        return TiledSpace(self.comm, self.grid, self.box, self.rows, width, sweep, self._coupling)

    def scale(self, numbers: np.ndarray | None = None) -> np.ndarray:
        """D at some of this rank's unknowns, or at all. D times a solution gives edge voltages or nodal values."""
        components, indices = self.grid.places(self.rows.numbers() if numbers is None else numbers)
        return self._scale[
            (components, *(index - part.start for index, part in zip(indices, self._frame, strict=True)))
        ]

    def columns(self, currents: Any) -> Any:
        """This rank's rows of D J, for a global sparse J. As B it gives F(s) = Jᵀ(Gᵀ W G + s D⁻²)⁻¹J."""
        local = self.rows.take(currents)
        return coo_array((local.data * self.scale(self.rows.numbers(local.row)), (local.row, local.col)), local.shape)

    def fingerprint(self) -> np.ndarray:
        total = np.zeros(2)
        for component in range(len(self.grid.components)):
            box = self.grid.unknowns_in(component, self.box)
            numbers = self.grid.numbers(component, *np.ogrid[box]).ravel()
            total += fingerprint(numbers, 0, self._scale[component][relative_to(box, self._frame)].ravel())
        if self.comm.is_root:
            total += sum(fingerprint(np.arange(len(h)), axis + 1, h) for axis, h in enumerate(self.grid.steps))
        return total

    def assemble(self) -> SparseOperator:
        """The same operator as a sparse matrix with the same rows. Collective."""
        anchors = np.zeros(box_shape(self._frame), bool)
        anchors[(slice(0, -1),) * anchors.ndim] = True
        return SparseOperator(self.comm, self.rows, self._entries(anchors, leave_out_swept=False), self._owners)

    def _owners(self, numbers: np.ndarray) -> np.ndarray:
        return self._boxes.owners(self.grid.places(numbers)[1])

    @cached_property
    def _coupling(self) -> RemoteEntries | None:
        if self.comm.size == 1:
            return None
        anchors = np.zeros(box_shape(self._frame), bool)
        for axis, (part, cells) in enumerate(zip(self.box, self.grid.cells, strict=True)):
            for layer in [0] * (part.start > 0) + [-2] * (part.stop < cells):
                anchors[tuple(layer if a == axis else slice(0, -1) for a in range(anchors.ndim))] = True
        entries = self._entries(anchors, leave_out_swept=True).tocoo()
        return RemoteEntries(entries.row, entries.col, entries.data, self._owners)

    def _entries(self, anchors: np.ndarray, leave_out_swept: bool) -> Any:
        """Local rows × global columns of A, from the rows of G at the positions in the frame that `anchors` marks.

        `leave_out_swept` omits what the kernel computes: the rows of G inside the box, applied to the box's unknowns.
        """
        corner = np.array([part.start for part in self._frame])[:, None]
        at = np.array(np.nonzero(anchors)) + corner
        at = at[:, np.all(at >= 0, axis=0)]
        is_swept = np.all(at > corner, axis=0) & leave_out_swept
        pieces = []
        for difference in self.grid.differences:
            numbers, values = [], []
            for component, offset, sign in difference.terms:
                shifted = at + np.array(offset)[:, None]
                numbers.append(self.grid.numbers(component, *shifted))
                values.append(sign * self._scale[component][tuple(shifted - corner)])
            pieces.append((np.stack(numbers, 1), np.stack(values, 1), self.grid.weights(difference.spans, list(at))))
        columns, entries, weights = map(np.concatenate, zip(*pieces, strict=True))
        del pieces
        rows = self.rows.locate(columns)
        is_left_out = (columns < 0) | (np.tile(is_swept, len(self.grid.differences))[:, None] & (rows >= 0))
        left = _compressed(rows >= 0, rows, entries * weights[:, None], self.rows.local_size)
        # SciPy's sparse product allocates memory for every column, so renumber the columns that occur.
        used, compact = np.unique(columns, return_inverse=True)
        product = left.T.tocsr() @ _compressed(~is_left_out, compact.reshape(columns.shape), entries, len(used))
        product.sort_indices()
        return csr_array((product.data, used[product.indices], product.indptr), (self.rows.local_size, self.grid.size))

    def _scale_table(self) -> tuple[np.ndarray, np.ndarray]:
        """D in the kernels' layout. Equal rows are stored once, so uniform regions cost no memory traffic."""
        *leading, length = box_shape(self.box)
        count, chunks = len(self.grid.components), row_chunks(self.grid, self.box) + 1
        padded = np.zeros((*leading, count, chunks * LANES))
        padded[..., :length] = np.moveaxis(self._scale[(slice(None), *relative_to(self.box, self._frame))], 0, -2)
        rows = padded.reshape(prod(leading), count, chunks, LANES).swapaxes(1, 2)
        known = {bytes(rows[0].nbytes): 0}
        places = np.array([known.setdefault(row.tobytes(), len(known)) for row in rows])
        scales = aligned_zeros((len(known), rows[0].size))
        scales[:] = np.frombuffer(b"".join(known)).reshape(scales.shape)
        return scales.reshape(-1), np.pad(places.reshape(leading) * rows[0].size, (0, 1))

    def _metrics(self) -> tuple[np.ndarray, ...]:
        """For each axis, the dual steps and the inverse steps of the box. The last is padded like the rows."""
        axes = zip(self.grid.dual_steps, self.grid.steps, self.box, strict=True)
        *leading, last = (np.array([dual[at], 1 / step[at]]) for dual, step, at in axes)
        return *leading, np.pad(last, ((0, 0), (0, row_chunks(self.grid, self.box) * LANES - last.shape[1])))


def _compressed(keep: np.ndarray, columns: np.ndarray, values: np.ndarray, width: int) -> Any:
    """CSR from equally long rows, with only the entries to `keep`."""
    return csr_array((values[keep], columns[keep], np.append(0, np.cumsum(keep.sum(axis=1)))), (len(keep), width))
