"""The convergence of a survey's Krylov run: the band of the poles, the error estimate, and the stopping tests."""

from dataclasses import replace

import numpy as np

from pkn.earth.formulation.readout import Readout
from pkn.earth.model.survey import Survey
from pkn.earth.model.transients import needs_steady_state
from pkn.earth.response.scales import worst_share
from pkn.krylov.multipole import PoleBand
from pkn.quadrature.approximant import Approximant
from pkn.quadrature.bounds import outer, truncation_factors
from pkn.quadrature.elimination.forward import Elimination, cut_after, start_eliminations
from pkn.quadrature.elimination.pivots import Pivots, factor
from pkn.quadrature.polynomial import Quadrature
from pkn.quadrature.projection import Projected, Projection
from pkn.quadrature.recurrence import Recurrence

DEFAULT_TOLERANCE = 1e-3
_SAMPLES_A_DECADE = 6  # at which the multipole iteration is checked between the survey's own samples
_PATIENCE = 12  # a multipole run has stalled if its estimate last halved at step m, and it passes 4m/3 + this
# The poles of a transient, in units of 1 / the latest time and of 1 / the earliest. A steady field needs lower ones.
_LOWEST, _LOWEST_IF_STEADY, _HIGHEST = 0.5, 0.05, 10.0
# Each solve reduces its residual by this much at least, and aims at this share of the tolerance.
_REDUCTION, _TRANSIENT_REDUCTION, _ACCURACY = 0.1, 0.02, 0.05
# At one frequency, more steps only restart one solve. So the first reduces its residual by this share of the tolerance,
# and a second confirms it. Galvanic values span more decades.
_INDUCTIVE_FIRST, _GALVANIC_FIRST = 0.5, 0.05
_INTERVAL = 1.04  # a check sweeps the whole recurrence, so it is made only when the run has grown by this factor
_EXHAUSTED = 1e-26  # the relative bound in the block at which further steps change nothing


def pole_band(survey: Survey, tol: float) -> PoleBand:
    """The band of the multipole iteration's poles for a survey, and the accuracy of its solves."""
    lowest, highest = survey.signal.band()
    if not survey.signal.is_transient:
        share = _INDUCTIVE_FIRST if all(sensor.is_inductive for sensor in survey.sensors) else _GALVANIC_FIRST
        first = share * tol if lowest == highest else 1.0
        return PoleBand(lowest, highest, _REDUCTION, _ACCURACY * tol, are_ends_wanted=True, first_reduction=first)
    lowest *= _LOWEST_IF_STEADY if needs_steady_state(survey) else _LOWEST
    return PoleBand(lowest, _HIGHEST * highest, _TRANSIENT_REDUCTION, _ACCURACY * tol)


def default_rule(readout: Readout) -> str:
    """A transient's contour integral cancels to many digits, and only the Gauss rule is exactly analytic in s."""
    return "gauss" if readout.survey.signal.is_transient else "kn"


def recent_change(readout: Readout, approximant: Approximant, values: np.ndarray) -> np.ndarray:
    """The change of the values over the last steps. They converge geometrically, so it overestimates the error."""
    if approximant.model.is_invariant:
        return np.zeros(values.shape)
    earlier = approximant.predecessors(None if readout.survey.signal.is_transient else readout.shifts)
    if not earlier:
        return np.full(values.shape, np.inf)
    return np.max([np.abs(values - readout.values(model)) for model in earlier], axis=0)


class PolynomialTarget:
    """The polynomial iteration's stopping test: every value is within `tol` of its scale.

    At frequencies, the bound decides for receivers in the block. Elsewhere it is too pessimistic to stop on, so the
    recent change decides, once the bound shows that the field has converged at the sensors in the block.
    """

    def __init__(self, readout: Readout, tol: float) -> None:
        self.tol, self._readout, self.is_estimate = tol, readout, not readout.has_sharp_bound
        self._pivots: Pivots | None = None
        self._eliminations: list[Elimination] = []
        self._last = (0, np.inf, False)

    def measure(self, recurrence: Recurrence) -> tuple[float, bool]:
        """The worst relative error, and whether only rounding still keeps it above the tolerance."""
        if recurrence.steps >= _INTERVAL * self._last[0] or recurrence.is_invariant:
            self._last = (recurrence.steps, *self._judge(recurrence))
        return self._last[1:]

    def _judge(self, recurrence: Recurrence) -> tuple[float, bool]:
        readout = self._readout
        if self._pivots is None:
            self._eliminations = start_eliminations(recurrence, readout.shifts)
        self._pivots = factor(recurrence, self._pivots)
        cut = cut_after(self._eliminations, recurrence, self._pivots)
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
            # The allowance for rounding is pessimistic, so use the recent change where that is smaller.
            errors = np.minimum(readout.bounds(quadrature), recent_change(readout, quadrature, values))
            worst = max(worst, worst_share(readout, errors, values))
        return worst, worst > self.tol and unsettled < _EXHAUSTED


class MultipoleTarget:
    """The multipole iteration's stopping test: every value's recent change is within `tol` of its scale.

    A projection is most accurate at its poles. So the test covers the whole band, and not only the survey's samples.
    """

    is_estimate = True

    def __init__(self, readout: Readout, tol: float) -> None:
        signal = readout.survey.signal
        positive = signal.samples[signal.samples > 0]
        self.tol, self._readouts, self._best = tol, [readout], (np.inf, 0)
        if len(positive) and positive.max() > positive.min():
            count = 2 + int(_SAMPLES_A_DECADE * np.log10(positive.max() / positive.min()))
            between = signal.at(np.geomspace(positive.min(), positive.max(), count))
            self._readouts.append(replace(readout, survey=replace(readout.survey, signal=between)))

    def measure(self, projection: Projection) -> tuple[float, bool]:
        """The estimated error, and whether it has stalled: it has not halved for many steps."""
        error = self._error(Projected(projection))
        if error < self._best[0] / 2 or not np.isfinite(error):
            self._best = error, projection.steps
        return error, projection.steps > _PATIENCE + self._best[1] * 4 / 3

    def _error(self, approximant: Projected) -> float:
        worst = 0.0
        for readout in self._readouts:
            values = readout.values(approximant)
            worst = max(worst, worst_share(readout, recent_change(readout, approximant, values), values))
        return worst


def survey_target(readout: Readout, tol: float | None, is_rational: bool) -> PolynomialTarget | MultipoleTarget | None:
    return None if tol is None else (MultipoleTarget if is_rational else PolynomialTarget)(readout, float(tol))
