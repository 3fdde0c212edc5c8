"""Stopping criteria from the error bound: at given shifts, or over the whole right half-plane."""

from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from pkn.errors import InputError
from pkn.quadrature.bounds import ErrorParts, error_parts
from pkn.quadrature.elimination.forward import Cut, Elimination, cut_after, start_eliminations
from pkn.quadrature.elimination.pivots import Pivots, factor
from pkn.quadrature.kinds import approximate
from pkn.quadrature.polynomial import Quadrature
from pkn.quadrature.recurrence import Recurrence
from pkn.quadrature.reduced_model import ReducedModel
from pkn.shifts import check_shifts

# On reaching the rounding floor, truncation may still be half of the error. This many times the steps remove it.
_OVERRUN = 1.25


class ShiftTarget:
    """The criterion error_bound[i, j] ≤ tol √(|F_ii| |F_jj|) at every shift, whichever rule gives F."""

    def __init__(self, shifts: ArrayLike, tol: float) -> None:
        self.shifts = check_shifts(shifts)
        if not isinstance(tol, Real) or not 0 < tol < 1:
            raise InputError(f"the tolerance is relative and must lie between 0 and 1, not {tol!r}")
        if (self.shifts == 0).any():
            raise InputError(
                "no error bound exists at the shift 0, so no tolerance can be met there; use a small s > 0"
            )
        self.tol: float = float(tol)
        self._pivots: Pivots | None = None
        self._eliminations: list[Elimination] = []

    def measure(self, model: ReducedModel) -> tuple[float, bool]:
        """The worst relative bound, and whether only rounding still keeps it above the tolerance.

        Successive calls take the same run as it grows. On a polynomial run they cost only its new steps.
        """
        if not isinstance(model, Recurrence):
            return judge(approximate(model, "gauss").error_parts(self.shifts), self.tol)
        return judge(error_parts(self._cut(model)), self.tol)

    def _cut(self, model: Recurrence) -> Cut:
        if self._pivots is None or model.steps < self._pivots.steps:
            self._pivots, self._eliminations = factor(model), start_eliminations(model, self.shifts)
        elif model.steps > self._pivots.steps:
            self._pivots = factor(model, self._pivots)
        return cut_after(self._eliminations, model, self._pivots)


def judge(parts: ErrorParts, tol: float) -> tuple[float, bool]:
    """The result of `ShiftTarget.measure`. Checking the diagonal suffices, by the Cauchy-Schwarz inequality."""
    truncation, rounding, noise, size = np.square(parts)
    bound = truncation + rounding + noise
    size = np.maximum(size - bound, size / 2)  # another rule's |F_ii| may be smaller than Gauss's by the bound
    with np.errstate(divide="ignore"):
        relative = np.divide(bound, size, out=np.zeros_like(bound), where=bound > 0)
    unmet = relative > tol
    # The allowance for noise is a worst case, so steps go on while they may still improve the answer.
    is_done = truncation <= np.maximum(rounding, np.minimum(noise, tol * size))
    stuck = ((rounding + noise > tol * size) & is_done) | np.isinf(truncation)
    return float(relative.max()), bool(unmet.any() and stuck[unmet].all())


class AllShiftsTarget:
    """The criterion of `ShiftTarget` for a run whose user gave no shifts or no tolerance.

    It applies over the right half-plane, or at the given shifts, however small.

    Attributes:
        shifts: where it was last measured. The error is analytic for Re s > 0, so it is largest on the imaginary axis,
            and ascending points there represent the half-plane. The lowest of them replaces any smaller shift.
    """

    def __init__(self, tol: float, shifts: np.ndarray | None = None) -> None:
        self.tol, self._given = tol, shifts
        self.shifts = np.empty(0, complex)
        self._pivots: Pivots | None = None
        self._lowest, self._floor_step = 0.0, 0

    def measure(self, model: ReducedModel) -> tuple[float, bool]:
        lowest, norm = self._resolved_range(model)
        if lowest != self._lowest:
            self._lowest = lowest
            self.shifts = self._choose_shifts(1j * lowest, norm)
            self._target = ShiftTarget(self.shifts, self.tol)
        bound, is_at_floor = self._target.measure(model)
        if is_at_floor and not self._floor_step:
            self._floor_step = model.steps
        return bound, is_at_floor and model.steps >= _OVERRUN * self._floor_step

    def _resolved_range(self, model: ReducedModel) -> tuple[float, float]:
        if not isinstance(model, Recurrence):
            return approximate(model).resolved_range
        if self._pivots is None or model.steps > self._pivots.steps:
            self._pivots = factor(model, self._pivots)
        return Quadrature(model, pivots=self._pivots).resolved_range

    def _choose_shifts(self, lowest: complex, norm: float) -> np.ndarray:
        """No bound exists below `lowest`, as such a shift is within rounding error of 0."""
        if self._given is None:
            return 1j * np.geomspace(abs(lowest), max(norm, abs(lowest)) * 10, 32)
        return np.where(np.abs(self._given) < abs(lowest), lowest, self._given)
