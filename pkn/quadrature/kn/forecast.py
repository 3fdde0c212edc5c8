"""Extrapolation of log Z, the logarithm of the string's impedance, beyond the last step.

Position x is 1 at the cut. The data are means over hat-shaped windows, and are modelled as the sum of a trend k log x,
a slow fluctuation ("wander") due to reflections in the medium, and a fast one ("ripple") due to converging Ritz values.
Each hypothesis on their variances and correlation lengths is a Gaussian process, and so a linear smoother of its own
width. The forecast averages the hypotheses, weighted by how well each predicted the latest windows from earlier ones.

The constants were fitted to the gains on the paper's cases and on `random_models(0..11)` of
scripts/studies/gain_cases.py.
"""

from functools import lru_cache

import numpy as np

FIRST = 0.2  # the position of the first window
MOST_WINDOWS = 56  # a short string has fewer: one for each node
_NEAR = 1 + np.append(0, np.geomspace(0.01, 1.5, 13))  # the positions that the Gaussian processes predict
_FAR = np.array([3.5, 6, 12, 31])  # too far for the data to inform, so the last exponent is continued
AHEAD = np.append(_NEAR, _FAR)

# The prior of the trend.
_TYPICAL_EXPONENT = 3.5  # the mean of k
_EXPONENT_VARIANCE = 2.3  # of k
_DELAY_VARIANCE = 0.036  # of a term in 1/x, which moves the origin of x to first order
_DRIFT_VARIANCE = 0.21  # of a random walk of k, per unit of log x

# The covariance kernels of the wander, with lengths in log x.
_WANDER_VARIANCES = np.geomspace(2.5e-4, 0.076, 4)  # each is tried with each kernel
_WANDER_LENGTHS = (0.037, 0.1, 0.14)  # of the Matérn-3/2 kernels
_ECHO_LENGTHS = (0.0091, 0.035)  # of the damped oscillating kernels: the length of one radian
_ECHO_QUALITY = 3.4  # the radians over which those decay by 1/e
_ROUGH_SHARE = 0.015  # the relative variance of an exponential kernel that is added to each
_ROUGH_LENGTH = 0.05  # its correlation length

# The covariance of the ripple.
_RIPPLE_VARIANCES = np.geomspace(4.9e-5, 0.015, 4)  # each is tried with each wander
_RIPPLE_WHITE = 0.022  # the relative variance of added white noise
_RIPPLE_AT_CUT = 7.0  # the extra relative variance in the first and the last window

# The weights in the log-likelihood of a hypothesis, for one entry of log Z.
_RECENCY = 5.9  # a window counts in proportion to x to this power
_OWN_EVIDENCE = 28.0  # of that entry's own data
_SHARED_EVIDENCE = 80.0  # of the mean over all entries


