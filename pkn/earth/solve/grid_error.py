"""The errors that no number of steps removes, estimated from solves on other grids.

They have four causes: the size of the cells, the boundary, interfaces that cut cells, and a cap on air. Each solve
changes one thing, and the sizes of the changes are added, so that no two causes hide each other.
"""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from pkn.earth.concerns import Concern
from pkn.earth.formulation.maxwell import Formulation
from pkn.earth.mesh import variants
from pkn.earth.mesh.design import Mesh, nodes_of
from pkn.earth.model.tensor import Axes
from pkn.earth.response.convergence import DEFAULT_TOLERANCE
from pkn.earth.response.response import Response
from pkn.earth.solve.grid_verdict import Standard, has_settled, judge
from pkn.earth.solve.plan import RATIONAL, Plan, PlanRequest
from pkn.earth.solve.solution import Host, solving
from pkn.errors import InputError
from pkn.krylov.driver import INTERRUPTED, Safety
from pkn.parallel.comm import Comm

# The refinements of the other grid: in the check of every run, in a full estimate, and for a given mesh that is small.
_CHECK, _COARSER, _SPLIT = 0.5, 0.6, 2.0
_SMALL_SECONDS = 30.0  # the most that the solve on a split mesh may be predicted to take
_MOST_STEPS = 300  # of a solve on another grid, whatever limit the run itself has
_CHECK_TOLERANCE = 0.2  # times the grid's accuracy


class _Interrupted(Exception):
    """Every rank raises it at once."""


def study_seconds(plan: Plan, ranks: int, *, in_full: bool) -> float:
    """Of the solves that `GridStudy.examine` adds to a run. Their grids are only sketched, as designing takes time."""

    def solve(across: float, down: float, tol: float = DEFAULT_TOLERANCE) -> float:
        other = _on(plan, variants.sketched(plan.mesh, (across, across, down)), tol)
        return other.cost(ranks).seconds + 0.05  # to set up one more grid

    is_capped = plan.formulation.cap is not None
    if not in_full:
        return (1 + is_capped) * solve(_CHECK, _CHECK, _check_tolerance(plan)) if _is_checked(plan) else 0.0
    refine = _SPLIT if not plan.mesh.design and solve(_SPLIT, _SPLIT) < _SMALL_SECONDS else _COARSER
    rest = min(refine, 1)  # for the boundary and the cap
    return solve(refine, 1) + solve(refine, refine) + (1 + is_capped) * solve(rest, rest)


def _is_checked(plan: Plan) -> bool:
    return plan.mesh.design is not None or plan.formulation.cap is not None


def _check_tolerance(plan: Plan) -> float:
    return _CHECK_TOLERANCE * plan.mesh.description.grid.accuracy


def _on(plan: Plan, mesh: Mesh, tol: float) -> Plan:
    """The plan on another mesh, with its cap on air, for the rational iteration."""
    return Plan(Formulation(mesh, plan.formulation.block, plan.formulation.cap), RATIONAL, tol)


def _with_true_air(plan: Plan) -> Plan | None:
    """None if it has true air already."""
    return replace(plan, formulation=replace(plan.formulation, cap=None)) if plan.formulation.cap else None


def _changed(plan: Plan, cause: str) -> Plan | None:
    """The plan without one cause of error; None if it does not have that cause."""
    if cause == "cap":
        return _with_true_air(plan)
    mesh = variants.padded(plan.mesh) if cause == "boundary" else variants.on_interfaces(plan.mesh)
    return None if mesh is None else _on(plan, mesh, plan.tol)


