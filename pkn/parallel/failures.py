"""Ending the whole job when one rank fails, as the others would wait for it for ever."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pkn.errors import InputError
from pkn.parallel.comm import Comm

_BARRIER_TIMEOUT = 5.0  # seconds that a failed rank waits for the others to fail too


class TimedBarrier:
    """A barrier with a timeout, which tells whether an error was raised on all ranks.

    It has its own communicator, since other ranks may be blocked in a collective call on the job's.
    """

    def __init__(self, comm: Comm) -> None:
        self._mpi = comm.mpi.Dup() if comm.size > 1 else None

    def all_arrive(self) -> bool:
        if self._mpi is None:
            return True
        request, deadline = self._mpi.Ibarrier(), time.monotonic() + _BARRIER_TIMEOUT
        while not request.Test():
            if time.monotonic() > deadline:
                return False
            time.sleep(0.001)
        return True


@contextmanager
def aborting_if_uncaught(comm: Comm) -> Iterator[None]:
    """For library calls: an unexpected exception goes to the caller, and aborts the job only if nobody catches it."""
    try:
        yield
    except BaseException as error:
        if comm.size > 1 and not isinstance(error, InputError) and not isinstance(sys.excepthook, _Aborting):
            sys.excepthook = _Aborting()
        raise


class _Aborting:
    def __init__(self) -> None:
        self._report = sys.excepthook

    def __call__(self, *exception: Any) -> None:
        from mpi4py import MPI

        self._report(*exception)
        sys.stdout.flush()
        sys.stderr.flush()
        MPI.COMM_WORLD.Abort(1)
