"""The paper's two choices of the damper varphi + √s phi, for any block size. Both are in the end coordinates."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pkn.quadrature.elimination.forward import Cut, cut_after, cuts_after, start_eliminations
from pkn.quadrature.elimination.pivots import Pivots
from pkn.quadrature.kn.symmetric import power, semidefinite_part
from pkn.quadrature.recurrence import Recurrence
from pkn.quadrature.string import Damper

_MATCH_DECAYS = np.geomspace(1.5, 6, 12)  # m √(s / ‖T‖) at the matching shifts
_BAND = 0.03  # the lowest fraction of the spectrum, over which smoothness is measured
_BAND_POINTS = 256  # quadrature points in that band
_DISTANCE = 20.0  # of those points from the branch cut, in units of ‖T‖ / m²
_AVERAGED_STEPS = 20  # the minimiser for a single step jitters with m, so up to this many earlier steps are included


def matching_damper(recurrence: Recurrence, pivots: Pivots) -> Damper:
    """`kn-match`: the damper whose rule is nearest the mean of Gauss and Gauss-Radau at large real shifts."""
    phi, varphi = _match(cut_after(start_eliminations(recurrence, _matching_shifts(pivots)), recurrence, pivots))
    return Damper(phi, varphi, relative=True)


def smoothing_damper(recurrence: Recurrence, pivots: Pivots) -> Damper:
    """`kn-smooth`: the damper that minimises ∫ ω² ‖F‖² just above the lowest part of the branch cut.

    Both parameters are multiples of the impedance that matching finds, which keeps them definite. The two factors
    minimise a weighted mean of the integral's logarithm over the last few steps.
    """
    from scipy.optimize import minimize

    m, width = recurrence.steps, len(pivots.end_scale)
    counts = [n for n in range(max(m - min(_AVERAGED_STEPS, m // 4), 1), m + 1) if recurrence.widths[n] == width]
    # Ritz values are evenly spaced in √λ, and so are the points.
    grid = (np.arange(_BAND_POINTS) + 0.5) / _BAND_POINTS
    line = pivots.norm * (-_BAND * grid**2 + 1j * min(_DISTANCE / m**2, _BAND / 4))
    orthonormal = replace(recurrence, r=np.diag(np.arange(recurrence.block_size) < recurrence.widths[0]) * 1.0)
    unit = np.sqrt(pivots.norm) / m
    shapes = [
        phi + varphi / (3 * unit) for phi, varphi in map(_match, _cuts(recurrence, _matching_shifts(pivots), counts))
    ]
    terms = [_roughness(cut, shape, grid) for cut, shape in zip(_cuts(orthonormal, line, counts), shapes, strict=True)]
    weights = np.hanning(len(terms) + 2)[1:-1]

    def objective(x: np.ndarray) -> float:
        admittance = np.exp(x[0]) * np.sqrt(line) + x[1] ** 2 * unit
        return float(weights @ np.log([term(admittance) + np.finfo(float).tiny for term in terms]))

    start = np.array([[0, 0.5], [0.2, 0.5], [0, 0.9]])
    options = {"initial_simplex": start, "xatol": 1e-3, "fatol": np.inf}
    best = minimize(objective, start[0], method="Nelder-Mead", bounds=[(-3, 3), (-10, 10)], options=options).x
    return Damper(np.exp(best[0]) * shapes[-1], best[1] ** 2 * unit * shapes[-1], relative=True)


def _cuts(recurrence: Recurrence, shifts: np.ndarray, counts: list[int]) -> list[Cut]:
    return [cut for _, cut in cuts_after(recurrence, shifts, counts)]


def _matching_shifts(pivots: Pivots) -> np.ndarray:
    return pivots.norm * (_MATCH_DECAYS / pivots.steps) ** 2 + 4 * pivots.offset + 0j


def _match(cut: Cut) -> tuple[np.ndarray, np.ndarray]:
    """Fit phi and varphi to Y = N. That is KN - Gauss = (Radau - Gauss) / 2 without X, which may underflow."""
    inverse_roots = cut.shifts.real**-0.5
    samples = cut.inward.real * inverse_roots[:, None, None]
    colour, whiten = power(samples.mean(axis=0), 0.5), power(samples.mean(axis=0), -0.5)
    centred = inverse_roots - inverse_roots.mean()
    varphi = semidefinite_part(whiten @ np.tensordot(centred / (centred @ centred), samples, 1) @ whiten)
    phi = semidefinite_part(np.eye(len(varphi)) - inverse_roots.mean() * varphi)
    return colour @ phi @ colour, colour @ varphi @ colour


def _roughness(cut: Cut, shape: np.ndarray, spacing: np.ndarray) -> Callable[[np.ndarray], float]:
    """The paper's integral as a function of y(s), for the admittance y(s) `shape`."""
    residuals = np.linalg.norm(cut.pivots.end_scale @ cut.coupling, axis=(1, 2))
    weights = spacing * residuals**2 / (cut.solution_norms**2).sum(axis=1)
    whiten = power(shape, -0.5)
    poles, vectors = np.linalg.eig(whiten @ cut.inward @ whiten)
    coupling = whiten @ cut.coupling
    left, right = coupling.swapaxes(1, 2) @ vectors, np.linalg.solve(vectors, coupling)

    def integral(admittance: np.ndarray) -> float:
        values = (cut.gauss + left / (poles + admittance[:, None])[:, None, :] @ right).view(float)
        return float(weights @ np.einsum("sij,sij->s", values, values))

    return integral
