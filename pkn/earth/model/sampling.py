"""A geology on the cells of a tensor mesh: a coarse sketch for designing a grid, then averages on that grid."""

from dataclasses import dataclass, field, replace
from math import prod

import numpy as np

from pkn.earth.model.cut_cells import Cells, centres_of, closed, shapes_in, sort_planes
from pkn.earth.model.frame import PARALLEL, Frame
from pkn.earth.model.geology import Geology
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
    """A geology sampled in cells. Most of its planes only bound those cells, and are not interfaces."""

    geology: Geology
    frame: Frame
    faces: Axes  # the planes that are interfaces
    ground: np.ndarray = field(default_factory=lambda: np.empty(0))  # the share of each cell that is not air
    is_cut: np.ndarray = field(default_factory=lambda: np.empty(0))  # the cells that a sloping interface may touch

    def at(self, points: np.ndarray) -> Materials:
        return self.geology.at(self.frame.to_model(points))

    def material_at(self, point: np.ndarray) -> Materials:
        return self.geology.material_at(self.frame.to_model(point))

    def cell_of(self, point: np.ndarray) -> tuple[int, int, int]:
        """The nearest cell that is air if the point is in the air, and that holds some ground if it is not."""
        home, in_air = super().cell_of(point), self.material_at(point).is_air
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


def sketch(geology: Geology, frame: Frame, bounds: np.ndarray, finest: float) -> TensorEarth:
    """The earth round a box in a frame. It is exact if no interface slopes there, and else sampled at centres."""
    earth = _sampled(geology, frame, bounds, finest)
    plain = earth.without_idle_planes()
    return replace(earth, planes=plain.planes, materials=plain.materials)


def overview(geology: Geology, points: np.ndarray) -> TensorEarth:
    """A coarse sketch in the model's own axes. It keeps all its planes, as the cell centres may miss relief."""
    bounds = np.column_stack([points.min(axis=0), points.max(axis=0)])
    return _sampled(geology, Frame(), bounds, max(np.ptp(bounds, axis=1).max() / 10, 1.0))


def _sampled(geology: Geology, frame: Frame, bounds: np.ndarray, finest: float) -> TensorEarth:
    faces, sloping = sort_planes(geology, frame)
    shapes, planes = shapes_in(geology, frame), faces
    if sloping or geology.has_relief:
        planes = tuple(map(np.union1d, planes, _round_survey(bounds, finest)))
    elif not shapes:
        return TensorEarth(faces, _at_centres(geology, frame, closed(faces)))
    for shape in shapes:
        planes = tuple(map(np.union1d, planes, _through(shape, _WITHIN_SHAPES // len(shapes))))
    materials = _at_centres(geology, frame, closed(planes))
    return SampledEarth(planes, materials, geology=geology, frame=frame, faces=faces)


def _round_survey(bounds: np.ndarray, finest: float) -> Axes:
    size = max(np.ptp(bounds, axis=1).max(), 16 * finest)
    steps = finest * _GROWTH ** np.arange(1, np.log(_REACH * size / finest) / np.log(_GROWTH))
    planes = []
    for low, high in bounds:
        within = np.linspace(low - finest / 2, high + finest / 2, 2 + int(min((high - low) / finest, _MOST_WITHIN)))
        planes.append(np.concatenate([low - steps, within, high + steps]))
    return tuple(planes)


def _through(shape: Shape, cells: int) -> Axes:
    """Even planes, and those of a cube inside the shape, so that some centres lie in it however thin it is."""
    return tuple(
        np.append(np.linspace(low, high, cells + 1)[1:-1], middle + shape.thickness * np.array([-0.25, 0.25]))
        for (low, high), middle in zip(bounds_of(shape), shape.centre, strict=True)
    )


def averaged(earth: SampledEarth, nodes: Axes) -> SampledEarth:
    """The earth on the cells of a grid. One that a sloping interface cuts becomes a stack of thin, parallel beds."""
    geology, frame, faces = earth.geology, earth.frame, earth.faces
    edges = tuple(np.union1d(x, own[(own > x[0]) & (own < x[-1])]) for x, own in zip(nodes, faces, strict=True))
    # Along a strike nothing changes, so one slice of cells stands for all.
    slopes = [abs(plane.normal[1]) for plane in sort_planes(geology, frame)[1]]
    has_strike = not len(faces[1]) and not geology.has_relief and max(slopes, default=0) < PARALLEL
    distinct = (edges[0], edges[1][:2], edges[2]) if has_strike else edges
    materials = _at_centres(geology, frame, distinct)
    ground = (~materials.is_air).astype(float)
    cells = Cells.cut_by(geology, frame, distinct)
    for batch, points in cells.cut_batches():
        samples = geology.at(frame.to_model(points))
        materials[batch], ground[batch] = samples.mixed(cells.normals[batch].T), (~samples.is_air).mean(axis=-1)
    planes, copies = tuple(axis[1:-1] for axis in edges), len(edges[1]) - 1 if has_strike else 1
    ground, is_cut = (a.repeat(copies, -2) for a in (ground, cells.is_cut))
    materials = Materials(*(a.repeat(copies, -2) for a in vars(materials).values() if a is not None))
    return SampledEarth(planes, materials, geology=geology, frame=frame, faces=faces, ground=ground, is_cut=is_cut)


def _at_centres(geology: Geology, frame: Frame, edges: Axes) -> Materials:
    cells = [len(axis) - 1 for axis in edges]
    require_own_memory(200.0 * prod(cells), f"{geology.origin}: the earth on {' × '.join(map(str, cells))} cells")
    return geology.at(frame.to_model(centres_of(edges)))
