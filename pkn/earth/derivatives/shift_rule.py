"""A short quadrature rule in s that gives the derivatives at all frequencies or times of a survey.

A transient is a sum over 50 to 130 shifts, and a derivative needs whole fields at each. But F and its derivatives are
mixtures of the functions 1 / (s + λ) with λ ≥ 0. So weights that are fitted to those functions serve them too, with
about as many shifts as the run took steps. A fitted rule is used only if it reproduces the run's own derivative by a
uniform change of the resistivity, for every pair of sensors.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any

import numpy as np

from pkn.earth.formulation.readout import Readout
from pkn.earth.response.convergence import pole_band
from pkn.earth.response.scales import divisors
from pkn.quadrature.approximant import Approximant

_STRETCH = 0.2  # a finite-difference step: F((1 + this) s) is F(s) with the conductivity scaled by 1 + this
_TRIALS = (1.0, 0.5, 0.7, 1.4, 2.0)  # factors on the conductivity; a fit may suit one earth by chance
_MARGIN = 0.2  # the share of the tolerance that the fit may take
_CUTOFFS = 10.0 ** -np.arange(4, 15)  # of singular values; the largest that passes amplifies errors least
_POINTS_A_DECADE = 12  # of the λ at which the weights are fitted


@dataclass(frozen=True)
class ShiftRule:
    """The linear map from changes of F at `shifts` to changes of the values. Arrays are (sources, receivers, …).

    Values are real here: a frequency has a row for its real part, and then one for its imaginary part.
    """

    shifts: np.ndarray
    weights: np.ndarray  # (kinds, rows, 2 · shifts), for the real and the imaginary part of F at each shift in turn
    kinds: np.ndarray  # (sources, receivers): which weights each pair has
    strengths: np.ndarray  # (sources, receivers)

    def apply(self, transfer: np.ndarray) -> np.ndarray:
        parts, values = as_real(transfer), np.empty((*self.kinds.shape, self.weights.shape[1]))
        for kind, weights in enumerate(self.weights):
            values[self.kinds == kind] = parts[self.kinds == kind] @ weights.T
        return values * self.strengths[..., None]

    def transpose(self, values: np.ndarray) -> np.ndarray:
        """The complex a with Σ values · apply(F) = Re Σ a F."""
        parts = np.empty((*self.kinds.shape, self.weights.shape[2]))
        for kind, weights in enumerate(self.weights):
            parts[self.kinds == kind] = values[self.kinds == kind] @ weights
        return parts.view(complex).conj() * self.strengths[..., None]

    def swapped(self) -> "ShiftRule":
        """For arrays of (receivers, sources, …)."""
        return replace(self, kinds=self.kinds.T, strengths=self.strengths.T)


def as_real(array: np.ndarray) -> np.ndarray:
    """Interleave the real and imaginary parts along the last axis. A real array stays as it is."""
    return np.ascontiguousarray(array).view(float)


def row_scales(readout: Readout, values: np.ndarray) -> np.ndarray:
    """What the tolerance is relative to, in the rows of a ShiftRule; infinite where there is no value."""
    sizes = np.moveaxis(divisors(readout, values), 0, -1)
    return sizes if readout.survey.signal.is_transient else sizes.repeat(2, axis=-1)


def shortest_rule(readout: Readout, approximant: Approximant, sizes: np.ndarray, tol: float) -> ShiftRule:
    """The fitted rule with the fewest shifts that meets `tol`, or else the exact rule.

    `approximant` is of a run with the sources or the receivers as its block, and `sizes` are the `row_scales`.
    """

    def change(shifts: np.ndarray) -> np.ndarray:
        stretched, plain = (readout.pairs(approximant.receiver_values(f * shifts)) for f in (1 + _STRETCH, 1))
        return np.moveaxis(stretched - plain, 0, -1) / _STRETCH

    exact, band, is_transient = _exact_rule(readout), pole_band(readout.survey, tol), readout.survey.signal.is_transient
    lowest, highest = (band.lowest / 3, band.highest * 1.5) if is_transient else (band.lowest, band.highest)
    # The fit amplifies the errors of solves, so at frequencies it must at least halve the shifts.
    most = len(exact.shifts) * 4 // 5 if is_transient else len(exact.shifts) // 2
    count = 6 + int(2 * np.log10(highest / lowest))
    if count > most:
        return exact
    rates = np.geomspace(lowest / 1e3, highest * 1e4, int(_POINTS_A_DECADE * np.log10(highest / lowest * 1e7)))
    rates = np.append(0, rates)
    # Weight each 1 / (s + λ) by the change of F near |s| = λ.
    changes = np.abs(change(1j * rates.clip(lowest / 3, highest)))[np.isfinite(sizes).any(axis=-1)]
    changes /= np.maximum(changes.max(axis=-1, keepdims=True), np.finfo(float).tiny)
    importance = (rates + lowest / 3) * changes.sum(axis=0)

    def functions(shifts: np.ndarray) -> np.ndarray:
        return as_real(importance[:, None] / (shifts + rates[:, None]))

    targets = exact.weights @ functions(exact.shifts).T
    wanted = [exact.apply(change(factor * exact.shifts)) for factor in _TRIALS]
    allowed = _MARGIN * tol * sizes
    while count <= most and importance.any():
        shifts = 1j * np.geomspace(lowest, highest, count)
        matrix, found = functions(shifts), [change(factor * shifts) for factor in _TRIALS]
        norms = np.linalg.norm(matrix, axis=0)
        left, singular, right = np.linalg.svd(matrix / norms, full_matrices=False)
        for rank in np.unique([np.count_nonzero(singular > cutoff * singular[0]) for cutoff in _CUTOFFS]):
            weights = targets @ left[:, :rank] / singular[:rank] @ right[:rank] / norms
            rule = replace(exact, shifts=shifts, weights=weights)
            if all((np.abs(rule.apply(a) - b) <= allowed).all() for a, b in zip(found, wanted, strict=True)):
                return rule
        count += 1 + count // 12
    return exact


def _exact_rule(readout: Readout) -> ShiftRule:
    """The rule at the readout's own shifts. Pairs whose sensors are of the same kinds share their weights."""
    survey, count = readout.survey, len(readout.shifts)
    names = np.char.add(
        np.array([[s.kind.name + " "] for s in survey.sources]), [r.kind.name for r in survey.receivers]
    )
    _, firsts, kinds = np.unique(names, return_index=True, return_inverse=True)
    weights = []

    def units(shifts: np.ndarray) -> np.ndarray:
        return np.kron(np.eye(len(shifts), count), [1, 1j])[..., None]  # a pair may need only the first shifts

    for i, j in zip(*np.unravel_index(firsts, names.shape), strict=True):
        # Find the weights by applying the readout to unit vectors: one copy of the receiver for each.
        source = replace(survey.sources[i], strength=1.0)
        probes = replace(survey, sources=(source,), receivers=survey.receivers[j : j + 1] * (2 * count))
        weights.append(as_real(_linear_values(replace(readout, survey=probes), units)[:, 0].T).T)
    return ShiftRule(
        readout.shifts, np.array(weights), kinds.reshape(names.shape), np.broadcast_to(readout.strengths, names.shape)
    )


def _linear_values(readout: Readout, transfer: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """The values that a transfer function of (shifts, receivers, sources) gives without the grid's corrections."""
    zero = np.zeros((1, 1))
    calibration = replace(
        readout.calibration, free_space=zero, static_error=zero, delays=zero, through_air=None, magnetostatic=None
    )
    approximant: Any = SimpleNamespace(receiver_values=transfer)
    return replace(readout, block="sources", calibration=calibration).values(approximant)
