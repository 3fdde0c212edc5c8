"""The map from a grid's coordinates to its frame, which moves the nodes along one axis onto sloping interfaces.

Each interface that is followed, a horizon, is one level of the grid. The map is linear between horizons, and a plain
shift beyond the outermost ones. Where two horizons would meet, the less important one keeps its distance, and its
interface then cuts through cells.
"""

from bisect import bisect
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pkn.earth.model.cut_cells import lattice, planes_in
from pkn.earth.model.frame import PARALLEL, Frame
from pkn.earth.model.geology import Geology, Plane
from pkn.earth.model.surface import Surface
from pkn.earth.model.survey import Survey
from pkn.earth.model.tensor import UP, Axes

_STEEPEST = 0.7  # the least cosine between the normal of a plane that is followed and the axis
# The most that a horizon may stretch or squeeze the cells. The solves slow down with it, so the many planes of a mesh
# are followed only where that costs little.
_STRETCH, _STRETCH_FOR_CELLS = 3.0, 1.3


@dataclass(frozen=True)
class Horizon:
    interface: Surface | Plane
    level: float
    stretch: float = _STRETCH


@dataclass(frozen=True)
class GridMap:
    frame: Frame
    horizons: tuple[Horizon, ...] = ()  # the most important first; none for a grid that is not moved
    axis: int = 2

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
        """How far points (…, 3) of the grid move along the axis."""
        return self._between(points, points[..., self.axis], backwards=False)

    def shifts_on(self, axes: Axes) -> np.ndarray:
        """The same for a lattice, whose columns along the axis share their horizons."""
        columns = lattice([x[:1] if a == self.axis else x for a, x in enumerate(axes)])
        return self._between(columns, np.ix_(*axes)[self.axis], backwards=False)

    def moved(self, points: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        if not self.horizons:
            return points
        points = points.astype(float)
        points[..., self.axis] += shifts
        return points

    def to_frame(self, points: np.ndarray) -> np.ndarray:
        return self.moved(points, self.shifts(points))

    def to_model(self, points: np.ndarray) -> np.ndarray:
        return self.frame.to_model(self.to_frame(points))

    def from_frame(self, points: np.ndarray) -> np.ndarray:
        return self.moved(points, -self._between(points, points[..., self.axis], backwards=True))

    def height_of(self, surface: Surface) -> float | None:
        """The level of the ground's surface, if the grid follows it."""
        own = self.horizons[0].interface if self.horizons else None
        arrays = [[*each.places, each.heights] for each in (own, surface) if isinstance(each, Surface)]
        return self.horizons[0].level if len(arrays) == 2 and all(map(np.array_equal, *arrays)) else None

    def follows(self, plane: Plane) -> bool:
        planes = (horizon.interface for horizon in self.horizons if isinstance(horizon.interface, Plane))
        return any(own.offset == plane.offset and np.array_equal(own.normal, plane.normal) for own in planes)

    def with_horizon(self, interface: Surface | Plane, near: np.ndarray, stretch: float = _STRETCH) -> "GridMap":
        """The map that also follows this interface, if it can at all the points `near`; otherwise itself."""
        wanted = near.copy()
        wanted[:, self.axis] = _crossings(interface, near, self.axis)
        levels = self.from_frame(wanted)[:, self.axis]
        level = float(levels.min() + levels.max()) / 2
        if np.abs(self.levels - level).min(initial=np.inf) <= 1e-9 * (1 + abs(level)):
            return self
        more = replace(self, horizons=(*self.horizons, Horizon(interface, level, stretch)))
        reached = more._positions(near)[np.searchsorted(more.levels, level)]
        return more if np.array_equal(reached, wanted[:, self.axis]) else self

    def _between(self, columns: np.ndarray, along: np.ndarray, *, backwards: bool) -> np.ndarray:
        """The shift at grid coordinates `along` the axis or, `backwards`, at those of the frame."""
        if not self.horizons:
            return np.zeros(np.broadcast_shapes(columns.shape[:-1], along.shape))
        positions = self._positions(columns)
        shifts = [position - level for position, level in zip(positions, self.levels, strict=True)]
        knots, total = positions if backwards else self.levels, shifts[0] + 0 * along
        for n in range(1, len(shifts)):
            if (change := shifts[n] - shifts[n - 1]).any():
                total += change * np.clip((along - knots[n - 1]) / (knots[n] - knots[n - 1]), 0, 1)
        return total

    def _positions(self, columns: np.ndarray) -> list[np.ndarray]:
        """Where each of the `levels` lies along the axis, in the columns through these points."""
        levels, positions = list[float](), list[np.ndarray]()
        for horizon in self.horizons:
            slot, own = bisect(levels, horizon.level), _crossings(horizon.interface, columns, self.axis)
            around = range(max(slot - 1, 0), min(slot + 1, len(levels)))
            scale = (
                1 if len(around) < 2 else (positions[slot] - positions[slot - 1]) / (levels[slot] - levels[slot - 1])
            )
            for n in around:
                gap = scale * (horizon.level - levels[n])
                ends = positions[n] + gap / horizon.stretch, positions[n] + gap * horizon.stretch
                own = np.clip(own, *(ends if n < slot else ends[::-1]))
            levels.insert(slot, horizon.level)
            positions.insert(slot, own)
        return positions


def _crossings(interface: Surface | Plane, points: np.ndarray, axis: int) -> np.ndarray:
    """Where the lines along an axis through some points meet an interface."""
    if isinstance(interface, Surface):
        return interface(points)
    return (interface.offset - points @ np.where(np.arange(3) == axis, 0, interface.normal)) / interface.normal[axis]


def choose_map(geology: Geology, frame: Frame, survey: Survey) -> GridMap:
    """Follow the surface, then the level planes, which stay level, and then those that slope; the nearest first."""
    points = frame.from_model(np.concatenate([sensor.points for sensor in survey.sensors]))
    low, high = points.min(axis=0), points.max(axis=0)
    margin = np.ptp(points, axis=0).max() / 4
    near = lattice(list(np.linspace(low - margin, high + margin, 9).T))[:, :, 4].reshape(-1, 3)
    grid_map, centre = GridMap(frame), (low + high) / 2
    if geology.cover and geology.has_relief:
        grid_map = grid_map.with_horizon(geology.cover.surface, near)
        centre[2] = grid_map.levels[0]
    planes = [(plane, _STRETCH) for plane in planes_in(geology, frame) if abs(plane.normal[2]) >= _STEEPEST]
    if not grid_map.is_moved and all(_is_level(plane) for plane, _ in planes):
        return grid_map
    planes += [(Plane(UP, height), _STRETCH_FOR_CELLS) for height in geology.background.planes[2]]
    planes.sort(key=lambda entry: (not _is_level(entry[0]), abs(entry[0].normal @ centre - entry[0].offset)))
    for plane, stretch in planes:
        grid_map = grid_map.with_horizon(plane, near, stretch)
    is_needed = any(isinstance(h.interface, Surface) or not _is_level(h.interface) for h in grid_map.horizons)
    return grid_map if is_needed else GridMap(frame)


def _is_level(plane: Plane) -> bool:
    return bool(np.abs(plane.normal[:2]).max() < PARALLEL)
