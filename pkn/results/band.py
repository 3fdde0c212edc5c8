"""The region of shifts in which a small model must be accurate, and how its error is measured there."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pkn.errors import InputError
from pkn.shifts import check_shifts, format_shift

_WIDEST_ANGLE = np.radians(170)  # nearer to the spectrum, no small model exists
_MOST_DECADES = 24  # the samples of F, and with them the Loewner matrices, grow with the decades


@dataclass(frozen=True)
class Sector:
    """All s with low ≤ |s| ≤ high and |arg s| ≤ angle."""

    low: float
    high: float
    angle: float

    @classmethod
    def spanned_by(cls, shifts: ArrayLike, least_angle: float = 0.0) -> "Sector":
        points = check_shifts(shifts)
        sizes, angles = np.abs(points), np.abs(np.angle(points))
        if not sizes.all():
            raise InputError("a band cannot reach down to the shift 0, where no error bound exists; use a small s > 0")
        if angles.max() > _WIDEST_ANGLE:
            raise InputError(
                f"the shift {format_shift(points[angles.argmax()])} lies within 10° of the negative real axis, which "
                "is too near the spectrum for a small model"
            )
        sector = cls(float(sizes.min()), float(sizes.max()), float(max(angles.max(), least_angle)))
        if sector.decades > _MOST_DECADES:
            raise InputError(f"the shifts span {sector.decades:.0f} decades, and a band may span {_MOST_DECADES}")
        return sector

    @property
    def decades(self) -> float:
        return float(np.log10(self.high) - np.log10(self.low))

    def edge(self, density: float) -> np.ndarray:
        """The upper half of the boundary, where an analytic error is largest, with `density` points a decade or more.

        The points are closer the nearer the edge comes to the spectrum. None is real.
        """
        step = np.log(10) / density * (np.pi - self.angle) / (np.pi / 2)
        ray = np.geomspace(self.low, self.high, 1 + int(np.ceil(self.decades * np.log(10) / step)))
        count = int(np.ceil(self.angle / step))
        arc = np.exp(1j * self.angle * (np.arange(count) + 0.5) / (count + 0.5))
        return np.unique(np.concatenate([self.low * arc, ray * np.exp(1j * self.angle), self.high * arc]))


def check_tolerance(tol: Any) -> float:
    if not isinstance(tol, Real) or not 0 < float(tol) < 1:
        raise InputError(f"the tolerance is relative and must lie between 0 and 1, not {tol!r}")
    return float(tol)


def diagonal_roots(values: np.ndarray) -> np.ndarray:
    """√|F_ii|, as (shifts, p)."""
    return np.sqrt(np.abs(np.einsum("sii->si", values)))


def relative_error(errors: np.ndarray, values: np.ndarray) -> float:
    """The largest |error_ij| / √(|F_ii| |F_jj|). A zero column of B has no error."""
    roots = diagonal_roots(values)
    scales = roots[:, :, None] * roots[:, None]
    return float(np.divide(np.abs(errors), scales, out=np.zeros(scales.shape), where=scales > 0).max())


def peak_error(errors: np.ndarray, values: np.ndarray) -> float:
    """The largest ‖error‖₂ over the largest ‖F‖₂, as in the H∞ norm."""
    if not np.isfinite(errors).all():
        return np.inf
    error, peak = (np.linalg.norm(matrices, 2, axis=(1, 2)).max() for matrices in (errors, values))
    return float(error / peak) if peak else 0.0
