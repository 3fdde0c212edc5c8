"""Passes over complex vectors, each of which is a (2, n) array of its real and its imaginary part."""

import numpy as np

from pkn.kernels.compiling import summing, vectorised


@summing
def dots(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """xᵀy and xᴴy, summed in double precision."""
    a = b = c = d = 0.0
    for n in range(x.shape[1]):
        p, q, u, v = 1.0 * x[0, n], 1.0 * x[1, n], 1.0 * y[0, n], 1.0 * y[1, n]
        a, b, c, d = a + p * u, b + q * v, c + p * v, d + q * u
    return np.array([complex(a - b, c + d), complex(a + b, c - d)])


@vectorised
def add_multiple(x: np.ndarray, factor: complex, y: np.ndarray) -> None:
    """x += factor · y."""
    cos, sin = x.dtype.type(factor.real), x.dtype.type(factor.imag)
    for n in range(x.shape[1]):
        x[0, n] += cos * y[0, n] - sin * y[1, n]
        x[1, n] += cos * y[1, n] + sin * y[0, n]


@vectorised
def scale_and_add(x: np.ndarray, factor: complex, y: np.ndarray) -> None:
    """x ← factor · x + y."""
    cos, sin = x.dtype.type(factor.real), x.dtype.type(factor.imag)
    for n in range(x.shape[1]):
        x[0, n], x[1, n] = y[0, n] + cos * x[0, n] - sin * x[1, n], y[1, n] + cos * x[1, n] + sin * x[0, n]


@vectorised
def add_weighted(x: np.ndarray, factor: complex, weights: np.ndarray, y: np.ndarray) -> None:
    """x += factor · weights · y, for real weights."""
    cos, sin = x.dtype.type(factor.real), x.dtype.type(factor.imag)
    for n in range(x.shape[1]):
        x[0, n] += weights[n] * (cos * y[0, n] - sin * y[1, n])
        x[1, n] += weights[n] * (cos * y[1, n] + sin * y[0, n])
