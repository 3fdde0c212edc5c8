"""exp(-tA), A^(-1/2), log A and the spectral density, from F(s) by any rule."""

from collections.abc import Iterator

import numpy as np

from pkn.errors import InputError
from pkn.quadrature.approximant import Approximant
from pkn.quadrature.functions.contours import SHORTEST_SPAN, Contour, exponential_contour

NAMED_FUNCTIONS = ("inverse-sqrt", "log")
_LOG_STEP = 0.5  # of the trapezoid rule in log s; the poles lie π off the axis, so its error is e^(-2π²/step)
_UNRESOLVED_SHARE = 1e-3  # the largest part of an integral that may come from shifts indistinguishable from 0
CONTOUR_ERROR = 1e-13  # the error of the contour quadrature for exp(-tA), relative to BᵀB


def exponential(approximant: Approximant, times: np.ndarray) -> np.ndarray:
    """Bᵀ exp(-tA) B at times t ≥ 0, as (times, p, p)."""
    gram = approximant.source_gram
    values = np.tile(gram, (len(times), 1, 1))
    for chosen, contour in octave_contours(times):
        values[chosen] = contour.integrate(approximant(contour.shifts))
    # The spectrum of exp(-tA) lies in [0, 1]. Clipping to that also covers times too large to be resolved.
    reach = _source_sizes(approximant) * (0.5 + 4 * CONTOUR_ERROR)
    return np.clip(values, gram / 2 - reach, gram / 2 + reach)


def exponential_bound(approximant: Approximant, times: np.ndarray) -> np.ndarray:
    """A bound on the error of `exponential`, from the bounds on F at the shifts of the contour."""
    sizes = _source_sizes(approximant)
    bounds = np.tile((CONTOUR_ERROR + 2 * approximant.gram_error) * sizes, (len(times), 1, 1))
    for chosen, contour in octave_contours(times):
        with np.errstate(invalid="ignore"):
            summed = contour.bound(approximant.bound(contour.shifts))
        bounds[chosen] += np.fmin(summed, sizes * (1 + 4 * CONTOUR_ERROR))
    return bounds


def _source_sizes(approximant: Approximant) -> np.ndarray:
    norms = np.sqrt(approximant.source_gram.diagonal())
    return np.outer(norms, norms)


def octave_contours(times: np.ndarray) -> Iterator[tuple[np.ndarray, Contour]]:
    """A contour for each octave of the positive times, with a mask of the times in that octave.

    Near s = 0, F converges slowly and has large rounding errors. Separate contours can each stay as far from 0 as
    their times allow.
    """
    octaves = np.frexp(times)[1]
    for octave in np.unique(octaves[times != 0]):
        chosen = (octaves == octave) & (times != 0)
        contour = exponential_contour([*times[chosen], times[chosen].max() / SHORTEST_SPAN])
        yield chosen, Contour(contour.shifts, contour.weights[:-1])


def null_space_part(approximant: Approximant) -> np.ndarray:
    """For each column of B, the part of F_ii at the lowest resolved shift that seems to come from a pole at 0.

    Such a part halves when the shift doubles. The part from an eigenvalue well above the shift falls linearly.
    """
    shifts = approximant.resolved_range[0] * np.array([1, 2, 4]) + 0j
    first, second = -np.diff(np.einsum("sii->si", approximant(shifts).real), axis=0)
    return np.where(first > 1.2 * second, 2 * first, 0.0)


def named_function(approximant: Approximant, name: str) -> np.ndarray:
    """A^(-1/2) = ∫ s^(-1/2) (A + s)⁻¹ ds / π, or log A = log c + ∫ (c + s)⁻¹ - (A + s)⁻¹ ds, over s > 0."""
    if name not in NAMED_FUNCTIONS:
        raise InputError(f"unknown function {name!r}: choose {' or '.join(NAMED_FUNCTIONS)}, or give a callable")
    lowest, norm = approximant.resolved_range
    centre, null_part = max(norm, lowest), null_space_part(approximant)
    shifts = np.exp(np.arange(np.log(lowest) - 60, np.log(centre) + 75, _LOG_STEP))
    is_resolved, weights = shifts > lowest, _LOG_STEP * shifts[:, None, None]
    resolved = shifts[is_resolved]
    values = approximant(resolved + 0j).real
    # Below the resolved shifts, F is extrapolated linearly.
    slope = (values[1] - values[0]) / (resolved[1] - resolved[0])
    values = np.concatenate([values[0] + slope * (shifts[~is_resolved, None, None] - resolved[0]), values])
    if name == "log":
        gram = shifts[-1] * values[-1]  # the rule's own limit of s F(s); with any other the integral diverges
        total = np.log(centre) * gram + (weights * (gram / (centre + shifts[:, None, None]) - values)).sum(axis=0)
        doubt, size = lowest * null_part, gram
    else:
        total = (np.sqrt(_LOG_STEP * weights) * values).sum(axis=0) / np.pi
        doubt, size = np.sqrt(lowest) * null_part, total
    has_node_at_zero = approximant.rule.has_node_at_zero and approximant.has_open_end
    if has_node_at_zero or (doubt > _UNRESOLVED_SHARE * size.diagonal()).any():
        if not approximant.rule.weight or not approximant.has_open_end:
            raise InputError(
                f"B has a part in the null space of A, or on eigenvalues below {lowest:.0e}, which rounding cannot "
                f"tell from 0, and {name} is infinite at 0"
            )
        named_function(approximant.with_rule("gauss"), name)
        raise InputError(f"this rule puts weight at 0, where {name} is infinite; choose kn or gauss")
    return total


def spectral_density(approximant: Approximant, points: np.ndarray, width: float) -> np.ndarray:
    """Im F(-λ - i width) / π: the density smoothed by a Lorentzian of that half width."""
    if not width and (approximant.rule.is_discrete or not approximant.has_open_end):
        raise InputError("this spectrum is a set of points, so its density needs a positive width")
    if not width and (points <= 0).any():
        raise InputError(f"without a width the points must be positive, but one is {points.min():g}")
    return approximant(-points - 1j * (width or 1e-12 * points)).imag / np.pi
