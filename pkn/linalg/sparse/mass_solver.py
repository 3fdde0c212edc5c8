"""Solving with a mass matrix, to machine precision."""

from abc import ABC, abstractmethod
from importlib.util import find_spec
from typing import Any

import numpy as np
from scipy.sparse import vstack

from pkn.errors import InputError
from pkn.linalg.fingerprint import pseudo_random
from pkn.linalg.sparse.checks import definite_factors
from pkn.linalg.sparse.matrix import SparseOperator

_TOLERANCE = 2e-16  # for CG's recursively updated residual, which keeps falling after the true one has stagnated
# Beyond this, factorise M. Scaled finite-element mass matrices need tens of iterations, however fine the mesh.
_MANY_ITERATIONS = 200
_MOST_ITERATIONS = 20_000  # a solve that needs more is an error: M is singular or too ill conditioned
_MOST_ROWS_TO_FACTOR = 100_000  # rank 0 alone holds and applies the factors


class MassSolver(ABC):
    """A solver for an M with a unit diagonal. Every method is collective."""

    iterations = 0  # of the latest solve

    @abstractmethod
    def solve(self, block: np.ndarray) -> None:
        """block ← M⁻¹ block."""

    def close(self) -> None:  # noqa: B027
        """Destroy the parallel objects."""


def mass_solver(mass: SparseOperator) -> MassSolver:
    """Conjugate gradients, or a factorisation where they are slow. Refuses an M that is not positive definite."""
    has_petsc = mass.comm.mpi is not None and find_spec("petsc4py") is not None
    solver = _PetscIteration(mass) if has_petsc else _ScipyIteration(mass)
    can_factor = mass.rows.size <= _MOST_ROWS_TO_FACTOR
    # A random right-hand side excites every eigenvector, so CG detects a negative or tiny eigenvalue.
    probe = pseudo_random(mass.rows.numbers(), 0)
    try:
        has_converged = solver.iterate(probe, _MANY_ITERATIONS if can_factor else _MOST_ITERATIONS)
        if not has_converged and not can_factor:
            raise _too_slow()
    except InputError:
        solver.close()
        raise
    if has_converged:
        return solver
    solver.close()
    return _Factorisation(mass)


def least_eigenvalue(mass: SparseOperator, solver: MassSolver) -> float:
    """An upper estimate, from five steps of inverse iteration. Refuses an M that is numerically singular."""
    vector = pseudo_random(mass.rows.numbers(), 0)[:, None]
    for _ in range(5):
        vector /= np.sqrt(mass.comm.sum(np.vdot(vector, vector)))
        solver.solve(vector)
        least = float(mass.comm.sum(np.vdot(vector, vector))) ** -0.5
        if not least > 1e-14:  # M has a unit diagonal, so this is near its rounding error
            raise _not_definite()
    return least


def _not_definite() -> InputError:
    return InputError("M is indefinite or singular, to rounding, but a mass matrix must be positive definite")


def _too_slow() -> InputError:
    return InputError(
        f"M is singular, or too ill-conditioned: a solve with it did not converge in {_MOST_ITERATIONS} iterations; "
        "with PETSc, choose a preconditioner with -mass_pc_type"
    )


class _Iteration(MassSolver):
    @abstractmethod
    def iterate(self, vector: np.ndarray, most: int) -> bool:
        """vector ← M⁻¹ vector, in at most `most` iterations; returns whether they sufficed."""

    def solve(self, block: np.ndarray) -> None:
        for column in block.T:
            if not self.iterate(column, _MOST_ITERATIONS):
                raise _too_slow()


class _PetscIteration(_Iteration):
    """A KSP that takes PETSc's options with the prefix -mass_."""

    def __init__(self, mass: SparseOperator) -> None:
        from petsc4py import PETSc

        from pkn.linalg.sparse.conversion import aij_matrix

        self._matrix = aij_matrix(mass)
        self._solution, self._right_side = self._matrix.createVecs()
        self._reasons = PETSc.KSP.ConvergedReason
        self._ksp = PETSc.KSP().create(mass.comm.mpi)
        self._ksp.setOptionsPrefix("mass_")
        self._ksp.setOperators(self._matrix)
        self._ksp.setType("cg")
        self._ksp.getPC().setType("none")
        self._ksp.setNormType(PETSc.KSP.NormType.NATURAL)  # costs no reduction of its own
        self._ksp.setFromOptions()

    def iterate(self, vector: np.ndarray, most: int) -> bool:
        self._ksp.setTolerances(rtol=_TOLERANCE, atol=1e-300, divtol=1e100, max_it=most)
        self._right_side.setArray(vector)
        self._ksp.solve(self._right_side, self._solution)
        reason = self._ksp.getConvergedReason()
        if reason in (self._reasons.DIVERGED_INDEFINITE_MAT, self._reasons.DIVERGED_INDEFINITE_PC):
            raise _not_definite()
        vector[:], self.iterations = self._solution.array_r, self._ksp.getIterationNumber()
        return bool(reason > 0)

    def close(self) -> None:
        for item in (self._ksp, self._solution, self._right_side, self._matrix):
            item.destroy()


class _ScipyIteration(_Iteration):
    def __init__(self, mass: SparseOperator) -> None:
        self._matrix = mass.local

    def iterate(self, vector: np.ndarray, most: int) -> bool:
        from scipy.sparse.linalg import LinearOperator, cg

        operator = LinearOperator(self._matrix.shape, self._checked_product, dtype=float)
        self.iterations = 0
        vector[:], unfinished = cg(operator, vector.copy(), rtol=_TOLERANCE, maxiter=most)
        return not unfinished

    def _checked_product(self, direction: np.ndarray) -> np.ndarray:
        product = self._matrix @ direction
        self.iterations += 1
        if direction @ product <= 0 and direction.any():
            raise _not_definite()
        return product


class _Factorisation(MassSolver):
    """Sparse LU of the whole M on rank 0."""

    def __init__(self, mass: SparseOperator) -> None:
        self._comm = mass.comm
        parts = self._comm.gather(mass.own_rows())
        with self._comm.sharing_errors():
            if self._comm.is_root:
                self._cuts = np.cumsum([part.shape[0] for part in parts])[:-1]
                self._factors = _factor(vstack(parts))

    def solve(self, block: np.ndarray) -> None:
        parts = self._comm.gather(block)
        if self._comm.is_root:
            parts = np.split(self._factors.solve(np.concatenate(parts)), self._cuts)
        block[:] = self._comm.mpi.scatter(parts) if self._comm.size > 1 else parts[0]


def _factor(matrix: Any) -> Any:
    try:
        factors = definite_factors(matrix)
    except MemoryError:
        raise InputError("M is too ill-conditioned to iterate with, and its factors do not fit in memory") from None
    if factors is None:
        raise _not_definite()
    return factors
