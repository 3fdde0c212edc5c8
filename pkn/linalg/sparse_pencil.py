"""Pencils whose terms are given by their entries, so that sums of them can be factorised."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array, eye_array

from pkn.linalg.columns import Columns
from pkn.linalg.operator import Problem
from pkn.linalg.pencil import Pencil, SolveGoal
from pkn.linalg.shells import ShellMatrix, weakly
from pkn.linalg.shifted.costs import SolverCost, ranked, solver_costs
from pkn.linalg.shifted.setup import Multiplier, TriedSolver, set_up
from pkn.linalg.sparse.mass_operator import MassOperator
from pkn.linalg.sparse.matrix import SparseOperator
from pkn.shifts import LINEAR, Coefficients


class MatrixSensors:
    """B or C by this rank's rows, as an array or a sparse array."""

    def __init__(self, rows: Any) -> None:
        self._rows, self.count = rows, int(rows.shape[1])

    def add(self, weights: np.ndarray, vectors: np.ndarray) -> None:
        vectors += (self._rows @ weights).T

    def read(self, vectors: np.ndarray) -> np.ndarray:
        return self._rows.T @ vectors.T


class _SparseTerm(ShellMatrix):
    """None stands for the identity. Kernels are compiled for each width, so blocks go through `width` at a time."""

    def __init__(self, matrix: SparseOperator | None, width: int) -> None:
        super().__init__(weakly(self._multiply))
        self._matrix, self._width = matrix, width
        self._multiplier: Multiplier | None = None

    def _multiply(self, x: np.ndarray, out: np.ndarray) -> None:
        if self._matrix is None:
            out[...] = x
            return
        self._multiplier = self._multiplier or Multiplier(self._matrix, self._width)
        for start in range(0, len(x), self._width):
            out[start : start + self._width] = self._multiplier(x[start : start + self._width].T).T

    def close(self) -> None:
        super().close()
        if self._multiplier:
            self._multiplier.close()
        self._multiplier = None


class SparsePencil(Pencil):
    """Its terms are positive semi-definite, and None stands for the identity. Every method is collective.

    `solve` uses the real matrix Σ |c_k| A_k, which is positive definite and stands in well for a complex one.
    `product_width` must divide the number of columns in every block that it multiplies.
    """

    def __init__(
        self,
        matrices: Sequence[SparseOperator | None],
        sources: Any,
        coefficients: Coefficients = LINEAR,
        product_width: int = 1,
    ) -> None:
        first = next(matrix for matrix in matrices if matrix is not None)
        terms = [_SparseTerm(matrix, product_width) for matrix in matrices]
        super().__init__(first.comm, first.rows, terms, MatrixSensors(sources), None, coefficients)
        self.matrices = tuple(matrices)
        self._solver: tuple[np.ndarray, TriedSolver] | None = None  # the last one, with its weights

    def assemble(self, weights: Any) -> SparseOperator:
        """Σ weights[k] A_k, for real weights."""
        first = int(self.rows.starts[0]) if self.rows.local_size else 0
        identity = csr_array(eye_array(self.rows.local_size, self.rows.size, k=first))
        parts = (w * (identity if m is None else m.own_rows()) for w, m in zip(weights, self.matrices, strict=True))
        return SparseOperator.from_rows(self.comm, sum(parts))

    @cached_property
    def costs(self) -> list[SolverCost]:
        """Of the ways to solve with a sum of all terms that fit in memory."""
        return solver_costs(self.assemble(np.ones(len(self.terms))), self.width)

    def solver(self, weights: np.ndarray, blocks: int) -> TriedSolver:
        """For positive weights, in the way that is fastest for about so many blocks. Close it when done."""
        return set_up(self.assemble(weights), ranked(self.costs, 1, blocks))

    def solve(self, weights: np.ndarray, right_sides: Columns, out: Columns, goals: Sequence[SolveGoal] = ()) -> bool:
        sizes = self.comm.broadcast(np.abs(weights))
        if self._solver is None or not np.array_equal(self._solver[0], sizes):
            self._drop_solver()
            self._solver = sizes, self.solver(sizes, blocks=6)  # a few corrections of complex vectors
        self._solver[1].solver.solve(right_sides.array, out.array)
        return True

    def close(self) -> None:
        super().close()
        self._drop_solver()

    def _drop_solver(self) -> None:
        if self._solver:
            self._solver[1].solver.close()
        self._solver = None


class MassPencil(SparsePencil):
    """A + sM for a problem whose A is given by its entries. M is None for I, and otherwise has a unit diagonal.

    Attributes:
        least_mass: an estimate of M's least eigenvalue.
    """

    def __init__(self, problem: Problem) -> None:
        stiffness, self.mass, self.least_mass = problem.operator, None, 1.0
        if isinstance(scaled := problem.operator, MassOperator):
            stiffness, self.mass, self.least_mass = scaled.stiffness, scaled.mass, scaled.least_mass
        assert isinstance(stiffness, SparseOperator)
        self.stiffness = stiffness
        super().__init__([stiffness, self.mass], problem.sources, product_width=problem.width)

    @cached_property
    def norm(self) -> float:
        """An estimate of the largest eigenvalue of M⁻¹A."""
        return (self.stiffness.largest_row_sum() or 1.0) / self.least_mass

    @property
    def ceiling(self) -> float:
        """A number above every eigenvalue of M⁻¹A. Inverse iteration may overestimate `least_mass` up to 8 times."""
        return self.norm * (1.01 if self.mass is None else 8.0)


def has_entries(problem: Problem) -> bool:
    """Whether its A is given by its entries, and not only by its products."""
    operator = problem.operator
    return isinstance(operator.stiffness if isinstance(operator, MassOperator) else operator, SparseOperator)
