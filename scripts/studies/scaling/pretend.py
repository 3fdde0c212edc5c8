"""One process in the part of one rank of many, so that its work can be timed at the real sizes."""

from typing import Any

from mpi4py import MPI

from pkn.parallel.comm import Comm


class _Silent(MPI.Intracomm):
    """Its collectives involve this process alone, and its messages go nowhere."""

    def Alltoallv(self, *_: Any) -> None:
        pass


class Pretend(Comm):
    """It also does rank 0's work, for which any other rank would wait."""

    def __init__(self, rank: int, size: int) -> None:
        self.mpi, self.rank, self.size = _Silent(MPI.COMM_SELF), rank, size

    @property
    def is_root(self) -> bool:
        return True
