"""Solves with A + qM in one process, without PETSc."""

from typing import Any

import numpy as np
from scipy.sparse import csr_matrix

from pkn.linalg.shifted.solver import CG_TOLERANCE, MOST_ITERATIONS, NotDefinite, ShiftedSolver, SolveFailed
from pkn.linalg.sparse.checks import definite_factors


class SuperLuSolver(ShiftedSolver):
    name = "cholesky (superlu)"

    def __init__(self, matrix: Any) -> None:
        try:
            self._factors = definite_factors(matrix)
        except MemoryError:
            raise SolveFailed("the factors of A + qM do not fit in memory") from None
        if self._factors is None:
            raise NotDefinite

    def solve(self, right_sides: np.ndarray, solutions: np.ndarray) -> None:
        solutions[...] = self._factors.solve(right_sides)


class PyamgSolver(ShiftedSolver):
    name = "cg with pyamg"

    def __init__(self, matrix: Any) -> None:
        from pyamg import ruge_stuben_solver

        self._matrix = csr_matrix(matrix)
        self._matrix.indices, self._matrix.indptr = matrix.indices.astype(np.intc), matrix.indptr.astype(np.intc)
        levels = ruge_stuben_solver(self._matrix, max_coarse=200, max_levels=30, coarse_solver="splu")
        self._cycle = levels.aspreconditioner()

    def solve(self, right_sides: np.ndarray, solutions: np.ndarray) -> None:
        for right_side, solution in zip(right_sides.T, solutions.T, strict=True):
            try:
                solution[:] = self._iterate(right_side.copy())
            except RuntimeError:  # the coarsest matrix is singular
                raise self._stalled(0) from None

    def _iterate(self, residual: np.ndarray) -> np.ndarray:
        """Conjugate gradients. SciPy's version stops on the plain residual, a poor guide to the error's energy norm."""
        solution, direction = np.zeros_like(residual), self._cycle @ residual
        first = energy = residual @ direction
        for count in range(MOST_ITERATIONS):
            if 0 <= energy <= CG_TOLERANCE**2 * first:
                self._note_iterations(count, CG_TOLERANCE)
                return solution
            product = self._matrix @ direction
            if (curvature := direction @ product) < 0:
                raise NotDefinite
            if not (curvature > 0 and energy > 0):
                raise self._stalled(count)
            solution += energy / curvature * direction
            residual -= energy / curvature * product
            smoothed = self._cycle @ residual
            energy, earlier = residual @ smoothed, energy
            direction = smoothed + energy / earlier * direction
        raise self._stalled(MOST_ITERATIONS)
