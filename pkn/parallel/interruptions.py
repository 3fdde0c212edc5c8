"""Reasons from outside to end a run early."""

import signal
import time

STOP_SIGNALS = (signal.SIGUSR1, signal.SIGTERM)


class Interruptions:
    """Each rank notices on its own; the ranks agree in the next step's reduction."""

    def __init__(self) -> None:
        self.is_signalled = False
        self.deadline = float("inf")  # on time.perf_counter

    def listen(self) -> None:
        """Call it after MPI and PETSc have started, as they install handlers of their own."""
        for number in STOP_SIGNALS:
            signal.signal(number, self._notice)

    def _notice(self, *_: object) -> None:
        self.is_signalled = True

    @property
    def is_overdue(self) -> bool:
        return time.perf_counter() >= self.deadline
