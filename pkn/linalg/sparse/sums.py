"""Pairwise sums for long inner products. Summing N equal terms in sequence loses about N/8 units in the last place."""

import numpy as np

from pkn.kernels.csr_step import ROWS_A_SUM


def tree_sum(terms: np.ndarray) -> np.ndarray:
    """The pairwise sum over the first axis. It overwrites `terms`."""
    while len(terms) > 8:
        half = len(terms) // 2
        terms[:half] += terms[-half:]
        terms = terms[:-half]
    return terms.sum(axis=0)


def sum_error(rows: int, width: int) -> float:
    """The relative error to allow for in inner products of rows × width blocks, beyond the usual few eps."""
    return float(np.finfo(float).eps) * _rows_a_sum(width) / 10 if width > 1 and rows > 2 * ROWS_A_SUM else 0.0


def _rows_a_sum(width: int) -> int:
    return max(ROWS_A_SUM, 4 * width)  # BLAS is slow on shorter pieces of a wide block


def inner_product(v: np.ndarray, w: np.ndarray) -> np.ndarray:
    """vᵀ w, for two blocks of one shape."""
    rows, width = v.shape
    if width == 1:
        return (v[:, 0] * w[:, 0]).sum().reshape(1, 1)  # NumPy sums a flat array pairwise
    length = _rows_a_sum(width)
    whole = rows - rows % length
    left, right = (block[:whole].reshape(-1, length, width) for block in (v, w))
    return tree_sum(left.swapaxes(1, 2) @ right) + v[whole:].T @ w[whole:]
