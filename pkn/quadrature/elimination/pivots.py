"""The pivots D_i of T + δI, where -δ is the Gauss-Radau node: as near 0 as rounding allows."""

from dataclasses import dataclass

import numpy as np

from pkn.errors import InputError
from pkn.quadrature.elimination.kernels import factor_pivots
from pkn.quadrature.recurrence import Recurrence

EPS = float(np.finfo(float).eps)

# A node that nearly meets a Ritz value makes the bound collapse, so T + δ/_MARGIN must already be definite.
_MARGIN = 4.0


def blocks(recurrence: Recurrence, start: int, stop: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """α, β and the widths of steps `start` to `stop`, in the one layout that the kernels are compiled for."""
    return (
        np.require(recurrence.alpha[start:stop], float, ("C", "W")),
        np.require(recurrence.beta[start:stop], float, ("C", "W")),
        np.require(recurrence.widths[start:stop], np.int64, ("C", "W")),
    )


@dataclass(frozen=True)
class Pivots:
    """The block Cholesky factor of T + δI for all steps of a recurrence, or only the new ones if it extends another.

    The "end coordinates" are the basis at the end of the string in which γ_m = I and γ̂_{m+1} is diagonal. They stay
    well scaled where β or D_m is nearly singular. β = `end_scale` · `end_link` converts to the basis Q_{m+1}.
    """

    steps: int
    norm: float  # an estimate of ‖T‖
    offset: float  # δ
    roots: np.ndarray  # C_i, with D_i = C_i C_iᵀ
    links: np.ndarray  # E_i = β_{i+1} C_i⁻ᵀ
    trial_link: np.ndarray  # the last link of T + δ/_MARGIN
    end_link: np.ndarray  # (w, p), for a last block of width w
    end_scale: np.ndarray  # (w, w), with orthogonal columns
    noise: float  # as in the recurrence


def factor(recurrence: Recurrence, earlier: Pivots | None = None) -> Pivots:
    """The pivots of a recurrence. Given those of its `earlier` steps, it factors only the rest, unless δ grows."""
    start = earlier.steps if earlier else 0
    alpha, beta, widths = blocks(recurrence, start, recurrence.steps)
    norm = 2 * float(np.hypot.reduce(np.concatenate([alpha, beta], axis=1), axis=1).max())
    if not np.isfinite(norm):
        raise InputError("the recurrence holds NaN or infinite coefficients")
    norm = max(norm, earlier.norm if earlier else 0.0)
    # δ is at least 8 eps ‖T‖. Rounded up to a power of 4, ‖T‖ seldom changes as a run grows, and gives the same δ
    # however the run was split into pieces.
    offset = 8 * EPS * 4.0 ** np.ceil(np.log2(max(norm, 1e-200)) / 2)
    if earlier and offset > earlier.offset:
        return factor(recurrence)
    offset = earlier.offset if earlier else float(offset)

    roots, links = np.zeros_like(alpha), np.zeros((len(alpha) + 1, *alpha.shape[1:]))
    links[0] = earlier.trial_link if earlier else 0
    while not factor_pivots(alpha, beta, widths, offset / _MARGIN, roots, links):
        if earlier:
            return factor(recurrence)
        offset *= 4
    trial_link = links[-1].copy()
    links[0] = earlier.links[-1] if earlier else 0
    factor_pivots(alpha, beta, widths, offset, roots, links)

    left, sizes, right = np.linalg.svd(links[-1, : recurrence.widths[-1]], full_matrices=False)
    end_scale = left * np.maximum(sizes, EPS**2 * np.sqrt(offset))
    end_link = right @ roots[-1].T
    return Pivots(recurrence.steps, norm, offset, roots, links[1:], trial_link, end_link, end_scale, recurrence.noise)
