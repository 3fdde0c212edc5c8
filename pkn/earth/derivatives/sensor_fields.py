"""The fields of sensors in the ground, from rational Krylov runs that go on until the fields have converged."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pkn.earth.formulation.currents import Currents
from pkn.earth.formulation.maxwell import Discretisation, discretise
from pkn.earth.formulation.readout import Readout
from pkn.earth.model.transients import transient_contour
from pkn.earth.readers.describe import Description
from pkn.earth.response.convergence import RationalTarget
from pkn.earth.solve.plan import Plan
from pkn.krylov.choice import Choice
from pkn.krylov.driver import started
from pkn.krylov.iteration import Iteration
from pkn.linalg.layered.window import Window
from pkn.linalg.stencil.grid import IndexBox
from pkn.parallel.comm import Comm
from pkn.parallel.interruptions import Interruptions
from pkn.quadrature.functions.contours import Contour
from pkn.quadrature.projection import Projected

_WIDEST_RUN = 8  # sensors; the work on the basis grows with the square of this
_FREQUENCY_CAUTION = 4  # a narrow band compares only the last few steps, whose change understates the error
_PATIENCE = 12  # steps without a better estimate, besides a third of the run


@dataclass(frozen=True)
class Setting:
    """A plan with the currents of its sensors, sources first."""

    plan: Plan
    currents: list[list[Currents]]

    def one_sided(self, side: str, chosen: slice = slice(None)) -> "Setting":
        """The same discrete earth for the rational iteration, with some "sources" or "receivers" as its block."""
        count = len(self.plan.survey.sources)
        currents = {"sources": self.currents[:count], "receivers": self.currents[count:]}
        currents[side] = currents[side][chosen]

        def narrowed(whole: Description) -> Description:
            return replace(whole, survey=replace(whole.survey, **{side: getattr(whole.survey, side)[chosen]}))

        description = replace(narrowed(self.plan.description), before_framing=narrowed(self.plan.description.given))
        plan = replace(self.plan, description=description, block=side, choice=Choice("rational", ""))
        return Setting(plan, currents["sources"] + currents["receivers"])

    def groups(self, side: str) -> list[slice]:
        """The sensors of one side, shared out among runs."""
        count = len(getattr(self.plan.survey, side))
        return [slice(part[0], part[-1] + 1) for part in np.array_split(np.arange(count), -(-count // _WIDEST_RUN))]

    @property
    def ground(self) -> IndexBox:
        """A box of the grid that holds every edge which touches the ground."""
        earth, (nx, ny, nz) = self.plan.description.earth, self.plan.cells
        highest = np.flatnonzero(~earth.is_air().all(axis=(0, 1))).max(initial=0)
        top = np.searchsorted(self.plan.nodes[2], np.append(earth.planes[2], np.inf)[highest])
        return slice(0, nx), slice(0, ny), slice(0, int(min(top + 1, nz)))

    @contextmanager
    def started(self, comm: Comm) -> Iterator[tuple[Discretisation, Iteration]]:
        discrete = discretise(self.plan, comm, self.currents)
        with started(discrete.problem, discrete.method) as iteration:
            yield discrete, iteration


def converge_fields(iteration: Iteration, readout: Readout, tol: float) -> float:
    """Take steps until the readings and the fields have settled. Returns the estimate of their relative error."""
    target, best, signal = RationalTarget(readout, tol), (np.inf, 0), readout.survey.signal
    contour = transient_contour(signal) if signal.is_transient else None

    def measure() -> float:
        projection: Any = iteration.reduced
        change = _field_change(Projected(projection), readout, contour) * (1 if contour else _FREQUENCY_CAUTION)
        return change if change > tol else max(change, target.measure(projection)[0])

    while True:
        error = iteration.comm.on_root(measure) if iteration.steps else np.inf
        if error < best[0] / 2 or not np.isfinite(error):
            best = error, iteration.steps
        if error <= tol or iteration.dead_end or iteration.steps > _PATIENCE + best[1] * 4 / 3:
            return error
        iteration.step()


def copy_fields(iteration: Iteration, window: Window, shifts: np.ndarray, out: np.ndarray) -> None:
    """out ← the fields of the block, as (shifts, sensors, this rank's edges)."""
    values = window.allocate()
    for n, fields in enumerate(out):
        solutions = iteration.solutions(iteration.reduced, shifts[n : n + 1], Interruptions())
        assert solutions is not None
        for solution, field in zip(solutions[0], fields, strict=True):
            window.fields(np.array([solution.real, solution.imag]), values)
            field.real, field.imag = values


def _field_change(approximant: Projected, readout: Readout, contour: Contour | None) -> float:
    """The largest recent change of an electric field at any sample, relative to its norm in M.

    A reading close to its source converges twice as fast as the field does, so the readings alone would not do.
    """
    mass = approximant.model.mass

    def electric(model: Any) -> np.ndarray:
        shifts = contour.shifts if contour else readout.shifts
        fields = shifts[:, None, None] * model.small_solution(shifts)
        fields = contour.integrate(fields) if contour else fields
        return np.pad(fields, ((0, 0), (0, len(mass) - fields.shape[1]), (0, 0)))

    def norms(fields: np.ndarray) -> np.ndarray:
        return np.sqrt(np.abs((fields.conj() * (mass @ fields)).sum(axis=1)))

    earlier, fields = approximant.predecessors(None), electric(approximant)
    if not earlier:
        return np.inf
    sizes = norms(fields)
    return float(np.max(norms(fields - electric(earlier[0])) / np.where(sizes > 0, sizes, np.inf)))
