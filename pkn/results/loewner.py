"""Projection of a Stieltjes function onto its own solutions, from its values alone.

Every rule is the transfer function F(s) = bᵀ(T + s)⁻¹b of some string, which for `kn` is infinite. The solutions
x(s) = (T + s)⁻¹b of that string are never formed, as their inner products are divided differences (Loewner matrices):

    x(s)ᵀ x(z) = -(F(s) - F(z)) / (s - z),      x(s)ᵀ T x(z) = (s F(s) - z F(z)) / (s - z)

Projecting T onto their leading singular vectors is balanced truncation, weighted to a band and to a measure of error.
The result is rational, even for a string with an absorbing end, and has real poles and semi-definite residues.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pkn.parallel.memory import require_own_memory
from pkn.results.band import Sector, diagonal_roots

Transfer = Callable[[np.ndarray], np.ndarray]  # shifts → (shifts, p, p)

_SAMPLES_A_DECADE = 6  # of the solutions that span the basis, along the edge of the sector
_CIRCLE_POINTS = 16  # of the trapezoid rule in Cauchy's formula for F'
_CIRCLE_RADIUS = 0.1  # relative to the distance from the spectrum, so that the rule's error is about 0.1^16
_NOISE = 1e-15  # eigenvalues of a Gram matrix below this relative size are rounding errors
_FAR = 1e14  # a pole this factor outside the band acts in it like one at 0 or at infinity


class Modes(NamedTuple):
    """F(s) = constant + Σ_k rows[k]ᵀ rows[k] / (s + rates[k]), with ascending positive rates."""

    rates: np.ndarray
    rows: np.ndarray
    constant: np.ndarray

    def __call__(self, shifts: np.ndarray) -> np.ndarray:
        return self.rows.T / (shifts[:, None, None] + self.rates) @ self.rows + self.constant


class BalancedBasis:
    """The solutions on the edge of a sector, in order of decreasing importance, orthonormal in T / high + I.

    With `is_relative`, each solution is scaled by the size of F at its shift.

    Attributes:
        size: the numerical rank of the solutions.
    """

    def __init__(self, transfer: Transfer, sector: Sector, is_relative: bool) -> None:
        self._sector = sector
        points = sector.edge(_SAMPLES_A_DECADE)
        values, slopes = transfer(points), _derivative(transfer, points) * sector.high
        size = 2 * values.shape[0] * values.shape[1]
        require_own_memory(80.0 * size**2, f"a small model of {values.shape[1]} columns over this band")
        points, roots = points / sector.high, diagonal_roots(values)
        if not is_relative:
            roots[:] = roots.max()
        weights = np.divide(np.sqrt(np.abs(points))[:, None], roots, out=np.zeros_like(roots), where=roots > 0)
        weights = np.tile(weights.ravel(), 2)
        mass = -_real_loewner(points, values, slopes) * weights * weights[:, None]
        s = points[:, None, None]
        stiffness = _real_loewner(points, s * values, values + s * slopes) * weights * weights[:, None]
        squares, vectors = np.linalg.eigh(stiffness + mass)
        kept = np.flatnonzero(squares > _NOISE * squares[-1])[::-1]
        self._basis, self.size = vectors[:, kept] / np.sqrt(squares[kept]), len(kept)
        self._stiffness, self._mass = stiffness, mass
        self._sources = weights[:, None] * np.concatenate([values.real, values.imag]).reshape(size, -1)

    def truncated(self, order: int) -> Modes:
        """The projection onto the first `order` vectors. Whatever the data, it is stable and passive."""
        low, high, vectors = self._sector.low, self._sector.high, self._basis[:, :order]
        # Eigenvalues are most accurate near the shift of the inner product, so a second pass moves that mid-band.
        for shift in (1.0, np.sqrt(low / high)):
            stiffness, mass = (vectors.T @ matrix @ vectors for matrix in (self._stiffness, self._mass))
            rotation = _eigenvectors(stiffness, stiffness + shift * mass)
            vectors = vectors @ rotation
        stiffness, mass = ((rotation * (matrix @ rotation)).sum(axis=0) for matrix in (stiffness, mass))
        rows, is_finite = vectors.T @ self._sources, mass * _FAR > np.abs(stiffness)
        rates = np.maximum(high * stiffness[is_finite] / mass[is_finite], low / _FAR)
        rising, instant = np.argsort(rates), rows[~is_finite]
        rows = rows[is_finite] * np.sqrt(high / mass[is_finite])[:, None]
        return Modes(rates[rising], rows[rising], instant.T @ instant)


def _eigenvectors(matrix: np.ndarray, gram: np.ndarray) -> np.ndarray:
    """The pencil's eigenvectors, orthonormal in `gram`, omitting directions in which that is numerically singular."""
    scales = 1 / np.sqrt(np.abs(gram.diagonal()))
    squares, directions = np.linalg.eigh(gram * scales * scales[:, None])
    kept = squares > _NOISE
    basis = scales[:, None] * directions[:, kept] / np.sqrt(squares[kept])
    return basis @ np.linalg.eigh(basis.T @ matrix @ basis)[1]


def _derivative(transfer: Transfer, points: np.ndarray) -> np.ndarray:
    radii = _CIRCLE_RADIUS * np.where(points.real > 0, np.abs(points), points.imag)
    turns = np.exp(2j * np.pi * np.arange(_CIRCLE_POINTS) / _CIRCLE_POINTS)
    values = transfer((points + np.outer(turns, radii)).ravel())
    values = values.reshape(_CIRCLE_POINTS, len(points), *values.shape[1:])
    return np.tensordot(turns.conj(), values, 1) / (_CIRCLE_POINTS * radii[:, None, None])


def _real_loewner(points: np.ndarray, values: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """The divided differences of a real function, arranged for the vectors [Re x(points), Im x(points)]."""
    count, p = values.shape[:2]
    gaps = points[:, None] - points + np.eye(count)
    plain = (values[:, None] - values) / gaps[:, :, None, None]
    plain[np.arange(count), np.arange(count)] = slopes
    mixed = (values.conj()[:, None] - values) / (points.conj()[:, None] - points)[:, :, None, None]
    plain, mixed = (part.swapaxes(1, 2).reshape(count * p, count * p) for part in (plain, mixed))
    matrix = np.block([[(plain + mixed).real, (plain + mixed).imag], [(plain - mixed).imag, (mixed - plain).real]])
    return (matrix + matrix.T) / 4
