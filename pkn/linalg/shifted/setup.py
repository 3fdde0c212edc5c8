"""Setting up the solves with K = A + qM, and finding out how accurate they are."""

from contextlib import ExitStack, closing
from dataclasses import dataclass

import numpy as np

from pkn.kernels.csr import padded_block
from pkn.linalg.fingerprint import pseudo_random
from pkn.linalg.operator import Operator
from pkn.linalg.shifted.costs import SolverCost
from pkn.linalg.shifted.solver import NotDefinite, ShiftedSolver, SolveFailed
from pkn.linalg.sparse.matrix import SparseOperator
from pkn.parallel.comm import Comm

PROBE_SOLVES = 5  # in the test of a new solver
_LARGEST_ERROR = 1e-4  # of a solve; the Lanczos blocks could not be orthonormalised with much more


class Multiplier:
    """Products of an operator with (local rows, width) arrays of any layout. Collective; close it when done."""

    def __init__(self, operator: Operator, width: int) -> None:
        self._space = operator.row_major_space(width)
        self._factor, self._product = (padded_block(operator.rows.local_size, width) for _ in range(2))

    def __call__(self, block: np.ndarray) -> np.ndarray:
        """The next call overwrites the result."""
        self._factor[...] = block
        self._space.advance(self._product, self._factor, np.zeros((self._space.width,) * 2))
        return self._product

    def close(self) -> None:
        self._space.close()


@dataclass(frozen=True)
class TriedSolver:
    """A solver, with the accuracy that trial solves have shown.

    Attributes:
        rounding: eps times the condition number of K, scaled to a unit diagonal. Rounding changes xᵀKx by that share.
        measured_error: the relative error of a trial solve in the energy norm, with a margin.
    """

    solver: ShiftedSolver
    rounding: float
    measured_error: float

    @property
    def error(self) -> float:
        return max(self.rounding, self.measured_error, self.solver.stopping_error)


def set_up(matrix: SparseOperator, costs: list[SolverCost]) -> TriedSolver:
    """The first way in `costs` that works. Raises NotDefinite if the matrix is singular to rounding. Collective."""
    failure = SolveFailed("neither a factorisation of A + qM nor multigrid fits in memory")
    for cost in costs[: 1 if _has_user_options(matrix.comm) else None]:
        try:
            return _try_out(matrix, cost.factorises)
        except NotDefinite:
            raise
        except SolveFailed as error:
            failure = error
    raise failure


def _has_user_options(comm: Comm) -> bool:
    if not comm.has_petsc:
        return False
    from pkn.linalg.shifted.by_petsc import has_user_options

    return has_user_options()


def _try_out(matrix: SparseOperator, factorise: bool) -> TriedSolver:
    with ExitStack() as on_failure:
        solver = on_failure.enter_context(closing(_new_solver(matrix, factorise)))
        rounding, error = _probe(matrix, solver)
        if rounding > _LARGEST_ERROR:
            raise NotDefinite
        if not error <= _LARGEST_ERROR:
            raise SolveFailed(f"solves with A + qM by {solver.name} are too inexact", "choose a more accurate solver")
        on_failure.pop_all()
    return TriedSolver(solver, rounding, error)


def _new_solver(matrix: SparseOperator, factorise: bool) -> ShiftedSolver:
    if matrix.comm.max(int(np.any(matrix.local.diagonal() <= 0))):
        raise NotDefinite
    if matrix.comm.has_petsc:
        from pkn.linalg.shifted.by_petsc import KspSolver

        return KspSolver(matrix, factorise)
    if matrix.comm.size > 1:
        raise SolveFailed("the rational method needs a PETSc of real doubles on several ranks", "")
    from pkn.linalg.shifted.by_scipy import PyamgSolver, SuperLuSolver

    return (SuperLuSolver if factorise else PyamgSolver)(matrix.local)


def _probe(matrix: SparseOperator, solver: ShiftedSolver) -> tuple[float, float]:
    """Inverse iteration for the least eigenvalue of the scaled K, and then one step of iterative refinement."""
    comm, root = matrix.comm, np.sqrt(matrix.local.diagonal())[:, None]

    def dot(left: np.ndarray, right: np.ndarray) -> float:
        return float(comm.sum(np.vdot(left, right)))

    scaled = pseudo_random(matrix.rows.numbers(), 1)[:, None]
    solution, correction = np.empty_like(scaled), np.empty_like(scaled)
    for _ in range(PROBE_SOLVES - 1):
        right_side = root * scaled / np.sqrt(dot(scaled, scaled))
        solver.solve(right_side, solution)
        if not 0 < (energy := dot(right_side, solution)) < np.inf:
            raise NotDefinite
        scaled = root * solution
    with closing(Multiplier(matrix, 1)) as multiply:
        residual = right_side - multiply(solution)
    solver.solve(residual, correction)
    condition = matrix.scaled(1 / root[:, 0]).largest_row_sum() * dot(scaled, scaled) / energy
    return float(np.finfo(float).eps) * condition, 4 * float(np.sqrt(abs(dot(residual, correction)) / energy))
