"""The earth as it was described, which has an exact material at every point."""

from dataclasses import dataclass

import numpy as np

from pkn.earth.model.materials import AIR, Materials
from pkn.earth.model.shapes import Plate
from pkn.earth.model.surface import Cover
from pkn.earth.model.tensor import UP, Body, TensorEarth


def normal_of(dip: float, azimuth: float) -> np.ndarray:
    """The upward normal of a plane that falls by `dip` degrees towards `azimuth`, clockwise from north (+y)."""
    dip, azimuth = np.radians([dip, azimuth])
    normal = np.array([np.sin(dip) * np.sin(azimuth), np.sin(dip) * np.cos(azimuth), np.cos(dip)])
    return np.where(np.abs(normal) < 1e-14, 0, normal)


@dataclass(frozen=True)
class Plane:
    """The points p with normal · p = offset."""

    normal: np.ndarray
    offset: float


@dataclass(frozen=True)
class Fault:
    plane: Plane  # its normal points into the hanging wall
    slip: np.ndarray  # (3,): how the hanging wall has moved


@dataclass(frozen=True)
class Geology:
    """Bodies are laid over the background, faults move both in turn, and the cover replaces all above its surface.

    The components of a material belong to its body's own axes: the last is along the body's normal.
    """

    background: TensorEarth
    normal: np.ndarray  # of the background's bedding
    bodies: tuple[Body, ...]
    faults: tuple[Fault, ...]
    cover: Cover | None
    origin: str  # the file, for messages
    plates: tuple[Plate, ...] = ()

    def at(self, points: np.ndarray) -> Materials:
        """The materials at points (…, 3)."""
        restored = points
        for fault in reversed(self.faults):
            restored = restored - (restored @ fault.plane.normal > fault.plane.offset)[..., None] * fault.slip
        materials = self.background.at(restored)
        for body in self.bodies:
            inside = np.ones(points.shape[:-1], bool)
            for axis in np.flatnonzero(np.isfinite(body.bounds).any(axis=1)):
                coordinate = restored @ body.normal if axis == 2 else restored[..., axis]
                inside &= (coordinate > body.bounds[axis, 0]) & (coordinate <= body.bounds[axis, 1])
            materials[inside] = body.material
        if cover := self.cover:
            is_above = points[..., 2] > cover.surface(points)
            materials[is_above] = cover.sea
            materials[is_above & (points[..., 2] > cover.sea_level)] = AIR
        return materials

    def material_at(self, point: np.ndarray) -> Materials:
        """The material at a sensor. On an interface, it is that of the side that conducts best."""
        reach = 1e-9 + 1e-13 * np.abs(point).max()
        around = self.at(point + reach * np.vstack([np.eye(3), -np.eye(3)]))
        return around[around.best_conductor()]

    def planes(self) -> list[Plane]:
        """Every flat interface but those of the background's mesh, in each place to which faults may have moved it."""
        planes = [
            Plane(body.normal if axis == 2 else np.eye(3)[axis], bound)
            for body in self.bodies
            for axis in range(3)
            for bound in body.bounds[axis][np.isfinite(body.bounds[axis])]
        ]
        for fault in self.faults:
            planes = _distinct([*planes, *(Plane(p.normal, p.offset + p.normal @ fault.slip) for p in planes)])
            planes.append(fault.plane)
        if cover := self.cover:
            levels = [cover.sea_level, *([] if self.has_relief else [cover.surface.heights.max()])]
            planes += [Plane(UP, level) for level in levels if np.isfinite(level)]
        return _distinct(planes)

    def height_over_ground(self, point: np.ndarray) -> float:
        """A point's height over the highest ground or sea at its x and y; -inf if there is no air above that."""
        crossings = [(p.offset - p.normal[:2] @ point[:2]) / p.normal[2] for p in self.planes() if p.normal[2]]
        levels = np.unique([*crossings, *self.background.planes[2], self.cover.surface(point) if self.cover else 0])
        column = np.tile(point, (len(levels) + 1, 1))
        column[:, 2] = (np.append(levels[0] - 1, levels) + np.append(levels, levels[-1] + 1)) / 2
        tops = np.append(levels, np.inf)[~self.at(column).is_air]
        return float(point[2] - tops.max(initial=-np.inf))

    def numbers(self) -> list[np.ndarray]:
        """Arrays that differ between any two geologies on one background, to recognise a checkpoint by."""
        arrays = [self.normal, *(np.append(plane.normal, plane.offset) for plane in self.planes())]
        arrays += [np.append(body.material.logarithms, body.normal) for body in self.bodies]
        if cover := self.cover:
            arrays += [*cover.surface.places, cover.surface.heights, 1 / cover.sea.resistivity[:1]]
        return arrays

    @property
    def is_level(self) -> bool:
        """Whether there is no dip, fault or surface, so that a `TensorEarth` represents the geology exactly."""
        normals = (self.normal, *(body.normal for body in self.bodies))
        return not self.faults and not self.cover and all(normal[2] == 1 for normal in normals)

    @property
    def has_relief(self) -> bool:
        return self.cover is not None and self.cover.surface.steepest > 0


def _distinct(planes: list[Plane]) -> list[Plane]:
    return list({(*plane.normal, round(plane.offset, 8)): plane for plane in planes}.values())
