"""Where a rank's time goes, and what it sends. With PETSc running, the same sections show in -log_view."""

import sys
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter
from typing import Any

import numpy as np

from pkn.parallel.comm import Comm


def _petsc_log() -> Any:
    petsc = sys.modules.get("petsc4py.PETSc")
    return petsc.Log if petsc and petsc.Sys.isInitialized() else None


class _Section:
    def __init__(self, name: str, seconds: dict[str, float]) -> None:
        log = _petsc_log()
        self._name, self._seconds = name, seconds
        self._event = log.Event(f"pkn_{name}") if log else None

    def __enter__(self) -> None:
        if self._event is not None:
            self._event.begin()
        self._start = perf_counter()

    def __exit__(self, *_: object) -> None:
        self._seconds[self._name] += perf_counter() - self._start
        if self._event is not None:
            self._event.end()


class Timers:
    """`with timers("halo"):` adds to `seconds["halo"]`. All ranks must first use the names in the same order."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = defaultdict(float)
        self.counts: Counter[str] = Counter()
        self._sections: dict[str, _Section] = {}

    def reset(self) -> None:
        self.seconds.clear()
        self.counts.clear()

    def sum(self, comm: Comm, values: Any) -> np.ndarray:
        """`comm.sum`, timed and counted."""
        with self("reductions"):
            total = comm.sum(values)
        self.count_reduction(total)
        return total

    def count_reduction(self, total: np.ndarray) -> None:
        self.counts["reductions"] += 1
        self.counts["reduction_bytes"] += total.nbytes

    def __call__(self, name: str) -> _Section:
        if name not in self._sections:
            self._sections[name] = _Section(name, self.seconds)
        return self._sections[name]


@contextmanager
def stage(name: str) -> Iterator[None]:
    """A stage of PETSc's log."""
    log = _petsc_log()
    if log is None:
        yield
        return
    petsc_stage = log.Stage(f"pkn {name}")
    petsc_stage.push()
    try:
        yield
    finally:
        petsc_stage.pop()
