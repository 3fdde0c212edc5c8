"""Stopping on an estimate of the error of the `kn` rule.

The estimate is a share of the error bound. The later steps show the error that `kn` had at earlier steps, as a share of
the bound at those steps. The largest recent share is applied to the present bound.

The constants were calibrated on the cases that `scripts/estimate_table.py --calibration` scores.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pkn.errors import InputError
from pkn.quadrature.bounds import ErrorParts, error_parts, outer
from pkn.quadrature.elimination.forward import cuts_after
from pkn.quadrature.elimination.pivots import factor
from pkn.quadrature.kn.tail import read_impedance
from pkn.quadrature.polynomial import Quadrature
from pkn.quadrature.recurrence import Recurrence
from pkn.quadrature.reduced_model import ReducedModel
from pkn.quadrature.targets.bound import ShiftTarget, judge

STOP_ON = ("bound", "estimate")
LEAST_SHARE = 0.02  # so the error of a run that stops on the estimate is still at most 50 tolerances

_SAFETY = 1.2  # a factor on the observed shares
_FEWEST_STEPS = 16  # a shorter run gets the bound
_EARLIEST, _LATEST = 0.56, 0.95  # the earlier steps that are compared, as shares of the run
_LOOKS_AN_OCTAVE = 8  # comparisons for each doubling of the steps
# An impedance that grows faster than this power of the steps shows a gap below the spectrum found so far. Eigenvalues
# that B barely touches may hide there, and only the bound allows for them.
_STEEPEST_EXPONENT = 8.0


class EstimateTarget(ShiftTarget):
    """The goal of `ShiftTarget`, with the estimated error of `kn` in place of the bound.

    The estimate never exceeds the bound. It equals the bound for the one-pole and multipole iterations; if the
    Stieltjes string cannot be extrapolated; and while the bound is too large for any estimate to meet the tolerance.

    Attributes:
        bound, estimate: the worst relative figures of the model that was last measured.
    """

    is_estimate = True

    def __init__(self, shifts: ArrayLike, tol: float) -> None:
        super().__init__(shifts, tol)
        self.bound = self.estimate = float("inf")
        self._earlier: dict[int, tuple[np.ndarray, np.ndarray]] = {}  # steps → kn and its truncation factors

    def measure(self, model: ReducedModel) -> tuple[float, bool]:
        self.bound, is_at_floor = super().measure(model)
        self.estimate = self.bound
        if isinstance(model, Recurrence) and LEAST_SHARE * self.bound <= self.tol:
            self.estimate = min(self.bound, judge(self._estimated_parts(model), self.tol)[0])
        return self.estimate, is_at_floor

    def _estimated_parts(self, model: Recurrence) -> ErrorParts:
        """Only truncation is estimated. The allowances for rounding stay whole."""
        cut, counts = self._cut(model), _earlier_counts(model.steps)
        parts = error_parts(cut)
        if model.steps < _FEWEST_STEPS or model.widths[-1] < model.widths[counts[0]] or model.is_invariant:
            return parts
        rule = Quadrature(model, "kn", factor(model))
        impedance = read_impedance(rule.pivots)
        if impedance.exponents.max() * model.steps / impedance.reach > _STEEPEST_EXPONENT:
            return parts
        values = rule.transfer(cut)
        size = np.sqrt(np.abs(np.einsum("sii->si", values)))
        scales = np.divide(1, size, out=np.zeros_like(size), where=size > 0)
        shares = np.full(len(values), LEAST_SHARE)
        for earlier_values, earlier_truncation in self._look_back(model, counts):
            change = (np.abs(values - earlier_values) * outer(scales, scales)).max(axis=(1, 2))
            fall = (earlier_truncation * scales).max(axis=1) ** 2 - (parts.truncation * scales).max(axis=1) ** 2
            shares = np.maximum(shares, np.divide(_SAFETY * change, fall, out=np.ones_like(fall), where=fall > 0))
        return parts._replace(truncation=np.sqrt(np.minimum(shares, 1))[:, None] * parts.truncation, size=size)

    def _look_back(self, model: Recurrence, counts: list[int]) -> list[tuple[np.ndarray, np.ndarray]]:
        self._earlier = {count: self._earlier[count] for count in counts if count in self._earlier}
        for earlier, cut in cuts_after(model, self.shifts, [count for count in counts if count not in self._earlier]):
            values = Quadrature(earlier, "kn", cut.pivots).transfer(cut)
            self._earlier[earlier.steps] = values, error_parts(cut).truncation
        return list(self._earlier.values())


def _earlier_counts(steps: int) -> list[int]:
    """The earlier steps to compare with. They come from one fixed sequence, so that successive checks share work."""
    sequence = np.unique(np.round(2 ** np.arange(0, np.log2(steps), 1 / _LOOKS_AN_OCTAVE)))
    return [int(count) for count in sequence if _EARLIEST * steps <= count <= _LATEST * steps]


def target_at_shifts(shifts: ArrayLike, tol: float, stop_on: str) -> ShiftTarget:
    return EstimateTarget(shifts, tol) if stop_on == "estimate" else ShiftTarget(shifts, tol)


def check_stop_on(
    stop_on: Any, tol: float | None, shifts: ArrayLike | None, method: str = "polynomial", has_outputs: bool = False
) -> None:
    if not isinstance(stop_on, str) or stop_on not in STOP_ON:
        raise InputError(f"a run can stop on {' or '.join(map(repr, STOP_ON))}, not on {stop_on!r}")
    if stop_on == "bound":
        return
    if has_outputs:
        raise InputError("the estimate covers F(s) only; a run for other outputs or whole vectors stops on the bound")
    if tol is None or shifts is None:
        raise InputError("stopping on the estimate needs a tolerance and the shifts at which it must hold")
    if method == "rational":
        raise InputError("the estimate is calibrated for the polynomial method only; a rational run stops on the bound")
