"""The cell widths that the skin depth requires, along the paths from a source to a receiver."""

import numpy as np

from pkn.earth.model.materials import skin_depth
from pkn.earth.model.tensor import TensorEarth

_PHASE_ERROR = 0.003  # the relative error that numerical dispersion may add along a path
# Skin depths beyond which cells shrink no further, as the signal is below the noise or has not arrived yet.
_MOST_DAMPING, _MOST_TRANSIENT_DAMPING = 12, 3
# Skin depths taken off each path's damping: after turn-off, a deep conductor's response can exceed its overburden's.
_TRANSIENT_ALLOWANCE = 2.0
_DRAINING = 10  # a neighbour this many times as conductive as a bed short-circuits it


def beyond(x: np.ndarray, low: np.ndarray | float, high: np.ndarray | float) -> np.ndarray:
    """The distance from an interval."""
    return np.maximum(np.maximum(low - x, x - high), 0)


class Paths:
    """The damping of the paths between two points, in an earth that is layered along one axis with these μσ.

    A wave that goes out to some level, along it, and back is damped by a number of skin depths, counted here at
    1 rad/s. The more that exceeds the least damping, the less the wave adds to the signal, and the coarser the cells at
    that level may be. The levels are the midpoints between `probes`.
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

        A wave through n skin depths can be 2n² times as strong as a refracted one with equal damping, so up to
        ln(1 + 2n²) is taken off its damping.
        """
        roots = np.minimum(np.sqrt(frequencies), (_MOST_TRANSIENT_DAMPING if is_transient else _MOST_DAMPING) / least)
        roots = roots[:, None]
        damping = np.maximum(1, roots * least)
        # Second differences add a relative error of √2 (h/δ)²/12 for each skin depth travelled.
        widths = np.sqrt(12 * _PHASE_ERROR / np.sqrt(2) / damping) / (roots * self._steepest)

        allowance = np.minimum(roots * max(self.least - least, 0), np.log1p(2 * (roots * self.least) ** 2))

        allowance = allowance + _TRANSIENT_ALLOWANCE * is_transient

        def slack(dampings: np.ndarray) -> np.ndarray:
            return np.exp(np.clip((roots * (dampings - least) - allowance) / 2, 0, 50))

        along = (widths * self._spreading * slack(self._passing)).min(axis=0)
        if self._is_along_axis:
            return along, np.full(cosines.shape, np.inf)
        # Across its direction of travel, a wave varies only on the scale of its Fresnel zone.
        slants = np.minimum(cosines[:, None] ** 2 + 1 / damping, 1)
        across = ((widths * self._spreading**2 * slack(self._guided)).min(axis=1)[:, None] / slants).min(axis=1)
        return along, np.where(np.arange(3) == self.axis, np.inf, across)


def drained_width(earth: TensorEarth, home: tuple[int, int, int], offset: float) -> float:
    """The cell width that an electrode's steady field needs in a resistive bed on a good conductor, or else infinity.

    The conductor drains the current, so the field decays exponentially along the bed, until only the conductor's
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
