"""Driving an iteration until something stops it: the steps, a tolerance, a signal or the clock."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from numbers import Integral
from time import perf_counter
from typing import Any, Protocol

from pkn.errors import InputError
from pkn.files.atomic import PathName
from pkn.krylov.checkpoint import Checkpoint
from pkn.krylov.iteration import Iteration
from pkn.krylov.lanczos import Lanczos
from pkn.parallel.comm import Comm
from pkn.parallel.interruptions import Interruptions
from pkn.parallel.threads import chose_blas_threads
from pkn.parallel.timers import stage
from pkn.quadrature.targets.estimate import EstimateTarget
from pkn.results.info import RunInfo, measurements
from pkn.results.run import Run

MOST_STEPS = 100_000  # where only a tolerance is given
INTERRUPTED = ("signal", "time-limit")


class Solvable(Protocol):
    """What the driver and the commands need to know of a problem, whichever iteration solves it."""

    @property
    def comm(self) -> Comm: ...

    @property
    def unknowns(self) -> int: ...

    @property
    def width(self) -> int: ...

    @property
    def description(self) -> dict[str, Any]: ...


Method = Callable[[Any], Iteration]  # starts an iteration on a problem of the kind that it solves


class Target(Protocol):
    """A tolerance. Only rank 0 measures it."""

    tol: float

    def measure(self, reduced: Any) -> tuple[float, bool]:
        """The worst relative error of the small model so far, and whether only rounding keeps it above `tol`."""


def is_estimate(target: Target | None) -> bool:
    """A target says so in an attribute of this name if it measures an estimate, and not a bound."""
    return bool(getattr(target, "is_estimate", False))


class Progress:
    """Told on every rank how the run goes. This one says nothing."""

    def resumed(self, step: int) -> None: ...

    def started(self, step: int) -> None: ...

    def stepped(self, step: int, bound: float | None) -> None: ...

    def saved(self, step: int, path: PathName) -> None: ...

    def not_saved(self, error: InputError) -> None: ...


@dataclass
class Safety:
    """What keeps the work of a long run."""

    checkpoint: PathName | None = None  # resumed from, and written every so often and at the end
    every: float = float("inf")  # seconds
    interruptions: Interruptions = field(default_factory=Interruptions)
    rescue_path: str | None = None  # the checkpoint of an interrupted run that was given none


def check_steps(steps: Any) -> int:
    if isinstance(steps, bool) or not isinstance(steps, Integral) or steps < 1:
        raise InputError(f"the number of steps must be a positive whole number, not {steps!r}")
    return int(steps)


def solve(
    problem: Solvable,
    method: Method = Lanczos,
    *,
    steps: int | None = None,
    target: Target | None = None,
    safety: Safety | None = None,
    progress: Progress | None = None,
) -> Run:
    """Take at most `steps` steps, and fewer if the target is met. Call it on every rank; each gets the same run."""
    with started(problem, method) as iteration:
        return drive(problem, iteration, steps=steps, target=target, safety=safety, progress=progress)


@contextmanager
def started(problem: Solvable, method: Method) -> Iterator[Iteration]:
    """The iteration, for a caller that needs it after `drive`, as whole fields do."""
    with one_blas_thread(problem.comm), method(problem) as iteration:
        yield iteration


def drive(
    problem: Solvable,
    iteration: Iteration,
    *,
    steps: int | None = None,
    target: Target | None = None,
    safety: Safety | None = None,
    progress: Progress | None = None,
) -> Run:
    """`solve`, for an iteration that has been started."""
    driver = _Driver(problem, iteration, target, safety or Safety(), progress or Progress())
    return driver.run(MOST_STEPS if steps is None else check_steps(steps))


def error_name(run: Run) -> str:
    """What the run compared with its tolerance."""
    return "error estimate" if run.info.get("is_estimate") else "error bound"


def shortfall(run: Run) -> str:
    """Why a run with `converged` False ended short of its tolerance."""
    advice = {
        "steps": "it reached its limit of steps; allow more",
        "signal": "a signal stopped it",
        "time-limit": "it reached its time limit",
        "memory": "its basis has filled the memory; use more nodes, or --method polynomial",
        "stalled": "its solves do not converge; try --method polynomial, or a model with less contrast",
    }.get(run.stop_reason, "rounding allows no better; ask for a larger tolerance")
    return (
        f"not converged: after {run.steps} steps the {error_name(run)} is {run.info['bound']:.1e}, above the "
        f"tolerance {run.info['tol']:g}, as {advice}"
    )


def one_blas_thread(comm: Comm) -> Any:
    """Ranks already fill the cores, and a user's script may have loaded NumPy with a thread for each."""
    if comm.size == 1 or chose_blas_threads():
        return nullcontext()
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1, "blas")


