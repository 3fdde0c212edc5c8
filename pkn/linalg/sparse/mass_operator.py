"""F(s) = Bᵀ(A + sM)⁻¹B, for a symmetric positive definite M.

Symmetric scaling by diag(M)^(-1/2) leaves F unchanged. It turns a diagonal M into I, and gives others a unit diagonal.
Lanczos then runs on M⁻¹A, which is symmetric in the inner product xᵀMy, and starts from M⁻¹B.
"""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array, diags_array, issparse

from pkn.errors import InputError
from pkn.linalg.operator import Operator, Problem
from pkn.linalg.space import BlockSpace
from pkn.linalg.sparse.adapt import as_columns
from pkn.linalg.sparse.checks import check_operator, place
from pkn.linalg.sparse.mass_solver import MassSolver, least_eigenvalue, mass_solver
from pkn.linalg.sparse.matrix import SparseOperator
from pkn.linalg.sparse.opaque import OpaqueOperator
from pkn.linalg.sparse.row_major import RowMajorSpace
from pkn.linalg.sparse.sums import inner_product


def with_mass(problem: Problem, mass: Any) -> Problem:
    """The problem with sM in place of sI. M or its diagonal may take any form that B may. Collective."""
    operator, comm = problem.operator, problem.operator.comm
    if not isinstance(operator, SparseOperator | OpaqueOperator):
        raise InputError("M cannot be combined with a built-in grid operator, whose conductivity is its mass")
    if hasattr(mass, "matvec"):
        raise InputError("M must be given by its entries, not as a LinearOperator")
    diagonal, matrix = _diagonal_and_matrix(as_columns(mass, operator, "M"), operator)
    with comm.sharing_errors():
        if np.any(diagonal <= 0):
            row = int(operator.rows.numbers()[diagonal.argmin()])
            raise InputError(
                f"M has {diagonal.min():.6g} at {place(row, row)} (counted from 1), but a mass matrix must be "
                "positive definite"
            )
    scale = 1 / np.sqrt(diagonal)
    scaled = operator.scaled(scale)
    return replace(
        problem,
        operator=scaled if matrix is None else MassOperator(scaled, matrix.scaled(scale)),
        sources=_scaled_rows(problem.sources, scale),
        receivers=None if problem.receivers is None else _scaled_rows(problem.receivers, scale),
        description=problem.description | {"mass": "diagonal" if matrix is None else "general"},
        row_scale=scale,
    )


def _diagonal_and_matrix(local_rows: Any, operator: Operator) -> tuple[np.ndarray, SparseOperator | None]:
    """This rank's part of M's diagonal, and the checked M unless it is diagonal."""
    comm, size, width = operator.comm, operator.rows.size, local_rows.shape[1]
    if width == 1:
        return np.ravel(local_rows.toarray() if issparse(local_rows) else local_rows), None
    if width != size:
        raise InputError(f"M is {size} × {width}, but must be square like A, or one column that holds its diagonal")
    matrix = SparseOperator.from_rows(comm, csr_array(local_rows))
    diagonal = matrix.local.diagonal()
    off_diagonal = np.count_nonzero(matrix.local.data) - np.count_nonzero(diagonal) + np.count_nonzero(matrix.remote[2])
    if not comm.max(off_diagonal):
        return diagonal, None
    check_operator(matrix, "M")
    return diagonal, matrix


def _scaled_rows(columns: Any, scale: np.ndarray) -> Any:
    return diags_array(scale) @ columns if issparse(columns) and len(scale) else columns * scale[:, None]


class MassOperator(Operator):
    """M⁻¹A with the inner product xᵀMy. The constructor refuses an M that is not positive definite. Collective.

    Attributes:
        least_mass, condition: estimates of the least eigenvalue and the condition number of M.
        solve_iterations: the iterations of one solve with M; 0 if M is factorised.
    """

    def __init__(self, stiffness: Operator, mass: SparseOperator) -> None:
        self.comm, self.rows = stiffness.comm, stiffness.rows
        self.stiffness, self.mass = stiffness, mass
        with closing(mass_solver(mass)) as solver:
            self.least_mass, self.solve_iterations = least_eigenvalue(mass, solver), solver.iterations
        self.condition = mass.largest_row_sum() / self.least_mass

    def space(self, width: int) -> BlockSpace:
        stiffness, mass = self.stiffness.row_major_space(width), self.mass.row_major_space(width)
        space = _MassSpace(self.rows.local_size, mass_solver(self.mass), stiffness, mass)
        # Rounding errors are small in the 2-norm, which may differ from the M-norm by a factor of √cond(M).
        space.noise = float(np.finfo(float).eps) * self.condition + stiffness.noise + mass.noise
        return space

    def fingerprint(self) -> np.ndarray:
        # The weights distinguish (A, M) from (M, A).
        return self.stiffness.fingerprint() + self.mass.fingerprint() * [0.5, 0.25]


class _MassSpace(RowMajorSpace):
    def __init__(self, local_size: int, solver: MassSolver, stiffness: BlockSpace, mass: BlockSpace) -> None:
        super().__init__(local_size, stiffness.width)
        self._solver, self._stiffness, self._mass = solver, stiffness, mass
        self._product = self.allocate()

    def _multiply(self, matrix: BlockSpace, block: np.ndarray) -> np.ndarray:
        matrix.advance(self._product, block, np.zeros((self.width, self.width)))
        return self._product

    def prepare_start(self, block: np.ndarray) -> None:
        self._solver.solve(block)

    def products(self, v: np.ndarray) -> Iterator[np.ndarray]:
        product = self._multiply(self._stiffness, v)
        self._solver.solve(product)
        return (product[rows] for rows in self.pieces())

    def advance(self, w: np.ndarray, v: np.ndarray, c: np.ndarray) -> np.ndarray:
        super().advance(w, v, c)
        return self.inner(v, w)

    def combine(self, w: np.ndarray, s: np.ndarray, v: np.ndarray, d: np.ndarray) -> np.ndarray:
        super().combine(w, s, v, d)
        return self.inner(w, w)

    def inner(self, v: np.ndarray, w: np.ndarray) -> np.ndarray:
        with self.timers("update"):
            return inner_product(v, self._multiply(self._mass, w))

    def close(self) -> None:
        for part in (self._solver, self._stiffness, self._mass):
            part.close()
