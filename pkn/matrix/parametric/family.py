"""The distributed matrices Σ_k θ_k A_k + sM, and solves with them. Everything here is collective."""

from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import issparse

from pkn.errors import InputError
from pkn.linalg.operator import Operator, Problem
from pkn.linalg.shifted.costs import SolverCost, solver_costs
from pkn.linalg.shifted.setup import PoleSolver, set_up
from pkn.linalg.shifted.solver import NotDefinite, SolveFailed
from pkn.linalg.sparse.checks import check_source_sizes
from pkn.linalg.sparse.mass import with_mass
from pkn.linalg.sparse.matrix import SparseOperator
from pkn.linalg.sparse_pencil import Multiplier, SparsePencil, pencil_of

_NEGATIVITY = 1e-8  # of the size of a term: a factorisation can still tell an eigenvalue this far below 0


def term_name(index: int) -> str:
    return f"A{index + 1}"


def indefinite_term(index: int) -> InputError:
    return InputError(f"{term_name(index)} is indefinite; the error bound needs every term positive semi-definite")


class Family:
    """The terms, M and B, all scaled so that M has a unit diagonal.

    Attributes:
        sources: this rank's rows of B, dense.
    """

    def __init__(self, terms: Sequence[Operator], sources: Any, mass: Any = None) -> None:
        self.comm, self.rows = terms[0].comm, terms[0].rows
        self._terms = [self._checked(term, index) for index, term in enumerate(terms)]
        problem = Problem(terms[0], sources)
        if mass is not None:
            problem = with_mass(problem, mass)
            assert problem.row_scale is not None
            self._terms = [term.scaled(problem.row_scale) for term in self._terms]
        check_source_sizes(problem)
        self.sources = problem.sources.toarray() if issparse(problem.sources) else problem.sources
        pencil = pencil_of(problem.operator)
        assert pencil is not None
        self._pencil, self._own_rows = pencil, [term.own_rows() for term in self._terms]
        self._costs = solver_costs(self._at(np.ones(len(terms))).shifted(1.0), self.sources.shape[1])
        self._check_definiteness()

    def products(self, vectors: np.ndarray) -> np.ndarray:
        """A_1 v_1, …, M v_1, A_1 v_2, … as the columns of one array."""
        matrices = [*self._terms, self._pencil.mass]
        products = np.empty((len(vectors), vectors.shape[1] * len(matrices)), order="F")
        for index, matrix in enumerate(matrices):
            if matrix is None:
                products[:, index :: len(matrices)] = vectors
                continue
            with closing(Multiplier(matrix, 1)) as multiply:
                for column, vector in enumerate(vectors.T):
                    products[:, index + column * len(matrices)] = multiply(vector[:, None])[:, 0]
        return products

    def solver(self, parameters: np.ndarray, shift: float, solves: int) -> PoleSolver:
        """For A(θ) + shift · M, in the way that is fastest for about so many blocks. Close it when done."""
        costs = sorted(self._costs, key=lambda cost: _seconds(cost, solves))
        where = f"at |s| = {shift:.3g} and θ = ({', '.join(f'{value:.3g}' for value in parameters)})"
        try:
            return set_up(self._at(parameters), shift, costs, may_raise_pole=False)
        except NotDefinite:
            raise InputError(
                f"A(θ) + |s|M is indefinite, or singular to rounding, {where}; check that every term is positive "
                "semi-definite, or raise the low end of the band"
            ) from None
        except SolveFailed as error:
            raise InputError(f"{where}, {str(error).partition(';')[0]}") from None

    def _at(self, parameters: np.ndarray) -> SparsePencil:
        rows = sum(value * term for value, term in zip(parameters, self._own_rows, strict=True))
        return replace(self._pencil, stiffness=SparseOperator.from_rows(self.comm, rows))

    def _checked(self, term: Operator, index: int) -> SparseOperator:
        name = term_name(index)
        if not isinstance(term, SparseOperator):
            raise InputError(f"{name} must be given by its entries, as a sparse matrix, an array or an AIJ Mat")
        if term.rows.size != self.rows.size:
            raise InputError(f"{name} has {term.rows.size} rows, but {term_name(0)} has {self.rows.size}")
        if self.comm.max(int(term.comm.size != self.comm.size or term.rows.local_size != self.rows.local_size)):
            raise InputError(f"{name} must be split over the ranks as {term_name(0)} is")
        return term

    def _check_definiteness(self) -> None:
        """A sum may be definite though a term is not. Where no factorisation fits, the projected terms must tell."""
        direct = [cost for cost in self._costs if cost.factorises]
        for index, term in enumerate(self._terms):
            pencil = SparsePencil(term)
            with suppress(SolveFailed):
                try:
                    set_up(pencil, _NEGATIVITY * pencil.norm, direct, may_raise_pole=False).solver.close()
                except NotDefinite:
                    raise indefinite_term(index) from None


def _seconds(cost: SolverCost, solves: int) -> float:
    return (cost.setup + solves * cost.solve) * (1 if cost.factorises else 2)  # multigrid is the less predictable
