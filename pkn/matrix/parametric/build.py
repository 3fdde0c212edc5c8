"""Building a parametric model: solve where the error bound is largest, until it is small everywhere."""

import warnings
import zlib
from collections.abc import Callable, Sequence
from contextlib import closing
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pkn.errors import ConvergenceWarning, InputError
from pkn.krylov.driver import one_blas_thread
from pkn.linalg.sparse.adapt import as_columns, as_operator, ranks_of
from pkn.matrix.parametric.affine import AffineProjection
from pkn.matrix.parametric.basis import ReducedBasis
from pkn.matrix.parametric.family import Family, indefinite_term, term_name
from pkn.matrix.parametric.model import ParametricModel, check_box
from pkn.matrix.parametric.samples import Point, Samples, relative_bound
from pkn.parallel.failures import aborting_if_uncaught
from pkn.results.band import Sector, check_tolerance, diagonal_roots

_DECADES_A_REFERENCE = 2.0
_AFTER_SOLVING = 0.05  # the share of the tolerance that is good enough at a point of solving
_MOST_SWEEPS = 3  # with one factorisation
_WEAKEST = 0.1  # of the strongest correction of a sweep; weaker ones are dropped
_MOST_ORDER = 1000


def parametric_model(
    terms: Sequence[Any],
    B: Any,
    box: Any,
    shifts: ArrayLike,
    *,
    tol: float = 1e-4,
    mass: Any = None,
    comm: Any = None,
) -> ParametricModel:
    """Build a small model of F(s, θ) = Bᵀ(Σ_k θ_k A_k + sM)⁻¹B, with an error bound, over a box and a band.

    Collective as `block_lanczos` is, whose B, `mass` and `comm` it shares. Every rank gets the same model.

    Args:
        terms: the A_k, each symmetric, positive semi-definite and given by its entries.
        box: for each term, the least and the largest θ_k, or one number that fixes it. All are positive.
        shifts: the model serves all s of the sizes that these span, up to their largest angle from the real axis.
        tol: the goal is error_bound[i, j] ≤ tol √(|F_ii| |F_jj|). A model that misses it has `converged` False and
            gives a ConvergenceWarning.
    """
    is_list = isinstance(terms, list | tuple) and len(terms) > 0
    ranks = ranks_of(terms[0] if is_list else terms, comm)
    with aborting_if_uncaught(ranks):
        with ranks.sharing_errors():
            if not is_list:
                raise InputError("the terms must be a list of one or more matrices")
            ranges, sector, tol = check_box(box, len(terms)), Sector.spanned_by(shifts), check_tolerance(tol)
        settings = np.append(ranges, [sector.low, sector.high, sector.angle, tol]).astype(np.float32)
        if len(set(ranks.allgather(zlib.crc32(settings.tobytes())))) > 1:
            raise InputError("box, shifts and tol must be the same on every rank")
        operators = [as_operator(term, ranks, term_name(index)) for index, term in enumerate(terms)]
        model, shortfall = build(Family(operators, as_columns(B, operators[0]), mass), ranges, sector, tol)
    if shortfall:
        warnings.warn(shortfall, ConvergenceWarning, stacklevel=2)
    return model


def build(
    family: Family, box: np.ndarray, sector: Sector, tol: float, report: Callable[[int, float], None] = lambda *_: None
) -> tuple[ParametricModel, str]:
    """The model, and why it misses `tol` if it does. `report` is told the order and the largest bound. Collective."""
    comm, samples = family.comm, Samples(box, sector, tol)
    references = comm.broadcast(_references(box, sector))
    with one_blas_thread(comm), closing(ReducedBasis(family, references)) as basis:
        basis.start()
        while basis.projection.order < _MOST_ORDER and (point := comm.on_root(lambda: samples.worst(basis.projection))):
            report(basis.projection.order, comm.on_root(partial(relative_bound, basis.projection, point))[0])
            if not _enrich(family, basis, point, tol) and comm.is_root:
                samples.give_up()
        whole = basis.projection
        comm.on_root(partial(_check_terms, whole))
        projection, bound = comm.on_root(partial(samples.compress, whole))
    model = ParametricModel(projection, box, (sector.low, sector.high), tol, bound <= tol and whole.order < _MOST_ORDER)
    if model.converged:
        return model, ""
    cause = "rounding allows no better" if whole.order < _MOST_ORDER else "the basis may grow no further"
    return model, (
        f"not converged: at order {model.order} the relative error bound reaches {bound:.1e}, against the tolerance "
        f"{tol:g}, and {cause}; ask for a larger tolerance, or a smaller box or band"
    )


def _references(box: np.ndarray, sector: Sector) -> np.ndarray:
    """The centre of the box, with the centre of each of a few parts of the band."""
    count = max(1, int(np.ceil(sector.decades / _DECADES_A_REFERENCE - 1e-9)))
    shifts = np.geomspace(sector.low, sector.high, 2 * count + 1)[1::2]
    return np.column_stack([np.tile(np.sqrt(box).prod(axis=1), (count, 1)), shifts])


def _enrich(family: Family, basis: ReducedBasis, point: Point, tol: float) -> bool:
    """Add (A(θ) + |s|M)⁻¹ times the residual at a point, a few times. That real matrix stands in well for a complex s.

    Returns whether the basis grew.
    """
    comm, order = family.comm, basis.projection.order
    with closing(family.solver(point.parameters, abs(point.shift), 2 * _MOST_SWEEPS).solver) as solver:
        for _ in range(_MOST_SWEEPS):
            residuals = basis.combine_products(comm.on_root(lambda: _scaled_residual(basis.projection, point)))
            corrections = np.empty(residuals.shape, order="F")
            solver.solve(residuals, corrections)
            strongest = comm.on_root(partial(_strongest, comm.sum(residuals.T @ corrections)))
            if not strongest.size or not basis.extend(corrections @ strongest):
                break
            bound, can_fall = comm.on_root(lambda: relative_bound(basis.projection, point))
            if bound <= _AFTER_SOLVING * tol or not can_fall:
                break
    return basis.projection.order > order


def _scaled_residual(projection: AffineProjection, point: Point) -> np.ndarray:
    """The weights of the real and the imaginary part of each column's residual, relative to √|F_ii|."""
    solution, p = projection.solution(*point), projection.sources.shape[1]
    # A column that the basis does not see yet is measured by its error instead.
    sizes = diagonal_roots(projection.value(solution)[None])[0] + 1e-3 * projection.error_factors(*point, solution)[0]
    scales = np.divide(1, sizes, out=np.zeros(p), where=sizes > 0)
    return (projection.residual_weights(*point, solution) * scales).astype(complex).view(float)


def _strongest(energies: np.ndarray) -> np.ndarray:
    squares, directions = np.linalg.eigh(energies)
    return directions[:, squares > max(_WEAKEST * squares[-1], 0)]


def _check_terms(projection: AffineProjection) -> None:
    """The basis is orthonormal in a reference matrix, so rounding moves these eigenvalues by its solves' error."""
    middle = len(projection.references) // 2
    for index, term in enumerate(projection.terms[:-1]):
        least = np.linalg.eigvalsh(term * projection.references[middle, index]).min(initial=0)
        if least < -max(1e-8, 1e3 * projection.solve_errors[middle]):
            raise indefinite_term(index)