def hat_means(values: np.ndarray, edges: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """The means of a step function, given between `edges`, under the hat function of each knot."""
    cuts = np.union1d(edges[(edges > knots[0]) & (edges < knots[-1])], knots)
    middles, lengths = (cuts[1:] + cuts[:-1]) / 2, np.diff(cuts)
    starts = np.searchsorted(cuts, knots[:-1])
    interval = np.repeat(np.arange(len(starts)), np.diff([*starts, len(middles)]))
    rising = (middles - knots[interval]) / np.diff(knots)[interval]
    pieces = values.reshape(len(values), -1)[np.searchsorted(edges[1:-1], middles)] * lengths[:, None]
    sums = np.zeros((len(knots), pieces.shape[1]))
    sums[:-1] += np.add.reduceat(pieces * (1 - rising)[:, None], starts)
    sums[1:] += np.add.reduceat(pieces * rising[:, None], starts)
    areas = np.convolve(np.diff(knots), [0.5, 0.5])
    return (sums / areas[:, None]).reshape(len(knots), *values.shape[1:])


def forecast(known: np.ndarray, exponents: np.ndarray) -> np.ndarray:
    """Extrapolate log Z - diag(exponents) log x from its (windows, w, w) means to the positions `AHEAD`."""
    windows = len(known)
    logs, innovations, predictors, weights = _hypotheses(windows)
    rows, columns = np.triu_indices(len(exponents))
    on_diagonal = rows == columns
    trend = np.outer(logs, (_TYPICAL_EXPONENT - exponents[rows]) * on_diagonal)
    scales = np.where(on_diagonal, 1, np.sqrt(2))  # a rotation of the channels then keeps the sum of squares
    surprises = innovations @ ((known[:, rows, columns] - trend[:windows]) * scales)
    evidence = (np.log(np.einsum("hii->hi", innovations)) @ weights)[:, None] - weights @ surprises**2 / 2
    evidence = _OWN_EVIDENCE * evidence + _SHARED_EVIDENCE * evidence.mean(axis=1, keepdims=True) * (len(rows) > 1)
    odds = np.exp(evidence - evidence.max(axis=0))
    entries = np.einsum("he,hfe->fe", odds / odds.sum(axis=0), predictors @ surprises) / scales + trend[windows:]
    slopes = (entries[-1] - entries[-2]) / np.log(_NEAR[-1] / _NEAR[-2])
    entries = np.concatenate([entries, entries[-1] + np.outer(np.log(_FAR / _NEAR[-1]), slopes)])
    ahead = np.zeros((len(AHEAD), *known.shape[1:]))
    ahead[:, rows, columns] = ahead[:, columns, rows] = entries
    return ahead


@lru_cache(maxsize=4)
def _hypotheses(windows: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The parts of the forecast that do not depend on the data.

    Returns log x at the windows and at `_NEAR`, each hypothesis's matrices from data to innovations and from
    innovations to the forecast, and the weights of the innovations.
    """
    knots = np.linspace(FIRST, 1, windows)
    edges = np.linspace(FIRST, 1, 4 * (MOST_WINDOWS - 1) + 1)
    hats = hat_means(np.eye(len(edges) - 1), edges, knots)
    x = np.concatenate([(edges[1:] + edges[:-1]) / 2, _NEAR])
    observe = np.zeros((windows + len(_NEAR), len(x)))
    observe[:windows, : -len(_NEAR)], observe[windows:, -len(_NEAR) :] = hats, np.eye(len(_NEAR))
    u = np.log(x)
    gap = np.abs(u[:, None] - u)

    near, far = np.minimum.outer(abs(u), abs(u)), np.maximum.outer(abs(u), abs(u))
    drift = near**2 * (3 * far - near) / 6 * (np.outer(u, u) > 0)  # of the exponent, as a random walk in log x
    trend = 10 + _EXPONENT_VARIANCE * np.outer(u, u) + _DELAY_VARIANCE / np.outer(x, x) + _DRIFT_VARIANCE * drift
    shapes = [(1 + gap / length) * np.exp(-gap / length) for length in _WANDER_LENGTHS]
    for phase in (gap / length for length in _ECHO_LENGTHS):
        shapes.append(np.exp(-phase / _ECHO_QUALITY) * (np.cos(phase) + np.sin(phase) / _ECHO_QUALITY))
    wanders = observe @ (np.array(shapes) + _ROUGH_SHARE * np.exp(-gap / _ROUGH_LENGTH)) @ observe.T
    signals = list(
        (observe @ trend @ observe.T + np.multiply.outer(_WANDER_VARIANCES, wanders)).reshape(-1, *wanders.shape[1:])
    )
    # A gap in the spectrum makes log Z linear in x, at any slope.
    steep = observe @ (trend + 100 * (1 + np.outer(x - 1, x - 1))) @ observe.T
    signals += [steep + variance * wanders[1] for variance in (1e-4, 1e-2, 1.0)]

    # The ripple has bounded partial sums, so it is modelled as the derivative of white noise.
    slopes = np.diff(hats, axis=1)
    ripple = np.zeros_like(steep)
    ripple[:windows, :windows] = slopes @ slopes.T / (slopes[windows // 2] ** 2).sum() + _RIPPLE_WHITE * np.eye(windows)
    ripple[0, 0] += _RIPPLE_AT_CUT
    ripple[windows - 1, windows - 1] += _RIPPLE_AT_CUT
    covariances = np.array([signal + variance * ripple for signal in signals for variance in _RIPPLE_VARIANCES])
    innovations = np.linalg.inv(np.linalg.cholesky(covariances[:, :windows, :windows]))
    predictors = covariances[:, windows:, :windows] @ innovations.swapaxes(1, 2)
    return observe @ u, innovations, predictors, knots**_RECENCY / (knots**_RECENCY).sum() * windows / MOST_WINDOWS
