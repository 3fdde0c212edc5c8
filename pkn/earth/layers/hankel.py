"""Hankel transforms ∫ f(k) J(kρ) dk for many distances ρ from the same samples of f.

The digital filter is that of Werthmüller, Key and Slob (2019), from libdlf. It stays accurate for an f that grows like
k², as between sensors at one height, but it does not reach the low wavenumbers of a short distance or a late time. So
f is split smoothly at kρ ≈ 3, and the trapezoidal rule in ln k takes the lower part.

Distances lie on a lattice with the filter's spacing in ln ρ, and others are interpolated. The result is linear in f,
with weights that do not depend on the shift, so a transient's contour integral cancels as it should.
"""

from functools import cache
from math import ceil, factorial, floor, log

import numpy as np

from pkn.kernels.stack import lagrange_taps

_ORDER = 8  # the upper part of f vanishes like (kρ) to this power
_LOWEST_TAP = 0.05  # the filter's kρ below which that leaves nothing
_SPARSER = 3  # the trapezoidal rule takes every third wavenumber
_LOWEST = 1e-4  # the lowest wavenumber, times the longest length


class Hankel:
    """For distances from `nearest` to `farthest`, and an f that has no structure on lengths beyond `longest`.

    A `stride` above 1 thins the lattice out, which saves time and leaves errors of up to 1e-4.

    Attributes:
        wavenumbers: at which f is needed.
        distances: the lattice.
    """

    def __init__(self, nearest: float, farthest: float, longest: float, stride: int = 1) -> None:
        base = _filter()[0]
        step = self._step = log(base[-1] / base[0]) / (len(base) - 1)
        self._stride, self._taps = stride, 8 if stride == 1 else 6
        self._first = floor(log(nearest) / (step * stride)) - self._taps // 2 + 1
        lattice = stride * np.arange(self._first, floor(log(farthest) / (step * stride)) + self._taps // 2 + 1)
        self.distances = np.exp(step * lattice)
        # Wavenumber n is base[0] · exp(n · step), so it meets the filter's tap n + m at the distance exp(m · step).
        lowest = floor(log(_LOWEST / max(longest, farthest) / base[0]) / step)
        numbers = np.arange(lowest, len(base) - lattice[0])
        is_dense = numbers + lattice[-1] >= ceil(log(_LOWEST_TAP / base[0]) / step)
        self._numbers, self._lattice = numbers[is_dense | (numbers % _SPARSER == 0)], lattice
        self.wavenumbers = base[0] * np.exp(step * self._numbers)

    def weights(self, order: int) -> np.ndarray:
        """(distances, wavenumbers), for J₀ or J₁."""
        taps = self._numbers + self._lattice[:, None]
        filtered, summed = _extended(order)
        at = np.clip(taps + len(filtered) - len(_filter()[0]) - 1, 0, len(filtered) - 1)
        sparse = np.where(self._numbers % _SPARSER == 0, _SPARSER * self._step * self.wavenumbers, 0)
        return filtered[at] / self.distances[:, None] + summed[at] * sparse

    def interpolation(self, distances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each distance, the first point of the lattice that it draws on, and the weights from there on."""
        places = np.log(distances) / (self._step * self._stride) - self._first
        firsts = np.clip(places.astype(np.int64) - self._taps // 2 + 1, 0, len(self.distances) - self._taps)
        return firsts, lagrange_taps(places - firsts, self._taps)


@cache
def _filter() -> tuple[np.ndarray, ...]:
    from libdlf.hankel import wer_201_2018

    return tuple(wer_201_2018())


@cache
def _extended(order: int) -> tuple[np.ndarray, np.ndarray]:
    """The filter times the upper share of f, and J times the lower one, from far below the filter to one tap above."""
    base, below = _filter()[0], 600
    points = base[0] * (base[-1] / base[0]) ** (np.arange(-below, len(base) + 1) / (len(base) - 1))
    terms = np.array([np.exp(-2 * points) * (2 * points) ** n / factorial(n) for n in range(_ORDER)])
    lower = terms.sum(axis=0)
    upper = np.where(points >= _LOWEST_TAP, 1 - lower, 0)
    return np.pad(_filter()[1 + order], (below, 1)) * upper, _bessel(order, points) * lower


def _bessel(order: int, points: np.ndarray) -> np.ndarray:
    """J₀ or J₁ by Bessel's integral, to rounding up to 120. Importing SciPy's takes longer than most surveys."""
    sines = np.sin(np.pi / 2 * (np.arange(48) + 0.5) / 48)
    phases = np.outer(points, sines)
    return (sines * np.sin(phases) if order else np.cos(phases)).mean(axis=1)
