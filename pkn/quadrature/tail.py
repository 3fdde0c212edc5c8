"""The `kn` rule: the string goes on with a mass that grows like a power of the distance."""

from collections.abc import Callable

import numpy as np

from pkn.quadrature.kernels import accumulate
from pkn.quadrature.pivots import Pivots


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * values**exponent) @ vectors.T


def _impedance(mass: np.ndarray, length: np.ndarray) -> np.ndarray:
    root, inverse = _power(length, 0.5), _power(length, -0.5)
    return inverse @ _power(root @ mass @ root, 0.5) @ inverse


def _mean(values: np.ndarray, positions: np.ndarray, centre: float, width: float) -> np.ndarray:
    weights = np.exp(-0.5 * ((positions - centre) / max(width, 0.5)) ** 2)
    return np.tensordot(weights / weights.sum(), values, 1)


def fit_tail(pivots: Pivots) -> Callable[[np.ndarray], np.ndarray]:
    """The admittance of the fitted tail, as a function of the shifts."""
    try:
        with np.errstate(all="raise", under="ignore"):
            return _fit_power_law(pivots)
    except (FloatingPointError, np.linalg.LinAlgError):
        size = np.linalg.inv(pivots.end_scale)
        mass = size @ size.T
        return lambda s: np.sqrt(s)[:, None, None] * _power(mass, 0.5) + s[:, None, None] * mass


def _fit_power_law(pivots: Pivots) -> Callable[[np.ndarray], np.ndarray]:
    from scipy.special import kve

    m, p, w = pivots.steps, pivots.roots.shape[1], len(pivots.end_scale)
    first = m // 3
    roots = pivots.roots[first:]
    roots = roots + np.eye(p) * (np.einsum("mii->mi", roots) == 0)[:, None, :]
    kappa = np.zeros((m - first + 1, p, w))
    kappa[0, :w] = np.linalg.inv(pivots.end_scale).T
    accumulate(-np.linalg.solve(roots.swapaxes(1, 2), pivots.links[first:].swapaxes(1, 2))[::-1].copy(), kappa)
    kappa = kappa[::-1]
    mass = kappa.swapaxes(1, 2) @ kappa
    stiff = roots.swapaxes(1, 2) @ kappa[:-1]
    length = np.linalg.inv(stiff.swapaxes(1, 2) @ stiff)
    nodes, x = np.arange(first + 1.0, m + 2), m + 1
    edges = nodes[:-1] + 0.5
    c0, c1 = 7 * m / 12, 11 * m / 12
    z0, z1 = (_impedance(_mean(mass, nodes, c, m / 24), _mean(length, edges, c, m / 24)) for c in (c0, c1))
    whiten = _power(z1, -0.5)
    ratios, vectors = np.linalg.eigh(whiten @ z0 @ whiten)
    basis = whiten @ vectors
    dual = np.linalg.inv(basis)
    k = np.maximum(np.log(ratios) / np.log(c0 / c1), -0.9)
    if k.max() > 30:
        raise FloatingPointError
    up, down = (x / nodes[:, None]) ** (k / 2), (edges[:, None] / x) ** (k / 2)
    end_mass = _mean(basis.T @ mass @ basis * up[:, :, None] * up[:, None, :], nodes, x, m / 50)
    end_length = _mean(dual @ length @ dual.T * down[:, :, None] * down[:, None, :], edges, x, m / 50)
    tau = np.sqrt(np.trace(end_mass @ end_length) / w)
    channels = _power(_impedance(end_mass, end_length), 0.5) @ dual

    def admittance(shifts: np.ndarray) -> np.ndarray:
        s = shifts[:, None]
        z, order = np.sqrt(s) * tau * x, (k - 1) / 2
        far = np.abs(z) > 1e7
        z = np.where(far, 1.0, z)
        ratio = np.where(far, 1.0, kve(order + 1, z) / kve(order, z))
        y = np.sqrt(s) * ratio * np.sqrt(1 + s * tau**2 / 4) - s * tau / 2
        return (channels.T * y[:, None, :]) @ channels + s[:, :, None] * mass[-1]

    return admittance