class _Driver:
    def __init__(
        self, problem: Solvable, iteration: Iteration, target: Target | None, safety: Safety, progress: Progress
    ) -> None:
        self._problem, self._iteration, self._target = problem, iteration, target
        self._safety, self._progress = safety, progress
        self._checkpoint = None if safety.checkpoint is None else self._checkpoint_at(safety.checkpoint)
        self._bound: float | None = None
        self._saved_steps = 0

    def run(self, steps: int) -> Run:
        iteration, checkpoint = self._iteration, self._checkpoint
        if checkpoint and checkpoint.restore():
            self._saved_steps = iteration.steps
            self._progress.resumed(iteration.steps)
        first = iteration.steps
        iteration.timers.reset()
        self._progress.started(first)
        start_time = perf_counter()
        with stage("Lanczos"):
            reason = self._iterate(steps)
        info = measurements(iteration.comm, iteration.timers, iteration.steps - first, perf_counter() - start_time)
        if not checkpoint and reason in INTERRUPTED and self._safety.rescue_path:
            checkpoint = self._checkpoint_at(self._safety.rescue_path)
        if checkpoint and self._saved_steps < iteration.steps:
            self._save(checkpoint)
        info |= {"problem": self._problem.description, "unknowns": self._problem.unknowns}
        info |= {"method": iteration.method, "resumed_from": first}
        if checkpoint:
            info["checkpoint"] = {"path": str(checkpoint.path), "steps": self._saved_steps}
        converged = None
        if self._target and self._bound is not None:
            info |= {"tol": self._target.tol, "bound": self._bound, "is_estimate": is_estimate(self._target)}
            info |= iteration.comm.on_root(lambda: _estimate_info(self._target))
            converged = self._bound <= self._target.tol
        reduced = iteration.finish().first(min(steps, iteration.steps))
        return iteration.comm.broadcast(Run(reduced, reason, converged, info))

    def _checkpoint_at(self, path: PathName) -> Checkpoint:
        return Checkpoint(path, self._iteration, self._problem.description)

    def _iterate(self, steps: int) -> str:
        iteration, safety = self._iteration, self._safety
        next_check, next_save = iteration.steps or iteration.steps_between_checks, perf_counter() + safety.every
        reason = self._natural_end(steps)
        while True:
            if reason or iteration.steps >= next_check:
                next_check = iteration.steps + max(iteration.steps_between_checks, iteration.steps // 100)
                with iteration.timers("bounds"):
                    self._bound, verdict = iteration.comm.on_root(lambda: self._judge(steps))
                if verdict or reason:
                    return reason if reason == "invariant" else verdict or reason
            outside = safety.interruptions
            signalled, overdue, is_due = iteration.step(
                (outside.is_signalled, outside.is_overdue, perf_counter() >= next_save)
            )
            reason = self._natural_end(steps) or ("signal" if signalled else "time-limit" if overdue else "")
            self._progress.stepped(iteration.steps, self._bound)
            if is_due and self._checkpoint and not reason:
                self._save(self._checkpoint)
                next_save = perf_counter() + safety.every

    def _natural_end(self, steps: int) -> str:
        if self._iteration.dead_end and self._iteration.steps <= steps:
            return self._iteration.dead_end
        return "steps" if self._iteration.steps >= steps else ""

    def _judge(self, steps: int) -> tuple[float | None, str]:
        """On rank 0: the relative error so far, and the reason to stop that it gives, if any."""
        self._iteration.check()
        if not self._target:
            return None, ""
        bound, is_at_floor = self._target.measure(self._iteration.reduced.first(min(steps, self._iteration.steps)))
        return bound, "tolerance" if bound <= self._target.tol else "rounding" if is_at_floor else ""

    def _save(self, checkpoint: Checkpoint) -> None:
        """A failed write must not end the run that it is there to protect."""
        try:
            with self._iteration.timers("checkpoint"):
                checkpoint.write()
        except InputError as error:
            self._progress.not_saved(error)
        else:
            self._saved_steps = self._iteration.steps
            self._progress.saved(self._saved_steps, checkpoint.path)


def _estimate_info(target: Target | None) -> RunInfo:
    """On the rank that measured. `is_estimate` says that only the estimate met the tolerance."""
    if not isinstance(target, EstimateTarget):
        return {}
    return {
        "bound": target.bound,
        "estimate": target.estimate,
        "is_estimate": target.estimate <= target.tol < target.bound,
    }
