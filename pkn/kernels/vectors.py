"""Passes over long vectors. A complex vector is a (2, n) array of its real and its imaginary part.

BLAS would copy a tall basis into panels before it multiplies, which takes longer than the product itself.
"""

import numpy as np

from pkn.kernels.compiling import summing, vectorised

_PIECE = 1024  # of the few vectors that stay in the first cache while a basis streams past


@vectorised
def add_combination(basis: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """out += weightsᵀ basis, for a (k, n) basis and (k, 2) weights."""
    for start in range(0, out.shape[1], _PIECE):
        re, im = out[0, start : start + _PIECE], out[1, start : start + _PIECE]
        for index in range(0, len(basis), 2):
            other = min(index + 1, len(basis) - 1)
            first, second, used = (
                basis[index, start : start + _PIECE],
                basis[other, start : start + _PIECE],
                other - index,
            )
            a, b, c, d = weights[index, 0], weights[index, 1], used * weights[other, 0], used * weights[other, 1]
            for n in range(len(re)):
                re[n] += a * first[n] + c * second[n]
                im[n] += b * first[n] + d * second[n]


@summing
def inner_products(basis: np.ndarray, left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    """out[k] += the products of basis vector k with the two rows of `left` and the two of `right`."""
    for start in range(0, left.shape[1], _PIECE):
        w, x = left[0, start : start + _PIECE], left[1, start : start + _PIECE]
        y, z = right[0, start : start + _PIECE], right[1, start : start + _PIECE]
        for index in range(0, len(basis), 2):
            other = min(index + 1, len(basis) - 1)
            first, second = basis[index, start : start + _PIECE], basis[other, start : start + _PIECE]
            a = b = c = d = e = f = g = h = 0.0
            for n in range(len(w)):
                a, b, c, d = a + first[n] * w[n], b + first[n] * x[n], c + first[n] * y[n], d + first[n] * z[n]
                e, f, g, h = e + second[n] * w[n], f + second[n] * x[n], g + second[n] * y[n], h + second[n] * z[n]
            for place, total in enumerate((a, b, c, d)):
                out[index, place] += total
            for place, total in enumerate((e, f, g, h)):
                out[other, place] += total * (other - index)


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
