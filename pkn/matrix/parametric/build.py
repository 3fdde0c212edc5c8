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
from pkn.linalg.columns import Columns
from pkn.linalg.shifted.setup import TriedSolver
from pkn.linalg.sparse.adapt import as_columns, as_operator, ranks_of
from pkn.linalg.sparse_pencil import SparsePencil
from pkn.linalg.subspace import Subspace
from pkn.matrix.parametric.affine import AffineProjection
from pkn.matrix.parametric.model import ParametricModel, check_box
from pkn.matrix.parametric.samples import Point, Samples, relative_bound
from pkn.matrix.parametric.terms import indefinite_term, parametric_pencil, solving_at, term_name
from pkn.parallel.failures import aborting_if_uncaught
from pkn.parallel.memory import require_memory
from pkn.results.band import Sector, check_tolerance, diagonal_roots

_DECADES_A_REFERENCE = 2.0  # of the band; the bound loosens with the distance of a shift from its reference
_AFTER_SOLVING = 0.05  # the share of the tolerance that is good enough at a point of solving
_MOST_SWEEPS = 3  # with one factorisation
_WEAKEST = 0.1  # of the strongest correction of a sweep; weaker ones are dropped
_MOST_ORDER = 1000  # the Gram matrices grow with its square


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
        model, shortfall = build(parametric_pencil(operators, as_columns(B, operators[0]), mass), ranges, sector, tol)
    if shortfall:
        warnings.warn(shortfall, ConvergenceWarning, stacklevel=2)
    return model


def build(
    pencil: SparsePencil,
    box: np.ndarray,
    sector: Sector,
    tol: float,
    report: Callable[[int, float], None] = lambda *_: None,
) -> tuple[ParametricModel, str]:
    """The model, and why it misses `tol` if it does. `report` is told the order and the largest bound. Collective."""
    comm, samples = pencil.comm, Samples(box, sector, tol)
    references = comm.broadcast(_references(box, sector))
    with one_blas_thread(comm), closing(_Basis(pencil, references)) as basis:
        basis.start()
        while basis.projection.order < _MOST_ORDER and (point := comm.on_root(lambda: samples.worst(basis.projection))):
            report(basis.projection.order, comm.on_root(partial(relative_bound, basis.projection, point))[0])
            if not basis.enrich(point, tol) and comm.is_root:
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


class _Basis:
    """Vectors that are orthonormal in the middle reference matrix. Every method is collective.

    Attributes:
        projection: the small matrices, with the residuals' Gram matrix in each reference matrix.
    """

    projection: AffineProjection

    def __init__(self, pencil: SparsePencil, references: np.ndarray) -> None:
        self._pencil, self._comm, self._references = pencil, pencil.comm, references
        # The bound allows only for the rounding of a well-conditioned basis.
        self._vectors = Subspace(pencil, references[len(references) // 2], 2 * pencil.width, amplification=2.0)
        self._solvers: list[TriedSolver] = []

    def start(self) -> None:
        """Set up the solves with the reference matrices. Call `close` whether or not this succeeds."""
        for reference in self._references:
            with solving_at(reference):
                self._solvers.append(self._pencil.solver(reference, blocks=100))  # a guess, to choose the solver by
        self._project([None] * len(self._solvers))

    def enrich(self, point: Point, tol: float) -> bool:
        """Add the strongest corrections to the solutions at a point, a few times. Returns whether the basis grew."""
        pencil, comm, vectors, order = self._pencil, self._comm, self._vectors, self._vectors.size
        weights, block = pencil.coefficients.terms(*point), self._vectors.block
        for _ in range(_MOST_SWEEPS):
            what = f"the basis of the parametric model, to grow beyond {vectors.size} vectors,"
            require_memory(vectors.bytes_for(block.count) + 4 * self.projection.grams.nbytes, comm, what)
            residuals = vectors.residuals(weights, *comm.on_root(lambda: _scaled_solution(self.projection, point)))
            with solving_at(weights):
                pencil.solve(weights, residuals, block)
            strongest = comm.on_root(partial(_strongest, residuals.dot(block)))
            block.array[:, : strongest.shape[1]] = block.array @ strongest
            if not strongest.size or not vectors.extend(strongest.shape[1]):
                break
            self._project(self.projection.grams)
            bound, can_fall = comm.on_root(lambda: relative_bound(self.projection, point))
            if bound <= _AFTER_SOLVING * tol or not can_fall:
                break
        return vectors.size > order

    def close(self) -> None:
        self._pencil.close()
        self._vectors.close()
        for tried in self._solvers:
            tried.solver.close()

    def _project(self, known_grams: Any) -> None:
        def solve(tried: TriedSolver, right_sides: Columns, out: Columns) -> None:
            tried.solver.solve(right_sides.array, out.array)

        vectors, each_term = self._vectors, np.eye(len(self._pencil.terms))
        grams = [
            vectors.residual_gram(each_term, partial(solve, tried), known)
            for tried, known in zip(self._solvers, known_grams, strict=True)
        ]
        errors = self._comm.max([max(tried.error, 1e-14) for tried in self._solvers])  # no solve beats rounding
        self.projection = AffineProjection(vectors.terms, vectors.readings, self._references, np.array(grams), errors)


def _scaled_solution(projection: AffineProjection, point: Point) -> tuple[np.ndarray, np.ndarray]:
    """Weights that scale each column of B by 1 / √|F_ii|, and the small solution for those sources."""
    solution = projection.solution(*point)
    # A column that the basis does not see yet is measured by its error instead.
    sizes = diagonal_roots(projection.value(solution)[None])[0] + 1e-3 * projection.error_factors(*point, solution)[0]
    scales = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0)
    return np.diag(scales), solution * scales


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
