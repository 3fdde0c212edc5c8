"""Setting up the solves with K = A + qM, and finding out how accurate they are."""

from contextlib import ExitStack, closing
from dataclasses import dataclass

import numpy as np

from pkn.linalg.fingerprint import pseudo_random
from pkn.linalg.shifted.costs import SolverCost
from pkn.linalg.shifted.solver import NotDefinite, ShiftedSolver, SolveFailed
from pkn.linalg.sparse.checks import NEGATIVITY
from pkn.linalg.sparse.matrix import SparseOperator
from pkn.linalg.sparse_pencil import Multiplier, SparsePencil

_EPS = float(np.finfo(float).eps)
PROBE_SOLVES = 5
_LARGEST_ERROR = 1e-4  # of a solve; the Lanczos blocks could not be orthonormalised with much more
_POLE_GROWTH = 1000.0


@dataclass(frozen=True)
class PoleSolver:
    """A solver that has been tried out.

    Attributes:
        rounding: eps times the condition number of K, scaled to a unit diagonal. Rounding changes xᵀKx by that share.
        measured_error: the relative error of a trial solve in the energy norm, with a margin.
    """

    pole: float
    solver: ShiftedSolver
    rounding: float
    measured_error: float

    @property
    def error(self) -> float:
        return max(self.rounding, self.measured_error, self.solver.stopping_error)


def set_up(pencil: SparsePencil, pole: float, costs: list[SolverCost], *, may_raise_pole: bool = True) -> PoleSolver:
    """The first way in `costs` that works. The pole is raised while K is singular to rounding. Collective."""
    failure = SolveFailed("neither a factorisation of A + qM nor multigrid fits in memory; use the polynomial method")
    for cost in costs[: 1 if _has_user_options(pencil) else None]:
        try:
            if not may_raise_pole:
                return _try_out(pencil.shifted(pole), pole, cost.factorises)
            return _set_up_raising_pole(pencil, pole, cost.factorises)
        except NotDefinite:
            raise
        except SolveFailed as error:
            failure = error
    raise failure


def _has_user_options(pencil: SparsePencil) -> bool:
    if not pencil.stiffness.comm.has_petsc:
        return False
    from pkn.linalg.shifted.by_petsc import has_user_options

    return has_user_options()


def _set_up_raising_pole(pencil: SparsePencil, pole: float, factorise: bool) -> PoleSolver:
    while True:
        try:
            return _try_out(pencil.shifted(pole), pole, factorise)
        except NotDefinite:
            if pole > 10 * NEGATIVITY * pencil.norm:
                raise
        pole *= _POLE_GROWTH


def _try_out(matrix: SparseOperator, pole: float, factorise: bool) -> PoleSolver:
    with ExitStack() as on_failure:
        solver = on_failure.enter_context(closing(_new_solver(matrix, factorise)))
        rounding, error = _probe(matrix, solver)
        if rounding > _LARGEST_ERROR:
            raise NotDefinite
        if not error <= _LARGEST_ERROR:
            raise SolveFailed(f"solves with A + qM by {solver.name} are too inexact; choose a more accurate solver")
        on_failure.pop_all()
    return PoleSolver(pole, solver, rounding, error)


def _new_solver(matrix: SparseOperator, factorise: bool) -> ShiftedSolver:
    if matrix.comm.max(int(np.any(matrix.local.diagonal() <= 0))):
        raise NotDefinite
    if matrix.comm.has_petsc:
        from pkn.linalg.shifted.by_petsc import KspSolver

        return KspSolver(matrix, factorise)
    if matrix.comm.size > 1:
        raise SolveFailed("the rational method needs a PETSc of real doubles on several ranks")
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
    return _EPS * condition, 4 * float(np.sqrt(abs(dot(residual, correction)) / energy))
