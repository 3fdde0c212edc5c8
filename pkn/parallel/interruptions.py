"""Signals and a deadline that stop a run early."""

import atexit
import signal
import time

STOP_SIGNALS = (signal.SIGUSR1, signal.SIGTERM)  # a batch system's warning before the time limit, and its stop


class Interruptions:
    """This rank's stop conditions. The ranks combine them in the next step's reduction."""

    def __init__(self) -> None:
        self.is_signalled = False
        self.deadline = float("inf")  # on time.perf_counter

    def listen(self, signals: tuple[int, ...] = STOP_SIGNALS) -> None:
        """Install the signal handlers. Call it again after MPI and PETSc have started, as they install their own."""
        for number in signals:
            signal.signal(number, self._notice)
        # Python drops its handlers before MPI shuts down, and a late SIGUSR1 must not change the exit status.
        atexit.register(signal.signal, signal.SIGUSR1, signal.SIG_IGN)

    def _notice(self, *_: object) -> None:
        self.is_signalled = True

    @property
    def is_overdue(self) -> bool:
        return time.perf_counter() >= self.deadline
