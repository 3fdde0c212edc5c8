"""The pencil Σ_k θ_k A_k + sM of a parametric model, from checked terms. Everything here is collective."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from pkn.errors import InputError
from pkn.linalg.operator import Operator, Problem
from pkn.linalg.shifted.setup import set_up
from pkn.linalg.shifted.solver import NotDefinite, SolveFailed
from pkn.linalg.sparse.checks import check_source_sizes
from pkn.linalg.sparse.mass_operator import with_mass
from pkn.linalg.sparse.matrix import SparseOperator
from pkn.linalg.sparse_pencil import MassPencil, SparsePencil

_NEGATIVITY = 1e-8  # of the size of a term: a factorisation can still tell an eigenvalue this far below 0


def term_name(index: int) -> str:
    return f"A{index + 1}"


def indefinite_term(index: int) -> InputError:
    return InputError(f"{term_name(index)} is indefinite; the error bound needs every term positive semi-definite")


def parametric_pencil(terms: Sequence[Operator], sources: Any, mass: Any = None) -> SparsePencil:
    """M is the last term. All are scaled so that it has a unit diagonal."""
    matrices = [_checked(term, index, terms[0]) for index, term in enumerate(terms)]
    problem = Problem(terms[0], sources)
    if mass is not None:
        problem = with_mass(problem, mass)
        assert problem.row_scale is not None
        matrices = [matrix.scaled(problem.row_scale) for matrix in matrices]
    check_source_sizes(problem)
    pencil = SparsePencil([*matrices, MassPencil(problem).mass], problem.sources)
    # A sum may be definite though a term is not. Where no factorisation fits, the projected terms must tell.
    direct = [cost for cost in pencil.costs if cost.factorises]
    for index, matrix in enumerate(matrices):
        alone = MassPencil(Problem(matrix, sources))
        with suppress(SolveFailed):
            try:
                set_up(alone.assemble([1, _NEGATIVITY * alone.norm]), direct).solver.close()
            except NotDefinite:
                raise indefinite_term(index) from None
    return pencil


@contextmanager
def solving_at(weights: np.ndarray) -> Iterator[None]:
    """Name the point (θ, s) in the error of a solve that fails there."""
    where = f"at |s| = {abs(weights[-1]):.3g} and θ = ({', '.join(f'{value:.3g}' for value in weights[:-1].real)})"
    try:
        yield
    except NotDefinite:
        raise InputError(
            f"A(θ) + |s|M is indefinite, or singular to rounding, {where}; check that every term is positive "
            "semi-definite, or raise the low end of the band"
        ) from None
    except SolveFailed as error:
        raise InputError(f"{where}, {error.cause}") from None


def _checked(term: Operator, index: int, first: Operator) -> SparseOperator:
    name = term_name(index)
    if not isinstance(term, SparseOperator):
        raise InputError(f"{name} must be given by its entries, as a sparse matrix, an array or an AIJ Mat")
    if term.rows.size != first.rows.size:
        raise InputError(f"{name} has {term.rows.size} rows, but {term_name(0)} has {first.rows.size}")
    if first.comm.max(int(term.comm.size != first.comm.size or term.rows.local_size != first.rows.local_size)):
        raise InputError(f"{name} must be split over the ranks as {term_name(0)} is")
    return term
