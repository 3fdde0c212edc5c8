"""Requests for whole vectors. Each is the stopping criterion of its run, and gives the coefficients of its blocks."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pkn.errors import InputError
from pkn.matrix.ritz import Function, RitzFunction, check_function
from pkn.quadrature import solutions
from pkn.quadrature.functions.evaluate import CONTOUR_ERROR, octave_contours
from pkn.quadrature.kinds import approximate
from pkn.quadrature.reduced_model import ReducedModel
from pkn.quadrature.targets.bound import ShiftTarget
from pkn.results.band import check_tolerance
from pkn.shifts import as_reals

DEFAULT_TOL = 1e-6
_EARLIER_SHARE = 2 / 3  # the error of f(A)B is estimated from its change since this fraction of the steps
_CHANGE_MARGIN = 2.0  # the safety factor on that change
_MOST_NODES = 6000  # rows of T for f(A)B, unless the user gives steps, as every check needs all eigenvectors of T


class Errors(NamedTuple):
    """The errors of each vector and column, in the M-norm."""

    truncation: np.ndarray
    rounding: np.ndarray
    size: np.ndarray  # what the tolerance is relative to

    @property
    def total(self) -> np.ndarray:
        return self.truncation + self.rounding

    def judge(self, tol: float) -> tuple[float, bool]:
        """The worst relative error, and whether only rounding keeps it above `tol`."""
        relative = _ratio(self.total, self.size)
        unmet = relative > tol
        is_stuck = (self.truncation <= self.rounding) & (self.rounding > tol * self.size)
        return float(relative.max()), bool(unmet.any() and is_stuck[unmet].all())


class Request(ABC):
    """Vectors by the Gauss rule, the only rule with a bound on its residual.

    Attributes:
        name, labels: the quantity that indexes the vectors and its values, such as "times" and the times.
        band: representative shifts for choosing the method and the pole, or None for all shifts.
    """

    name: str
    labels: np.ndarray
    band: np.ndarray | None = None
    is_estimate = False
    _growth = 1.08  # the run grows by this factor between checks, as each check goes through all steps

    def __init__(self, tol: float) -> None:
        self.tol = check_tolerance(tol)
        self._measured_steps, self._verdict = 0, (np.inf, False)

    @abstractmethod
    def coefficients(self, model: ReducedModel) -> np.ndarray:
        """u, as (vectors, m, p, p): the answer is Σ_i block_i u[:, i]."""

    @abstractmethod
    def errors(self, model: ReducedModel) -> Errors: ...

    def most_steps(self, width: int) -> int | None:
        """The maximum number of steps, or None for the default."""
        return None

    def measure(self, model: ReducedModel) -> tuple[float, bool]:
        if model.is_invariant or not self._measured_steps <= model.steps < self._growth * self._measured_steps:
            self._measured_steps, self._verdict = model.steps, self.judge(model)
        return self._verdict

    def judge(self, model: ReducedModel) -> tuple[float, bool]:
        return self.errors(model).judge(self.tol)


class Solutions(Request):
    """(A + sM)⁻¹B, with errors relative to each solution. The tolerance holds for F too."""

    name = "shifts"

    def __init__(self, shifts: ArrayLike, tol: float, output_norms: np.ndarray | None = None) -> None:
        super().__init__(tol)
        self._transfer = ShiftTarget(shifts, tol)
        self.labels = self.band = self._transfer.shifts
        self.output_norms = output_norms

    def coefficients(self, model: ReducedModel) -> np.ndarray:
        return solutions.coefficients(approximate(model, "gauss"), self.labels)[:, :-1]

    def errors(self, model: ReducedModel) -> Errors:
        gauss = approximate(model, "gauss")
        truncation, rounding = solutions.gauss_error(gauss, self.labels)
        return Errors(truncation, rounding, solutions.norms(gauss, self.labels))

    def judge(self, model: ReducedModel) -> tuple[float, bool]:
        errors = self.errors(model)
        verdicts = [errors.judge(self.tol), self._transfer.measure(model)]
        if self.output_norms is not None:
            # Distant outputs are much smaller than the solution, so the run continues while steps still improve them.
            values = np.abs(solutions.outputs(approximate(model, "gauss"), self.labels))
            strongest = _ratio(values, self.output_norms[:, None]).max(axis=1)
            reducible = np.where(errors.truncation > errors.rounding, errors.truncation, 0)
            verdicts.append((float(_ratio(reducible, strongest).max()), False))
        unmet = [is_stuck for error, is_stuck in verdicts if error > self.tol]
        return max(error for error, _ in verdicts), bool(unmet) and all(unmet)


class Decays(Request):
    """exp(-tM⁻¹A) M⁻¹B from solutions on a contour, with errors relative to the initial value M⁻¹B."""

    name = "times"

    def __init__(self, times: ArrayLike, tol: float) -> None:
        super().__init__(tol)
        self.labels = as_reals(times, "times")
        if self.labels.min() <= 0:
            raise InputError(f"the times of vectors must be positive, but one is {self.labels.min():g}")
        self.band = np.array([3 / self.labels.max(), 30 / self.labels.min()], complex)

    def coefficients(self, model: ReducedModel) -> np.ndarray:
        gauss = approximate(model, "gauss")
        values = np.empty((len(self.labels), model.steps, model.block_size, model.block_size))
        for chosen, contour in octave_contours(self.labels):
            values[chosen] = contour.integrate(solutions.coefficients(gauss, contour.shifts)[:, :-1])
        return values

    def errors(self, model: ReducedModel) -> Errors:
        gauss = approximate(model, "gauss")
        size = np.tile(np.sqrt(np.abs(gauss.source_gram.diagonal())), (len(self.labels), 1))
        parts = np.empty((len(self.labels), 2, model.block_size))
        for chosen, contour in octave_contours(self.labels):
            parts[chosen] = contour.bound(solutions.gauss_error(gauss, contour.shifts).swapaxes(0, 1))
        return Errors(parts[:, 0], parts[:, 1] + CONTOUR_ERROR * size, size)


class FunctionValues(Request):
    """f(M⁻¹A) M⁻¹B. No bound holds for every f, so the error is estimated from the recent change."""

    name, is_estimate, _growth = "function", True, 1.2

    def __init__(self, function: Function, tol: float, label: str = "") -> None:
        super().__init__(tol)
        self._function = check_function(function)
        self.labels = np.array([label or (function if isinstance(function, str) else "f")])

    def most_steps(self, width: int) -> int:
        return max(_MOST_NODES // width, 20)

    def coefficients(self, model: ReducedModel) -> np.ndarray:
        return RitzFunction(model, self._function).coefficients[None]

    def errors(self, model: ReducedModel) -> Errors:
        latest = RitzFunction(model, self._function)
        size, change = latest.norms(latest.coefficients), latest.coefficients.copy()
        if model.is_invariant:
            change[:] = 0
        elif steps := int(_EARLIER_SHARE * model.steps):
            change[:steps] -= RitzFunction(model.first(steps), self._function).coefficients
        # If f vanishes at every node so far, the run may not have reached the part of the spectrum where it does not.
        is_unseen = (size == 0) & latest.has_source & (not model.is_invariant)
        truncation = np.where(is_unseen, np.inf, _CHANGE_MARGIN * latest.norms(change))
        return Errors(truncation[None], latest.rounding()[None], size[None])


def choose_request(
    shifts: ArrayLike | None, times: ArrayLike | None, function: str | Callable[[np.ndarray], Any] | None, tol: float
) -> Request:
    if sum(question is not None for question in (shifts, times, function)) != 1:
        raise InputError("give one of shifts, times and function, to say which vectors are wanted")
    if shifts is not None:
        return Solutions(shifts, tol)
    if times is not None:
        return Decays(times, tol)
    assert function is not None
    return FunctionValues(function, tol)


def _ratio(errors: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.divide(errors, sizes, out=np.zeros(errors.shape), where=errors > 0)
