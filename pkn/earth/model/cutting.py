"""Which cells of a grid the sloping and curved interfaces cut, and with which normals."""

from collections.abc import Iterable

import numpy as np

from pkn.earth.model.cut_cells import lattice, shapes_in
from pkn.earth.model.geology import Geology
from pkn.earth.model.grid_map import GridMap, raised
from pkn.earth.model.sampling import faces_in
from pkn.earth.model.shapes import Shape, bounds_of
from pkn.earth.model.tensor import Axes

GRAZING = 1e-6  # an interface that takes a smaller share of a cell does not cut it


def over_corners(function: np.ufunc, values: np.ndarray, axes: Iterable[int] = range(3)) -> np.ndarray:
    """From the nodes of a lattice to its cells, by a function of two values."""
    for axis in axes:
        before = (slice(None),) * axis
        values = function(values[*before, 1:], values[*before, :-1])
    return values


def cutting_normals(geology: Geology, grid_map: GridMap, edges: Axes, shifts: np.ndarray) -> np.ndarray:
    """(cells, 3): in the frame, the normal of the last interface that may cut each cell, or zero."""
    corners = raised(lattice(list(edges)), shifts)
    normals = np.zeros((np.prod([len(x) - 1 for x in edges]), 3))
    for plane in faces_in(geology, grid_map)[1]:
        distances = corners @ plane.normal - plane.offset
        low, high = (over_corners(function, distances).ravel() for function in (np.minimum, np.maximum))
        normals[np.minimum(-low, high) > GRAZING * (high - low)] = plane.normal
    is_staircase = geology.cover and geology.has_relief and grid_map.level_of(geology.cover.surface) is None
    if (shapes := shapes_in(geology, grid_map.frame)) or is_staircase:
        low, high = (over_corners(function, corners).reshape(-1, 3) for function in (np.minimum, np.maximum))
        boxes = (low + high) / 2, high - low
        found = [_shape_normals(shape, *boxes) for shape in shapes]
        for own in found + ([_surface_normals(geology, grid_map, *boxes)] if is_staircase else []):
            np.copyto(normals, own, where=own.any(axis=-1, keepdims=True))
    return normals


def _shape_normals(shape: Shape, centres: np.ndarray, widths: np.ndarray) -> np.ndarray:
    normals, (low, high) = np.zeros_like(centres), bounds_of(shape).T
    is_near = (np.abs(centres - (low + high) / 2) < (high - low + widths * (1 - GRAZING)) / 2).all(axis=1)
    normals[is_near] = shape.cutting_normals(centres[is_near], widths[is_near])
    return normals


def _surface_normals(geology: Geology, grid_map: GridMap, centres: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Of a surface that the grid does not follow."""
    assert geology.cover
    surface, frame, normals = geology.cover.surface, grid_map.frame, np.zeros_like(centres)
    points, halves = frame.to_model(centres), widths @ np.abs(frame.axes.T) / 2
    heights, half = points[:, 2], halves[:, 2]
    is_near = (heights + half >= surface.heights.min()) & (heights - half <= surface.heights.max())
    points, halves = points[is_near], halves[is_near]
    slack = halves[:, 2] + surface.steepest * np.hypot(halves[:, 0], halves[:, 1])
    is_near[is_near] = touches = np.abs(points[:, 2] - surface(points)) <= slack * (1 + 1e-6)
    points, halves = points[touches], halves[touches]
    steps = [halves * axis for axis in np.eye(3)[:2]]
    slopes = [(surface(points - step) - surface(points + step)) / (2 * step.sum(axis=1)) for step in steps]
    normals[is_near] = np.column_stack([*slopes, np.ones(len(points))]) @ frame.axes
    return normals
