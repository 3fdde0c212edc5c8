"""Bᵀ f(A) B for a user's function f, which is evaluated at real points only."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pkn.errors import InputError
from pkn.quadrature.elimination.pivots import EPS
from pkn.quadrature.functions.contours import Contour
from pkn.quadrature.functions.fractions import fit_fractions
from pkn.quadrature.gauss_nodes import gauss_nodes, ritz_range
from pkn.quadrature.recurrence import Recurrence

Function = Callable[[np.ndarray], Any]  # of real points
Transfer = Callable[[np.ndarray], np.ndarray]  # shifts → (shifts, p, p)

_DEGREE_PER_STEP = 12  # of the Chebyshev series; the first 2m - 1 terms are the same for every rule
# The Chebyshev moments come from samples on an ellipse. Aliasing is e^(-_SAMPLES_PER_TERM · _AMPLIFICATION).
_SAMPLES_PER_TERM = 4
_AMPLIFICATION = 3.0  # errors of the samples grow by up to e^_AMPLIFICATION in the last moment
_SHORT_RUN = 1200  # rows of T, up to which its eigenvectors take under a second


def formula(
    model: Recurrence, offset: float, f: Function, gauss: Transfer, correction: Transfer | None, has_gap: bool
) -> np.ndarray:
    """Bᵀ f(A) B: the Gauss value from the eigenpairs of T, plus the chosen rule's correction.

    Long runs avoid the eigenvectors of the whole T where they can, by using fewer steps or a rational fit of f.

    Args:
        offset: the δ of the recurrence's pivots.
        gauss, correction: F by the Gauss rule, and what the chosen rule adds to it, if anything.
        has_gap: whether the run shows that the spectrum holds nothing below the least Ritz value.
    """
    least, top = ritz_range(model)
    if correction:
        # Beyond the last node, the weight of any continuation falls like a Chebyshev polynomial's inverse square.
        top = top * (1.01 + (4 / model.steps) ** 2) + 4 * offset
    bottom = 0.99 * least if least > 4 * offset and (has_gap or not correction) else 0.0
    if model.widths[:-1].sum() > _SHORT_RUN:
        needed = _steps_needed(f, top, model.steps)
        fit = None if needed * model.block_size <= _SHORT_RUN else _fit(f, bottom, top, offset)
        if fit:
            # The fit holds only above `bottom`. Any weight of the correction below that could spoil the sum.
            return fit.integrate(gauss(fit.shifts) + (correction(fit.shifts) if correction and not bottom else 0))[0]
        if needed < model.steps:
            return _gauss_function(model.first(needed), offset, f)
    value = _gauss_function(model, offset, f)
    return value + _series_correction(correction, model.steps, f, bottom, top) if correction else value


def _gauss_function(recurrence: Recurrence, offset: float, f: Function) -> np.ndarray:
    nodes, vectors = gauss_nodes(recurrence)
    # Rounding gives a semi-definite A nodes at or below 0, with weights that are noise if B avoids its null space.
    return vectors.T * sample(f, np.maximum(nodes, EPS * offset)) @ vectors


def _steps_needed(f: Function, top: float, steps: int) -> int:
    """The steps that integrate f to rounding error, from its Chebyshev degree: m steps are exact for degree 2m - 1."""
    from scipy.fft import dct

    count = 8 * steps
    # The first point is as near 0 as a node can be, so that a narrow peak there is not missed.
    points = top * np.maximum(np.sin(np.pi * np.arange(count + 1) / (2 * count)) ** 2, EPS**2)
    try:
        values = sample(f, points)
    except InputError:  # f need not be finite below the spectrum
        return steps
    is_large = np.abs(dct(values, 1)) / count > 16 * EPS * np.abs(values).max()
    return min(int(np.flatnonzero(is_large).max(initial=0)) // 2 + 4, steps)


def _fit(f: Function, bottom: float, top: float, offset: float) -> Contour | None:
    if bottom:
        return fit_fractions(lambda x: sample(f, x.ravel()).reshape(x.shape), bottom, top, bottom)
    # The nodes may lie a rounding error below 0, so f is continued smoothly to there.
    return fit_fractions(
        lambda x: sample(f, np.hypot(x, offset).ravel()).reshape(x.shape), -2 * offset, top, 4 * offset
    )


def sample(f: Function, points: np.ndarray) -> np.ndarray:
    """f at these points, checked to be real and finite."""
    with np.errstate(all="ignore"):
        values = np.asarray(f(points.copy()))
    if values.dtype.kind not in "biuf" or values.shape not in ((), points.shape):
        raise InputError("f must map an array of real points to as many real numbers")
    values = np.broadcast_to(values, points.shape).astype(float)
    if not np.isfinite(values).all():
        raise InputError(f"f is not finite at {points[~np.isfinite(values)][0]:.6g}, which the quadrature needs")
    return values


def _series_correction(correction: Transfer, steps: int, f: Function, bottom: float, top: float) -> np.ndarray:
    """Σ c_k ν_k, for f = Σ c_k T_k on [bottom, top] and the Chebyshev moments ν_k of the rule's correction."""
    from scipy.fft import dct

    exact, degree, length = 2 * steps - 1, _DEGREE_PER_STEP * steps, top - bottom
    values = sample(f, bottom + length * np.sin(np.pi * (np.arange(8 * degree) + 0.5) / (16 * degree)) ** 2)
    series = dct(values)[:degree] / len(values)
    if np.abs(series[exact:]).max() <= 4 * EPS * np.abs(values).max():
        return np.zeros(())
    # A smooth cut-off keeps a singularity of f from ringing over the whole spectrum.
    orders = np.arange(exact, degree)
    series = series[exact:] * np.exp(-20 * ((orders - exact) / (degree - exact)) ** 4)
    # At s = length sinh²(z/2) - bottom, the measure's transform is 4 Σ ν_k e^(-kz) / (length sinh z).
    count = _SAMPLES_PER_TERM * degree
    z = _AMPLIFICATION / degree + 2j * np.pi * (np.arange(count // 2) + 0.5) / count
    terms = np.zeros(count, complex)
    terms[orders] = series * np.exp(orders * z[0])
    weights = np.fft.ifft(terms)[: len(z)] * np.sinh(z) * length / 2
    return np.tensordot(weights, correction(length * np.sinh(z / 2) ** 2 - bottom), 1).real
