"""The gain of a rule: the geometric mean of the Gauss error over the rule's, where Gauss is still converging."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from pkn.quadrature.bounds import error_bound
from pkn.quadrature.polynomial import Quadrature
from pkn.quadrature.recurrence import Recurrence
from studies.gain_cases import Model, recurrence_of

COUNTS = range(200, 801, 40)
_WINDOW = (1e-8, 3e-2)  # of the Gauss error
_FLOOR = 1e-14
_REFERENCE_STEPS = {2: 3000, 3: 2000}  # of a random model, by its dimension
_TRUSTED = 1e-2  # a long run serves as the reference where its bound is at most this share of the Gauss error


def relative_errors(values: np.ndarray, exact: np.ndarray) -> np.ndarray:
    """In the Frobenius norm over the last two axes."""
    return np.maximum(np.linalg.norm(values - exact, axis=(-2, -1)) / np.linalg.norm(exact, axis=(-2, -1)), _FLOOR)


def error_curves(
    recurrence: Recurrence, shifts: np.ndarray, exact: np.ndarray, rules: Sequence[str], counts: Sequence[int]
) -> dict[str, np.ndarray]:
    """(counts, shifts) for each rule, and for "bound"."""
    curves: dict[str, list[np.ndarray]] = {name: [] for name in (*rules, "bound")}
    for bound, by_rule in Quadrature(recurrence, "gauss").history(shifts, counts, rules):
        curves["bound"].append(exact + bound)
        for rule, values in zip(rules, by_rule, strict=True):
            curves[rule].append(values)
    return {name: relative_errors(np.array(curve), exact) for name, curve in curves.items()}


def mean_gain(gauss: np.ndarray, rule: np.ndarray, doubt: np.ndarray | float = 0.0) -> float:
    """From relative errors; `doubt` is that of the reference."""
    counts = (gauss >= _WINDOW[0]) & (gauss <= _WINDOW[1]) & (doubt <= _TRUSTED * gauss)
    return float(np.exp(np.mean(np.log(gauss[counts] / rule[counts]))))


def gains(model: Model, rules: Sequence[str], cache: Path) -> list[float]:
    shifts, exact = model.reference()
    doubt: np.ndarray | float = 0.0
    if model.seed is not None:
        longest = Quadrature(recurrence_of(model, _REFERENCE_STEPS[len(model.cells)], cache))
        exact = longest(shifts)
        doubt = relative_errors(exact + error_bound(longest.cut(shifts)), exact)
    errors = error_curves(recurrence_of(model, COUNTS[-1], cache), shifts, exact, ["gauss", *rules], COUNTS)
    return [mean_gain(errors["gauss"], errors[rule], doubt) for rule in rules]
