"""Bᵀ f(A) B and the spectral density, for any rule."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from pkn.errors import InputError
from pkn.parallel.memory import require_own_memory
from pkn.quadrature.bounds import error_bound
from pkn.quadrature.contours import SHORTEST_SPAN, exponential_contour
from pkn.quadrature.pivots import EPS
from pkn.quadrature.rules import Quadrature
from pkn.recurrence import Recurrence

NAMED_FUNCTIONS = ("inverse-sqrt", "log")
_DISCRETE_RULES = ("gauss", "radau", "average")
_LOG_STEP = 0.5  # of the trapezoid rule in log s; the poles lie π off the axis, so its error is e^(-2π²/step)
_UNRESOLVED_SHARE = 1e-3  # of an integral that may come from shifts which rounding cannot tell from 0
_CONTOUR_ERROR = 1e-13  # relative to BᵀB
_DEGREE_PER_STEP = 12  # of the Chebyshev series; the first 2m - 1 terms are the same for every rule
_SAMPLES_PER_TERM, _AMPLIFICATION = 4, 3.0  # on the ellipse: aliasing is e^(-their product)


def source_gram(recurrence: Recurrence) -> np.ndarray:
    """BᵀB."""
    return recurrence.r.T @ recurrence.r


def exponential(quadrature: Quadrature, times: np.ndarray) -> np.ndarray:
    """Bᵀ exp(-tA) B at times t ≥ 0, as (times, p, p)."""
    values = np.tile(source_gram(quadrature.recurrence), (len(times), 1, 1))
    if times.any():
        contour = exponential_contour(times[times != 0])
        values[times != 0] = contour.integrate(quadrature(contour.shifts))
    return values


def exponential_bound(quadrature: Quadrature, times: np.ndarray) -> np.ndarray:
    """The bounds at the shifts of the contour, added up."""
    norms = np.sqrt(source_gram(quadrature.recurrence).diagonal())
    bounds = np.tile(_CONTOUR_ERROR * np.outer(norms, norms), (len(times), 1, 1))
    # F converges slowly near 0, so each octave of time gets the contour that passes 0 at the greatest distance.
    octaves = np.frexp(times)[1]
    for octave in np.unique(octaves[times != 0]):
        chosen = (octaves == octave) & (times != 0)
        contour = exponential_contour([*times[chosen], times[chosen].max() / SHORTEST_SPAN])
        with np.errstate(invalid="ignore"):
            summed = contour.bound(error_bound(quadrature.cut(contour.shifts)))[:-1]
        bounds[chosen] += np.fmin(summed, np.outer(norms, norms))  # as the spectrum of exp(-tA) lies in [0, 1]
    return bounds


def named_function(quadrature: Quadrature, name: str) -> np.ndarray:
    """A^(-1/2) = ∫ s^(-1/2) (A + s)⁻¹ ds / π, or log A = log c + ∫ (c + s)⁻¹ - (A + s)⁻¹ ds, over s > 0."""
    if name not in NAMED_FUNCTIONS:
        raise InputError(f"unknown function {name!r}: choose {' or '.join(NAMED_FUNCTIONS)}, or give a callable")
    lowest = 4 * quadrature.pivots.offset
    centre, gram = max(quadrature.pivots.norm, lowest), source_gram(quadrature.recurrence)
    shifts = np.exp(np.arange(np.log(lowest) - 60, np.log(centre) + 75, _LOG_STEP))
    is_resolved, weights = shifts > lowest, _LOG_STEP * shifts[:, None, None]
    values = quadrature(shifts[is_resolved] + 0j).real
    values = np.concatenate([np.tile(values[0], (np.count_nonzero(~is_resolved), 1, 1)), values])
    if name == "log":
        total = np.log(centre) * gram + (weights * (gram / (centre + shifts[:, None, None]) - values)).sum(axis=0)
        doubt, size = lowest * values[0], gram
    else:
        total = (np.sqrt(_LOG_STEP * weights) * values).sum(axis=0) / np.pi
        doubt, size = np.sqrt(lowest) * values[0], total
    has_node_at_zero = quadrature.rule in ("radau", "average") and not quadrature.recurrence.is_invariant
    if has_node_at_zero or (doubt.diagonal() > _UNRESOLVED_SHARE * size.diagonal()).any():
        if quadrature.rule == "gauss":
            raise InputError(f"B has a part in the null space of A, to rounding, and {name} is infinite at 0")
        named_function(quadrature.with_rule("gauss"), name)
        raise InputError(f"this rule puts weight at 0, where {name} is infinite; choose kn or gauss")
    return total


def user_function(quadrature: Quadrature, f: Callable[[np.ndarray], Any]) -> np.ndarray:
    """The Gauss rule from the eigenvalues of T, and what the rule's measure adds to it. f sees real points alone."""
    nodes, vectors = _gauss_nodes(quadrature.recurrence)
    # Rounding gives a semi-definite A nodes at or below 0, with weights that are noise if B avoids its null space.
    values = _sample(f, np.maximum(nodes, EPS * quadrature.pivots.offset))
    gauss = vectors.T * values @ vectors
    if quadrature.rule == "gauss" or quadrature.recurrence.is_invariant:
        return gauss
    # Beyond the last node, the weight of any continuation falls like a Chebyshev polynomial's inverse square.
    top = nodes.max() * (1.01 + (4 / quadrature.recurrence.steps) ** 2) + 4 * quadrature.pivots.offset
    return gauss + _series_correction(quadrature, f, top)


