"""Sharing independent tasks out among teams of ranks, each with a communicator of its own.

Tasks are assigned round-robin, as neighbouring tasks have similar costs. No team waits for another: its first rank, the
leader, sends results without blocking, and rank 0 receives them between the steps of its own tasks.
"""

import time
from collections.abc import Callable, Sequence
from importlib import import_module
from math import ceil
from typing import Any, Generic, TypeVar

from pkn.errors import InputError
from pkn.linalg.columns import has_slepc
from pkn.parallel.comm import Comm
from pkn.parallel.interruptions import Interruptions

T = TypeVar("T")

SCALING = 0.7  # a team of n ranks is taken to be n to this power as fast as one rank
_GRACE = 3.0  # seconds; a task that has run no longer is not interrupted, as it may soon be done
_FAILED = "failed"


def count_teams(tasks: int, ranks: int, smallest: int) -> int:
    """How many teams, of at least `smallest` ranks, finish these tasks first."""
    counts = range(max(1, min(tasks, ranks // smallest)), 0, -1)
    return min(counts, key=lambda teams: ceil(tasks / teams) / (ranks // teams) ** SCALING)


def load_slepc(comm: Comm) -> None:
    """Import SLEPc on all ranks before they split. It finalises collectively, so a rank without it hangs the job."""
    if has_slepc(comm):
        import_module("slepc4py.SLEPc")


class Teams(Generic[T]):
    """Call `work_through` on every rank. `receive` and `tick` are called on rank 0 alone, and must not fail."""

    def __init__(
        self, comm: Comm, count: int, outside: Interruptions, receive: Callable[[T], None], tick: Callable[[], None]
    ) -> None:
        self._comm, self._count, self._outside, self._receive, self._tick = comm, count, outside, receive, tick
        self._leaders = [ceil(team * comm.size / count) for team in range(1, count)]  # besides rank 0
        self._channel: Any = None  # a duplicate of the communicator, for messages between the leaders and rank 0
        self._requests: list[Any] = []  # rank 0's receives, or another leader's sends
        self._reasons: list[str] = []  # on rank 0: why each team ended; "" if it was done
        self._stop: str | None = None  # rank 0 sends every leader one message: why to stop, or "" at the end

    def work_through(self, tasks: Sequence[int], work: Callable[[int, Comm, Interruptions], T | None]) -> str:
        """Do each task on one team. `work` returns None if it was interrupted.

        Returns "signal" or "time-limit" if tasks were left. An InputError in any task is raised on every rank.
        """
        comm, error = self._comm, None
        team, number = comm.team(self._count), comm.rank * self._count // comm.size
        if self._count > 1:
            load_slepc(comm)
            self._channel = comm.mpi.Dup()
        try:
            reason = self._work(tasks[number :: self._count], team, work)
        except InputError as caught:
            reason, error = _FAILED, caught
        if team.is_root:
            self._end(reason)
        if self._count > 1:
            self._channel.Free()
        with comm.sharing_errors():
            if error:
                raise error
        return comm.broadcast(next(filter(None, self._reasons), ""))

    def _work(self, tasks: Sequence[int], team: Comm, work: Callable[[int, Comm, Interruptions], T | None]) -> str:
        for position, task in enumerate(tasks):
            # Always start the first task, so that a job makes progress however short its time limit.
            if position and (reason := self._agreed_reason(team)):
                return reason
            result = work(task, team, _DelayedInterruptions(lambda: self._reason(team)))
            if result is None:
                return self._agreed_reason(team)
            if self._comm.is_root:
                self._receive(result)
            elif team.is_root:
                self._requests.append(self._channel.isend((result, None), 0))
        return ""

    def _agreed_reason(self, team: Comm) -> str:
        return next(filter(None, team.allgather(self._reason(team))), "")

    def _reason(self, team: Comm) -> str:
        """This rank's reason to stop, or "". The call also advances pending sends and receives."""
        if self._comm.is_root:
            self._collect()
        elif team.is_root:
            self._requests = [request for request in self._requests if not request.Test()]
            if self._stop is None and self._channel.iprobe(0):
                self._stop = self._channel.recv(source=0)
        return (
            "signal" if self._outside.is_signalled else "time-limit" if self._outside.is_overdue else self._stop or ""
        )

    def _collect(self) -> None:
        while self._channel is not None and (message := self._channel.improbe()) is not None:
            self._requests.append(message.irecv())
        arriving, self._requests = self._requests, []
        for request in arriving:
            has_arrived, content = request.test()
            if not has_arrived:
                self._requests.append(request)
            elif content[1] is None:
                self._receive(content[0])
            else:
                self._note_end(content[1])
        self._tick()

    def _note_end(self, reason: str) -> None:
        self._reasons.append(reason)
        if self._stop is None and (reason or len(self._reasons) == self._count):
            self._stop = reason
            for leader in self._leaders:
                self._channel.send(reason, leader)

    def _end(self, reason: str) -> None:
        """A leader waits here until its sends are complete and rank 0 has told it to stop."""
        if self._comm.is_root:
            self._note_end(reason)
            while len(self._reasons) < self._count or self._requests:
                time.sleep(0.001)
                self._collect()
            return
        self._requests.append(self._channel.isend((None, reason), 0))
        while self._requests or self._stop is None:
            time.sleep(0.001)
            self._reason(Comm())


class _DelayedInterruptions(Interruptions):
    """Interruptions that take effect only after a task has run for `_GRACE` seconds."""

    def __init__(self, reason: Callable[[], str]) -> None:
        self._reason, self._grace_ends = reason, time.perf_counter() + _GRACE
        self.is_signalled = False

    @property
    def is_overdue(self) -> bool:
        return bool(self._reason()) and time.perf_counter() >= self._grace_ends


class DeafToTheClock(Interruptions):
    """For a task that keeps nothing when it is stopped: it ends on a signal, but outlasts the time limit."""

    def __init__(self, polled: Interruptions, outside: Interruptions) -> None:
        self._polled, self._outside, self.is_signalled = polled, outside, False

    @property
    def is_overdue(self) -> bool:
        return self._polled.is_overdue and self._outside.is_signalled
