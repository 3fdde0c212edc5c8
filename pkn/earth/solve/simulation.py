"""One group of sensors on one grid, from its description to its response: plan, review, solve and check the grid."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pkn.earth.concerns import Concern
from pkn.earth.mesh.design import Mesh
from pkn.earth.model.description import Description
from pkn.earth.response import stored
from pkn.earth.response.convergence import DEFAULT_TOLERANCE
from pkn.earth.response.fields import bytes_on_root, check_frequencies, whole_fields
from pkn.earth.response.response import Response
from pkn.earth.solve import cost, summary
from pkn.earth.solve.grid_error import GridStudy, study_seconds
from pkn.earth.solve.plan import Plan, PlanRequest, make_plan
from pkn.earth.solve.solution import Host, solving
from pkn.errors import InputError
from pkn.files.atomic import PathName
from pkn.files.checkpoint_head import read_head
from pkn.krylov.choice import settled_choice
from pkn.krylov.driver import (
    INTERRUPTED,
    MOST_STEPS,
    check_steps,
)
from pkn.parallel.comm import Comm
from pkn.parallel.memory import require_memory, room_per_rank

Model = str | PathLike[str] | Mapping[str, Any]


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
    checks_grid: bool = True
    may_be_stopped: bool = False  # by a signal or a time limit
    merges_stations: bool = True  # those that have the same surroundings; derivatives by cells cannot
    plans: Sequence[Callable[[Description], Plan]] = ()  # one for each group, in place of planning and checking a grid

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
    """A model without stations, or one `group` of a larger one. Call every method on every rank.

    Rank 0 alone plans and evaluates.

    Attributes:
        fields: the frequencies of the whole fields; it may be empty.
        expected: the predicted cost of the run.
        is_cut_short: whether a signal or the time limit stopped `run` before all was done.
    """

    def __init__(
        self, description: Description, comm: Comm, options: Options, group: int | None = None, reason: str = ""
    ) -> None:
        self._reason = reason  # why the total field is solved for
        self.description, self._comm, self._options, self._group = description, comm, options, group or 0
        self._given_steps = None if options.steps is None else int(options.steps)
        self._request = PlanRequest(
            refine=float(options.refine),
            tol=options.goal or DEFAULT_TOLERANCE,
            needs_fields=options.fields is not None,
            needs_bound=group is None,
            ranks=comm.size,
            room=room_per_rank(comm),
        )
        self.plan, self.fields, self.expected = comm.on_root(self._prepare)
        self.is_cut_short = False

    def _prepare(self) -> tuple[Plan, np.ndarray, cost.Cost]:
        description, options = self.description, self._options
        frequencies = np.empty(0) if options.fields is None else check_frequencies(options.fields, description.survey)
        plan = options.plans[self._group](description) if options.plans else self._new_plan()
        expected = plan.cost(self._comm.size)
        if self._given_steps and (options.goal is None or self._given_steps < expected.steps):
            expected = plan.cost(self._comm.size, self._given_steps)
        return plan, frequencies, expected

    def _new_plan(self) -> Plan:
        checkpoint = self._options.checkpoint
        request = replace(self._request, choice=settled_choice(self._options.method, self._given_steps, checkpoint))
        if checkpoint is not None and (head := read_head(checkpoint)):
            # The first release stored no facts, and capped all air.
            request = replace(request, budget=stored.budget_of(head.problem or {}), caps_air=head.problem is None)
        return make_plan(self.description, request)

    @property
    def grid(self) -> Mesh:
        return self.plan.mesh

    def lines(self) -> list[str]:
        why = f"The total field is solved for, as {self._reason}"
        return [summary.survey_line(self.description.survey), why, *summary.grid_lines(self.plan)]

    def concerns(self) -> list[Concern]:
        """Not collective. It refuses a plan that would take far too many steps."""
        if self._given_steps is None:
            summary.require_reasonable_steps(self.plan, self.expected)
        return [] if self._options.plans else summary.concerns(self.plan, self.expected)

    def seconds_needed(self) -> float:
        """Of the run with all that follows it: the solves on other grids, and the whole fields. Not collective."""
        passes = 2 + len(self.fields) / 2 if len(self.fields) and not self.plan.is_rational else 1
        study = study_seconds(self.plan, self._comm.size, in_full=self._options.grid_error)
        return passes * self.expected.seconds + study

    def bytes_needed(self) -> tuple[float, float]:
        """On each rank, and on rank 0 besides."""
        if not len(self.fields):
            return self.expected.bytes_per_rank, 0.0
        mesh, count = self.plan.mesh, len(self.fields)
        solutions = 1.1 * 8 * 4 * count * len(mesh.survey.sources) * self.plan.formulation.unknowns
        return self.expected.bytes_per_rank + solutions / self._comm.size, bytes_on_root(mesh, count)

    def review(self, host: Host) -> None:
        """Refuse a plan that cannot be run, and warn of what may spoil the answer of a new one."""
        concerns = self._comm.on_root(self.concerns)
        each, on_root = self.bytes_needed()
        what = f"{self.description.origin}: a grid of {self.plan.mesh}" + " with whole fields" * bool(on_root)
        require_memory(each + on_root * self._comm.is_root, self._comm, what)
        for concern in concerns:
            host.warn(concern)

    def run(self, host: Host) -> Response:
        """Solve and evaluate; then estimate the grid's error and form the fields, if they are wanted."""
        plan, options = self.plan, self._options
        steps = self._given_steps or max(MOST_STEPS, 5 * self.expected.steps)
        with solving(plan, self._comm) as solution:
            response = solution.respond(host, steps, options.goal, self.expected.steps)
            self.is_cut_short = response.run.stop_reason in INTERRUPTED
            if not self.is_cut_short and not options.plans and options.checks_grid:
                study = GridStudy(plan, self._request, self._comm, host)
                if (errors := study.examine(response, in_full=options.grid_error)) is not None:
                    response.discretisation_error = errors
                    response.grid_error = errors if options.grid_error else None
                self.is_cut_short = study.is_cut_short
                for doubt in study.doubts:
                    host.warn(doubt)
            host.keep(response)
            if self.is_cut_short:
                return response
            host.solved(self._group, solution, response)
            if len(self.fields):
                if not plan.is_rational:
                    host.say(f"Taking the {response.run.steps} steps again, for the whole fields")
                response.fields = whole_fields(
                    plan.formulation,
                    solution.discrete,
                    solution.iteration,
                    response.run.reduced,
                    self.fields,
                    host.safety.interruptions,
                )
                self.is_cut_short = self._comm.broadcast(response.fields is None)
        return response
