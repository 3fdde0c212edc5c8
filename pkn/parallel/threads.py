"""Threads inside a rank: one for BLAS, and several for the kernels when pkn runs without MPI."""

import os
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

from pkn.errors import InputError

_DOUBLES_A_THREAD = 400_000  # below this, waking a thread costs more than it saves
# The variables from which the common BLAS libraries take their number of threads.
_BLAS_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS")


def chose_blas_threads() -> bool:
    return any(name in os.environ for name in _BLAS_VARIABLES)


def default_to_one_blas_thread() -> None:
    """Takes effect only before NumPy loads."""
    if not chose_blas_threads():
        os.environ.update(dict.fromkeys(_BLAS_VARIABLES, "1"))


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def thread_count(doubles: int) -> int:
    """PKN_THREADS if set. Otherwise one under MPI, where ranks fill the cores, or as many as `doubles` can occupy."""
    asked = os.environ.get("PKN_THREADS")
    if asked:
        if not asked.isdecimal() or int(asked) < 1:
            raise InputError(f"PKN_THREADS must be a positive whole number, not {asked!r}")
        return int(asked)
    return 1 if "mpi4py.MPI" in sys.modules else max(1, min(usable_cores(), doubles // _DOUBLES_A_THREAD))


class Team:
    """A thread pool that runs kernels, which release the GIL, on equal parts of a range."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._pool = ThreadPoolExecutor(size - 1) if size > 1 else None

    def run(self, work: Callable[[int, int, int], None], length: int) -> None:
        """Call work(member, start, stop) for each member that gets a part."""
        if self._pool is None:
            work(0, 0, length)
            return
        cuts = pairwise(length * member // self.size for member in range(self.size + 1))
        *others, own = [(member, start, stop) for member, (start, stop) in enumerate(cuts) if stop > start]
        pending = [self._pool.submit(work, *part) for part in others]
        work(*own)
        for future in pending:
            future.result()

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown()
