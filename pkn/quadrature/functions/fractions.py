"""A function on an interval as a sum of fractions c / (x + s), so that Bᵀ f(A) B is a sum of values of F(s).

The interval is cut into panels on which f is smooth. Each panel gets a few poles above it, at a height proportional to
its width, and least squares gives their weights. A run of any length then costs some hundreds of shifts.
"""

from collections.abc import Callable

import numpy as np

from pkn.quadrature.functions.contours import Contour

_POINTS = 20  # Chebyshev points at which f is sampled on each panel
_POLES = 5  # for each panel
_MOST_PANELS = 220  # limits the size of the dense least-squares problem
_SMOOTH = 1e-11  # f is smooth on a panel if its last Chebyshev coefficients are below this, relative to f
_ACCURACY = 1e-9  # required of the fit, relative to f
_NARROWEST = 1e-8  # relative width of a panel; if f is still not smooth on it, as at a jump, it is left out of the fit
_DECAYS = (2.0, 1.0)  # where f decays, the allowed error does too, at most like x^-2; if that fit fails, like x^-1
_RIDGE = 1e-14  # Tikhonov regularisation keeps the weights small, so that they do not amplify the rounding of F


def fit_fractions(f: Callable[[np.ndarray], np.ndarray], low: float, high: float, unit: float) -> Contour | None:
    """Shifts and weights for f on [low, high]; None if f oscillates or jumps too often.

    `unit` is the width of the first panel; the others double in width, as f may be singular at 0.
    """
    count = max(int(np.ceil(np.log2((high - low) / unit + 1))), 1)
    edges = low + (high - low) * np.expm1(np.log(2) * np.arange(count + 1)) / (2.0**count - 1)
    panels = _refine(f, edges)
    if panels is None:
        return None
    edges, is_smooth = panels
    widths = np.diff(edges)
    # The poles go on beyond both ends, where the fit would otherwise be one-sided.
    starts = np.concatenate([edges[:-1], low - widths[0] * np.array([1, 3]), high + widths[-1] * np.array([0, 1])])
    spans = np.concatenate([widths, widths[0] * np.array([1, 2]), widths[-1] * np.array([1, 2])])
    places = (np.arange(_POLES) + 0.5) / _POLES
    poles = (starts[:, None] + spans[:, None] * (places + 1j * (0.7 + 0.7 * places))).ravel()

    points, checks = (_chebyshev_points(edges, count) for count in (_POINTS, 8))
    values = f(points)
    # An error on a narrow panel touches few eigenvalues, and one that holds a jump cannot be fitted at all.
    stress = np.minimum(1, 1e3 * widths / edges[1:]) * is_smooth
    for power in _DECAYS:
        scales = (stress / _sizes(values, edges, power))[:, None]
        weights = _least_squares(_fractions(points, poles) * scales[..., None], values * scales)
        if np.max(np.abs(_fractions(checks, poles) @ weights - f(checks)) * scales) <= _ACCURACY:
            return Contour(-poles, (weights[: len(poles)] - 1j * weights[len(poles) :])[None])
    return None


def _chebyshev_points(edges: np.ndarray, count: int) -> np.ndarray:
    return edges[:-1, None] + np.diff(edges)[:, None] * np.sin(np.linspace(0, np.pi / 2, count)) ** 2


def _sizes(values: np.ndarray, edges: np.ndarray, power: float) -> np.ndarray:
    """The scale of the error on each panel: the largest |f| there or to its right, falling no faster than x^-power."""
    sizes, reach = np.maximum.accumulate(np.abs(values).max(axis=1)[::-1])[::-1], (edges[1:] / edges[-1]) ** power
    return np.maximum(np.maximum.accumulate(sizes * reach) / reach, 1e-200)


def _refine(f: Callable[[np.ndarray], np.ndarray], edges: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Halve panels until f is smooth on each and neighbours have similar widths. Returns edges and smoothness."""
    from scipy.fft import dct

    while len(edges) <= _MOST_PANELS:
        values, widths = f(_chebyshev_points(edges, _POINTS)), np.diff(edges)
        is_smooth = np.abs(dct(values, 1)[:, -4:]).max(axis=1) / _POINTS <= _SMOOTH * _sizes(values, edges, _DECAYS[0])
        narrower = np.minimum(np.append(widths[1:], np.inf), np.append(np.inf, widths[:-1]))
        split = (~is_smooth & (widths > _NARROWEST * np.abs(edges[1:]))) | (widths > 2.5 * narrower)
        if not split.any():
            return edges, is_smooth
        edges = np.sort(np.append(edges, (edges[:-1] + widths / 2)[split]))
    return None


def _fractions(points: np.ndarray, poles: np.ndarray) -> np.ndarray:
    fractions = 1 / (points[..., None] - poles)
    return np.concatenate([fractions.real, fractions.imag], axis=-1)


def _least_squares(matrix: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The regularised least-squares solution, by QR with scaled columns."""
    from scipy.linalg import qr, solve_triangular

    matrix = matrix.reshape(values.size, -1)
    norms, count = np.abs(matrix).max(axis=0), matrix.shape[1]
    stacked = np.block([[matrix / norms, values.reshape(-1, 1)], [_RIDGE * np.eye(count, count + 1)]])
    (triangle,) = qr(stacked, mode="r", overwrite_a=True, check_finite=False)
    return solve_triangular(triangle[:count, :count], triangle[:count, count]) / norms
