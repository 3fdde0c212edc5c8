"""A bound on the error of every entry of F(s), for every rule.

Any continuation of the string, the true one included, has Re(e^(-iθ/2) Y) ⪰ 0 with θ = arg s. So (N + Y)⁻¹ lies in a
matrix disc of diameter H⁻¹, with H = Re(e^(-iθ/2) N), and two continuations differ by at most e_i e_j in entry (i, j),
where e_j = ‖H^(-1/2) X[:, j]‖.
"""

from typing import NamedTuple

import numpy as np

from pkn.quadrature.elimination.forward import Cut
from pkn.quadrature.elimination.pivots import EPS

_OPERATOR_ROUNDING = 2 * EPS  # rounding acts like a perturbation of A of this relative size
_SUM_ROUNDING = 256 * EPS  # the relative error that long sums leave in F


def half_turn(shifts: np.ndarray) -> np.ndarray:
    """e^(-iθ/2) for each shift, shaped to multiply a stack of matrices."""
    return np.conj(np.sqrt(shifts / np.abs(shifts)))[:, None, None]


def disc_norms(cut: Cut, coupling: np.ndarray) -> np.ndarray:
    """‖H^(-1/2) x‖ for each column x of `coupling`, as (shifts, columns); infinite where no bound exists."""
    norms = np.zeros((len(coupling), coupling.shape[2]))
    if coupling.shape[1]:
        values, vectors = np.linalg.eigh((half_turn(cut.string_shifts) * cut.inward[cut.resolved]).real)
        rotated = np.abs(vectors.swapaxes(1, 2) @ coupling[cut.resolved])
        norms[cut.resolved] = np.hypot.reduce(rotated / np.sqrt(np.maximum(values, EPS**2))[:, :, None], axis=1)
        norms[~cut.resolved] = np.inf
    return norms


def leaves_disc(cut: Cut, inverses: np.ndarray) -> np.ndarray:
    """The resolved shifts at which (N + Y)⁻¹ lies outside the disc, which only rounding in Y can cause."""
    turn = half_turn(cut.string_shifts)
    values, vectors = np.linalg.eigh((turn * cut.inward[cut.resolved]).real)
    roots = vectors * np.sqrt(np.maximum(values, 0))[:, None]
    offsets = roots.swapaxes(1, 2) @ (inverses / turn) @ roots - np.eye(values.shape[1]) / 2
    return np.linalg.norm(offsets, 2, axis=(1, 2)) > 0.5 + 1e-4


def truncation_factors(cut: Cut) -> np.ndarray:
    """e, as (shifts, p): in exact arithmetic the error of entry (i, j) is at most e_i e_j."""
    return np.where(cut.solution_norms > 0, disc_norms(cut, cut.coupling), 0.0)


def rounding_residuals(cut: Cut) -> np.ndarray:
    """What rounding adds to the norm of each column of the residual B - (A + s) x, as (shifts, p)."""
    return _SUM_ROUNDING * (cut.pivots.norm + np.abs(cut.shifts))[:, None] * cut.solution_norms


def rounding_factors(cut: Cut) -> np.ndarray:
    """f, as (shifts, p): f_i f_j allows for rounding in entry (i, j). More steps do not reduce it."""
    sensitivity = np.sqrt(_OPERATOR_ROUNDING * (cut.pivots.norm + np.abs(cut.shifts)))[:, None] * cut.solution_norms
    return np.hypot(sensitivity, np.sqrt(_SUM_ROUNDING * np.abs(np.einsum("sii->si", cut.gauss))))


def outer(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The outer product of two factors at each shift, with 0 · ∞ = 0."""
    left, right = np.broadcast_arrays(left[:, :, None], right[:, None, :])
    return np.multiply(left, right, out=np.zeros(left.shape), where=(left > 0) & (right > 0))


def noise_factors(cut: Cut, noise: np.ndarray) -> np.ndarray:
    """g, as (shifts, p): g_i g_j allows for a perturbation δA of norm `noise` at each shift, however large.

    The change of F is x̃ᵀ δA x, and the true solution x exceeds the computed x̃ by at most the factor 1 + ‖δA‖ / d,
    where d is the distance of -s from [0, ∞).
    """
    distances = np.where(cut.shifts.real >= 0, np.abs(cut.shifts), np.abs(cut.shifts.imag))
    growth = 1 + noise / np.maximum(distances, cut.pivots.offset)
    return np.sqrt(noise * growth)[:, None] * cut.solution_norms


class ErrorParts(NamedTuple):
    """Factors, each as (shifts, p). The outer products of the first three add up to the error bound."""

    truncation: np.ndarray
    rounding: np.ndarray
    noise: np.ndarray  # from an ill-conditioned M, long rows or inexact solves
    size: np.ndarray  # √|F_ii| by the Gauss rule

    def bound(self) -> np.ndarray:
        return (
            outer(self.truncation, self.truncation)
            + outer(self.rounding, self.rounding)
            + outer(self.noise, self.noise)
        )


def error_parts(cut: Cut, noise: np.ndarray | None = None) -> ErrorParts:
    """`noise` is as in `noise_factors`; by default it is that of the recurrence."""
    if noise is None:
        noise = cut.pivots.noise * (cut.pivots.norm + np.abs(cut.shifts))
    size = np.sqrt(np.abs(np.einsum("sii->si", cut.gauss)))
    # The Gauss-Radau rule can attain the bound, so the bound needs a margin for that rule's rounding errors.
    margin = np.sqrt(1 + 4 * EPS * cut.pivots.norm / np.maximum(np.abs(cut.shifts), cut.pivots.offset) + 64 * EPS)
    return ErrorParts(margin[:, None] * truncation_factors(cut), rounding_factors(cut), noise_factors(cut, noise), size)


def error_bound(cut: Cut) -> np.ndarray:
    """The bound on |F - F_rule|, as (shifts, p, p)."""
    return error_parts(cut).bound()
