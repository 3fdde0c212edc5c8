"""The errors that no number of steps removes, estimated from solves on other grids.

They have four causes: the size of the cells, the boundary, interfaces that cut cells, and a cap on air. Each solve
changes one thing, and the sizes of the changes are added, so that no two causes hide each other.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from pkn.earth.formulation.maxwell import discretise
from pkn.earth.mesh import variants
from pkn.earth.model.cells import Axes
from pkn.earth.response.convergence import DEFAULT_TOLERANCE, survey_target
from pkn.earth.response.response import Response
from pkn.earth.solve import cost
from pkn.earth.solve.grid_verdict import has_settled, judge
from pkn.earth.solve.plan import Plan
from pkn.earth.solve.planner import Wishes, make_plan
from pkn.errors import InputError
from pkn.krylov.driver import INTERRUPTED, Safety, solve
from pkn.parallel.comm import Comm
from pkn.parallel.interruptions import Interruptions

# The refinements of the other grid: in the check of every run, in a full estimate, and for a given mesh that is small.
_CHECK, _COARSER, _SPLIT = 0.5, 0.6, 2.0
_SMALL_SECONDS = 30.0
_CHECK_TOLERANCE, _FINEST_TOLERANCE = 2e-3, 1e-5
_MOST_STEPS = 300
_SECONDS_TO_SET_UP = 0.05  # one more grid


class _Interrupted(Exception):
    """Every rank raises it at once."""


def study_seconds(plan: Plan, ranks: int, *, in_full: bool) -> float:
    """Of the solves that `GridStudy.examine` adds to a run. Their grids are only sketched, as designing takes time."""

    def solve(across: float, down: float, tol: float = DEFAULT_TOLERANCE) -> float:
        return cost.predict(variants.sketched(plan, (across, across, down)), tol, ranks).seconds + _SECONDS_TO_SET_UP

    is_capped = bool(np.isfinite(plan.cap))
    if not in_full:
        return (1 + is_capped) * solve(_CHECK, _CHECK, _CHECK_TOLERANCE) if _is_checked(plan) else 0.0
    refine = _SPLIT if not plan.is_automatic and solve(_SPLIT, _SPLIT) < _SMALL_SECONDS else _COARSER
    rest = min(refine, 1)  # for the boundary and the cap
    return solve(refine, 1) + solve(refine, refine) + (1 + is_capped) * solve(rest, rest)


def _is_checked(plan: Plan) -> bool:
    return plan.is_automatic or bool(np.isfinite(plan.cap))


@dataclass
class GridStudy:
    """The plan of a finished run, and how that run was stopped. Call every method on every rank.

    Attributes:
        is_cut_short: whether a signal or the time limit stopped a full estimate.
        doubts: what `examine` has found to warn of.
    """

    plan: Plan
    wishes: Wishes
    comm: Comm
    tol: float | None
    interruptions: Interruptions
    say: Callable[[str], None]
    is_cut_short: bool = False
    doubts: list[str] = field(default_factory=list)
    _uncapped: Response | None = None  # a cap can change the values many times over, so these give their sizes
    _unconverged: list[np.ndarray] = field(default_factory=list)  # the error estimates of such solves

    def examine(self, response: Response, *, in_full: bool) -> np.ndarray | None:
        """Say how far off the values may be, and note any doubts. Only `in_full` gives an error for each value."""
        if not in_full and not (_is_checked(self.plan) and self.comm.on_root(lambda: has_settled(self.plan, response))):
            return None
        try:
            causes = self._estimate(response) if in_full else self._check(response)
        except _Interrupted:
            self.is_cut_short = in_full
            if not in_full:
                self.doubts.append("the run was stopped before its grid was checked")
            return None
        except InputError as error:  # the run's own result must not be lost over it
            self.doubts.append(f"the grid's error is not known: {error}")
            return None
        if self._unconverged:
            self.doubts.append(
                "a solve on another grid did not converge, so the grid's error holds that solve's error too"
            )
            causes["unconverged"] = np.sum(self._unconverged, axis=0)
        summary, warnings = self.comm.on_root(lambda: judge(self.plan, response, causes, self._uncapped))
        self.say(summary)
        self.doubts += warnings
        return self.comm.broadcast(np.sum(list(causes.values()), axis=0)) if in_full else None

    def _check(self, response: Response) -> dict[str, np.ndarray]:
        """From an eighth of the cells. An automatic grid has its boundary far enough, and nodes on the interfaces."""
        tol, plan = _CHECK_TOLERANCE, self._on(self._nodes(_CHECK))
        coarse, causes = self._solve(plan, tol), {}
        if self.plan.is_automatic:
            causes["cells"] = np.abs(response.values - coarse.values) / (_CHECK**-2 - 1)
        if uncapped := variants.with_true_air(plan):
            self._uncapped = self._solve(uncapped, tol)
            causes["cap"] = np.abs(self._uncapped.values - coarse.values)
        return causes

    def _estimate(self, response: Response) -> dict[str, np.ndarray]:
        """Richardson's estimate for the cells, across and down in turn. The other causes show on the coarser grid."""
        self.say("Solving on other grids, to estimate the grid's error")
        tol = float(np.clip(self.tol or DEFAULT_TOLERANCE, _FINEST_TOLERANCE, DEFAULT_TOLERANCE))
        refine = _SPLIT if not self.plan.is_automatic and self._is_small(self._nodes(_SPLIT)) else _COARSER
        nodes = self._nodes(refine)
        plan = self._on(nodes)
        across, both = (self._solve(p, tol) for p in (self._on((*nodes[:2], self.plan.nodes[2])), plan))
        changes = np.abs(response.values - across.values) + np.abs(across.values - both.values)
        # A change is known no better than the values that it is taken from.
        causes = {"cells": changes / abs(refine**-2 - 1) + both.error_estimate}
        plan, last = (plan, both) if refine < 1 else (self._on(self.plan.nodes), response)
        steps = {"interfaces": variants.on_interfaces, "cap": variants.with_true_air, "boundary": variants.padded}
        for cause, change in steps.items():
            if changed := self.comm.on_root(partial(change, plan)):
                plan, other = changed, self._solve(changed, tol)
                causes[cause], last = np.abs(other.values - last.values), other
                self._uncapped = other if cause == "cap" else self._uncapped
        return causes

    def _nodes(self, refine: float) -> Axes:
        wishes = replace(self.wishes, refine=self.wishes.refine * refine, needs_fields=False)
        return self.comm.on_root(lambda: make_plan(self.plan.description, wishes).nodes)

    def _on(self, nodes: Axes) -> Plan:
        return self.comm.on_root(lambda: variants.on_nodes(self.plan, nodes))

    def _cost(self, plan: Plan) -> cost.Cost:
        return self.comm.on_root(lambda: cost.predict(plan, DEFAULT_TOLERANCE, self.comm.size))

    def _is_small(self, nodes: Axes) -> bool:
        expected = self._cost(self._on(nodes))
        return expected.seconds < _SMALL_SECONDS and 2 * expected.bytes_per_rank < self.wishes.room

    def _solve(self, plan: Plan, tol: float) -> Response:
        if self._cost(plan).bytes_per_rank > self.wishes.room:
            raise InputError(f"a solve on {' × '.join(map(str, plan.cells))} cells would not fit the memory")
        discrete, safety = discretise(replace(plan, tol=tol), self.comm), Safety(interruptions=self.interruptions)
        target = survey_target(discrete.readout, tol, True)
        run = solve(discrete.problem, discrete.method, steps=_MOST_STEPS, target=target, safety=safety)
        if run.stop_reason in INTERRUPTED:
            raise _Interrupted
        response = self.comm.on_root(lambda: Response(run, discrete.readout))
        if not run.converged:
            self._unconverged.append(response.error_estimate)
        return response
