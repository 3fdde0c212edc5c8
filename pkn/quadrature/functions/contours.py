"""Functions of A as sums over shifts: Cᵀ f(A) B ≈ Re Σ_k w_k G(s_k), for any transfer function G = Cᵀ(A + sI)⁻¹B."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from pkn.errors import InputError
from pkn.shifts import as_reals

# A contour covers at least this ratio of times. Less would save a few shifts, but large e^(st) would amplify rounding.
SHORTEST_SPAN = 30.0


@dataclass(frozen=True)
class Contour:
    """Shifts, and a row of weights for each function."""

    shifts: np.ndarray  # (nodes,)
    weights: np.ndarray  # (functions, nodes)

    def integrate(self, values: np.ndarray) -> np.ndarray:
        """The functions, as (functions, ...), from G at the shifts, as (nodes, ...)."""
        return _weighted(self.weights, values).real

    def bound(self, bounds: np.ndarray) -> np.ndarray:
        """A bound on the error of `integrate`, given bounds on the errors of G."""
        return _weighted(np.abs(self.weights), bounds)


def _weighted(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """As `np.tensordot`, which takes several times as long for a small survey."""
    return (weights @ values.reshape(len(values), -1)).reshape(len(weights), *values.shape[1:])


def exponential_contour(times: ArrayLike, accuracy: float = 1e-15) -> Contour:
    """The inverse Laplace transform at positive times, which turns (A + s)⁻¹ into exp(-tA).

    G may be any function that is real on the positive axis, analytic off the negative one and decaying, such as
    G(s)/s for a step response. One hyperbola serves all times, with the parameters of Weideman and Trefethen,
    "Parabolic and hyperbolic contours for computing the Bromwich integral" (2007). The error is `accuracy` times the
    size of s G(s) on the contour, and six decades of time take about 130 shifts.
    """
    points = as_reals(times, "times")
    if (points <= 0).any():
        raise InputError(f"the times must not be negative, but one is {points.min():g}")
    span = max(points.max() / points.min(), SHORTEST_SPAN)
    angles = np.linspace(np.pi / 4, np.pi / 2, 200)[1:-1]
    excess = 4 * angles - np.pi
    lengths = np.arccosh(((np.pi - 2 * angles) * span + excess) / (excess * np.sin(angles)))
    rates = np.pi * (np.pi - 2 * angles) / lengths
    best = np.argmax(rates)
    count = int(np.ceil(-np.log(accuracy) / rates[best]))
    step = lengths[best] / count
    size = np.pi * excess[best] / (step * span * points.min())
    phases = 1j * step * (np.arange(count) + 0.5) - angles[best]
    shifts = size * (1 + np.sin(phases))
    return Contour(shifts, step * size / np.pi * np.cos(phases) * np.exp(np.outer(points, shifts)))
