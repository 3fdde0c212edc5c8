"""How far a survey's values are from those of an endless run, and when to stop."""

import numpy as np

from pkn.earth.readout import Readout
from pkn.quadrature.bounds import outer, truncation_factors
from pkn.quadrature.pivots import Pivots, factor
from pkn.quadrature.rules import Quadrature
from pkn.quadrature.sweep import Sweep, cut_after, start_sweeps
from pkn.recurrence import Recurrence

DEFAULT_TOLERANCE = 1e-3
# The last values are compared with three earlier ones, back to this share of the steps or this many e-foldings.
_LONGEST_SHARE, _E_FOLDINGS = 0.28, 1.5
_INTERVAL = 1.04  # a comparison sweeps the whole run, so it is made only when the run has grown by this factor
_EXHAUSTED = 1e-26  # the relative bound in the block at which further steps change nothing


def default_rule(readout: Readout) -> str:
    """A contour integral cancels to many digits, and only the Gauss rule is exactly analytic in s."""
    return "gauss" if readout.survey.signal.is_transient else "kn"


def recent_change(readout: Readout, quadrature: Quadrature, values: np.ndarray) -> np.ndarray:
    """How much the values have moved at the end of the run. They converge geometrically, so it errs high."""
    recurrence, change = quadrature.recurrence, np.zeros(values.shape)
    if recurrence.is_invariant:
        return change
    reach = _LONGEST_SHARE * recurrence.steps
    if not readout.survey.signal.is_transient:
        # Even on a spectrum without gaps, the error falls by e^(-2 Re √(s / ‖A‖)) a step.
        reach = min(reach, _E_FOLDINGS / (2 * np.sqrt(readout.shifts / quadrature.pivots.norm).real.min()))
    for share in (1 / 3, 2 / 3, 1):
        if not (steps := int(recurrence.steps - share * reach)):
            return change + np.inf
        change = np.maximum(
            change, np.abs(values - readout.values(Quadrature(recurrence.first(steps), quadrature.rule)))
        )
    return change


def worst_share(readout: Readout, errors: np.ndarray, values: np.ndarray) -> float:
    """The largest error, relative to the scale of its value."""
    counts = (errors > 0) & ~readout.survey.is_infinite
    return float(np.max(errors[counts] / readout.scales(values)[counts], initial=0))


def grid_error_shares(readout: Readout, errors: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The finite ones among a response's errors, relative to its values or, where they vanish, to their scales."""
    errors, values = (np.moveaxis(np.nan_to_num(array), -1, 0) for array in (errors, values))
    sizes = np.maximum(np.abs(values), readout.scales(values))
    return (errors / np.where(sizes > 0, sizes, np.inf))[~readout.survey.is_infinite]


class SurveyTarget:
    """The goal that every value is within `tol` of its scale.

    At frequencies, the bound decides for receivers in the block. Elsewhere it is too pessimistic to stop on, so the
    recent change decides, once the bound shows that the field has settled at the sensors in the block.
    """

    def __init__(self, readout: Readout, tol: float) -> None:
        self.tol, self._readout = tol, readout
        self._pivots: Pivots | None = None
        self._sweeps: list[Sweep] = []
        self._last = (0, np.inf, False)

    def measure(self, recurrence: Recurrence) -> tuple[float, bool]:
        """The worst relative error, and whether only rounding still keeps it above the tolerance."""
        if recurrence.steps >= _INTERVAL * self._last[0] or recurrence.is_invariant:
            self._last = (recurrence.steps, *self._judge(recurrence))
        return self._last[1:]

    def _judge(self, recurrence: Recurrence) -> tuple[float, bool]:
        readout = self._readout
        if self._pivots is None:
            self._sweeps = start_sweeps(recurrence, readout.shifts)
        self._pivots = factor(recurrence, self._pivots)
        cut = cut_after(self._sweeps, recurrence, self._pivots)
        factors, sizes = truncation_factors(cut), np.abs(np.einsum("sii->si", cut.gauss))
        # The smallest shift converges last, apart from those far up a contour, which have no weight.
        slowest = np.argmin(np.abs(readout.shifts))
        unsettled = float(np.max(factors[slowest] ** 2 / np.maximum(sizes[slowest], np.finfo(float).tiny)))
        if not cut.resolved.all():
            return np.inf, True
        if not readout.has_sharp_bound and unsettled > self.tol**2:
            return max(float(np.sqrt(unsettled)), self.tol * _INTERVAL), False

        quadrature = Quadrature(recurrence, default_rule(readout))
        values = readout.values(quadrature)
        if readout.has_sharp_bound:
            errors = readout.propagate(readout.pairs(outer(factors, factors)))
        else:
            errors = recent_change(readout, quadrature, values)
        worst = worst_share(readout, errors, values)
        if readout.has_sharp_bound and worst <= self.tol:
            # The allowance for rounding is generous, so the recent change may vouch for a value in its place.
            errors = np.minimum(readout.bounds(quadrature), recent_change(readout, quadrature, values))
            worst = max(worst, worst_share(readout, errors, values))
        return worst, worst > self.tol and unsettled < _EXHAUSTED
