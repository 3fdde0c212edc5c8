"""The solution x = (A + sI)⁻¹B in the Lanczos basis, and its values Cᵀx at receivers outside the block."""

from collections.abc import Callable, Iterator

import numpy as np

from pkn.errors import InputError
from pkn.quadrature.bounds import outer, rounding_residuals
from pkn.quadrature.elimination.forward import Cut, Elimination, start_eliminations
from pkn.quadrature.elimination.kernels import substitute
from pkn.quadrature.elimination.pivots import Pivots
from pkn.quadrature.recurrence import Recurrence

# Back substitution recomputes the factor of T + s in pieces of about this size, so it is never stored whole.
_STRETCH_BYTES = 8_000_000

EndValues = Callable[[Cut], np.ndarray]  # a rule's solution on the first node beyond the cut


def small_solution(recurrence: Recurrence, pivots: Pivots, end_values: EndValues, shifts: np.ndarray) -> np.ndarray:
    """u, as (shifts, m + 1, p, p), such that (A + sI)⁻¹B ≈ Σ_i Q_{i+1} u[:, i]. It takes 16 m p² bytes a shift."""
    parts = []
    for elimination in start_eliminations(recurrence, shifts):
        stretches = [stretch for _, stretch in _stretches(recurrence, pivots, end_values, elimination)]
        parts.append(np.moveaxis(np.concatenate(stretches[::-1]), -1, 0))
    return np.concatenate(parts)


def receiver_values(recurrence: Recurrence, pivots: Pivots, end_values: EndValues, shifts: np.ndarray) -> np.ndarray:
    """Cᵀ(A + sI)⁻¹B from `recurrence.observed`, as (shifts, receivers, p)."""
    observed, p = recurrence.observed, recurrence.block_size
    if observed is None:
        raise InputError("this run recorded no receivers")
    parts = []
    for elimination in start_eliminations(recurrence, shifts):
        total = np.zeros((observed.shape[1], p, 2 * len(elimination.shifts)))
        for start, stretch in _stretches(recurrence, pivots, end_values, elimination):
            total += np.tensordot(observed[start : start + len(stretch)], stretch.view(float), ((0, 2), (0, 1)))
        parts.append(np.moveaxis(total.view(complex), -1, 0))
    return np.concatenate(parts)


def gauss_bound(cut: Cut, receiver_norms: np.ndarray) -> np.ndarray:
    """A bound on the error of `receiver_values` by the Gauss rule, given the norm of each column of C.

    The Gauss solution's error is (A + s)⁻¹ times its residual, and ‖(A + s)⁻¹‖ ≤ 1 / dist(-s, [0, ∞)). That holds
    without orthogonality, but ignores how weakly a distant receiver is coupled, so it is often very pessimistic.
    """
    shifts = cut.shifts
    residuals = np.linalg.norm(cut.pivots.end_scale @ cut.coupling, axis=1) + rounding_residuals(cut)
    distances = np.where(shifts.real >= 0, np.abs(shifts), np.abs(shifts.imag))[:, None]
    errors = np.divide(residuals, distances, out=np.full(residuals.shape, np.inf), where=distances > 0)
    return outer(np.asarray(receiver_norms, float)[None], errors)


def _stretches(
    recurrence: Recurrence, pivots: Pivots, end_values: EndValues, elimination: Elimination
) -> Iterator[tuple[int, np.ndarray]]:
    """Yield the small solution in pieces, last first: the index of the first block, and (blocks, p, p, shifts)."""
    m, p, lanes = recurrence.steps, recurrence.block_size, len(elimination.shifts)
    length = max(_STRETCH_BYTES // (48 * p * p * lanes), int(np.sqrt(m)))
    fronts = {}
    for start in range(0, m, length):
        elimination.advance(recurrence, start)
        fronts[start] = elimination.front.copy()

    end = np.zeros((1, p, p, lanes), complex)
    beyond = np.linalg.inv(pivots.end_scale).T @ end_values(elimination.cut(recurrence, pivots))
    end[0, : len(pivots.end_scale)] = np.moveaxis(beyond, 0, -1)
    yield m, end
    scales, following = elimination.column_scales[:, None], end[0] / elimination.column_scales[:, None]
    for start in reversed(fronts):
        stop = min(start + length, m)
        stretch = np.zeros((stop - start + 1, p, p, lanes), complex)
        stretch[-1] = following
        widths = np.array(recurrence.widths[start:stop], np.int64)
        substitute(elimination.panels(recurrence, fronts[start], start, stop), widths, stretch)
        following = stretch[0].copy()
        stretch.imag[..., elimination.shifts.imag == 0] = 0
        yield start, stretch[:-1] * scales
