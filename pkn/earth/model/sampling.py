"""A geology on the cells of a tensor mesh, and the coarse sketch of it for which a grid is designed."""

from dataclasses import dataclass, field, replace
from itertools import product
from math import prod

import numpy as np

from pkn.earth.model.cut_cells import axis_of, centres_of, closed, planes_in, shapes_in
from pkn.earth.model.frame import Frame, skew_owners
from pkn.earth.model.geology import Geology, Plane
from pkn.earth.model.grid_map import GridMap, raised
from pkn.earth.model.materials import Materials
from pkn.earth.model.shapes import Shape, bounds_of
from pkn.earth.model.tensor import Axes, TensorEarth
from pkn.parallel.memory import require_own_memory

_GROWTH = 1.6  # of a sketch's planes, in their distance from the survey
_REACH = 100  # a sketch's extent, in units of the survey's size
_MOST_WITHIN = 24  # a sketch's cells across the survey, along each axis
_WITHIN_SHAPES = 15  # and across all shapes together


@dataclass(frozen=True, kw_only=True)
class SampledEarth(TensorEarth):
    """A geology sampled in cells, in the coordinates of a grid. Most of its planes only bound those cells.

    The tensors are as in `pkn.earth.model.symmetric`, in those coordinates too, and have one cell along y if nothing
    changes along it. None stands for a diagonal tensor of `materials`, and for a vacuum's permeability.
    """

    geology: Geology
    grid_map: GridMap
    faces: Axes  # the planes that are interfaces
    has_slopes: bool  # whether any interface is not one of them
    ground: np.ndarray = field(default_factory=lambda: np.empty(0))  # the share of each cell that is not air
    is_cut: np.ndarray = field(default_factory=lambda: np.empty(0))  # the cells that a sloping interface may touch
    tensors: np.ndarray | None = None  # of the conductivity
    permeability: np.ndarray | None = None
    metric: np.ndarray | None = None  # what the map makes of a unit tensor

    def at(self, points: np.ndarray) -> Materials:
        return self.geology.at(self.grid_map.to_model(points))

    def material_at(self, point: np.ndarray) -> Materials:
        return self.geology.material_at(self.grid_map.to_model(point))

    def cell_of(self, point: np.ndarray) -> tuple[int, int, int]:
        """The nearest cell that is air if the point is in the air, and that holds some ground if it is not."""
        home = super().cell_of(point)
        if not self.has_slopes:
            return home
        in_air = self.material_at(point).is_air
        if self.materials[home].is_air == in_air:
            return home
        gaps = [
            np.maximum(np.maximum(np.append(-np.inf, planes) - x, x - np.append(planes, np.inf)), 0) ** 2
            for planes, x in zip(self.planes, point, strict=True)
        ]
        distances = np.where(self.materials.is_air == in_air, sum(np.ix_(*gaps)), np.inf)
        i, j, k = map(int, np.unravel_index(np.argmin(distances), distances.shape))
        return (i, j, k) if np.isfinite(distances[i, j, k]) else home

    def interfaces(self, axis: int) -> np.ndarray:
        return np.isin(self.planes[axis], self.faces[axis])

    @property
    def has_tensors(self) -> bool:
        return any(each is not None for each in (self.tensors, self.permeability, self.metric))

    def kinks(self, axis: int) -> np.ndarray:
        cover = self.geology.cover
        return cover.surface.kinks(axis) if cover and self.grid_map.is_moved and axis < 2 else np.empty(0)

    def slopes(self, bounds: np.ndarray, distance: float) -> np.ndarray:
        centre, reaches = bounds.mean(axis=1), np.ptp(bounds[:2], axis=1) / 2 + distance
        steps = np.eye(2, 3) * reaches[:, None]
        rises = self.grid_map.shifts(centre + np.array([-steps, steps])) - self.grid_map.shifts(centre)
        slopes = np.abs(rises).max(axis=0) / reaches
        return np.append(slopes, np.hypot(*slopes))

    def stretched(self) -> TensorEarth:
        if self.metric is None:
            return self
        return TensorEarth(self.planes, Materials(self.metric[:3] / self.materials.resistivity))


def faces_in(geology: Geology, grid_map: GridMap) -> tuple[Axes, list[Plane]]:
    """The coordinates of the interfaces that are normal to each axis of a grid, and the frame's other planes.

    The first include a box round each shape, so that even one far smaller than a cell is sampled well.
    """
    faces, others = [list(planes) for planes in geology.background.planes], []
    if grid_map.is_moved:
        faces[2] = list(grid_map.levels)
    for shape in shapes_in(geology, grid_map.frame):
        for own, ends in zip(faces, box_round(shape, grid_map), strict=True):
            own.extend(ends)
    for plane in planes_in(geology, grid_map.frame):
        if (axis := axis_of(plane)) is not None and not (axis == 2 and grid_map.is_moved):
            faces[axis].append(plane.offset * np.sign(plane.normal[axis]))
        else:
            others.append(plane)
    return tuple(np.unique(axis) for axis in faces), others


def box_round(shape: Shape, grid_map: GridMap) -> np.ndarray:
    """(3, 2), in the coordinates of the grid, for a shape in those of its frame."""
    points = grid_map.from_frame(
        np.array(list(product(*(np.linspace(low, high, 3) for low, high in bounds_of(shape)))))
    )
    return np.column_stack([points.min(axis=0), points.max(axis=0)])


