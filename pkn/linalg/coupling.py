"""The halo exchange for row-major blocks, through a PETSc star forest (PetscSF).

A rank's rows of a matrix are a local square part plus the coupling, a small sparse matrix that acts on other ranks'
rows (the ghosts). The local sweep needs no communication, and blocks store no ghosts. `pkn.linalg.faces` does the
same for blocks in SIMD layouts.
"""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array

from pkn.kernels.csr import add_rows, multiply_rows, padded_block
from pkn.linalg.space import BlockSpace
from pkn.parallel.comm import Comm
from pkn.parallel.ownership import Ownership


class Coupling:
    """Entries (local row, another rank's global column, value), as a matrix from the ghosts to the shared rows."""

    def __init__(
        self,
        comm: Comm,
        ownership: Ownership,
        entries: tuple[np.ndarray, np.ndarray, np.ndarray],
        owners: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        rows, columns, values = entries
        self.ghost_numbers, ghosts = np.unique(columns, return_inverse=True)
        self.halo = Halo(comm, ownership, self.ghost_numbers, owners(self.ghost_numbers), rows)
        shared = self.halo.shared_rows
        places = np.searchsorted(shared, rows).astype(np.int32), ghosts.astype(np.int32)
        self.matrix = csr_array((values, places), (len(shared), self.halo.ghost_count))

    def ghost_values(self, values: np.ndarray) -> np.ndarray:
        """The entries at `ghost_numbers` of a distributed vector. Collective."""
        ghosts = np.empty((self.halo.ghost_count, 1))
        exchange = self.halo.open(values[self.halo.shared_rows, None].astype(float), ghosts)
        exchange.begin()
        exchange.end()
        exchange.close()
        return ghosts[:, 0]


class CouplingSweep:
    """Applies the coupling in `BlockSpace.advance`: call `begin`, the local sweep, then `finish`."""

    def __init__(self, coupling: Coupling, space: BlockSpace) -> None:
        self._matrix, self._halo = coupling.matrix, coupling.halo
        self._rows, self._timers = self._halo.shared_rows, space.timers
        self._shared, self._change = (padded_block(len(self._rows), space.width) for _ in range(2))
        self._ghosts = padded_block(self._halo.ghost_count, space.width)
        self._exchange = self._halo.open(self._shared, self._ghosts)

    def compile(self) -> None:
        """Load the kernels, by calling them on empty arrays."""
        nothing = self._change[:0]
        add_rows(nothing, self._rows[:0], nothing)
        multiply_rows(self._matrix.indptr, self._matrix.indices, self._matrix.data, nothing, nothing, 0)

    def begin(self, v: np.ndarray) -> None:
        with self._timers("halo"):
            v.take(self._rows, axis=0, out=self._shared, mode="clip")  # the default mode would copy twice
            self._exchange.begin()
        self._timers.counts["messages"] += self._halo.messages
        self._timers.counts["halo_bytes"] += self._halo.sent_rows * self._shared.shape[1] * 8

    def finish(self, w: np.ndarray) -> np.ndarray:
        """Add the coupling times v to w; returns what that adds to vᵀ w."""
        with self._timers("halo"):
            self._exchange.end()
            multiply_rows(self._matrix.indptr, self._matrix.indices, self._matrix.data, self._ghosts, self._change, 0)
            add_rows(w, self._rows, self._change)
            return self._shared.T @ self._change

    def close(self) -> None:
        self._exchange.close()


class Halo:
    """The communication pattern: which rows each rank sends and receives. Collective; needs more than one rank.

    Attributes:
        shared_rows: ascending local rows that other ranks need, and `extra_rows`.
        ghost_count: how many rows arrive, in the order of `ghost_numbers`.
        messages, sent_rows: what this rank sends in one exchange.
    """

    def __init__(
        self, comm: Comm, rows: Ownership, ghost_numbers: np.ndarray, owners: np.ndarray, extra_rows: np.ndarray
    ) -> None:
        self._comm = comm
        order = np.argsort(owners, kind="stable")
        wanted = np.split(ghost_numbers[order], np.searchsorted(owners[order], np.arange(1, comm.size)))
        asked = [rows.locate(numbers) for numbers in comm.alltoall(wanted)]
        self.shared_rows = np.unique(np.concatenate([extra_rows, *asked])).astype(np.int64)
        places = comm.alltoall([np.searchsorted(self.shared_rows, local) for local in asked])
        self._remote = np.empty((len(owners), 2), np.int64)
        self._remote[:, 0] = owners
        self._remote[order, 1] = np.concatenate(places)
        self.ghost_count = len(owners)
        self.messages = sum(len(local) > 0 for local in asked)
        self.sent_rows = sum(map(len, asked))

    def open(self, shared: np.ndarray, ghosts: np.ndarray) -> "Exchange":
        """An exchange from one row-major buffer to another. Collective, and so is its `close`."""
        return Exchange(self._comm, self._remote, shared, ghosts)


class Exchange:
    """A broadcast from the owners' shared rows to the ghosts. `remote` has each ghost's (rank, index in `shared`)."""

    def __init__(self, comm: Comm, remote: np.ndarray, shared: np.ndarray, ghosts: np.ndarray) -> None:
        from mpi4py import MPI
        from petsc4py import PETSc

        self._forest = PETSc.SF().create(comm.mpi)
        self._forest.setGraph(len(shared), None, remote.astype(PETSc.IntType).ravel())
        self._forest.setUp()
        self._row_type = MPI.DOUBLE.Create_contiguous(shared.shape[1]).Commit()
        self._arguments = (self._row_type, shared, ghosts, MPI.REPLACE)

    def begin(self) -> None:
        self._forest.bcastBegin(*self._arguments)

    def end(self) -> None:
        self._forest.bcastEnd(*self._arguments)

    def close(self) -> None:
        self._forest.destroy()
        self._row_type.Free()
