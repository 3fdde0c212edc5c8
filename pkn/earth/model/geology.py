"""The earth as it was described, which has an exact material at every point."""

from dataclasses import astuple, dataclass, replace

import numpy as np

from pkn.earth.model.materials import AIR, Materials
from pkn.earth.model.shapes import Plate, Shape, bounds_of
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

    The components of a material lie along the `axes` of its body. Plates have no volume, so they are at no point and
    in no cell.
    """

    background: TensorEarth
    axes: np.ndarray  # of the background's material
    bodies: tuple[Body, ...]
    faults: tuple[Fault, ...]
    cover: Cover | None
    origin: str  # the file, for messages
    plates: tuple[Plate, ...] = ()

    def at(self, points: np.ndarray) -> Materials:
        """The materials at points (…, 3)."""
        return self.locate(points)[0]

    def locate(self, points: np.ndarray, is_above: np.ndarray | None = None) -> tuple[Materials, np.ndarray]:
        """Also the index of each one's `material_axes`. `is_above` may tell which points lie above the surface."""
        restored = points
        for fault in reversed(self.faults):
            restored = restored - (restored @ fault.plane.normal > fault.plane.offset)[..., None] * fault.slip
        materials, owners = self.background.at(restored), np.zeros(points.shape[:-1], np.int32)
        for number, body in enumerate(self.bodies, 1):
            inside = np.ones(points.shape[:-1], bool)
            for axis in np.flatnonzero(np.isfinite(body.bounds).any(axis=1)):
                coordinate = restored @ body.normal if axis == 2 else restored[..., axis]
                inside &= (coordinate > body.bounds[axis, 0]) & (coordinate <= body.bounds[axis, 1])
            if body.shape:
                inside[inside] = body.shape.contains(restored[inside])
            materials[inside], owners[inside] = body.material, number
        if cover := self.cover:
            is_above = points[..., 2] > cover.surface(points) if is_above is None else is_above
            materials[is_above] = cover.sea  # it is isotropic, so any axes will do
            materials[is_above & (points[..., 2] > cover.sea_level)] = AIR
        return materials, owners

    def material_at(self, point: np.ndarray) -> Materials:
        """The material at a sensor. On an interface, it is that of the side that conducts best."""
        reach = 1e-9 + 1e-13 * np.abs(point).max()
        around = self.at(point + reach * np.vstack([np.eye(3), -np.eye(3)]))
        return around[around.best_conductor()]

    def shapes(self) -> list[tuple[Shape, Materials]]:
        """The spheres and dipping boxes where the faults have left them. One that a fault cuts is on both sides."""
        placed = [(body.shape, body.material) for body in self.bodies if body.shape]
        for fault in self.faults:
            normal, offset = fault.plane.normal, fault.plane.offset
            placed = [
                (replace(shape, centre=shape.centre + fault.slip * (side > 0)), material)
                for shape, material in placed
                for side in (-1, 1)
                if side * (shape.centre @ normal - offset) + shape.reach(normal) > 0
            ]
        return placed

    def planes(self) -> list[Plane]:
        """The `flat_interfaces` and the faces of an upright box round each shape, which bound all that changes."""
        boxes = [bounds_of(shape) for shape, _ in self.shapes()]
        faces = [
            Plane(axis, bound) for box in boxes for axis, ends in zip(np.eye(3), box, strict=True) for bound in ends
        ]
        return self.flat_interfaces() + faces

    def flat_interfaces(self) -> list[Plane]:
        """All but those of shapes and the background's mesh, in each place to which faults may have moved them."""
        planes = [
            Plane(body.normal if axis == 2 else np.eye(3)[axis], bound)
            for body in self.bodies
            if not body.shape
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
        arrays = [self.axes[:, 2], *(np.append(plane.normal, plane.offset) for plane in self.planes())]
        arrays += [np.append(body.material.logarithms, body.normal) for body in self.bodies]
        arrays += [self.axes] * bool(self.axes[2, 2] < 1 and np.ptp(self.background.materials.resistivity[:2]))
        arrays += [body.axes for body in self.bodies if _is_skew(body.axes, body.normal, body.material)]
        if cover := self.cover:
            arrays += [*cover.surface.places, cover.surface.heights, 1 / cover.sea.resistivity[:1]]
        arrays += [np.hstack([*map(np.ravel, astuple(body.shape))]) for body in self.bodies if body.shape]
        return arrays + [np.append(plate.outline, plate.induction) for plate in self.plates]

    @property
    def material_axes(self) -> np.ndarray:
        """(1 + bodies, 3, 3): those of the background, and then of each body."""
        return np.array([self.axes, *(body.axes for body in self.bodies)])

    @property
    def is_level(self) -> bool:
        """Whether there is no dip, shape, fault or surface, so that a `TensorEarth` holds all but plates exactly."""
        is_upright = all(body.normal[2] == 1 and not body.shape for body in self.bodies)
        is_upright &= all(np.array_equal(axes, np.eye(3)) for axes in self.material_axes)
        return bool(is_upright and not self.faults and not self.cover)

    @property
    def is_magnetic(self) -> bool:
        return self.background.materials.is_magnetic or any(body.material.is_magnetic for body in self.bodies)

    @property
    def has_relief(self) -> bool:
        return self.cover is not None and self.cover.surface.steepest > 0


def _is_skew(axes: np.ndarray, normal: np.ndarray, material: Materials) -> bool:
    """Whether it takes more than a body's normal to orient its material."""
    x, y, z = material.resistivity
    return bool(x != y or (x != z and not np.allclose(axes[:, 2], normal)))


def _distinct(planes: list[Plane]) -> list[Plane]:
    return list({(*plane.normal, round(plane.offset, 8)): plane for plane in planes}.values())