@dataclass
class GridStudy:
    """The plan of a finished run, and what that run was asked for. Call every method on every rank.

    Attributes:
        is_cut_short: whether a signal or the time limit stopped a full estimate.
        doubts: what `examine` has found to warn of.
    """

    plan: Plan
    request: PlanRequest
    comm: Comm
    host: Host
    is_cut_short: bool = False
    doubts: list[Concern] = field(default_factory=list)
    _uncapped: Response | None = None  # a cap can change the values many times over, so these give their sizes
    _unconverged: list[np.ndarray] = field(default_factory=list)  # the error estimates of such solves

    def examine(self, response: Response, *, in_full: bool) -> np.ndarray | None:
        """The error of each value, if it is known. Also say how large it is, and note any doubts."""
        standard = Standard.of(self.plan)
        if not in_full and not (_is_checked(self.plan) and self.comm.on_root(lambda: has_settled(standard, response))):
            return None
        try:
            causes = self._estimate(response) if in_full else self._check(response)
        except _Interrupted:
            self.is_cut_short = in_full
            if not in_full:
                self.doubts.append(Concern("unchecked grid", "the run was stopped before its grid was checked"))
            return None
        except InputError as error:  # the run's own result must not be lost over it
            self.doubts.append(Concern("unknown grid error", f"the grid's error is not known: {error}"))
            return None
        if self._unconverged:
            text = "a solve on another grid did not converge, so the grid's error holds that solve's error too"
            self.doubts.append(Concern("unconverged check", text))
            causes["unconverged"] = np.sum(self._unconverged, axis=0)
        summary, warnings = self.comm.on_root(lambda: judge(standard, response, causes, self._uncapped))
        self.host.say(summary)
        self.doubts += warnings
        return self.comm.broadcast(np.sum(list(causes.values()), axis=0))

    def _check(self, response: Response) -> dict[str, np.ndarray]:
        """From an eighth of the cells. An automatic grid has its boundary far enough, and nodes on the interfaces."""
        plan = self._on_nodes(self._nodes(_CHECK), _check_tolerance(self.plan))
        coarse, causes = self._solve(plan), {}
        if self.plan.mesh.design:
            causes["cells"] = np.abs(response.values - coarse.values) / (_CHECK**-2 - 1)
        if uncapped := _with_true_air(plan):
            self._uncapped = self._solve(uncapped)
            causes["cap"] = np.abs(self._uncapped.values - coarse.values)
        return causes

    def _estimate(self, response: Response) -> dict[str, np.ndarray]:
        """Richardson's estimate for the cells, across and down in turn. The other causes show on the coarser grid."""
        self.host.say("Solving on other grids, to estimate the grid's error")
        own, tol = self.plan.mesh, float(np.clip(self.plan.tol, 1e-5, DEFAULT_TOLERANCE))
        refine = _SPLIT if not own.design and self._is_small(self._nodes(_SPLIT)) else _COARSER
        nodes = self._nodes(refine)
        plan = self._on_nodes(nodes, tol)
        across, both = self._solve(self._on_nodes((*nodes[:2], own.nodes[2]), tol)), self._solve(plan)
        changes = np.abs(response.values - across.values) + np.abs(across.values - both.values)
        # A change is known no better than the values that it is taken from.
        causes = {"cells": changes / abs(refine**-2 - 1) + both.error_estimate}
        plan, last = (plan, both) if refine < 1 else (_on(self.plan, own, tol), response)
        for cause in ("interfaces", "cap", "boundary"):
            if changed := self.comm.on_root(partial(_changed, plan, cause)):
                plan, other = changed, self._solve(changed)
                causes[cause], last = np.abs(other.values - last.values), other
                self._uncapped = other if cause == "cap" else self._uncapped
        return causes

    def _nodes(self, refine: float) -> Axes:
        mesh = self.plan.mesh
        return self.comm.on_root(lambda: nodes_of(mesh.site, mesh.design, self.request.refine * refine))

    def _on_nodes(self, nodes: Axes, tol: float) -> Plan:
        return self.comm.on_root(lambda: _on(self.plan, self.plan.mesh.on_nodes(nodes), tol))

    def _is_small(self, nodes: Axes) -> bool:
        expected = self.comm.on_root(partial(self._on_nodes(nodes, DEFAULT_TOLERANCE).cost, self.comm.size))
        return expected.seconds < _SMALL_SECONDS and 2 * expected.bytes_per_rank < self.request.room

    def _solve(self, plan: Plan) -> Response:
        if self.comm.on_root(partial(plan.cost, self.comm.size)).bytes_per_rank > self.request.room:
            raise InputError(f"a solve on {plan.mesh} would not fit the memory")
        quiet = Host(Safety(interruptions=self.host.safety.interruptions))
        with solving(plan, self.comm) as solution:
            response = solution.respond(quiet, steps=_MOST_STEPS, tol=plan.tol)
        if response.run.stop_reason in INTERRUPTED:
            raise _Interrupted
        if not response.converged:
            self._unconverged.append(response.error_estimate)
        return response
