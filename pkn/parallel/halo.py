"""Fetching rows of a block from the ranks that own them, through a PETSc star forest."""

import numpy as np

from pkn.parallel.comm import Comm
from pkn.parallel.ownership import Ownership


class Halo:
    """Who needs which rows. Collective; for more than one rank.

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
