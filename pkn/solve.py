"""Driving block Lanczos until something stops it: the steps, a tolerance, a signal or the clock."""

from contextlib import nullcontext
from dataclasses import dataclass, field
from numbers import Integral
from time import perf_counter
from typing import Any, Protocol

from pkn.errors import InputError
from pkn.files.checkpoint import Checkpoint
from pkn.krylov.definiteness import PivotWatch
from pkn.krylov.lanczos import Lanczos
from pkn.operators.base import Problem
from pkn.operators.checks import check_source_sizes
from pkn.parallel.comm import Comm
from pkn.parallel.interruptions import Interruptions
from pkn.parallel.memory import require_memory
from pkn.parallel.threads import chose_blas_threads
from pkn.parallel.timers import stage
from pkn.provenance import measurements
from pkn.recurrence import Recurrence
from pkn.run import Run

MOST_STEPS = 100_000  # where only a tolerance is given
INTERRUPTED = ("signal", "time-limit")


class Target(Protocol):
    """A tolerance. Every rank measures it on its own, so none waits for rank 0."""

    tol: float

    def measure(self, recurrence: Recurrence) -> tuple[float, bool]:
        """The worst relative bound, and whether only rounding keeps it above `tol`."""


class Progress:
    """Told on every rank how the run goes. This one says nothing."""

    def resumed(self, step: int) -> None: ...

    def started(self, step: int) -> None: ...

    def stepped(self, step: int, bound: float | None) -> None: ...

    def saved(self, step: int, checkpoint: Checkpoint) -> None: ...

    def not_saved(self, error: InputError) -> None: ...


@dataclass
class Safety:
    """What keeps the work of a long run."""

    checkpoint: Checkpoint | None = None  # resumed from, and written every so often and at the end
    every: float = float("inf")  # seconds
    interruptions: Interruptions = field(default_factory=Interruptions)
    rescue_path: str | None = None  # the checkpoint of an interrupted run that was given none


def check_steps(steps: Any) -> int:
    if isinstance(steps, bool) or not isinstance(steps, Integral) or steps < 1:
        raise InputError(f"the number of steps must be a positive whole number, not {steps!r}")
    return int(steps)


def solve(
    problem: Problem,
    *,
    steps: int | None = None,
    target: Target | None = None,
    safety: Safety | None = None,
    progress: Progress | None = None,
) -> Run:
    """Take at most `steps` steps, and fewer if the target is met. Collective; every rank gets the run."""
    steps = MOST_STEPS if steps is None else check_steps(steps)
    comm, width = problem.operator.comm, problem.sources.shape[1]
    check_source_sizes(problem)
    require_memory(2 * 8 * width * problem.operator.rows.local_size, comm, f"block Lanczos with {width} column(s)")
    with _one_blas_thread(comm), Lanczos(problem) as lanczos:
        return _Driver(problem, lanczos, target, safety or Safety(), progress or Progress()).run(steps)


def shortfall(run: Run) -> str:
    """Why a run with `converged` False ended short of its tolerance."""
    advice = {
        "steps": "it reached its limit of steps; allow more",
        "signal": "a signal stopped it",
        "time-limit": "it reached its time limit",
    }.get(run.stop_reason, "rounding allows no better; ask for a larger tolerance")
    return (
        f"not converged: after {run.steps} steps the error bound is {run.info['bound']:.1e}, above the tolerance "
        f"{run.info['tol']:g}, as {advice}"
    )


def _one_blas_thread(comm: Comm) -> Any:
    """Ranks already fill the cores, and a user's script may have loaded NumPy with a thread for each."""
    if comm.size == 1 or chose_blas_threads():
        return nullcontext()
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1, "blas")


class _Driver:
    def __init__(
        self, problem: Problem, lanczos: Lanczos, target: Target | None, safety: Safety, progress: Progress
    ) -> None:
        self._problem, self._lanczos, self._target = problem, lanczos, target
        self._safety, self._progress = safety, progress
        self._pivots = PivotWatch()
        self._bound: float | None = None
        self._saved_steps = 0

    def run(self, steps: int) -> Run:
        lanczos, checkpoint = self._lanczos, self._safety.checkpoint
        if checkpoint and checkpoint.restore(lanczos):
            self._saved_steps = lanczos.steps
            self._progress.resumed(lanczos.steps)
        first = lanczos.steps
        lanczos.timers.reset()
        self._progress.started(first)
        started = perf_counter()
        with stage("Lanczos"):
            reason = self._iterate(steps)
        info = measurements(lanczos.comm, lanczos.timers, lanczos.steps - first, perf_counter() - started)
        if not checkpoint and reason in INTERRUPTED and self._safety.rescue_path:
            checkpoint = Checkpoint(self._safety.rescue_path, self._problem)
        if checkpoint and self._saved_steps < lanczos.steps:
            self._save(checkpoint)
        info |= {"problem": self._problem.description, "unknowns": self._problem.operator.rows.size}
        info["resumed_from"] = first
        if checkpoint:
            info["checkpoint"] = {"path": str(checkpoint.path), "steps": self._saved_steps}
        converged = None
        if self._target and self._bound is not None:
            info |= {"tol": self._target.tol, "bound": self._bound}
            converged = self._bound <= self._target.tol
        return Run(lanczos.recurrence.first(min(steps, lanczos.steps)), reason, converged, info)

    def _iterate(self, steps: int) -> str:
        lanczos, safety = self._lanczos, self._safety
        next_check, next_save = lanczos.steps or 5, perf_counter() + safety.every
        reason = self._natural_end(steps)
        while True:
            if reason or lanczos.steps >= next_check:
                next_check = lanczos.steps + max(5, lanczos.steps // 100)
                verdict = self._check(steps)
                if verdict or reason:
                    return reason if reason == "invariant" else verdict or reason
            outside = safety.interruptions
            signalled, overdue, is_due = lanczos.step(
                (outside.is_signalled, outside.is_overdue, perf_counter() >= next_save)
            )
            reason = self._natural_end(steps) or ("signal" if signalled else "time-limit" if overdue else "")
            self._progress.stepped(lanczos.steps, self._bound)
            if is_due and safety.checkpoint and not reason:
                self._save(safety.checkpoint)
                next_save = perf_counter() + safety.every

    def _natural_end(self, steps: int) -> str:
        if self._lanczos.is_invariant and self._lanczos.steps <= steps:
            return "invariant"
        return "steps" if self._lanczos.steps >= steps else ""

    def _check(self, steps: int) -> str:
        """Check the pivots and measure the target; returns the reason to stop that it gives, if any."""
        recurrence = self._lanczos.recurrence.first(min(steps, self._lanczos.steps))
        self._pivots.check(recurrence, self._lanczos.norm)
        if not self._target:
            return ""
        with self._lanczos.timers("bounds"):
            self._bound, is_at_floor = self._target.measure(recurrence)
        return "tolerance" if self._bound <= self._target.tol else "rounding" if is_at_floor else ""

    def _save(self, checkpoint: Checkpoint) -> None:
        """A failed write must not end the run that it is there to protect."""
        try:
            with self._lanczos.timers("checkpoint"):
                checkpoint.write(self._lanczos)
        except InputError as error:
            self._progress.not_saved(error)
        else:
            self._saved_steps = self._lanczos.steps
            self._progress.saved(self._saved_steps, checkpoint)
