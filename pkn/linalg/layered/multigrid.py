"""One V-cycle of classical algebraic multigrid in a single process.

PyAMG builds the levels. The cycle is pkn's own, as it takes both parts of a complex vector through each matrix at
once, in single precision where that is enough. That is about three times as fast as two cycles of PyAMG or hypre.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_matrix, diags_array

from pkn.kernels.multigrid import ascend, descend

STRONG = 0.25  # the threshold for strong couplings


class _Level(NamedTuple):
    matrix: tuple[np.ndarray, ...]
    inverse: np.ndarray  # of the diagonal
    interpolation: tuple[np.ndarray, ...]


class Multigrid:
    """For a symmetric positive definite M-matrix. The cycle is a fixed symmetric operator."""

    def __init__(self, matrix: Any, dtype: np.dtype) -> None:
        from pyamg import ruge_stuben_solver

        matrix = csr_matrix(matrix)
        matrix.indices, matrix.indptr = matrix.indices.astype(np.intc), matrix.indptr.astype(np.intc)
        options = {"strength": ("classical", {"theta": STRONG}), "max_coarse": 200, "max_levels": 40}
        *levels, last = ruge_stuben_solver(matrix, presmoother=None, postsmoother=None, **options).levels
        lift = 1 + 2 * float(np.finfo(dtype).eps)  # keeps a floating conductor definite after rounding
        self._levels = [_level(level.A, level.P, lift, dtype) for level in levels]
        scale = last.A.diagonal() ** -0.5
        scaled = last.A.toarray() * np.outer(scale, scale) + (lift - 1) * np.eye(len(scale))
        self._coarsest = (np.linalg.inv(scaled) * np.outer(scale, scale)).astype(dtype)

    def cycle(self, b: np.ndarray, depth: int = 0) -> np.ndarray:
        """About A⁻¹b, for an (n, 2) array."""
        if depth == len(self._levels):
            return self._coarsest @ b
        level, x = self._levels[depth], np.empty_like(b)
        rows = len(self._levels[depth + 1].inverse if depth + 1 < len(self._levels) else self._coarsest)
        coarse = np.empty((rows, 2), b.dtype)
        descend(*level, b.reshape(-1), x.reshape(-1), coarse.reshape(-1))
        ascend(*level, b.reshape(-1), x.reshape(-1), self.cycle(coarse, depth + 1).reshape(-1))
        return x


def _level(matrix: Any, interpolation: Any, lift: float, dtype: np.dtype) -> _Level:
    """Unsigned indices spare the kernels a test for negative ones."""
    diagonal = matrix.diagonal()
    rest = csr_matrix(matrix - diags_array(diagonal))
    rest.eliminate_zeros()
    rest.sort_indices()
    rows = np.repeat(np.arange(len(diagonal)), np.diff(rest.indptr))
    middles = rest.indptr[:-1] + np.bincount(rows[rest.indices < rows], minlength=len(diagonal))
    return _Level(
        (*(part.astype(np.uint32) for part in (rest.indptr, middles, rest.indices)), rest.data.astype(dtype)),
        (1 / (lift * diagonal)).astype(dtype),
        (
            interpolation.indptr.astype(np.uint32),
            interpolation.indices.astype(np.uint32),
            interpolation.data.astype(dtype),
        ),
    )
