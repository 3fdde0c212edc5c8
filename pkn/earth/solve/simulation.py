"""From a model to its response: the pipeline behind `pkn run`, `simulate` and each group of stations."""

import socket
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pkn.earth.formulation.maxwell import discretise
from pkn.earth.readers.describe import Description
from pkn.earth.response.convergence import DEFAULT_TOLERANCE, survey_target
from pkn.earth.response.fields import bytes_on_root, check_frequencies, whole_fields
from pkn.earth.response.response import Response
from pkn.earth.solve import cost, summary
from pkn.earth.solve.grid_error import GridStudy, study_seconds
from pkn.earth.solve.plan import Plan
from pkn.earth.solve.planner import Wishes, make_plan
from pkn.errors import ConvergenceWarning, InputError
from pkn.files.atomic import PathName
from pkn.files.checkpoint_head import read_head
from pkn.krylov.choice import settled_choice
from pkn.krylov.driver import (
    INTERRUPTED,
    MOST_STEPS,
    Safety,
    Solvable,
    Target,
    check_steps,
    drive,
    shortfall,
    started,
)
from pkn.krylov.iteration import Iteration
from pkn.parallel.comm import Comm
from pkn.parallel.memory import available_memory, require_memory
from pkn.results.run import Run, with_info

Model = str | PathLike[str] | Mapping[str, Any]


class Host:
    """How a simulation talks to its caller. This one serves the library; `pkn run` adds progress and files."""

    def __init__(self) -> None:
        self.safety = Safety()

    def say(self, text: str) -> None:
        """Tell of the progress."""

    def warn(self, text: str) -> None:
        warnings.warn(text, stacklevel=4)

    def tick(self, done: int, total: int) -> None:
        """On rank 0: so many of a survey's stations are done, or of its groups if it has none. It is called often."""

    def drive(
        self, problem: Solvable, iteration: Iteration, steps: int, target: Target | None, expected_steps: int
    ) -> Run:
        return drive(problem, iteration, steps=steps, target=target)

    def keep(self, response: Response) -> None:
        """Take the response as soon as it stands, before the whole fields are computed."""
        if response.converged is False:
            warnings.warn(shortfall(response.run), ConvergenceWarning, stacklevel=4)


@dataclass(frozen=True)
class Options:
    """What a caller asks of a run, besides the model. The first six are as in `simulate`."""

    refine: float = 1.0
    tol: float | None = None
    steps: int | None = None
    method: str = "auto"
    fields: ArrayLike | None = None
    grid_error: bool = False
    checkpoint: PathName | None = None
    needs_bound: bool = True

    def __post_init__(self) -> None:
        if not _lies_between(self.refine, 0, np.inf):
            raise InputError(f"refine must be a positive number, not {self.refine!r}")
        if self.tol is not None and not _lies_between(self.tol, 0, 1):
            raise InputError(f"the tolerance is relative and must lie between 0 and 1, not {self.tol!r}")
        if self.steps is not None:
            check_steps(self.steps)

    @property
    def goal(self) -> float | None:
        """The tolerance at which to stop, if there is one."""
        if self.tol is None:
            return DEFAULT_TOLERANCE if self.steps is None else None
        return float(self.tol)


def _lies_between(value: Any, low: float, high: float) -> bool:
    return isinstance(value, Real) and low < float(value) < high


