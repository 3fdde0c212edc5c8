"""What a run tells its user of the grid's error: its size and causes, and which values are not to be trusted.

Arrays here are (sources, receivers, samples).
"""

import numpy as np

from pkn.earth.concerns import Concern
from pkn.earth.model.materials import skin_depth
from pkn.earth.response.response import Response, readout_of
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
    "unconverged": "solves that did not converge",
}


def has_settled(plan: Plan, response: Response) -> bool:
    """Whether the run went far enough for a comparison with another grid to show the grid's error."""
    if response.converged is not None:
        return response.converged
    return bool(np.median(_shares(response.error_estimate, _sizes(plan, response))) < _doubtful(plan) / 3)


def judge(
    plan: Plan, response: Response, causes: dict[str, np.ndarray], uncapped: Response | None
) -> tuple[str, list[Concern]]:
    """A summary and the warnings, from the errors by their causes in `_NAMES`. `uncapped` is a run with true air."""
    sizes = _sizes(plan, response)
    shares = {cause: _shares(errors, sizes) for cause, errors in causes.items()}
    warnings = []
    if uncapped is not None and (cap := plan.formulation.cap):
        shares["cap"] = _shares(causes["cap"], _sizes(plan, uncapped))
        warnings += cap.concerns(float(shares["cap"].max()), _percent(shares["cap"].max()))
    if of_grid := {cause: share for cause, share in shares.items() if cause != "cap"}:
        warnings += _doubts(plan, response, of_grid, _shares(response.error_estimate, sizes))
    return _summary(shares), warnings


def _doubtful(plan: Plan) -> float:
    return _DOUBTFUL * plan.mesh.description.grid.accuracy


def _sizes(plan: Plan, response: Response) -> np.ndarray:
    values, is_damped = (np.moveaxis(a, -1, 0) for a in (np.nan_to_num(response.values), _dampings(plan) > _DAMPED))
    return np.moveaxis(own_sizes(readout_of(response), values, is_damped), 0, -1)


def _shares(errors: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Relative errors; 0 where the field is infinite or exactly zero."""
    return np.divide(errors, sizes, out=np.zeros(sizes.shape), where=(errors > 0) & (sizes > 0))


def _dampings(plan: Plan) -> np.ndarray:
    """Each offset in skin depths of what surrounds the receiver."""
    survey, earth, signal = plan.mesh.survey, plan.mesh.earth, plan.mesh.survey.signal
    lags = signal.lags()
    rates = 1 / np.where(lags > 0, lags, np.inf).min(axis=1) if signal.is_transient else 2 * np.pi * signal.samples
    around = np.array([earth.materials[earth.cell_of(r.centre)].induction.max() for r in survey.receivers])
    return survey.offsets[..., None] / skin_depth(around[:, None], 1) * np.sqrt(rates)


def _summary(shares: dict[str, np.ndarray]) -> str:
    total = np.sum(list(shares.values()), axis=0)
    *others, last = (_NAMES[c] + f" ({_percent(share.max())})" * (len(shares) > 1) for c, share in shares.items())
    causes = f"{', '.join(others)} and {last}" if others else last
    return (
        f"The error from {causes} is about {_percent(np.median(total))} (median), and {_percent(total.max())} at most"
    )


def _doubts(plan: Plan, response: Response, shares: dict[str, np.ndarray], unsettled: np.ndarray) -> list[Concern]:
    """Warn of large errors, adding the iteration's own: its tolerance is loose for values far below their scale."""
    total, survey = np.sum([*shares.values(), unsettled], axis=0), plan.mesh.survey
    if total.max() <= (limit := _doubtful(plan)):
        return []
    source, receiver, sample = worst = np.unravel_index(np.argmax(total), total.shape)
    cause = max(shares, key=lambda cause: shares[cause][worst])
    why = f", because of {_NAMES[cause]}"
    if cause == "cells":
        why = _circumstance(plan, response.values[source, receiver], int(sample), _dampings(plan)[worst])
        why += "; a higher refine lowers that"
    text = (
        f"{np.count_nonzero(total > limit)} of {total.size} values may be off by more than {100 * limit:.3g}%. The "
        f"worst, by about {_percent(total[worst])}, is from {survey.sources[source].name} to "
        f"{survey.receivers[receiver].name} at {survey.signal.samples[sample]:.4g} "
        f"{'s' if survey.signal.is_transient else 'Hz'}{why}"
        + ". --grid-error (grid_error=True) gives the error of each value"
        * ("boundary" not in shares)
    )
    return [Concern("grid error", text, float(total[worst]))]


def _circumstance(plan: Plan, curve: np.ndarray, sample: int, damping: float) -> str:
    """What makes one value of a pair hard to get right, if anything does."""
    signal = plan.mesh.survey.signal
    if not signal.is_transient:
        return f", across {damping:.0f} skin depths" * bool(damping > _DAMPED)
    order = np.argsort(signal.samples)
    curve, at = np.nan_to_num(curve[order]), int(np.flatnonzero(order == sample)[0])
    if damping > _DAMPED / 2 and abs(curve[at]) <= np.abs(curve[at:]).max() / 10:
        return ", before the signal arrives"
    return ", where the signal changes sign" * bool((curve[max(at - 1, 0) : at + 2] * np.sign(curve[at]) < 0).any())


def _percent(share: float) -> str:
    return f"{max(float(f'{100 * share:.2g}'), 0.01):g}%"
