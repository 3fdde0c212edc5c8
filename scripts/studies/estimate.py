"""Where runs stop on the estimate and on the bound, and how wrong `kn` then is."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pkn.krylov.lanczos import Lanczos
from pkn.quadrature.bounds import outer
from pkn.quadrature.polynomial import Quadrature
from pkn.quadrature.recurrence import Recurrence
from pkn.quadrature.targets.bound import ShiftTarget
from pkn.quadrature.targets.estimate import EstimateTarget
from studies.gain_cases import Model, recurrence_of
from studies.hard_spectra import hard_spectrum

REFERENCE_STEPS = {2: 2000, 3: 1500}  # of a model's run, by its dimension
_SPECTRUM_STEPS = 700
_TRUSTED = 0.1  # a long run serves as the reference where its bound is at most this share of the tolerance
_FEWEST_STEPS = 20


class Outcome(NamedTuple):
    steps_by_estimate: int
    steps_by_bound: int
    error: float  # of kn where the estimate stops, over the tolerance


def small_models(seed: int) -> list[Model]:
    """A 2D and a 3D model. Block sizes from 1 to 4 and from 1 to 6 take turns."""
    rng = np.random.default_rng(seed)
    plane, volume = tuple(map(int, rng.integers(140, 280, 2))), tuple(map(int, rng.integers(28, 46, 3)))
    return [Model(plane, 1 + seed // 4 % 4 if seed % 3 else 1, seed), Model(volume, 1 + seed % 6, seed)]


def relative_error(values: np.ndarray, exact: np.ndarray) -> float:
    """The worst entry at the worst shift, as a tolerance measures it."""
    sizes = np.sqrt(np.abs(np.einsum("sii->si", exact)))
    return float((np.abs(values - exact) / outer(sizes, sizes)).max())


def model_outcomes(model: Model, count: int, cache: Path) -> list[Outcome]:
    """The end of a long run is the reference."""
    longest = Quadrature(recurrence_of(model, REFERENCE_STEPS[len(model.cells)], cache))
    outcomes: list[Outcome] = []
    for shifts, tol in _questions([model.seed or 0, *model.cells], longest.pivots.norm):
        exact = longest(shifts)
        if relative_error(exact + longest.bound(shifts), exact) <= _TRUSTED * tol:
            outcomes += _replay(longest.model, shifts, tol, exact)
        if len(outcomes) == count:
            break
    return outcomes


def spectrum_outcomes(seed: int, count: int) -> list[Outcome]:
    spectrum = hard_spectrum(seed)
    longest = Quadrature(spectrum.run(_SPECTRUM_STEPS).recurrence)
    outcomes: list[Outcome] = []
    for shifts, tol in _questions([seed], longest.pivots.norm):
        exact = spectrum.exact(shifts)
        if relative_error(exact + longest.bound(shifts), exact) <= tol / 2:
            outcomes += _replay(longest.model, shifts, tol, exact)
        if len(outcomes) == count:
            break
    return outcomes


def _questions(seed: list[int], norm: float) -> Iterator[tuple[np.ndarray, float]]:
    """One to four shifts, from a least one up over two decades, and a tolerance from 1e-10 to 1e-2."""
    rng = np.random.default_rng(seed)
    for _ in range(200):
        sizes = norm * 10 ** (rng.uniform(-5.5, -2.5) + np.append(0, rng.uniform(0, 2, rng.integers(4))))
        yield sizes * rng.choice([1, 1j, np.exp(2.4j)], len(sizes), p=[0.4, 0.5, 0.1]), 10 ** rng.uniform(-10, -2)


def _replay(recurrence: Recurrence, shifts: np.ndarray, tol: float, exact: np.ndarray) -> list[Outcome]:
    """Check the stored run at the steps at which the driver would. Runs that end at once count for nothing."""
    stops: list[int] = []
    for target in (EstimateTarget(shifts, tol), ShiftTarget(shifts, tol)):
        steps = stops[-1] if stops else Lanczos.steps_between_checks
        while steps < recurrence.steps and target.measure(recurrence.first(steps))[0] > tol:
            steps += max(Lanczos.steps_between_checks, steps // 100)
        stops.append(min(steps, recurrence.steps))
    error = relative_error(Quadrature(recurrence.first(stops[0]))(shifts), exact)
    return [Outcome(stops[0], stops[1], error / tol)] if stops[1] >= _FEWEST_STEPS else []