class Simulation:
    """A checked model with its plan. Call every method on every rank; rank 0 alone plans and evaluates.

    Attributes:
        fields: the frequencies of the whole fields; it may be empty.
        expected: the predicted cost of the run.
        is_cut_short: whether a signal or the time limit stopped `run` before all was done.
    """

    def __init__(self, description: Description, comm: Comm, options: Options) -> None:
        self.description, self._comm, self._options, self._tol = description, comm, options, options.goal
        self._given_steps = None if options.steps is None else int(options.steps)
        hosts = comm.allgather(socket.gethostname())
        room = -float(comm.max(-available_memory() / hosts.count(hosts[comm.rank])))
        wishes = Wishes(
            refine=float(options.refine),
            tol=self._tol or DEFAULT_TOLERANCE,
            needs_fields=options.fields is not None,
            ranks=comm.size,
            room=room,
            needs_bound=options.needs_bound,
        )
        self.wishes, self.plan, self.fields, self.expected = comm.on_root(lambda: self._prepare(wishes))
        self._steps = self._given_steps or max(MOST_STEPS, 5 * self.expected.steps)
        self.is_cut_short = False

    def _prepare(self, wishes: Wishes) -> tuple[Wishes, Plan, np.ndarray, cost.Cost]:
        description, fields, checkpoint = self.description, self._options.fields, self._options.checkpoint
        frequencies = np.empty(0) if fields is None else check_frequencies(fields, description.survey)
        head = None if checkpoint is None else read_head(checkpoint)
        choice = settled_choice(self._options.method, self._given_steps, checkpoint)
        wishes = replace(wishes, choice=choice, caps_air=head is not None and head.problem is None)
        plan = make_plan(description, wishes)
        if plan.is_rational and plan.block == "both" and not wishes.needs_bound:
            # Without a bound to sharpen, the other side's columns cost more than the steps that they save.
            plan = replace(plan, block=min(("sources", "receivers"), key=lambda side: len(getattr(plan.survey, side))))
        expected = cost.predict(plan, wishes.tol, wishes.ranks)
        if self._given_steps and (self._tol is None or self._given_steps < expected.steps):
            expected = cost.predict(plan, wishes.tol, wishes.ranks, self._given_steps)
        return wishes, plan, frequencies, expected

    def seconds_needed(self) -> float:
        """Of the run with all that follows it: the solves on other grids, and the whole fields. Not collective."""
        passes = 2 + len(self.fields) / 2 if len(self.fields) and not self.plan.is_rational else 1
        study = study_seconds(self.plan, self._comm.size, in_full=self._options.grid_error)
        return passes * self.expected.seconds + study

    def bytes_needed(self) -> tuple[float, float]:
        """On each rank, and on rank 0 besides."""
        if not len(self.fields):
            return self.expected.bytes_per_rank, 0.0
        solutions = 1.1 * 8 * 4 * len(self.fields) * len(self.plan.survey.sources) * self.plan.unknowns
        return self.expected.bytes_per_rank + solutions / self._comm.size, bytes_on_root(self.plan, len(self.fields))

    def review(self, host: Host) -> None:
        """Refuse a plan that cannot be run, and warn of what may spoil its answer."""
        if self._given_steps is None:
            self._comm.on_root(lambda: summary.require_reasonable_steps(self.plan, self.expected))
        each, on_root = self.bytes_needed()
        what = f"{self.plan.description.origin}: a grid of {' × '.join(map(str, self.plan.cells))} cells"
        require_memory(each + on_root * self._comm.is_root, self._comm, what + " with whole fields" * bool(on_root))
        for concern in self._comm.on_root(lambda: summary.concerns(self.plan, self.expected)):
            host.warn(concern)

    def run(self, host: Host) -> Response:
        """Discretise, iterate and evaluate; then estimate the grid's error and form the fields, if they are wanted."""
        plan, discrete = self.plan, discretise(self.plan, self._comm)
        readout = discrete.readout
        with started(discrete.problem, discrete.method) as iteration:
            expected = 0 if readout.has_sharp_bound and not plan.is_rational else self.expected.steps
            run = host.drive(
                discrete.problem, iteration, self._steps, survey_target(readout, self._tol, plan.is_rational), expected
            )
            run = replace(
                run, attachments={f"nodes_{name}": axis for name, axis in zip("xyz", plan.nodes, strict=True)}
            )
            if plan.description.reports:
                run = with_info(run, report=list(plan.description.reports))
            response = self._comm.on_root(lambda: Response(run, readout))
            self.is_cut_short = run.stop_reason in INTERRUPTED
            if not self.is_cut_short:
                study = GridStudy(plan, self.wishes, self._comm, self._tol, host.safety.interruptions, host.say)
                response.grid_error = study.examine(response, in_full=self._options.grid_error)
                self.is_cut_short = study.is_cut_short
                for doubt in study.doubts:
                    host.warn(doubt)
            host.keep(response)
            if len(self.fields) and not self.is_cut_short:
                if not plan.is_rational:
                    host.say(f"Taking the {run.steps} steps again, for the whole fields")
                response.fields = whole_fields(
                    plan, discrete, iteration, run.reduced, self.fields, host.safety.interruptions
                )
                self.is_cut_short = self._comm.broadcast(response.fields is None)
        return response
