"""The Stieltjes string of a recurrence, its matrix continued fraction, and the damper at its end."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from pkn.errors import InputError
from pkn.quadrature.elimination.kernels import accumulate
from pkn.quadrature.elimination.pivots import EPS, Pivots
from pkn.quadrature.recurrence import Recurrence
from pkn.shifts import check_shifts

_LARGEST_KAPPA = 1e100  # γ and γ̂ scale like κ̂⁻² and κ̂², which must not overflow or underflow
_WORST_CONDITION = 1e6  # of κ̂; the condition numbers of γ and γ̂ are its square


@dataclass(frozen=True, eq=False)
class Damper:
    """The admittance varphi + √s phi that ends a string: a rule for `Run.evaluate`.

    Each parameter is a number or a symmetric positive semi-definite matrix. Zero gives Gauss-Radau and, in the limit,
    infinity gives Gauss.

    Attributes:
        relative: whether they are in units of 1/γ_m. Those units exist for every run, while the string's own overflow
            when the spectrum stays away from 0, and are not defined after deflation.
    """

    phi: ArrayLike
    varphi: ArrayLike = 0.0
    relative: bool = False

    def matrices(self, width: int) -> tuple[np.ndarray, np.ndarray]:
        """phi and varphi as checked matrices."""
        return _parameter(self.phi, "phi", width), _parameter(self.varphi, "varphi", width)


def _parameter(value: ArrayLike, name: str, width: int) -> np.ndarray:
    matrix = np.asarray(value)
    if matrix.dtype.kind not in "iuf" or not np.isfinite(matrix).all():
        raise InputError(f"the damper's {name} must be real and finite")
    matrix = matrix * np.eye(width) if matrix.ndim == 0 else matrix.astype(float)
    if matrix.shape != (width, width):
        raise InputError(f"the damper's {name} must be a number or {width} × {width}, not of shape {matrix.shape}")
    slack = np.sqrt(EPS) * np.abs(matrix).max(initial=0)
    if np.abs(matrix - matrix.T).max(initial=0) > slack or np.linalg.eigvalsh(matrix).min(initial=0) < -slack:
        raise InputError(f"the damper's {name} must be symmetric and positive semi-definite")
    return (matrix + matrix.T) / 2


@dataclass(frozen=True, eq=False)
class StieltjesString:
    """The parameters of Druskin and Zimmerling's Algorithm 2. Each is (m, w, w), where w is the rank of B."""

    gamma: np.ndarray  # lengths
    gamma_hat: np.ndarray  # masses, κ̂ᵀκ̂
    kappa_hat: np.ndarray
    r: np.ndarray  # (w, p): B = Q_1 R
    offset: float  # the string is that of T + offset, a shift of a few eps ‖T‖ that keeps T definite

    def fraction(self, shifts: ArrayLike, damper: Damper | None = None) -> np.ndarray:
        """Rᵀ C_1 R with C_i = (s γ̂_i + (γ_i + C_{i+1})⁻¹)⁻¹: the Gauss rule, or with a damper Kreĭn-Nudelman's."""
        s = check_shifts(shifts)[:, None, None] - self.offset
        admittance = np.linalg.inv(self.gamma[-1])
        if damper is not None:
            if damper.relative:
                raise InputError("the continued fraction takes a damper in the string's own units, not a relative one")
            phi, varphi = damper.matrices(len(self.r))
            end = varphi + np.sqrt(s) * phi
            admittance = np.linalg.solve(np.eye(len(phi)) + end @ self.gamma[-1], end)
        impedance = np.linalg.inv(s * self.gamma_hat[-1] + admittance)
        for length, mass in zip(self.gamma[-2::-1], self.gamma_hat[-2::-1], strict=True):
            impedance = np.linalg.inv(s * mass + np.linalg.inv(length + impedance))
        return self.r.T @ impedance @ self.r


def extract_string(recurrence: Recurrence, pivots: Pivots) -> StieltjesString:
    """Algorithm 2, by way of the pivots: κ̂_{i+1} = -β_{i+1}⁻ᵀ D_i κ̂_i and γ_i = (κ̂_iᵀ D_i κ̂_i)⁻¹."""
    m, width = recurrence.steps, int(recurrence.widths[0])
    if width == 0:
        raise InputError("B is zero, so there is no string")
    if recurrence.widths[m - 1] < width:
        usable = np.count_nonzero(recurrence.widths == width)
        raise InputError(f"the string ends where the block first deflates: use at most {usable} steps")
    roots, links = (part[:, :width, :width].swapaxes(1, 2) for part in (pivots.roots, pivots.links))
    kappa = np.zeros((m, width, width))
    kappa[0] = np.eye(width)
    accumulate(np.ascontiguousarray(-np.linalg.solve(links[:-1], roots[:-1])), kappa)
    sizes = np.abs(kappa).max(axis=(1, 2))
    usable = _leading((sizes < _LARGEST_KAPPA) & (sizes > 1 / _LARGEST_KAPPA))
    usable = _leading(np.linalg.cond(kappa[:usable]) < _WORST_CONDITION)
    if usable < m:
        raise InputError(
            f"the string's parameters leave the range or precision of floating point, as they do when the spectrum "
            f"stays away from 0: use at most {usable} steps"
        )
    compliance = np.linalg.inv(roots @ kappa)
    lengths, masses = compliance @ compliance.swapaxes(1, 2), kappa.swapaxes(1, 2) @ kappa
    return StieltjesString(lengths, masses, kappa, recurrence.r[:width], pivots.offset)


def end_units(recurrence: Recurrence, pivots: Pivots) -> np.ndarray:
    """K, such that an admittance Y in the end coordinates is Kᵀ Y K in those of the string."""
    width = int(recurrence.widths[0])
    kappa = extract_string(recurrence, pivots).kappa_hat[-1]
    if recurrence.widths[-1] < width:
        raise InputError(f"the last block has deflated, so a damper needs at most {recurrence.steps - 1} steps")
    return pivots.end_link[:, :width] @ kappa


def _leading(flags: np.ndarray) -> int:
    return len(flags) if flags.all() else int(np.argmin(flags))
