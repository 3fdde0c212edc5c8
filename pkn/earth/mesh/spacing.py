"""How wide the cells of a grid may be.

The core of an axis spans the sensors and the interfaces. Two things limit a cell there. The field of a source varies
on the scale of the offset, so each pair of a source and a receiver gets a number of cells over its offset, and cells
grow slowly away from it. And the field varies on the scale of the skin depth, which matters only along paths that are
not much more damped than the signal at the receiver (see `pkn.earth.mesh.paths`).

Beyond the core nothing changes along the axis. There, cells that grow geometrically model the unbounded earth with an
exponentially small error (see `graded_centres` in `pkn.earth.mesh.nodes`), so they grow fast, whatever the skin depth.
"""

from dataclasses import dataclass

import numpy as np

from pkn.earth.mesh.air import clearance
from pkn.earth.mesh.paths import Paths, beyond, drained_width
from pkn.earth.mesh.reach import penetration, reaches, survey_size
from pkn.earth.mesh.shapes import rim_widths, shape_widths
from pkn.earth.model.materials import skin_depth
from pkn.earth.model.survey import Survey
from pkn.earth.model.tensor import TensorEarth

# Cells over an offset. Inductive pairs need fewer: their static error is corrected, and is absent from transients.
_GALVANIC_CELLS, _INDUCTIVE_CELLS, _TRANSIENT_CELLS = 24, 16, 11
# Over more skin depths than this, the ground cancels most of the direct field, and the rest needs more cells:
# in proportion to the offset, up to the second factor.
_CANCELLING_DEPTHS, _MOST_CANCELLING = 3.3, 3.0
# How much the width grows for each metre from a pair: near it, far from it, and beyond the core.
_NEAR_GROWTH, _FAR_GROWTH, _PADDING_GROWTH = 0.15, 0.27, 0.5
# On a moved grid, the padding's error is in proportion to the square of its growth times the slope. So beyond this
# slope it grows more slowly, for so many sizes of the survey.
_GENTLE_SLOPE, _SLOPING_SIZES = 0.25, 3.0
_RIM_GROWTH = 0.7  # away from the rim of a thin body
_NEAR_OFFSETS = 2  # the slow growth lasts this many offsets
_SLOW_CELLS = 2  # cells beyond the core that still grow slowly, as sensors are interpolated from them
_SPARING = 1.8  # cells may be this many times as wide at margin = 0
# Factors on the widths in z at margin = 1: most interfaces lie across z, and each adds an error.
_VERTICAL, _TRANSIENT_VERTICAL = 0.7, 0.5
_MOST_SQUEEZE = 0.2  # the smallest factor by which anisotropy narrows cells
_MOST_PATHS, _MOST_PROBES = 16, 2000  # limits on the work: pairs whose paths are traced, and probes among the sensors


