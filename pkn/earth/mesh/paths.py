"""The cell widths that the skin depth asks for, along the paths by which waves reach a receiver."""

import numpy as np

from pkn.earth.model.materials import skin_depth
from pkn.earth.model.tensor import TensorEarth

_PHASE_ERROR = 0.003  # that the grid's dispersion may add along a path
# A signal damped by more skin depths is resolved no better: it is lost in noise, or has not arrived yet.
_MOST_DAMPING, _MOST_TRANSIENT_DAMPING = 12, 3
_FRESNEL = 1.0
_TRANSIENT_HEAD_START = 2.0  # skin depths: once the current is off, a deep conductor can outshine its cover
_DRAINING = 10  # times the conductivity of a bed: a neighbour that drains its current


def beyond(x: np.ndarray, low: np.ndarray | float, high: np.ndarray | float) -> np.ndarray:
    """The distance from an interval."""
    return np.maximum(np.maximum(low - x, x - high), 0)


class Paths:
    """The waves between a pair of points, were the earth layered along one axis, with these μσ.

    A wave that goes out to some level, along it, and back is damped by a number of skin depths, counted here at
    1 rad/s. Its excess over the least damped wave says how little it adds to the signal, and so how badly it may be
    resolved. The levels lie between the probes.
    """

    def __init__(self, layers: np.ndarray, pair: np.ndarray, offset: float, axis: int, probes: np.ndarray) -> None:
        x = (probes[1:] + probes[:-1]) / 2
        low, high = np.sort(pair[:, axis])
        self.axis, self.layers = axis, layers
        self._is_along_axis = high - low > 0.995 * offset
        self._spreading = np.sqrt(1 + beyond(x, low, high) / offset)
        self._steepest, gentlest = (1 / skin_depth(sigma, 1) for sigma in (self.layers.max(0), self.layers.min(0)))
        depths = np.append(0, np.cumsum(self._steepest * np.diff(probes)))
        out_and_back = np.abs(np.interp(x, probes, depths) - np.interp([[low], [high]], probes, depths)).sum(axis=0)
        sideways = np.sqrt(max(offset**2 - (high - low) ** 2, 0))
        self._guided = np.hypot(out_and_back, gentlest * sideways)

        # A level also matters if it reflects a wave that travels nearer to the pair, or lets one through to beyond it.
        first, last = np.clip(np.searchsorted(probes, [low, high]) - 1, 0, len(x) - 1)
        self._passing = np.full(len(x), np.inf)
        for outward in (np.arange(last, -1, -1), np.arange(first, len(x))):
            reflected = np.hypot(out_and_back[outward], np.minimum.accumulate(gentlest[outward]) * sideways)
            self._passing[outward] = np.minimum(self._passing[outward], np.minimum.accumulate(reflected[::-1])[::-1])
        self.least = float(max(self._passing.min(), np.finfo(float).tiny ** 0.25))

    def widths(
        self, frequencies: np.ndarray, least: float, is_transient: bool, cosines: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The widths at each level of this axis, and along the other axes for pairs with these direction cosines.

        `least` is the damping of the signal. `cosines` and the second result are (pairs, 3).

        Damping is not all: a wave through n skin depths can be 2n² times as strong as a refracted one that is damped
        alike, so it gets a head start.
        """
        roots = np.minimum(np.sqrt(frequencies), (_MOST_TRANSIENT_DAMPING if is_transient else _MOST_DAMPING) / least)
        roots = roots[:, None]
        damping = np.maximum(1, roots * least)
        # Second differences add a relative error of √2 (h/δ)²/12 for each skin depth travelled.
        widths = np.sqrt(12 * _PHASE_ERROR / np.sqrt(2) / damping) / (roots * self._steepest)

        head_start = np.minimum(roots * max(self.least - least, 0), np.log1p(2 * (roots * self.least) ** 2))

        head_start = head_start + _TRANSIENT_HEAD_START * is_transient

        def slack(dampings: np.ndarray) -> np.ndarray:
            return np.exp(np.clip((roots * (dampings - least) - head_start) / 2, 0, 50))

        along = (widths * self._spreading * slack(self._passing)).min(axis=0)
        if self._is_along_axis:
            return along, np.full(cosines.shape, np.inf)
        # Off its direction, a wave varies only on the scale of its Fresnel zone.
        slants = np.minimum(cosines[:, None] ** 2 + _FRESNEL / damping, 1)
        across = ((widths * self._spreading**2 * slack(self._guided)).min(axis=1)[:, None] / slants).min(axis=1)
        return along, np.where(np.arange(3) == self.axis, np.inf, across)


def drained_width(earth: TensorEarth, home: tuple[int, int, int], offset: float) -> float:
    """The width that an electrode's steady field asks for in a resistive bed on a good conductor, or else infinity.

    The conductor drains the current, so the field dies away along the bed like a wave, until only the conductor's
    own field is left.
    """
    horizontal, _, vertical = earth.profile(2, home).resistivity
    is_air, ratios = earth.profile(2, home).is_air, horizontal[home[2]] / horizontal
    walls = np.flatnonzero(is_air | (ratios >= _DRAINING))
    below, above = walls[walls < home[2]], walls[walls > home[2]]
    if is_air[home[2]] or not len(below) or not len(above) or is_air[[below[-1], above[0]]].all():
        return np.inf
    sides, bed = [below[-1], above[0]], slice(below[-1] + 1, above[0])
    thickness = np.diff(earth.planes[2])[below[-1] : above[0] - 1] @ np.sqrt(vertical / horizontal)[bed].clip(max=3)
    wavenumber = np.pi / thickness / (2 if is_air[sides].any() else 1)
    damping = wavenumber * offset
    if damping > np.log(ratios[sides].max()) + 6:
        return np.inf
    return float(np.sqrt(24 * 2 * _PHASE_ERROR / max(damping, 1)) / wavenumber)
