"""The solution x = (A + sM)⁻¹B in the basis of polynomial Lanczos or the one-pole iteration, and its error bound.

The basis is the Lanczos blocks, times (A + qM)⁻¹ for the one-pole iteration. Norms are M-norms: ‖x‖² = xᴴMx.
"""

from collections.abc import Callable, Iterator

import numpy as np

from pkn.errors import InputError
from pkn.quadrature.approximant import Approximant
from pkn.quadrature.bounds import outer, rounding_residuals
from pkn.quadrature.one_pole import PoleQuadrature, Side
from pkn.quadrature.polynomial import Quadrature

_OFF_AXIS = 1e-4  # real shifts are rotated by this angle, so that Im F gives the norm of the solution


def coefficients(approximant: Approximant, shifts: np.ndarray) -> np.ndarray:
    """u, as (shifts, m + 1, p, p), with x ≈ Σ_i block_i u[:, i]."""
    return _from_ends(approximant, shifts, Quadrature.small_solution)


def outputs(approximant: Approximant, shifts: np.ndarray) -> np.ndarray:
    """Cᵀx, as (shifts, outputs, p)."""
    return _from_ends(approximant, shifts, Quadrature.receiver_values)


def output_bound(approximant: Approximant, shifts: np.ndarray, output_norms: np.ndarray) -> np.ndarray:
    """|cᵀe| ≤ √(cᵀM⁻¹c) ‖e‖ for the Gauss rule. Another rule adds its distance from that."""
    bound = outer(output_norms[None], gauss_error(approximant, shifts).sum(axis=0))
    if not approximant.rule.weight:
        return bound
    return bound + np.abs(outputs(approximant, shifts) - outputs(approximant.with_rule("gauss"), shifts))


def gauss_error(approximant: Approximant, shifts: np.ndarray) -> np.ndarray:
    """(2, shifts, p): two parts of a bound on ‖x - x_Gauss‖. More steps reduce the first; the second is rounding.

    The error is at most the residual over the distance of -s from [0, ∞), even once the blocks have lost orthogonality.
    """
    parts = np.zeros((2, len(shifts), approximant.model.block_size))
    for side in _sides(approximant, shifts):
        cut = side.cut
        truncation = np.linalg.norm(cut.pivots.end_scale @ cut.coupling, axis=1)
        rounding = rounding_residuals(cut) + side.noise[:, None] * cut.solution_norms
        distances = np.where(cut.shifts.real >= 0, np.abs(cut.shifts), np.abs(cut.shifts.imag))
        gains = np.divide(np.abs(side.factors), distances, out=np.full(len(distances), np.inf), where=distances > 0)
        parts[:, side.chosen] = [outer(gains[:, None], residual)[:, 0] for residual in (truncation, rounding)]
    # The one-pole iteration bounds the error in the (A + qM)-norm, which is at least √q times the M-norm.
    return parts / np.sqrt(approximant.model.pole) if isinstance(approximant, PoleQuadrature) else parts


def norms(approximant: Approximant, shifts: np.ndarray) -> np.ndarray:
    """‖x‖ for each column, as (shifts, p), from Im F_ii(s) = -‖x_i‖² Im s."""
    is_near_axis = np.abs(shifts.imag) < _OFF_AXIS * shifts.real
    points = np.where(is_near_axis, shifts.real * (1 + 1j * _OFF_AXIS), shifts)
    return np.sqrt(np.abs(np.einsum("sii->si", approximant(points)).imag / points.imag[:, None]))


def _sides(approximant: Approximant, shifts: np.ndarray) -> Iterator[Side]:
    if isinstance(approximant, PoleQuadrature):
        yield from approximant.sides(shifts)
    elif isinstance(approximant, Quadrature):
        noise = approximant.pivots.noise * (approximant.pivots.norm + np.abs(shifts))
        yield Side(np.ones(len(shifts), bool), approximant, approximant.cut(shifts), np.ones(len(shifts)), noise)
    else:
        raise InputError("this needs a run on matrices, not one on an earth model")


def _from_ends(
    approximant: Approximant, shifts: np.ndarray, ask: Callable[[Quadrature, np.ndarray], np.ndarray]
) -> np.ndarray:
    answers = [(side, ask(side.end, side.cut.shifts)) for side in _sides(approximant, shifts)]
    values = np.empty((len(shifts), *answers[0][1].shape[1:]), complex)
    for side, answer in answers:
        values[side.chosen] = (answer.T * side.factors).T
    return values
