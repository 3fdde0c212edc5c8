"""Blocks for a sparse matrix that is stored by pieces of diagonals; `pkn.kernels.diagonals` describes the layout."""

from typing import Any, NamedTuple

import numpy as np

from pkn.errors import InputError
from pkn.kernels.compiling import load_together
from pkn.kernels.diagonals import PANEL_ROWS, PARTIAL_SUMS, diagonal_advance_kernel, list_terms, panel_combine_kernel
from pkn.kernels.simd import LANES, aligned_empty, aligned_zeros
from pkn.kernels.tiles import new_factors, new_sums
from pkn.linalg.faces import Faces, RemoteEntries
from pkn.linalg.space import BlockSpace
from pkn.linalg.sparse.sums import tree_sum
from pkn.parallel.comm import Comm
from pkn.parallel.memory import require_memory
from pkn.parallel.ownership import Ownership
from pkn.parallel.threads import Team, thread_count
from pkn.parallel.timers import Timers

WIDEST_PANEL = 7  # a row of a wider block fills whole registers, so the row-major layout suits it
_MOST_PADDING = 1.6  # stored values for each nonzero; with more, the terms may need more memory traffic than CSR
_PANELS_A_CALL = 32768 // PANEL_ROWS  # each call of a kernel has its own partial sums, and MPI is polled after it


class Terms(NamedTuple):
    starts: np.ndarray
    places: np.ndarray
    values: np.ndarray


def diagonal_terms(matrix: Any, width: int, comm: Comm) -> Terms | None:
    """The terms of this rank's square CSR matrix; None on all ranks if any needs too many or lacks room. Collective."""
    panels, most = -(-matrix.shape[0] // PANEL_ROWS), int(_MOST_PADDING * matrix.nnz / LANES) + PANEL_ROWS
    block = panels * PANEL_ROWS * width
    if comm.max(max(block, most * LANES)) >= 2**31:
        return None
    try:
        require_memory(8 * ((LANES + 1) * most + 2 * block), comm, "a copy of A")
    except InputError:
        return None
    starts, places = np.zeros(panels * PANEL_ROWS // LANES + 1, np.int32), np.empty((most, 2), np.int32)
    values = aligned_empty((most + 1, LANES))  # pages that stay unfilled take no memory
    layout = matrix.indptr, matrix.indices, matrix.data, width
    load_together(comm, lambda: list_terms(*layout, starts[:1], places, values))
    filled = list_terms(*layout, starts, places, values)
    return None if comm.max(int(filled < 0)) else Terms(starts, places[: starts[-1]], values[:filled])


class PanelSpace(BlockSpace):
    column_stride = PANEL_ROWS

    def __init__(self, comm: Comm, terms: Terms, rows: Ownership, remote: RemoteEntries, width: int) -> None:
        self.width, self.timers = width, Timers()
        self._terms, self._local_size, self._panels = terms, rows.local_size, -(-rows.local_size // PANEL_ROWS)
        self._advance, self._combine = diagonal_advance_kernel(width), panel_combine_kernel(width)
        self._upper = np.triu_indices(width)
        with comm.sharing_errors():
            self._team = Team(thread_count(len(terms.places) * LANES))
        self._faces = Faces(comm, rows, remote, self) if comm.size > 1 else None
        self._no_update, self._face_sums = new_factors(width, 3), new_sums(width, 1)
        load_together(comm, self._compile)

    def _compile(self) -> None:
        empty, small = np.zeros((0, 0, 0)), np.eye(self.width)
        self._advance(*self._terms, empty, empty, small, empty, 0, 0)
        self._combine(empty, small, empty, small, empty, 0, 0)
        if self._faces:
            self._faces.compile(self._no_update, self._face_sums, False)

    def allocate(self) -> np.ndarray:
        return aligned_zeros((self._panels, self.width, PANEL_ROWS))

    def offsets(self, rows: np.ndarray) -> np.ndarray:
        panels, within = np.divmod(np.asarray(rows, np.int64), PANEL_ROWS)
        return panels * (self.width * PANEL_ROWS) + within

    def column(self, block: np.ndarray, index: int) -> np.ndarray:
        return block[:, index].flatten()[: self._local_size]

    def set_column(self, block: np.ndarray, index: int, values: np.ndarray) -> None:
        block[:, index] = np.pad(values, (0, -len(values) % PANEL_ROWS)).reshape(-1, PANEL_ROWS)

    def advance(self, w: np.ndarray, v: np.ndarray, c: np.ndarray) -> np.ndarray:
        if self._faces:
            self._faces.begin(w, v, self._no_update, False)
        with self.timers("stencil"):
            inner = self._sweep(self._advance, c.size, *self._terms, w, v, np.ascontiguousarray(-c)).reshape(c.shape)
        if self._faces:
            self._face_sums.fill(0)
            self._faces.finish(w, v, self._face_sums, False)
            inner += self._face_sums[0, : self.width, : self.width].sum(axis=2)
        return inner

    def combine(self, w: np.ndarray, s: np.ndarray, v: np.ndarray, d: np.ndarray) -> np.ndarray:
        with self.timers("update"):
            gram, operands = np.empty(s.shape), (w, np.ascontiguousarray(s), v, np.ascontiguousarray(-d))
            gram[self._upper] = gram.T[self._upper] = self._sweep(self._combine, len(self._upper[0]), *operands)
            return gram

    def _sweep(self, kernel: Any, count: int, *operands: np.ndarray) -> np.ndarray:
        """Run a kernel over all panels, and add up its `count` sums."""
        starts = range(0, self._panels, _PANELS_A_CALL)
        sums = aligned_zeros((len(starts), PARTIAL_SUMS, count, LANES))

        def work(_: int, first: int, last: int) -> None:
            for piece in range(first, last):
                kernel(*operands, sums[piece], starts[piece], min(starts[piece] + _PANELS_A_CALL, self._panels))
                if self._faces and self._team.size == 1:
                    self._faces.progress("stencil")

        self._team.run(work, len(starts))
        return tree_sum(sums.reshape(-1, count, LANES)).sum(axis=1)

    def transform(self, w: np.ndarray, s: np.ndarray) -> None:
        for start in range(0, self._panels, _PANELS_A_CALL):
            w[start : start + _PANELS_A_CALL] = s.T @ w[start : start + _PANELS_A_CALL]

    def inner(self, v: np.ndarray, w: np.ndarray) -> np.ndarray:
        return tree_sum(v @ w.swapaxes(1, 2))

    def close(self) -> None:
        self._team.close()
        if self._faces:
            self._faces.close()