@dataclass(frozen=True)
class Spacing:
    """The widest cell allowed between consecutive probes, which are sample coordinates that span one axis."""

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
    """The cell widths that a survey needs in an earth.

    Attributes:
        smoothness: the shortest length scale of the field to resolve, however close the sensors are; it may be 0.
        shortest: the shortest offset to resolve; `spacings` may be given a longer one.
    """

    def __init__(self, earth: TensorEarth, survey: Survey, min_offset: float | None) -> None:
        self._earth, self._survey = earth, survey
        self._is_inductive = is_inductive = all(sensor.is_inductive for sensor in survey.sensors)
        air = earth.materials.is_air
        low, high = survey.signal.band()
        self._height = min((clearance(earth, air, sensor) for sensor in survey.sensors), key=abs)
        # Between inductive sensors only the earth's part of the field needs resolving.
        self.smoothness = abs(self._height) if is_inductive else 0.0
        if survey.signal.is_transient and (is_inductive or not survey.diameter):
            self.smoothness = max(self.smoothness, float(skin_depth(earth.materials.slowness.max(), high)))
        closest = float(survey.offsets[survey.offsets > 0].min(initial=survey.diameter))
        self.shortest = max(self.smoothness, min_offset or max(closest, survey.diameter / 1000))
        if not self.shortest:
            return

        self._pairs = _representative_pairs(survey, self.shortest)
        self._offsets = np.maximum(np.linalg.norm(self._pairs[:, 0] - self._pairs[:, 1], axis=1), self.shortest)
        self._skin = penetration(earth, survey, high)
        self._near = penetration(earth, survey, low) if survey.signal.is_transient else 0.0
        self._size = survey_size(earth, survey) or self.shortest
        self._slopes = earth.slopes(survey.bounds, self._size)
        self._shapes = shape_widths(earth, survey)
        self._rims = [rim_widths(earth, survey, axis) for axis in range(3)]
        self._probes = [self._place_probes(axis, *reach) for axis, reach in enumerate(reaches(earth, survey))]
        self._middles = [(probes[1:] + probes[:-1]) / 2 for probes in self._probes]
        self._follow_paths(np.geomspace(low, high, 1 + int(np.ceil(np.log2(high / low)))))

    def spacings(self, min_offset: float, margin: float, refine: float = 1.0) -> list[Spacing]:
        """The spacings in x, y and z. Pairs closer than `min_offset` are treated as if they had that offset.

        `margin`, from 0 to 1, narrows the cells of the core beyond what most values need. The caller divides the widths
        by `refine`.
        """
        offsets, spacings = np.maximum(self._offsets, min_offset), []
        widths, near = self._widths(offsets), np.maximum(_NEAR_OFFSETS * offsets, self._near)
        vertical = _TRANSIENT_VERTICAL if self._survey.signal.is_transient else _VERTICAL
        for axis, x in enumerate(self._middles):
            low, high = np.sort(self._pairs[:, :, axis], axis=1).T
            if axis == 2:  # the field of a sensor in the air must be resolved all the way to the ground
                low, high = low - max(self._height, 0), high - min(self._height, 0)
            distances = beyond(x, low[:, None], high[:, None])
            growth = _NEAR_GROWTH * distances + (_FAR_GROWTH - _NEAR_GROWTH) * np.maximum(distances - near[:, None], 0)
            limits = (np.minimum(widths, self._across[:, axis])[:, None] + growth).min(axis=0)
            for pair, squeeze in self._squeezes[axis]:
                limits = np.minimum(limits, widths[pair] * squeeze + _FAR_GROWTH * distances[pair])
            for box, finest in self._shapes:
                limits = np.minimum(limits, finest[axis] + _FAR_GROWTH * beyond(x, *box[axis]))
            limits = (
                np.minimum(limits, self._along[axis])
                * _SPARING ** (1 - margin)
                * (vertical**margin if axis == 2 else 1)
            )
            if axis == 2 and not self._is_inductive and not self._earth.interfaces(2).all():
                # Beside electrodes, the steps of a sloping interface cause an error in proportion to their height.
                gaps = beyond(x, *self._survey.bounds[2])
                limits = np.minimum(limits, limits[gaps == gaps.min()].min() / 2 + _FAR_GROWTH * gaps)
            limits = self._padded(axis, limits, refine)
            for place, width in self._rims[axis]:
                limits = np.minimum(limits, width + _RIM_GROWTH * np.abs(x - place))
            spacings.append(Spacing(self._probes[axis], limits))
        return spacings

    def _widths(self, offsets: np.ndarray) -> np.ndarray:
        """The cell widths between the sensors of each pair, from the offset alone."""
        if not self._is_inductive:
            return offsets / _GALVANIC_CELLS
        if self._survey.signal.is_transient:
            return np.where(offsets > self.smoothness, offsets / _TRANSIENT_CELLS, offsets / _INDUCTIVE_CELLS)
        return offsets / _INDUCTIVE_CELLS / np.clip(offsets / self._skin / _CANCELLING_DEPTHS, 1, _MOST_CANCELLING)

    def _follow_paths(self, frequencies: np.ndarray) -> None:
        """Find the widths that the skin depth and anisotropy require, from a sample of the pairs.

        Each other pair is taken to be like the sampled one of the nearest offset, but for its direction.
        """
        self._along = [np.full(len(x), np.inf) for x in self._middles]  # at each probe
        self._across = np.full((len(self._pairs), 3), np.inf)  # between the sensors of each pair
        self._squeezes: list[list[tuple[int, np.ndarray]]] = [[], [], []]
        cosines = np.abs(self._pairs[:, 1] - self._pairs[:, 0]) / self._offsets[:, None]
        logs = np.log(self._offsets)
        sampled = np.unique(np.abs(logs - np.linspace(logs.min(), logs.max(), _MOST_PATHS)[:, None]).argmin(axis=1))
        sampled = np.arange(len(logs)) if len(logs) <= _MOST_PATHS else sampled
        nearest_sampled = sampled[np.abs(logs[:, None] - logs[sampled]).argmin(axis=1)]
        nearest_sampled[sampled] = sampled
        for pair in sampled:
            alike = nearest_sampled == pair
            ends, offset = self._pairs[pair], self._offsets[pair]
            homes = [self._earth.cell_of(end) for end in ends]
            paths = [
                [Paths(layers, ends, offset, axis, self._probes[axis]) for layers in self._profiles(axis, homes)]
                for axis in range(3)
            ]
            if not self._is_inductive:
                drained = max(drained_width(self._earth, home, offset) for home in homes)
                self._across[alike] = np.minimum(self._across[alike], drained)
            # A layer that lies under one end alone carries no wave to the other.
            least = min(max(path.least for path in both) for both in paths)
            for axis, both in enumerate(paths):
                for path in both:
                    along, across = path.widths(frequencies, least, self._survey.signal.is_transient, cosines[alike])
                    self._along[axis] = np.minimum(self._along[axis], along)
                    self._across[alike] = np.minimum(self._across[alike], across)
                    # Galvanic fields vary faster along an axis that conducts worse than the others.
                    ratio = np.maximum(path.layers[axis] / path.layers.max(axis=0), _MOST_SQUEEZE**2)
                    span = np.ptp(ends[:, axis]) / offset
                    if ratio.min() < 1:
                        self._squeezes[axis].append((pair, np.sqrt(span**2 + ratio * (1 - span**2))))

    def _profiles(self, axis: int, cells: list[tuple[int, int, int]]) -> list[np.ndarray]:
        """(3, probes): μσ along an axis through each of two cells, or once if they are alike."""
        first, second = (self._earth.profile(axis, cell).slowness for cell in cells)
        slots = np.searchsorted(self._earth.planes[axis], self._middles[axis])
        return [first[:, slots]] if np.array_equal(first, second) else [first[:, slots], second[:, slots]]

    def _place_probes(self, axis: int, below: float, above: float) -> np.ndarray:
        (low, high), finest = self._survey.bounds[axis], self._widths(self._offsets).min()
        core = np.linspace(low, high, 2 + int(min(4 * (high - low) / finest, _MOST_PROBES)))
        outside = [
            end + side * np.geomspace(finest / 16, reach, 200)
            for end, side, reach in ((low, -1, below), (high, 1, above))
        ]
        planes = self._earth.planes[axis]
        planes = planes[(planes > low - below) & (planes < high + above)]
        # The padding begins at the outermost planes, with cells that may be far thinner than the probes there.
        beside = [p + s * np.geomspace(finest / 16, abs(p - e) + finest, 40) for p, s, e in _ends(planes, low, high)]
        probes = np.concatenate([core, *outside, planes, *beside])
        for box, widths in self._shapes:
            steps = np.geomspace(widths[axis] / 4, max(below, above), 100)
            probes = np.concatenate([probes, box[axis, 0] - steps, box[axis], box[axis, 1] + steps])
        for place, width in self._rims[axis]:
            probes = np.append(probes, place + np.outer([-1, 1], np.geomspace(width / 8, 30 * width, 30)))
        return np.unique(np.clip(probes, low - below, high + above))

    def _padded(self, axis: int, limits: np.ndarray, refine: float) -> np.ndarray:
        """These widths in the core, and fast growth beyond it."""
        # The padding's error rises exponentially with its growth, so a coarser grid takes few cells from it.
        growth = _PADDING_GROWTH * min(refine, 1) ** 0.75
        gentle = max(growth / np.hypot(1, self._slopes[axis] / _GENTLE_SLOPE), min(growth, _NEAR_GROWTH))
        x, planes = self._middles[axis], self._earth.planes[axis]
        core = np.append(self._survey.bounds[axis], planes[(planes > x[0]) & (planes < x[-1])])
        for edge, outside in ((core.min(), x < core.min()), (core.max(), x > core.max())):
            distances, first = np.abs(x[outside] - edge), limits[outside].min()
            fast, sloping = np.maximum(distances - _SLOW_CELLS * first, 0), _SLOPING_SIZES * max(self._size, self._near)
            extra = max(growth - _NEAR_GROWTH, 0) * fast - (growth - gentle) * np.minimum(fast, sloping)
            limits[outside] = first + _NEAR_GROWTH * distances + extra
        return limits


