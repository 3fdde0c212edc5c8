"""Messages, warnings and progress, printed by rank 0 as plain lines.

No line is redrawn, because mpiexec gives the ranks a terminal even when the output goes to a log.
"""

import math
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter

from pkn.cli.terminal.streams import write_line
from pkn.errors import ConvergenceWarning, InputError
from pkn.files.atomic import PathName
from pkn.krylov.driver import Progress, Target, is_estimate
from pkn.parallel.comm import Comm

_FIRST_LINE_AFTER = 5  # steps, so that the pace shows early
_RESTART = 10  # a bound that rises by a larger factor measures something else, so the ETA drops the earlier values
_BAR = 20  # the width of the progress bar in characters


def say(comm: Comm, text: str) -> None:
    if comm.is_root:
        write_line(sys.stdout, text)


def warn(comm: Comm, text: str) -> None:
    if comm.is_root:
        write_line(sys.stderr, f"pkn: warning: {text}")


@contextmanager
def plain_warnings(comm: Comm) -> Iterator[list[warnings.WarningMessage]]:
    """Collect the body's Python warnings in the yielded list, and afterwards print each distinct one with `warn`."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        yield caught
    for text in dict.fromkeys(str(warning.message) for warning in caught):
        warn(comm, text)


def format_duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.1f} s" if seconds < 10 else f"{seconds:.0f} s"
    minutes = round(seconds / 60)
    return f"{minutes} min" if minutes < 100 else f"{minutes // 60} h {minutes % 60:02d} min"


def _format_pace(seconds: float) -> str:
    return f"{seconds * 1e3:.3g} ms" if seconds < 0.999 else format_duration(seconds)


def _line_interval(elapsed: float) -> float:
    """Seconds between progress lines: a tenth of the time so far, but from 2 s to a minute."""
    return min(max(elapsed / 10, 2.0), 60.0)


class ProgressLines(Progress):
    """The step, pace, error and ETA of one Krylov run."""

    def __init__(self, comm: Comm, steps: int, target: Target | None, expected_steps: int = 0) -> None:
        """`expected_steps` gives the ETA for runs whose bound starts to fall only late."""
        self._comm, self._steps, self._tol, self._expected_steps = comm, steps, target and target.tol, expected_steps
        self._error_name = "estimate" if is_estimate(target) else "bound"
        self._bounds: list[tuple[int, float]] = []
        self.start_time = self._line_time = perf_counter()
        self._first_step = self._line_step = 0

    def resumed(self, step: int) -> None:
        say(self._comm, f"Resuming from the checkpoint at step {step}")

    def started(self, step: int) -> None:
        self._first_step = self._line_step = step
        self.start_time = self._line_time = perf_counter()

    def stepped(self, step: int, bound: float | None) -> None:
        if not self._comm.is_root:
            return
        if bound and math.isfinite(bound) and (not self._bounds or bound != self._bounds[-1][1]):
            if self._bounds and bound > _RESTART * self._bounds[-1][1]:
                self._bounds.clear()
            self._bounds.append((step, bound))
        now = perf_counter()
        gap = _line_interval(now - self.start_time)
        if now - self._line_time < gap and step != min(self._first_step + _FIRST_LINE_AFTER, self._steps):
            return
        pace = (now - self._line_time) / (step - self._line_step)
        self._line_time, self._line_step = now, step
        parts = [f"step {step}" if self._tol else f"step {step}/{self._steps}", f"{_format_pace(pace)} a step"]
        if bound is not None and math.isfinite(bound):
            parts.append(f"{self._error_name} {bound:.1e}")
        remaining = self._remaining(step)
        parts.append("ETA not known yet" if remaining is None else f"ETA {format_duration(remaining * pace)}")
        say(self._comm, "  " + ", ".join(parts))

    def _remaining(self, step: int) -> float | None:
        """Steps to go. With a tolerance, the bound is taken to go on falling as it did in the last quarter."""
        if not self._tol:
            return self._steps - step
        if step < self._expected_steps:
            return self._expected_steps - step
        recent = self._bounds[3 * len(self._bounds) // 4 - 1 :]
        if len(recent) < 2 or recent[-1][1] >= recent[0][1]:
            return None
        (early_step, early), (late_step, late) = recent[0], recent[-1]
        needed = (late_step - early_step) * math.log(late / self._tol) / math.log(early / late)
        return min(max(needed, 0), self._steps - step)

    def saved(self, step: int, path: PathName) -> None:
        say(self._comm, f"  checkpoint of step {step} written to {path}")

    def not_saved(self, error: InputError) -> None:
        warn(self._comm, f"no new checkpoint: {error}. Any earlier one is intact")


class GroupProgress:
    """A progress bar over a survey's stations or groups. Only rank 0 calls `tick`: at the start, and then often."""

    def __init__(self, noun: str) -> None:
        self._noun, self._first = noun, -1
        self._start_time = self._line_time = 0.0
        self._has_ended = False

    def tick(self, done: int, total: int) -> None:
        now = perf_counter()
        if self._first < 0:
            self._first, self._start_time, self._line_time = done, now, now
        elapsed = now - self._start_time
        if self._has_ended or (done < total and now - self._line_time < _line_interval(elapsed)):
            return
        self._line_time, self._has_ended = now, done == total
        bar = ("#" * (_BAR * done // total)).ljust(_BAR, ".")
        parts = [f"  [{bar}] {done}/{total} {self._noun}", format_duration(elapsed)]
        if done < total:
            solved = done - self._first
            parts.append(f"ETA {format_duration(elapsed * (total - done) / solved)}" if solved else "ETA not known yet")
        write_line(sys.stdout, ", ".join(parts))
