"""The interfaces of a geology in a frame, and the cells of a tensor mesh that they cut."""

import numpy as np

from pkn.earth.model.frame import PARALLEL, Frame
from pkn.earth.model.geology import Geology, Plane
from pkn.earth.model.shapes import Shape
from pkn.earth.model.tensor import Axes


def shapes_in(geology: Geology, frame: Frame) -> list[Shape]:
    return [shape.seen_from(frame.origin, frame.axes) for shape, _ in geology.shapes()]


def planes_in(geology: Geology, frame: Frame) -> list[Plane]:
    return [Plane(p.normal @ frame.axes, p.offset - p.normal @ frame.origin) for p in geology.flat_interfaces()]


def axis_of(plane: Plane) -> int | None:
    """The axis to which it is normal, if there is one."""
    axis = int(np.argmax(np.abs(plane.normal)))
    return axis if np.abs(np.delete(plane.normal, axis)).max() < PARALLEL else None


def closed(planes: Axes) -> Axes:
    """The planes with outer bounds added, so that the unbounded cells have centres."""
    return tuple(np.concatenate([x[:1] - 1, x, x[-1:] + 1]) if len(x) else np.array([-1.0, 1.0]) for x in planes)


def centres_of(edges: Axes) -> np.ndarray:
    return lattice([(x[1:] + x[:-1]) / 2 for x in edges])


def lattice(axes: list[np.ndarray]) -> np.ndarray:
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
