"""pkn against empymod on random layered surveys, and against emg3d on bodies."""

import hashlib
import pickle
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from oracles.bodies import BODIES, emg3d_reference
from oracles.layered import judged_sizes, layered_reference
from oracles.layered_cases import Model
from oracles.random_surveys import random_survey
from oracles.tilted import random_slope

from pkn.earth import simulate

HEADINGS = ["values", "median", "within 1%", "beyond 3%", "of those, silent", "runs that warn", "estimate covers"]


@dataclass(frozen=True)
class Trial:
    """One model. Errors are flat, and relative to `judged_sizes`."""

    kind: str
    errors: np.ndarray
    estimates: np.ndarray  # of the errors
    has_warned: bool  # in the run without it


def layered_trial(seed: int, cache: Path | None, method: str) -> Trial:
    model = random_survey(seed)
    exact = _cached(layered_reference, model, cache)
    return _trial(model["title"], model, exact, judged_sizes(model, exact), method)


def slope_trial(seed: int, cache: Path | None, refine: float) -> Trial:
    """Its estimate is the one that every run makes."""
    flat, model = random_slope(seed)
    exact = _cached(layered_reference, flat, cache)
    sizes = judged_sizes(flat, exact)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        response = simulate(model, refine=refine)
    errors, estimates = np.abs(response.values - exact) / sizes, response.discretisation_error / sizes
    return Trial(model["title"], errors.ravel(), estimates.ravel(), bool(caught))


def body_trial(name: str, cache: Path | None, method: str) -> Trial:
    model, width = BODIES[name]
    exact = _cached(emg3d_reference, (model, width), cache)
    return _trial(name, model, exact, judged_sizes({**model, "box": []}, exact), method)


def row(title: str, trials: list[Trial]) -> list[str]:
    errors, estimates = (np.concatenate([getattr(t, name) for t in trials]) for name in ("errors", "estimates"))
    silent = sum(np.count_nonzero(t.errors > 0.03) for t in trials if not t.has_warned)
    return [
        title,
        str(len(errors)),
        f"{np.median(errors):.2%}",
        f"{np.mean(errors <= 0.01):.1%}",
        str(np.count_nonzero(errors > 0.03)),
        str(silent),
        f"{sum(t.has_warned for t in trials)} of {len(trials)}",
        f"{np.mean(estimates >= errors / 2):.1%}",
    ]


def _trial(kind: str, model: Model, exact: np.ndarray, sizes: np.ndarray, method: str) -> Trial:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        values, has_warned = simulate(model, method=method).values, bool(caught)
        estimates = simulate(model, grid_error=True, method=method).grid_error
    assert estimates is not None
    return Trial(kind, (np.abs(values - exact) / sizes).ravel(), (estimates / sizes).ravel(), has_warned)


def _cached(oracle: Callable[[Any], np.ndarray], question: Any, folder: Path | None) -> np.ndarray:
    if folder is None:
        return oracle(question)
    path = folder / f"{hashlib.sha256(pickle.dumps(question)).hexdigest()[:16]}.npy"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        np.save(path, oracle(question))
    return np.load(path)
