"""The fields of sensors in the ground, from rational Krylov runs that go on until the fields have converged."""

from typing import Any

import numpy as np

from pkn.earth.formulation.readout import Readout
from pkn.earth.response.convergence import MultipoleTarget
from pkn.earth.solve.plan import RATIONAL, Plan
from pkn.earth.solve.solution import Solution
from pkn.krylov.driver import drive
from pkn.krylov.iteration import Iteration
from pkn.krylov.multipole import Multipole
from pkn.linalg.layered.window import Window
from pkn.parallel.interruptions import Interruptions
from pkn.quadrature.functions.contours import Contour
from pkn.quadrature.projection import Projected

_WIDEST_RUN = 8  # sensors; the work on the basis grows with the square of this
_FREQUENCY_CAUTION = 4  # a narrow band compares only the last few steps, whose change understates the error


def one_sided(plan: Plan, side: str, chosen: slice = slice(None)) -> Plan:
    """For the fields of some "sources" or "receivers", which only the rational iteration keeps."""
    return Plan(plan.formulation.one_sided(side, chosen), RATIONAL, plan.tol)


def batches(count: int) -> list[slice]:
    """The sensors of one side, shared out among runs."""
    return [slice(part[0], part[-1] + 1) for part in np.array_split(np.arange(count), -(-count // _WIDEST_RUN))]


class _FieldTarget(MultipoleTarget):
    """The goal that the fields in the ground have settled as well as the readings."""

    def _error(self, approximant: Projected) -> float:
        readout = self._readouts[0]
        contour = readout.contours[0] if readout.survey.signal.is_transient else None
        change = _field_change(approximant, readout, contour) * (1 if contour else _FREQUENCY_CAUTION)
        return change if change > self.tol else max(change, super()._error(approximant))


def converge_fields(solution: Solution) -> float:
    """Take steps until the fields meet the plan's tolerance. Returns the estimate of their relative error."""
    discrete, iteration = solution.discrete, solution.iteration
    assert isinstance(iteration, Multipole)
    iteration.is_bounded = False  # the response has its bound already
    return drive(discrete.problem, iteration, target=_FieldTarget(discrete.readout, solution.plan.tol)).info["bound"]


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
