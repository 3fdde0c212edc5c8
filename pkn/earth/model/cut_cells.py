"""The cells of a tensor mesh that sloping or curved interfaces cut, and the points at which they are sampled.

An interface that is normal to an axis becomes a plane of the mesh instead, and cuts no cell.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pkn.earth.model.frame import PARALLEL, Frame
from pkn.earth.model.geology import Geology, Plane
from pkn.earth.model.shapes import Shape, bounds_of
from pkn.earth.model.tensor import Axes

# A rank-1 lattice in the unit cell. Along each axis no two points coincide, so a nearly level interface is well placed.
_SAMPLES = (np.outer(np.arange(127), [1, 19, 107]) % 127 + 0.5) / 127 - 0.5
_BATCH = 2000  # cells that are sampled at once, to limit the memory


@dataclass(frozen=True)
class Cells:
    """All arrays are (nx, ny, nz, 3), in the frame of the mesh."""

    centres: np.ndarray
    widths: np.ndarray
    normals: np.ndarray  # of the interface that cuts a cell, or zero

    @classmethod
    def whole(cls, edges: Axes) -> "Cells":
        """The cells of a mesh that has a plane on every interface, so that none is cut."""
        centres = centres_of(edges)
        return cls(centres, lattice([np.diff(x) for x in edges]), np.zeros_like(centres))

    @classmethod
    def cut_by(cls, geology: Geology, frame: Frame, edges: Axes) -> "Cells":
        centres, widths = centres_of(edges), lattice([np.diff(x) for x in edges])
        return cls(centres, widths, _cutting_normals(geology, frame, centres, widths))

    @property
    def is_cut(self) -> np.ndarray:
        return np.any(self.normals, axis=-1)

    def cut_batches(self) -> Iterator[tuple[tuple[np.ndarray, ...], np.ndarray]]:
        """Some of the cut cells at a time: their indices, and their (cells, samples, 3) points."""
        cut = np.argwhere(self.is_cut)
        for start in range(0, len(cut), _BATCH):
            batch = tuple(cut[start : start + _BATCH].T)
            yield batch, self.centres[batch][:, None] + self.widths[batch][:, None] * _SAMPLES


def shapes_in(geology: Geology, frame: Frame) -> list[Shape]:
    return [shape.seen_from(frame.origin, frame.axes) for shape, _ in geology.shapes()]


def sort_planes(geology: Geology, frame: Frame) -> tuple[Axes, list[Plane]]:
    """The interfaces in a frame: the coordinates of those normal to each axis, and the planes that slope.

    The first include a box round each shape, so that even one far smaller than a cell is sampled well.
    """
    faces, sloping = [list(planes) for planes in geology.background.planes], []
    for shape in shapes_in(geology, frame):
        for own, ends in zip(faces, bounds_of(shape), strict=True):
            own.extend(ends)
    for plane in geology.flat_interfaces():
        normal, offset = plane.normal @ frame.axes, plane.offset - plane.normal @ frame.origin
        axis = int(np.argmax(np.abs(normal)))
        if np.abs(np.delete(normal, axis)).max() < PARALLEL:
            faces[axis].append(offset * np.sign(normal[axis]))
        else:
            sloping.append(Plane(normal, offset))
    return tuple(np.unique(axis) for axis in faces), sloping


def closed(planes: Axes) -> Axes:
    """The planes with outer bounds added, so that the unbounded cells have centres."""
    return tuple(np.concatenate([x[:1] - 1, x, x[-1:] + 1]) if len(x) else np.array([-1.0, 1.0]) for x in planes)


def centres_of(edges: Axes) -> np.ndarray:
    return lattice([(x[1:] + x[:-1]) / 2 for x in edges])


def _cutting_normals(geology: Geology, frame: Frame, centres: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """(…, 3): the normal of the last sloping interface that may touch each cell, or zero."""
    normals = np.zeros_like(centres)
    for plane in sort_planes(geology, frame)[1]:
        normals[np.abs(centres @ plane.normal - plane.offset) <= widths @ np.abs(plane.normal) / 2] = plane.normal
    for shape in shapes_in(geology, frame):
        # The mesh has planes on the box round the shape, so the cells' centres tell which lie in that.
        along = (centres[:, 0, 0, 0], centres[0, :, 0, 1], centres[0, 0, :, 2])
        box = tuple(slice(*np.searchsorted(x, ends)) for x, ends in zip(along, bounds_of(shape), strict=True))
        own = shape.cutting_normals(centres[box].reshape(-1, 3), widths[box].reshape(-1, 3)).reshape(centres[box].shape)
        np.copyto(normals[box], own, where=own.any(axis=-1, keepdims=True))
    if geology.cover and geology.has_relief:
        surface, points, halves = geology.cover.surface, frame.to_model(centres), widths @ np.abs(frame.axes.T) / 2
        heights, half = points[..., 2], halves[..., 2]
        is_near = (heights + half >= surface.heights.min()) & (heights - half <= surface.heights.max())
        points, halves = points[is_near], halves[is_near]
        slack = halves[:, 2] + surface.steepest * np.hypot(halves[:, 0], halves[:, 1])
        is_near[is_near] = touches = np.abs(points[:, 2] - surface(points)) <= slack * (1 + 1e-6)
        points, halves = points[touches], halves[touches]
        steps = [halves * axis for axis in np.eye(3)[:2]]
        slopes = [(surface(points - step) - surface(points + step)) / (2 * step.sum(axis=1)) for step in steps]
        upward = np.column_stack([*slopes, np.ones(len(points))])
        normals[is_near] = upward / np.linalg.norm(upward, axis=1, keepdims=True) @ frame.axes
    return normals


def lattice(axes: list[np.ndarray]) -> np.ndarray:
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