def _ends(planes: np.ndarray, low: float, high: float) -> list[tuple[float, int, float]]:
    """The outermost planes that lie outside an interval, each with its outward sign and the interval's end."""
    return [(p, -1, low) for p in planes[:1] if p < low] + [(p, 1, high) for p in planes[-1:] if p > high]


def _representative_pairs(survey: Survey, shortest: float) -> np.ndarray:
    """(n, 2, 3): each point of a sensor with its nearest and its farthest partner. The other pairs lie between."""
    anchors = [np.unique(np.concatenate([s.anchors for s in side]), axis=0) for side in survey.sides]
    few, many = sorted(anchors, key=len)
    found = []
    extremes = np.array([[np.inf], [-np.inf]]).repeat(len(many), axis=1)
    partners = np.zeros(extremes.shape, int)
    for index, point in enumerate(few):
        distances = np.linalg.norm(many - point, axis=1)
        apart = np.where(distances > 0, distances, np.finfo(float).max)
        found += [[[point, many[np.argmin(apart)]], [point, many[np.argmax(distances)]]]]
        better = np.array([apart < extremes[0], distances > extremes[1]])
        extremes, partners = np.where(better, [apart, distances], extremes), np.where(better, index, partners)
    pairs = np.concatenate([*found, *(np.stack([few[row], many], axis=1) for row in partners)])
    # Of pairs that differ by a small part of their offset, keep only the shortest.
    offsets = np.maximum(np.linalg.norm(pairs[:, 0] - pairs[:, 1], axis=1), shortest)
    order = np.argsort(offsets, kind="stable")
    pairs, octaves = pairs[order], np.floor(np.log2(offsets[order] / shortest))
    places = np.round((pairs - survey.bounds[:, 0]).reshape(-1, 6) / (shortest / 8 * 2 ** octaves[:, None]))
    return pairs[np.unique(np.column_stack([octaves, places]), axis=0, return_index=True)[1]]