def tensors_at(
    geology: Geology, grid_map: GridMap, points: np.ndarray, shifts: np.ndarray
) -> tuple[Materials, np.ndarray, np.ndarray]:
    """At points of a grid that move by `shifts`: the materials, their owners, and the conductivity in the frame."""
    level = grid_map.level_of(geology.cover.surface) if geology.cover else None
    is_above = None if level is None else points[..., 2] > level  # the grid's own surface is flat between its nodes
    materials, owners = geology.locate(grid_map.frame.to_model(raised(points, shifts)), is_above)
    tensors = materials.tensors()
    for owner in skew_owners(geology, grid_map.frame):
        is_own, axes = owners == owner, grid_map.frame.axes.T @ geology.material_axes[owner]
        tensors[:, is_own] = materials[is_own].tensors(axes)
    return materials, owners, tensors


def sketch(geology: Geology, grid_map: GridMap, bounds: np.ndarray, finest: float) -> SampledEarth:
    """The earth round a box of a grid. It is exact if the grid follows all interfaces, and else sampled at centres."""
    earth = _sampled(geology, grid_map, bounds, finest)
    plain = earth.without_idle_planes()
    return replace(earth, planes=plain.planes, materials=plain.materials)


def is_upright(geology: Geology, grid_map: GridMap) -> bool:
    """Whether all interfaces and all anisotropy lie along the axes of a frame, so that its `sketch` needs no map."""
    slopes = geology.has_relief or geology.shapes() or faces_in(geology, grid_map)[1]
    return not slopes and not grid_map.is_moved and not skew_owners(geology, grid_map.frame)


def exact_cells(geology: Geology, frame: Frame) -> TensorEarth:
    """Of a geology that `is_upright`."""
    earth = _sampled(geology, GridMap(frame), np.zeros((3, 2)), 1.0)
    return TensorEarth(earth.planes, earth.materials)


def overview(geology: Geology, points: np.ndarray) -> TensorEarth:
    """A coarse sketch in the model's own axes. It keeps all its planes, as the cell centres may miss relief."""
    if is_upright(geology, GridMap(Frame())):
        return exact_cells(geology, Frame())
    bounds = np.column_stack([points.min(axis=0), points.max(axis=0)])
    return _sampled(geology, GridMap(Frame()), bounds, max(np.ptp(bounds, axis=1).max() / 10, 1.0))


def _sampled(geology: Geology, grid_map: GridMap, bounds: np.ndarray, finest: float) -> SampledEarth:
    faces, others = faces_in(geology, grid_map)
    shapes, planes = shapes_in(geology, grid_map.frame), faces
    if grid_map.is_moved and len(heights := geology.background.planes[2]):
        middle = np.tile(bounds.mean(axis=1), (len(heights), 1))
        planes = (*planes[:2], np.union1d(planes[2], grid_map.from_frame(np.c_[middle[:, :2], heights])[:, 2].round(6)))
    has_slopes = not all(map(grid_map.follows, others)) or (geology.has_relief and not grid_map.is_moved)
    if has_slopes:
        planes = tuple(map(np.union1d, planes, _round_survey(bounds, finest)))
    for shape in shapes:
        planes = tuple(map(np.union1d, planes, _through(shape, grid_map, _WITHIN_SHAPES // len(shapes))))
    require_cells(geology, [len(axis) + 1 for axis in planes])
    centres = centres_of(closed(planes))
    if grid_map.is_moved:  # horizons may give way to each other far off, so unbounded cells are sampled at the survey
        for axis in np.flatnonzero([not len(axis) for axis in planes]):
            centres[..., axis] = bounds[axis].mean()
    materials, _, tensors = tensors_at(geology, grid_map, centres, grid_map.shifts(centres))
    materials = Materials(tensors[:3].copy(), materials.permeability)
    return SampledEarth(
        planes, materials, geology=geology, grid_map=grid_map, faces=faces, has_slopes=has_slopes or bool(shapes)
    )


def _round_survey(bounds: np.ndarray, finest: float) -> Axes:
    size = max(np.ptp(bounds, axis=1).max(), 16 * finest)
    steps = finest * _GROWTH ** np.arange(1, np.log(_REACH * size / finest) / np.log(_GROWTH))
    planes = []
    for low, high in bounds:
        within = np.linspace(low - finest / 2, high + finest / 2, 2 + int(min((high - low) / finest, _MOST_WITHIN)))
        planes.append(np.concatenate([low - steps, within, high + steps]))
    return tuple(planes)


def _through(shape: Shape, grid_map: GridMap, cells: int) -> Axes:
    """Even planes, and those of a cube inside the shape, so that some centres lie in it however thin it is."""
    return tuple(
        np.append(np.linspace(low, high, cells + 1)[1:-1], middle + shape.thickness * np.array([-0.25, 0.25]))
        for (low, high), middle in zip(box_round(shape, grid_map), grid_map.from_frame(shape.centre), strict=True)
    )


def require_cells(geology: Geology, cells: list[int]) -> None:
    require_own_memory(200.0 * prod(cells), f"{geology.origin}: the earth on {' × '.join(map(str, cells))} cells")
