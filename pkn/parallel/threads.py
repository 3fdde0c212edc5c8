"""Threads inside a rank, for the install without MPI."""

import os
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

from pkn.errors import InputError

_DOUBLES_A_THREAD = 400_000  # below this, waking a thread costs more than it saves


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def thread_count(doubles: int) -> int:
    """PKN_THREADS if set. Otherwise one under MPI, where ranks fill the cores, and every core without it."""
    asked = os.environ.get("PKN_THREADS")
    if asked:
        if not asked.isdecimal() or int(asked) < 1:
            raise InputError(f"PKN_THREADS must be a positive whole number, not {asked!r}")
        return int(asked)
    return 1 if "mpi4py.MPI" in sys.modules else max(1, min(usable_cores(), doubles // _DOUBLES_A_THREAD))


class Team:
    """Runs kernels that release the GIL on even parts of a range."""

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