def spectral_density(quadrature: Quadrature, points: np.ndarray, width: float) -> np.ndarray:
    """Im F(-λ - i width) / π: the density smoothed by a Lorentzian of that half width."""
    if not width and (quadrature.rule in _DISCRETE_RULES or quadrature.recurrence.is_invariant):
        raise InputError("this spectrum is a set of points, so its density needs a positive width")
    if not width and (points <= 0).any():
        raise InputError(f"without a width the points must be positive, but one is {points.min():g}")
    return quadrature(-points - 1j * (width or 1e-12 * points)).imag / np.pi


def _gauss_nodes(recurrence: Recurrence) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues of T, and the rows Vᵀ E_1 R whose outer products are their weights."""
    from scipy.linalg import eigh

    starts = np.append(0, np.cumsum(recurrence.widths[:-1]))
    require_own_memory(32.0 * starts[-1] ** 2, f"a function of your own, with the {starts[-1]:,} eigenvectors of T,")
    lower = np.zeros((starts[-1], starts[-1]), order="F")
    for step, (start, stop) in enumerate(pairwise(starts)):
        below = lower[stop : stop + recurrence.widths[step + 1], start:stop]
        lower[start:stop, start:stop] = recurrence.alpha[step, : stop - start, : stop - start]
        below[:] = recurrence.beta[step, : len(below), : stop - start]
    if not lower.size:
        return np.empty(0), np.empty((0, recurrence.block_size))
    nodes, vectors = eigh(lower, overwrite_a=True, driver="evd")
    return nodes, vectors[: starts[1]].T @ recurrence.r[: starts[1]]


def _sample(f: Callable[[np.ndarray], Any], points: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        values = np.asarray(f(points.copy()))
    if values.dtype.kind not in "biuf" or values.shape not in ((), points.shape):
        raise InputError("f must map an array of real points to as many real numbers")
    values = np.broadcast_to(values, points.shape).astype(float)
    if not np.isfinite(values).all():
        raise InputError(f"f is not finite at {points[~np.isfinite(values)][0]:.6g}, which the quadrature needs")
    return values


def _series_correction(quadrature: Quadrature, f: Callable[[np.ndarray], Any], top: float) -> np.ndarray:
    """Σ c_k ν_k, for f = Σ c_k T_k on [0, top] and the Chebyshev moments ν_k of the rule's measure less Gauss's."""
    from scipy.fft import dct

    exact, degree = 2 * quadrature.recurrence.steps - 1, _DEGREE_PER_STEP * quadrature.recurrence.steps
    values = _sample(f, top * np.sin(np.pi * (np.arange(8 * degree) + 0.5) / (16 * degree)) ** 2)
    series = dct(values)[:degree] / len(values)
    if np.abs(series[exact:]).max() <= 4 * EPS * np.abs(values).max():
        return np.zeros_like(quadrature.recurrence.r)
    # A smooth cut-off keeps a singularity of f from ringing over the whole spectrum.
    orders = np.arange(exact, degree)
    series = series[exact:] * np.exp(-20 * ((orders - exact) / (degree - exact)) ** 4)
    # At s = top sinh²(z/2), the measure's transform is 4 Σ ν_k e^(-kz) / (top sinh z).
    count = _SAMPLES_PER_TERM * degree
    z = _AMPLIFICATION / degree + 2j * np.pi * (np.arange(count // 2) + 0.5) / count
    terms = np.zeros(count, complex)
    terms[orders] = series * np.exp(orders * z[0])
    weights = np.fft.ifft(terms)[: len(z)] * np.sinh(z) * top / 2
    return np.tensordot(weights, quadrature.correction(quadrature.cut(top * np.sinh(z / 2) ** 2)), 1).real
