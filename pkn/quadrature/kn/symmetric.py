"""Functions of small symmetric matrices, or of stacks of them."""

from collections.abc import Callable

import numpy as np


def _apply(matrix: np.ndarray, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * function(values)[..., None, :]) @ vectors.swapaxes(-1, -2)


def positive(values: np.ndarray) -> np.ndarray:
    """Raise the ascending eigenvalues of a definite matrix to at least the rounding error of the largest."""
    return np.maximum(values, np.maximum(1e-15 * values[..., -1:], 1e-300))


def power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    return _apply(matrix, lambda values: positive(values) ** exponent)


def logarithm(matrix: np.ndarray) -> np.ndarray:
    return _apply(matrix, lambda values: np.log(positive(values)))


def exponential(matrix: np.ndarray) -> np.ndarray:
    return _apply(matrix, np.exp)


def semidefinite_part(matrix: np.ndarray) -> np.ndarray:
    """The nearest positive semi-definite matrix."""
    return _apply(matrix, lambda values: np.maximum(values, 0))
