"""From a model to its response: the stages that `pkn run` and `simulate` share."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pkn.earth import summary
from pkn.earth.convergence import DEFAULT_TOLERANCE, SurveyTarget
from pkn.earth.description import describe
from pkn.earth.discretise import discretise
from pkn.earth.fields import bytes_on_root, check_frequencies, whole_fields
from pkn.earth.plan import Plan, make_plan
from pkn.earth.readout import Readout
from pkn.earth.response import Response
from pkn.errors import ConvergenceWarning, InputError
from pkn.operators.adapt import ranks_of
from pkn.parallel.comm import Comm
from pkn.parallel.failures import aborting_if_uncaught
from pkn.parallel.interruptions import Interruptions
from pkn.parallel.memory import require_memory
from pkn.run import Run
from pkn.solve import INTERRUPTED, MOST_STEPS, Safety, check_steps, shortfall, solve

Model = str | PathLike[str] | Mapping[str, Any]

_COARSER = 0.7  # the refinement of the second grid, against which the first one's error is estimated


def simulate(
    model: Model,
    *,
    refine: float = 1.0,
    tol: float | None = None,
    steps: int | None = None,
    grid_error: bool = False,
    fields: ArrayLike | None = None,
    comm: Any = None,
) -> Response:
    """Compute what the receivers of a model record. Collective over `comm`; every rank gets the response.

    Args:
        model: the name of a model file, or a dictionary with its keys. There, "earth" may also be an `emg3d.Model`,
            or hold a discretize or emg3d tensor "mesh" with its "resistivity".
        refine: this many times as many cells along each axis.
        tol: the relative error, apart from the grid's, at which to stop; 1e-3 unless `steps` is given.
        steps: the number of block steps; with `tol`, their limit.
        grid_error: also solve on a coarser grid, to estimate the grid's own error.
        fields: frequencies in Hz at which to compute the whole fields, in a second pass.
        comm: an mpi4py communicator. Without it, the calling process works alone.
    """
    ranks, unwatched = ranks_of(None, comm), Interruptions()
    with aborting_if_uncaught(ranks):
        simulation = Simulation(model, ranks, refine=refine, tol=tol, steps=steps, fields=fields)
        simulation.require_feasible()
        for concern in summary.concerns(simulation.plan, ranks.size):
            warnings.warn(concern, stacklevel=2)
        problem, readout = discretise(simulation.plan, ranks)
        run = solve(problem, steps=simulation.steps, target=simulation.target(readout))
        response = simulation.respond(run, readout)
        if run.converged is False:
            warnings.warn(shortfall(run), ConvergenceWarning, stacklevel=2)
        if grid_error:
            response.grid_error = simulation.grid_error(response, unwatched)
        if fields is not None:
            response.fields = whole_fields(simulation.plan, problem, run.recurrence, simulation.fields, unwatched)
    return response


def _lies_between(value: Any, low: float, high: float) -> bool:
    return isinstance(value, Real) and low < float(value) < high


class Simulation:
    """A checked model with its plan. Every method is collective."""

    def __init__(
        self, model: Model, comm: Comm, *, refine: float, tol: float | None, steps: int | None, fields: ArrayLike | None
    ) -> None:
        if not _lies_between(refine, 0, np.inf):
            raise InputError(f"refine must be a positive number, not {refine!r}")
        if tol is not None and not _lies_between(tol, 0, 1):
            raise InputError(f"the tolerance is relative and must lie between 0 and 1, not {tol!r}")
        self._comm, self._refine = comm, float(refine)
        self._given_steps = None if steps is None else check_steps(steps)
        self._tol = DEFAULT_TOLERANCE if tol is None and steps is None else tol
        with comm.sharing_errors():
            self._description = describe(model)
            self.fields = np.empty(0) if fields is None else check_frequencies(fields, self._description.survey)
        self.plan = self._plan(self._refine, needs_fields=fields is not None)
        self.steps = self._given_steps or max(MOST_STEPS, 5 * self.plan.expected_steps)

    @property
    def expected_steps(self) -> int:
        return min(self.plan.expected_steps, self.steps) if self._tol else self.steps

    def bytes_needed(self) -> tuple[float, float]:
        """On each rank, and on rank 0 besides."""
        extra_columns = 4 * len(self.fields) * len(self.plan.survey.sources)
        each = self.plan.bytes_per_rank(self._comm.size, self.expected_steps, extra_columns)
        return each, bytes_on_root(self.plan, len(self.fields)) if len(self.fields) else 0.0

    def require_feasible(self) -> None:
        if self._given_steps is None:
            summary.require_reasonable_steps(self.plan)
        each, on_root = self.bytes_needed()
        what = f"{self._description.origin}: a grid of {' × '.join(map(str, self.plan.cells))} cells"
        require_memory(each + on_root * self._comm.is_root, self._comm, what + " with whole fields" * bool(on_root))

    def target(self, readout: Readout) -> SurveyTarget | None:
        return None if self._tol is None else SurveyTarget(readout, float(self._tol))

    def respond(self, run: Run, readout: Readout) -> Response:
        run.attachments.update({f"nodes_{name}": axis for name, axis in zip("xyz", self.plan.nodes, strict=True)})
        return Response(run, readout)

    def grid_error(self, response: Response, interruptions: Interruptions) -> np.ndarray | None:
        """Richardson's estimate for a second-order scheme, from a coarser grid. None if it is interrupted."""
        plan = self._plan(self._refine * _COARSER, needs_fields=False)
        problem, readout = discretise(plan, self._comm)
        run = solve(problem, steps=self.steps, target=self.target(readout), safety=Safety(interruptions=interruptions))
        if run.stop_reason in INTERRUPTED:
            return None
        return np.abs(response.values - Response(run, readout).values) / (_COARSER**-2 - 1)

    def _plan(self, refine: float, *, needs_fields: bool) -> Plan:
        with self._comm.sharing_errors():
            plan = make_plan(self._description, refine, needs_fields=needs_fields)
        # Ranks on unlike processors may round differently, but must share one grid.
        return replace(plan, nodes=self._comm.broadcast(plan.nodes))
