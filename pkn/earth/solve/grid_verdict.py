"""What a run tells its user of the grid's error: its size and causes, and which values are not to be trusted.

Arrays here are (sources, receivers, samples).
"""

from dataclasses import dataclass

import numpy as np

from pkn.earth.concerns import Concern
from pkn.earth.formulation.capped_air import Cap
from pkn.earth.model.survey import Signal
from pkn.earth.response.response import Response, readout_of, survey_of
from pkn.earth.response.scales import own_sizes
from pkn.earth.solve.plan import Plan

# An estimate above this many times the grid's accuracy gets a warning. An error of three times the accuracy must get
# one, and an estimate can be half the true error.
_DOUBTFUL = 1.5
_DAMPED = 4  # skin depths, beyond which an error is relative to the value itself, however small
_NAMES = {
    "cells": "the size of the cells",
    "interfaces": "interfaces that cut cells",
    "cap": "the cap on air",
    "boundary": "the boundary",
    "levels": "the bodies' discretisation",
    "transform": "the limits of the Hankel transform",
    "unconverged": "solves that did not converge",
}


@dataclass(frozen=True)
class Standard:
    """What the errors of a run are judged by."""

    accuracy: float
    delays: np.ndarray  # (sources, receivers): the square of the offset, times μσ round the receiver
    cap: Cap | None = None

    @classmethod
    def of(cls, plan: Plan) -> "Standard":
        survey, earth = plan.mesh.survey, plan.mesh.earth
        around = np.array([earth.materials[earth.cell_of(r.centre)].slowness.max() for r in survey.receivers])
        return cls(plan.mesh.description.grid.accuracy, survey.offsets**2 * around, plan.formulation.cap)

    @property
    def doubtful(self) -> float:
        return _DOUBTFUL * self.accuracy


def has_settled(standard: Standard, response: Response) -> bool:
    """Whether the run went far enough for a comparison with another grid to show the grid's error."""
    if response.converged is not None:
        return response.converged
    return bool(np.median(_shares(response.error_estimate, _sizes(standard, response))) < standard.doubtful / 3)


def judge(
    standard: Standard, response: Response, causes: dict[str, np.ndarray], uncapped: Response | None = None
) -> tuple[str, list[Concern]]:
    """A summary and the warnings, from the errors by their causes in `_NAMES`. `uncapped` is a run with true air."""
    sizes = _sizes(standard, response)
    shares = {cause: _shares(errors, sizes) for cause, errors in causes.items()}
    warnings = []
    if uncapped is not None and (cap := standard.cap):
        shares["cap"] = _shares(causes["cap"], _sizes(standard, uncapped))
        warnings += cap.concerns(float(shares["cap"].max()), _percent(shares["cap"].max()))
    if of_grid := {cause: share for cause, share in shares.items() if cause != "cap"}:
        warnings += _doubts(standard, response, of_grid, _shares(response.error_estimate, sizes))
    return _summary(shares), warnings


def _sizes(standard: Standard, response: Response) -> np.ndarray:
    values, is_damped = np.where(np.isnan(response.values), 0, response.values), _dampings(standard, response) > _DAMPED
    return own_sizes(readout_of(response), values.transpose(2, 0, 1), is_damped.transpose(2, 0, 1)).transpose(1, 2, 0)


def _shares(errors: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Relative errors; 0 where the field is infinite or exactly zero."""
    return np.divide(errors, sizes, out=np.zeros(sizes.shape), where=(errors > 0) & (sizes > 0))


def _dampings(standard: Standard, response: Response) -> np.ndarray:
    """Each offset in skin depths."""
    signal = survey_of(response).signal
    lags = signal.lags
    rates = 1 / np.where(lags > 0, lags, np.inf).min(axis=1) if signal.is_transient else 2 * np.pi * signal.samples
    return np.sqrt(standard.delays[..., None] * rates / 2)


def _summary(shares: dict[str, np.ndarray]) -> str:
    total = np.sum(list(shares.values()), axis=0)
    *others, last = (_NAMES[c] + f" ({_percent(share.max())})" * (len(shares) > 1) for c, share in shares.items())
    causes = f"{', '.join(others)} and {last}" if others else last
    return (
        f"The error from {causes} is about {_percent(np.median(total))} (median), and {_percent(total.max())} at most"
    )


def _doubts(
    standard: Standard, response: Response, shares: dict[str, np.ndarray], unsettled: np.ndarray
) -> list[Concern]:
    """Warn of large errors, adding the iteration's own: its tolerance is loose for values far below their scale."""
    total, survey = np.sum([*shares.values(), unsettled], axis=0), survey_of(response)
    if total.max() <= (limit := standard.doubtful):
        return []
    source, receiver, sample = worst = np.unravel_index(np.argmax(total), total.shape)
    cause = max(shares, key=lambda cause: shares[cause][worst])
    why = f", because of {_NAMES[cause]}"
    if cause in ("cells", "levels"):
        why = _circumstance(
            survey.signal, response.values[source, receiver], int(sample), _dampings(standard, response)[worst]
        )
        why += "; a higher refine lowers that"
    text = (
        f"{np.count_nonzero(total > limit)} of {total.size} values may be off by more than {100 * limit:.3g}%. The "
        f"worst, by about {_percent(total[worst])}, is from {survey.sources[source].name} to "
        f"{survey.receivers[receiver].name} at {survey.signal.samples[sample]:.4g} "
        f"{'s' if survey.signal.is_transient else 'Hz'}{why}"
    )
    return [Concern("grid error", text, float(total[worst]))]


def _circumstance(signal: Signal, curve: np.ndarray, sample: int, damping: float) -> str:
    """What makes one value of a pair hard to get right, if anything does."""
    if not signal.is_transient:
        return f", across {damping:.0f} skin depths" * bool(damping > _DAMPED)
    order = np.argsort(signal.samples)
    curve, at = np.nan_to_num(curve[order]), int(np.flatnonzero(order == sample)[0])
    if damping > _DAMPED / 2 and abs(curve[at]) <= np.abs(curve[at:]).max() / 10:
        return ", before the signal arrives"
    return ", where the signal changes sign" * bool((curve[max(at - 1, 0) : at + 2] * np.sign(curve[at]) < 0).any())


def _percent(share: float) -> str:
    return f"{max(float(f'{100 * share:.2g}'), 0.01):g}%"
