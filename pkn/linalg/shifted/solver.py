"""The interface of solvers for a real positive definite sparse matrix K, such as A + qM."""

from abc import ABC, abstractmethod

import numpy as np

from pkn.errors import InputError

CG_TOLERANCE = 1e-13  # of the preconditioned residual, which follows the error in the energy norm
MOST_ITERATIONS = 300  # of conjugate gradients, after which the solve has stalled


class SolveFailed(InputError):
    """A solve stalled, or a factorisation broke down. It is raised on every rank."""

    def __init__(self, cause: str, remedy: str = "use the polynomial method") -> None:
        super().__init__(f"{cause}; {remedy}" if remedy else cause)
        self.cause = cause


class NotDefinite(SolveFailed):
    """A + qM is not positive definite, at least to rounding."""

    def __init__(self) -> None:
        cause = "A is indefinite: A + qM has a negative eigenvalue, and pkn needs a positive semi-definite A"
        super().__init__(cause, "")


class ShiftedSolver(ABC):
    """Every method is collective.

    Attributes:
        name: how it solves, for the output.
        stopping_error: the largest relative error in the energy norm that stopping an iteration has left so far.
    """

    name: str
    stopping_error = 0.0

    @abstractmethod
    def solve(self, right_sides: np.ndarray, solutions: np.ndarray) -> None:
        """solutions ← K⁻¹ right_sides, both this rank's rows of a block."""

    def close(self) -> None:  # noqa: B027
        """Destroy the parallel objects."""

    def _note_iterations(self, count: int, tolerance: float) -> None:
        # The error exceeds the residual by up to √cond of the preconditioned K, and CG takes more iterations than that.
        self.stopping_error = max(self.stopping_error, count * tolerance)

    def _stalled(self, count: int, advice: str = "") -> SolveFailed:
        return SolveFailed(
            f"a solve with A + qM by {self.name} stalled after {count} iterations", f"use the polynomial method{advice}"
        )
