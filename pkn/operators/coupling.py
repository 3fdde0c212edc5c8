"""The entries of a matrix that join a rank to its neighbours.

A distributed matrix is a local sweep plus this small sparse remainder. The sweep needs nothing from other ranks,
so the whole of it overlaps the halo exchange, and blocks store no ghost rows.
"""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array

from pkn.kernels.csr import add_rows, gather_rows, multiply_rows, padded_block
from pkn.operators.space import BlockSpace
from pkn.parallel.comm import Comm
from pkn.parallel.halo import Halo
from pkn.parallel.ownership import Ownership


class Coupling:
    """Entries (local row, global column, value), as a matrix from [shared rows; ghosts] to the shared rows."""

    def __init__(
        self,
        comm: Comm,
        ownership: Ownership,
        entries: tuple[np.ndarray, np.ndarray, np.ndarray],
        owners: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        rows, columns, values = entries
        local_columns = ownership.locate(columns)
        is_ghost = local_columns < 0
        self.ghost_numbers = np.unique(columns[is_ghost])
        extra_rows = np.concatenate([rows, local_columns[~is_ghost]])
        self.halo = Halo(comm, ownership, self.ghost_numbers, owners(self.ghost_numbers), extra_rows)
        shared = self.halo.shared_rows
        places = np.where(
            is_ghost, len(shared) + np.searchsorted(self.ghost_numbers, columns), np.searchsorted(shared, local_columns)
        )
        shape = (len(shared), len(shared) + self.halo.ghost_count)
        self.matrix = csr_array(
            (values, (np.searchsorted(shared, rows).astype(np.int32), places.astype(np.int32))), shape
        )

    def ghost_values(self, values: np.ndarray) -> np.ndarray:
        """The entries at `ghost_numbers` of a distributed vector. Collective."""
        ghosts = np.empty((self.halo.ghost_count, 1))
        exchange = self.halo.open(values[self.halo.shared_rows, None].astype(float), ghosts)
        exchange.begin()
        exchange.end()
        exchange.close()
        return ghosts[:, 0]


class CouplingSweep:
    """Adds the coupling's share to `BlockSpace.advance`: `begin`, the local sweep, then `finish`."""

    def __init__(self, coupling: Coupling, space: BlockSpace) -> None:
        self._matrix, self._halo = coupling.matrix, coupling.halo
        self._stride, self._timers = space.column_stride, space.timers
        count = len(self._halo.shared_rows)
        offsets = space.offsets(self._halo.shared_rows)
        order = np.argsort(offsets)  # the blocks are out of cache, so they are visited in the order of their memory
        self._places = np.column_stack([order, offsets[order]])
        self._inputs = padded_block(count + self._halo.ghost_count, space.width)
        self._shared, self._change = self._inputs[:count], padded_block(count, space.width)
        self._exchange = self._halo.open(self._shared, self._inputs[count:])

    def compile(self) -> None:
        """Load the kernels, by running them on nothing."""
        nothing = self._change[:0]
        gather_rows(nothing.reshape(-1), self._places[:0], self._stride, nothing)
        add_rows(nothing.reshape(-1), self._places[:0], self._stride, nothing)
        multiply_rows(self._matrix.indptr, self._matrix.indices, self._matrix.data, nothing, nothing, 0)

    def begin(self, v: np.ndarray) -> None:
        with self._timers("halo"):
            gather_rows(v.reshape(-1), self._places, self._stride, self._shared)
            self._exchange.begin()
        self._timers.counts["messages"] += self._halo.messages
        self._timers.counts["halo_bytes"] += self._halo.sent_rows * self._shared.shape[1] * 8

    def finish(self, w: np.ndarray) -> np.ndarray:
        """Add the coupling times v to w; returns what that adds to vᵀ w."""
        with self._timers("halo"):
            self._exchange.end()
            multiply_rows(self._matrix.indptr, self._matrix.indices, self._matrix.data, self._inputs, self._change, 0)
            add_rows(w.reshape(-1), self._places, self._stride, self._change)
            return self._shared.T @ self._change

    def close(self) -> None:
        self._exchange.close()
