"""How wide the cells of a grid may be, and how far it must reach.

Two things limit a cell. The field of a source varies on the scale of the offset, so each pair of a source and a
receiver gets a number of cells over its offset, and cells grow slowly away from it. And the field varies on the scale
of the skin depth, which matters only as far as a wave can go there and still be heard at the receiver.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from pkn.earth.air import clearance
from pkn.earth.model import Earth, skin_depth
from pkn.earth.survey import Survey

# Cells over an offset. Inductive pairs need fewer, as their static error is removed.
_INDUCTIVE_CELLS, _GALVANIC_CELLS = 12, 18
_NEAR_GROWTH, _FAR_GROWTH = 0.25, 0.45  # of the cell width, for each metre from a pair
_NEAR_OFFSETS = 2  # the slow growth lasts this many offsets
_PHASE_ERROR = 0.003  # that the grid's dispersion may add along a path
# A signal damped by more skin depths is resolved no better: it is lost in noise, or has not arrived yet.
_MOST_DAMPING, _MOST_TRANSIENT_DAMPING = 12, 3
_MOST_SQUEEZE = 0.2
_FRESNEL = 1.5
_MOST_PATHS = 100
_MOST_PROBES = 2000


@dataclass(frozen=True)
class Spacing:
    """The widest cell allowed between consecutive probes of one axis. The probes span the grid."""

    probes: np.ndarray
    widths: np.ndarray

    def count(self, x: np.ndarray) -> np.ndarray:
        """How many cells it takes from the lower boundary to x."""
        return np.interp(x, self.probes, self._counts())

    def position(self, count: np.ndarray) -> np.ndarray:
        return np.interp(count, self._counts(), self.probes)

    def _counts(self) -> np.ndarray:
        return np.append(0, np.cumsum(np.diff(self.probes) / self.widths))


class Demands:
    """What a survey asks of a grid. `air` marks the earth's cells that were air before they were capped."""

    def __init__(self, earth: Earth, air: np.ndarray, survey: Survey) -> None:
        self._earth, self._survey = earth, survey
        self._is_inductive = all(sensor.is_inductive for sensor in survey.sensors)
        self._pairs = _telling_pairs(survey)
        low, high = survey.signal.band()
        self._frequencies = np.geomspace(low, high, 1 + int(np.ceil(np.log2(high / low))))
        ground = earth.conductivity[:, ~air] if not air.all() else earth.conductivity
        self._depth = float(skin_depth(ground.min(), low))
        heights = [clearance(earth, air, sensor) for sensor in survey.sensors]
        self._size = max(survey.diameter, *heights)
        self._offsets = np.linalg.norm(self._pairs[:, 0] - self._pairs[:, 1], axis=1)
        # Between inductive sensors only the earth's part of the field needs resolving.
        self.smoothness = min(heights) if self._is_inductive else 0.0
        if survey.signal.is_transient and (self._is_inductive or not self._size):
            self.smoothness = max(self.smoothness, float(skin_depth(ground.max(), high)))
        self._size = max(self._size, self.smoothness)

    def spacings(self, min_offset: float) -> list[Spacing]:
        """For x, y and z, when pairs closer than `min_offset` need no more than that offset does."""
        offsets = np.maximum(self._offsets, max(min_offset, self.smoothness))
        widths = offsets / (_INDUCTIVE_CELLS if self._is_inductive else _GALVANIC_CELLS)
        probes = [self._probes(axis, widths.min()) for axis in range(3)]
        middles = [(axis[1:] + axis[:-1]) / 2 for axis in probes]
        limits = [np.full(len(axis), np.inf) for axis in middles]
        across = np.repeat(widths[:, None], 3, axis=1)
        ranked = np.argsort(offsets, kind="stable")
        for pair in ranked[np.unique(np.linspace(0, len(ranked) - 1, _MOST_PATHS).astype(int))]:
            ends, offset = self._pairs[pair], offsets[pair]
            for axis, end in product(range(3), ends):
                profile = self._earth.profile(axis, self._earth.cell_of(end))
                layers = profile[:, np.searchsorted(self._earth.planes[axis], middles[axis])]
                along, sideways = self._skin_limits(ends, axis, layers, probes[axis], offset)
                across[pair] = np.minimum(across[pair], sideways)
                # Galvanic fields vary faster along an axis that conducts worse than the others.
                squeeze, span = np.sqrt(layers[axis] / layers.max(axis=0)), np.ptp(ends[:, axis]) / offset
                squeezed = widths[pair] * np.sqrt(span**2 + np.maximum(squeeze, _MOST_SQUEEZE) ** 2 * (1 - span**2))
                squeezed = squeezed + _FAR_GROWTH * _beyond(middles[axis], *np.sort(ends[:, axis]))
                limits[axis] = np.minimum.reduce([limits[axis], along, squeezed])

        near = _NEAR_OFFSETS * offsets
        if self._survey.signal.is_transient:
            near = np.maximum(near, self._depth)
        for axis, x in enumerate(middles):
            spans = np.sort(self._pairs[:, :, axis], axis=1)
            for low, high, width, slow in np.unique(np.column_stack([spans, across[:, axis], near]), axis=0):
                distance = _beyond(x, low, high)
                growth = _NEAR_GROWTH * distance + (_FAR_GROWTH - _NEAR_GROWTH) * np.maximum(distance - slow, 0)
                limits[axis] = np.minimum(limits[axis], width + growth)
        return [Spacing(*axis) for axis in zip(probes, limits, strict=True)]

    def _skin_limits(
        self, pair: np.ndarray, axis: int, layers: np.ndarray, probes: np.ndarray, offset: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Cell widths along an axis, and those of the other two, were the earth made of these layers along it.

        A wave that goes out to some level, along it, and back is damped by a number of skin depths. Its excess over the
        least damped wave says how little it adds to the signal, and so how badly it may be resolved.
        """
        x = (probes[1:] + probes[:-1]) / 2
        # Skin depths in a metre, at 1 rad/s.
        steepest, gentlest = 1 / skin_depth(layers.max(axis=0), 1), 1 / skin_depth(layers.min(axis=0), 1)
        depths = np.append(0, np.cumsum(steepest * np.diff(probes)))
        low, high = np.sort(pair[:, axis])
        out_and_back = np.abs(np.interp(x, probes, depths) - np.interp([[low], [high]], probes, depths)).sum(axis=0)
        sideways = np.sqrt(max(offset**2 - (high - low) ** 2, 0))
        guided = np.hypot(out_and_back, gentlest * sideways)

        # A level also matters if it reflects a wave that travels nearer to the pair, or lets one through to beyond it.
        first, last = np.clip(np.searchsorted(probes, [low, high]) - 1, 0, len(x) - 1)
        passing = np.full(len(x), np.inf)
        for outward in (np.arange(last, -1, -1), np.arange(first, len(x))):
            reflected = np.hypot(out_and_back[outward], np.minimum.accumulate(gentlest[outward]) * sideways)
            passing[outward] = np.minimum(passing[outward], np.minimum.accumulate(reflected[::-1])[::-1])

        least = max(passing.min(), np.finfo(float).tiny ** 0.25)
        most = _MOST_TRANSIENT_DAMPING if self._survey.signal.is_transient else _MOST_DAMPING
        roots = np.minimum(np.sqrt(self._frequencies), most / least)[:, None]
        # Second differences add a relative error of √2 (h/δ)²/12 for each skin depth travelled.
        widths = np.sqrt(12 * _PHASE_ERROR / np.sqrt(2) / np.maximum(1, roots * least)) / (roots * steepest)
        spreading = np.sqrt(1 + _beyond(x, low, high) / offset)
        along = widths * spreading * np.exp(np.minimum(roots * (passing - least) / 2, 50))
        across = widths * spreading**2 * np.exp(np.minimum(roots * (guided - least) / 2, 50))
        if sideways < 0.1 * offset:
            return along.min(axis=0), np.full(3, np.inf)
        # Off its direction, a wave varies only on the scale of its Fresnel zone.
        cosines = np.abs(pair[1] - pair[0]) / offset
        slants = np.minimum(cosines**2 + _FRESNEL / np.maximum(1, roots * least), 1)
        across = (across.min(axis=1)[:, None] / slants).min(axis=0)
        return along.min(axis=0), np.where(np.arange(3) == axis, np.inf, across)

    def _probes(self, axis: int, finest: float) -> np.ndarray:
        low, high = self._survey.bounds[axis]
        core = np.linspace(low, high, 2 + int(min(8 * (high - low) / finest, _MOST_PROBES)))
        below, above = (self._reach(axis, side) for side in (-1, 1))
        outside = [
            end + side * np.geomspace(finest / 16, reach, 300)
            for end, side, reach in ((low, -1, below), (high, 1, above))
        ]
        planes = self._earth.planes[axis]
        probes = np.concatenate([core, *outside, planes[(planes > low - below) & (planes < high + above)]])
        return np.unique(probes)

    def _reach(self, axis: int, side: int) -> float:
        """How far the boundary must lie from the survey: where the field has been damped, or has spread too thin."""
        nearest = (8 if self._is_inductive else 16) * self._size
        farthest = max(nearest, 10 * self._depth)
        if not self._survey.signal.is_transient:
            # At low induction numbers, the share of the imaginary part from beyond a distance L falls only like 1/L.
            farthest = min(farthest, 1000 * self._size)
        distances = np.append(0, np.geomspace(nearest / 100, farthest, 200))
        x = self._survey.bounds[axis, int(side > 0)] + side * (distances[1:] + distances[:-1]) / 2
        least = self._earth.conductivity.min(axis=tuple(a for a in range(4) if a != axis + 1))
        layers = least[np.searchsorted(self._earth.planes[axis], x)]
        damping = np.cumsum(np.diff(distances) / skin_depth(layers, self._frequencies[0]))
        return max(nearest, float(np.interp(3.5, damping, distances[1:])))


def _beyond(x: np.ndarray, low: float, high: float) -> np.ndarray:
    return np.maximum(np.maximum(low - x, x - high), 0)


def _telling_pairs(survey: Survey) -> np.ndarray:
    """(n, 2, 3): each point of a sensor with its nearest and its farthest partner. The other pairs lie between."""
    sides = [np.unique(np.concatenate([s.anchors for s in side]), axis=0) for side in survey.sides]
    few, many = sorted(sides, key=len)
    pairs = []
    extremes = np.array([[np.inf], [-np.inf]]).repeat(len(many), axis=1)
    partners = np.zeros(extremes.shape, int)
    for index, point in enumerate(few):
        distances = np.linalg.norm(many - point, axis=1)
        apart = np.where(distances > 0, distances, np.finfo(float).max)
        pairs += [[[point, many[np.argmin(apart)]], [point, many[np.argmax(distances)]]]]
        better = np.array([apart < extremes[0], distances > extremes[1]])
        extremes, partners = np.where(better, [apart, distances], extremes), np.where(better, index, partners)
    pairs += [np.stack([few[row], many], axis=1) for row in partners]
    return np.unique(np.concatenate(pairs), axis=0)
