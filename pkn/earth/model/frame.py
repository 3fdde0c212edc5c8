"""The axes in which a geology is solved.

A grid represents anisotropy only along its own axes, and an interface exactly only if it is normal to one. So where
beds dip, the grid is turned with them, and the sensors are expressed in its axes. What they record does not change.
"""

from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np

from pkn.earth.model.geology import Geology
from pkn.earth.model.sensors import Sensor
from pkn.earth.model.survey import Survey
from pkn.earth.model.tensor import UP, Axes, Body

PARALLEL = 1e-12  # directions are parallel if the sine of their angle is smaller


@dataclass(frozen=True)
class Frame:
    origin: np.ndarray = field(default_factory=lambda: np.zeros(3))
    axes: np.ndarray = field(default_factory=lambda: np.eye(3))  # the columns are its x, y and z in the model's axes

    @property
    def is_turned(self) -> bool:
        return self.axes.tolist() != [[1, 0, 0], [0, 1, 0], [0, 0, 1]]

    def to_model(self, points: np.ndarray) -> np.ndarray:
        return points @ self.axes.T + self.origin if self.is_turned else points

    def from_model(self, points: np.ndarray) -> np.ndarray:
        return (points - self.origin) @ self.axes if self.is_turned else points

    def turn(self, sensor: Sensor, faces: Axes) -> Sensor:
        direction = sensor.direction @ self.axes
        direction[np.abs(direction) < PARALLEL] = 0
        return replace(sensor, points=on_faces(self.from_model(sensor.points), faces, sensor), direction=direction)


def on_faces(points: np.ndarray, faces: Axes, original: Sensor) -> np.ndarray:
    """Rounding must not move a sensor's points off one of the `faces`, as that decides to which side it belongs."""
    reach = 1e-9 + 1e-13 * np.abs(original.points).max()
    points = np.where(np.abs(points) < reach, 0, points)
    for coordinates, planes in zip(points.T, faces, strict=True):
        for row, plane in np.argwhere(np.abs(coordinates[:, None] - planes) < reach) if len(planes) else ():
            coordinates[row] = planes[plane]
    return points


def choose_frame(geology: Geology, survey: Survey, has_grid: bool, *, is_plain: bool = False) -> Frame:
    """`has_grid` tells whether the model gives its own nodes, which fix the axes. A plain grid holds no tensors."""
    is_fixed = has_grid or any(map(len, geology.background.planes))
    normal = UP if is_fixed else _bedding_normal(geology, is_plain)
    has_boxes = not all(body.is_layer for body in geology.bodies)
    if is_fixed or _has_triaxial(geology) or (normal[2] == 1 and (has_boxes or geology.has_relief)):
        return Frame()
    # Turn about the normal until y lies along the strike of a fault or a bed, or else across the survey.
    points = np.concatenate([sensor.points for sensor in survey.sensors])
    leads = [plane.normal for plane in reversed(geology.flat_interfaces())]
    if normal[2] < 1:
        leads.append(points[np.argmax(np.linalg.norm(np.cross(points - points[0], normal), axis=1))] - points[0])
    candidates = np.array([*leads, *np.eye(3)])
    crossed = np.cross(normal, candidates)
    across = crossed[np.argmax(np.linalg.norm(crossed, axis=1) > 1e-3 * np.linalg.norm(candidates, axis=1))]
    across /= np.linalg.norm(across)
    axes = np.column_stack([np.cross(across, normal), across, normal])
    return Frame() if normal[2] == 1 and np.abs(across).max() == 1 else Frame(points[0], axes)


def skew_owners(geology: Geology, frame: Frame) -> list[int]:
    """The materials whose anisotropy does not lie along the axes of a frame, as indices of `material_axes`."""

    def is_skew(body: Body) -> bool:
        own, turned = body.material.tensors(), body.material.tensors(frame.axes.T @ body.axes)
        return not np.allclose(turned, own, 0, 1e-9 * own[:3].min() + 1e-14 * own.max())

    # The background comes after the bodies, and has the index 0.
    return [n % (len(geology.bodies) + 1) for n, body in enumerate(_visible_bodies(geology), 1) if is_skew(body)]


def _bedding_normal(geology: Geology, is_plain: bool) -> np.ndarray:
    """The z axis to solve in: that of most beds and their anisotropy, if there is no surface that needs it."""
    visible = _visible_bodies(geology)
    normals = [body.axes[:, 2] for body in visible if np.ptp(body.material.resistivity)]
    if is_plain and normals:
        return normals[0]
    if geology.cover or any(body.material.is_air and body.normal[2] == 1 for body in visible):
        return UP
    normals = [body.normal for body in geology.bodies if not body.shape] or normals
    return np.array(Counter(map(tuple, normals)).most_common(1)[0][0]) if normals else UP


def _visible_bodies(geology: Geology) -> list[Body]:
    """The bodies, and the background unless parallel layers hide it all."""
    background, layers = geology.background, [b for b in geology.bodies if b.is_layer]
    for first in (layer for layer in layers if layer.bounds[2, 0] == -np.inf):
        reached = -np.inf
        for low, high in sorted(tuple(b.bounds[2]) for b in layers if _are_parallel(b.normal, first.normal)):
            reached = max(reached, high) if low <= reached else reached
        if reached == np.inf:
            return list(geology.bodies)
    anisotropies = np.ptp(np.log(background.materials.resistivity), axis=0)
    most_anisotropic = background.materials[np.unravel_index(np.argmax(anisotropies), anisotropies.shape)]
    return [*geology.bodies, Body(np.empty(0), most_anisotropic, "[earth]", axes=geology.axes)]


def _has_triaxial(geology: Geology) -> bool:
    return any(np.ptp(body.material.resistivity[:2]) for body in _visible_bodies(geology))


def _are_parallel(first: np.ndarray, second: np.ndarray) -> bool:
    return bool(np.abs(first - second).max() < PARALLEL)
