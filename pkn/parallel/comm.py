"""The few collective calls that pkn makes, over mpi4py or in one process without it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from importlib.util import find_spec
from typing import Any, TypeVar

import numpy as np

from pkn.errors import InputError

T = TypeVar("T")


class Comm:
    """A group of ranks. Every method is collective. `Comm()` is this process alone and needs no MPI."""

    def __init__(self, mpi: Any = None) -> None:
        self.mpi = mpi
        self.rank: int = 0 if mpi is None else mpi.Get_rank()
        self.size: int = 1 if mpi is None else mpi.Get_size()

    @property
    def is_root(self) -> bool:
        return self.rank == 0

    @property
    def has_petsc(self) -> bool:
        """Whether these ranks run under MPI, with a PETSc of real doubles to hold their vectors. Not collective."""
        if self.mpi is None or find_spec("petsc4py") is None:
            return False
        from petsc4py import PETSc

        return PETSc.ScalarType is np.float64

    def sum(self, values: Any) -> np.ndarray:
        """The element-wise sum over the ranks. MPI gives every rank the same bits."""
        return self._reduce(values, "SUM")

    def max(self, values: Any) -> np.ndarray:
        """The element-wise maximum over the ranks."""
        return self._reduce(values, "MAX")

    def _reduce(self, values: Any, operation: str) -> np.ndarray:
        total = np.array(values, order="C")
        if self.size > 1:
            from mpi4py import MPI

            self.mpi.Allreduce(MPI.IN_PLACE, total.reshape(-1), getattr(MPI, operation))
        return total

    def broadcast(self, value: T, root: int = 0) -> T:
        return self.mpi.bcast(value, root) if self.size > 1 else value

    def gather(self, value: T) -> list[T]:
        """Every rank's value on rank 0, and nothing on the others."""
        return (self.mpi.gather(value) or []) if self.size > 1 else [value]

    def allgather(self, value: T) -> list[T]:
        return self.mpi.allgather(value) if self.size > 1 else [value]

    def alltoall(self, values: list[T]) -> list[T]:
        return self.mpi.alltoall(values) if self.size > 1 else values

    def swap(self, values: np.ndarray, sent: np.ndarray, received: np.ndarray) -> np.ndarray:
        """Send the next `sent[r]` values to each rank r in turn; returns the `received[r]` from each, in turn."""
        if self.size == 1:
            return values
        arrived = np.empty(received.sum(), values.dtype)
        self.mpi.Alltoallv([np.ascontiguousarray(values), sent.tolist()], [arrived, received.tolist()])
        return arrived

    def team(self, count: int) -> "Comm":
        """This rank's team, among `count` teams of consecutive ranks.

        Its communicator is made once and freed with this one, so that objects that outlive a call may keep it.
        """
        if count == 1:
            return self
        teams = self.mpi.Get_attr(_teams_key()) or {}
        if count not in teams:
            teams[count] = self.mpi.Split(self.rank * count // self.size, self.rank)
            if len(teams) == 1:
                self.mpi.Set_attr(_teams_key(), teams)
        return Comm(teams[count])

    def barrier(self) -> None:
        if self.size > 1:
            self.mpi.Barrier()

    def root_first(self, work: Callable[[], None]) -> None:
        """Do `work` on rank 0 and then on the others, so that one rank fills a cache that all read."""
        if self.is_root:
            work()
        self.barrier()
        if not self.is_root:
            work()

    @contextmanager
    def sharing_errors(self) -> Iterator[None]:
        """Raise on every rank an InputError that the body raises on any. The body must not communicate."""
        error = None
        try:
            yield
        except InputError as caught:
            error = caught
        lowest_failed = self.size - int(self.max(self.size - self.rank if error else 0))
        if lowest_failed < self.size:
            message = self.broadcast(str(error), lowest_failed)
            raise error if error and self.rank == lowest_failed else InputError(message)

    def on_root(self, work: Callable[[], T]) -> T:
        """Do `work` on rank 0, and give its result or its InputError to every rank."""
        if self.size == 1:
            return work()
        result: Any = None
        try:
            if self.is_root:
                result = work()
        except InputError as error:
            self.broadcast((None, str(error)))
            raise
        shared, message = self.broadcast((result, None))
        if message is not None:
            raise InputError(message)
        return result if self.is_root else shared

    def share_out(self, work: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
        """`work` of every item, for every rank. Each is done by one rank, so all agree on it."""
        with self.sharing_errors():
            mine = [work(item) for item in items[self.rank :: self.size]]
        parts = self.allgather(mine)
        return [parts[index % self.size][index // self.size] for index in range(len(items))]

    def array_from_root(self, work: Callable[[], Any], shape: tuple[int, ...]) -> np.ndarray:
        """A faster `on_root`, for work that cannot fail and gives doubles of a known shape."""
        array = np.array(work(), float) if self.is_root else np.empty(shape)
        if self.size > 1:
            self.mpi.Bcast(array)
        return array


@cache
def _teams_key() -> int:
    from mpi4py import MPI

    def free(_comm: Any, _key: int, teams: dict[int, Any]) -> None:
        for team in teams.values():
            team.Free()

    return MPI.Comm.Create_keyval(delete_fn=free)
