"""The map from a grid's coordinates to its frame, which moves the nodes up or down onto sloping interfaces.

Each interface that is followed, a horizon, is one level of the grid. The map is linear between horizons, and a plain
shift beyond the outermost ones. Where two horizons would meet, the less important one keeps its distance, and its
interface then cuts through cells.

Faults are not followed. Shearing the cells round a logging tool costs ten times the error of averaging the fault.
"""

from bisect import bisect
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pkn.earth.model.cut_cells import axis_of, lattice, planes_in
from pkn.earth.model.frame import Frame
from pkn.earth.model.geology import Geology, Plane
from pkn.earth.model.surface import Surface
from pkn.earth.model.survey import Survey
from pkn.earth.model.tensor import UP, Axes

_STEEPEST = np.radians(36)  # of a bed that is followed
# The most that a horizon may stretch or squeeze the cells. The solves slow down with it, so the many planes of a mesh
# are followed only where that costs little.
_STRETCH, _STRETCH_FOR_CELLS = 3.0, 1.3
_FADING = 2.0  # the nodes stay in place from this many times the relief above and below it, which spares solves there


@dataclass(frozen=True)
class Horizon:
    interface: Surface | Plane
    level: float
    stretch: float


@dataclass(frozen=True)
class GridMap:
    frame: Frame
    horizons: tuple[Horizon, ...] = ()  # the most important first; none for a grid that is not moved

    @property
    def is_moved(self) -> bool:
        return bool(self.horizons)

    @property
    def keeps_coordinates(self) -> bool:
        return not self.is_moved and not self.frame.is_turned

    @cached_property
    def levels(self) -> np.ndarray:
        return np.sort([horizon.level for horizon in self.horizons])

    def shifts(self, points: np.ndarray) -> np.ndarray:
        """How far points (…, 3) of the grid rise."""
        return self._between(points, points[..., 2], backwards=False)

    def shifts_on(self, axes: Axes) -> np.ndarray:
        """The same for a lattice, whose columns share their horizons."""
        return self._between(lattice([*axes[:2], np.zeros(1)]), axes[2], backwards=False)

    def to_frame(self, points: np.ndarray) -> np.ndarray:
        return raised(points, self.shifts(points))

    def to_model(self, points: np.ndarray) -> np.ndarray:
        return self.frame.to_model(self.to_frame(points))

    def from_frame(self, points: np.ndarray) -> np.ndarray:
        return raised(points, -self._between(points, points[..., 2], backwards=True))

    def level_of(self, surface: Surface) -> float | None:
        """That of the ground's surface, if the grid follows it."""
        own = self.horizons[0].interface if self.horizons else None
        arrays = [[*each.places, each.heights] for each in (own, surface) if isinstance(each, Surface)]
        return self.horizons[0].level if len(arrays) == 2 and all(map(np.array_equal, *arrays)) else None

    def follows(self, plane: Plane) -> bool:
        planes = (horizon.interface for horizon in self.horizons if isinstance(horizon.interface, Plane))
        return any(own.offset == plane.offset and np.array_equal(own.normal, plane.normal) for own in planes)

    def with_horizon(self, interface: Surface | Plane, near: np.ndarray, stretch: float = _STRETCH) -> "GridMap":
        """The map that also follows this interface, if it can at all the places `near`; otherwise itself."""
        heights = _heights(interface, near)
        levels = self.from_frame(np.column_stack([near[:, :2], heights]))[:, 2]
        level = float(levels.min() + levels.max()) / 2
        if np.abs(self.levels - level).min(initial=np.inf) <= 1e-9 * (1 + abs(level)):
            return self
        more = replace(self, horizons=(*self.horizons, Horizon(interface, level, stretch)))
        return more if np.array_equal(more._heights(near)[np.searchsorted(more.levels, level)], heights) else self

    def _between(self, columns: np.ndarray, z: np.ndarray, *, backwards: bool) -> np.ndarray:
        """The shift at the z of the grid or, `backwards`, at that of the frame."""
        if not self.horizons:
            return np.zeros(np.broadcast_shapes(columns.shape[:-1], z.shape))
        heights = self._heights(columns)
        shifts = [height - level for height, level in zip(heights, self.levels, strict=True)]
        knots, total = heights if backwards else self.levels, shifts[0] + 0 * z
        for n in range(1, len(shifts)):
            if (change := shifts[n] - shifts[n - 1]).any():
                total += change * np.clip((z - knots[n - 1]) / (knots[n] - knots[n - 1]), 0, 1)
        return total

    def _heights(self, columns: np.ndarray) -> list[np.ndarray]:
        """Of each of the `levels`, at the x and y of these points."""
        levels, heights = list[float](), list[np.ndarray]()
        for horizon in self.horizons:
            slot, own = bisect(levels, horizon.level), _heights(horizon.interface, columns)
            around = range(max(slot - 1, 0), min(slot + 1, len(levels)))
            scale = 1 if len(around) < 2 else (heights[slot] - heights[slot - 1]) / (levels[slot] - levels[slot - 1])
            for n in around:
                gap = scale * (horizon.level - levels[n])
                ends = heights[n] + gap / horizon.stretch, heights[n] + gap * horizon.stretch
                own = np.clip(own, *(ends if n < slot else ends[::-1]))
            levels.insert(slot, horizon.level)
            heights.insert(slot, own)
        return heights


def raised(points: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    points = points.astype(float)
    points[..., 2] += shifts
    return points


def _heights(interface: Surface | Plane, points: np.ndarray) -> np.ndarray:
    if isinstance(interface, Surface):
        return interface(points)
    return (interface.offset - points[..., :2] @ interface.normal[:2]) / interface.normal[2]


def choose_map(geology: Geology, frame: Frame, survey: Survey) -> GridMap:
    """Follow the surface, then the level planes, which stay level, and then the dipping beds; the nearest first."""
    points = frame.from_model(np.concatenate([sensor.points for sensor in survey.sensors]))
    low, high, margin = points.min(axis=0), points.max(axis=0), np.ptp(points, axis=0).max() / 4
    grid_map, centre = GridMap(frame), (low + high) / 2
    near = lattice([*np.linspace(low - margin, high + margin, 9).T[:2], centre[2:]]).reshape(-1, 3)
    faults = [fault.plane.normal @ frame.axes for fault in geology.faults]
    planes = [
        (plane, _STRETCH)
        for plane in planes_in(geology, frame)
        if abs(plane.normal[2]) >= np.cos(_STEEPEST) and not any(np.allclose(plane.normal, own) for own in faults)
    ]
    if geology.cover and geology.has_relief:
        grid_map = grid_map.with_horizon(geology.cover.surface, near)
        centre[2], heights = grid_map.levels[0], geology.cover.surface.heights
        calm = [heights.min() - _FADING * np.ptp(heights), heights.max() + _FADING * np.ptp(heights)]
        planes += [(Plane(UP, height), _STRETCH) for height in calm]
    elif all(axis_of(plane) == 2 for plane, _ in planes):
        return grid_map
    planes += [(Plane(UP, height), _STRETCH_FOR_CELLS) for height in geology.background.planes[2]]
    planes.sort(key=lambda entry: (axis_of(entry[0]) != 2, abs(entry[0].normal @ centre - entry[0].offset)))
    for plane, stretch in planes:
        grid_map = grid_map.with_horizon(plane, near, stretch)
    stays_level = all(isinstance(own.interface, Plane) and axis_of(own.interface) == 2 for own in grid_map.horizons)
    return GridMap(frame) if stays_level else grid_map
