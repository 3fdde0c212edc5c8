"""A family of grids for the bodies of an earth. The sensors need no cells, and may lie outside the grid.

Every interface of the bodies is a node, and level m cuts each coarse cell between the interfaces into m cells. So all
levels follow one smooth mapping, and their error falls as 1 / m².
"""

from itertools import pairwise
from math import prod

import numpy as np

from pkn.earth.mesh.nodes import graded_centres
from pkn.earth.mesh.paths import beyond
from pkn.earth.mesh.spacing import Spacing
from pkn.earth.model.materials import skin_depth
from pkn.earth.model.tensor import Axes
from pkn.earth.scattering.gridded.anomaly import Anomaly, gaps_between
from pkn.earth.scattering.levels import Task

_GROWTH, _PADDING_GROWTH = 1.5, 2.2  # of a coarse cell's width for each metre from a face: in a body, and outside
_NARROWEST = 1 / 8  # the least coarse cell that the skin depth may ask for at a face, over the body's middle size
_SINGULAR = 3.0  # a face of less contrast needs no narrow cells
_BY_SENSORS = 1.5  # the widest coarse cell, over the length on which the sensors' fields vary
_MOST_COARSE_CELLS = 60_000  # level 4 has 64 times as many
_PADDING = 8  # times the extent of the bodies
# Bodies are cut off this many skin depths from the sensors, but between these multiples of the survey's own size.
_FAR_DEPTHS, _FAR_SIZES = 3, (15, 1000)
_MOST_INTERFACES = 12  # on an axis; more make a grid crowded
_NEAREST_INTERFACES = (0.1, 0.3)  # in coarse cells, by the sensors and far off; a crowded grid averages closer ones
_APART, _MOST_CONTRAST_APART = 0.8, 1e4  # boxes get grids of their own if they are this share of their size apart
# Samples of the sensors' fields along an axis of a box. Those of coils and loops in or beside the air are smoother.
_SAMPLES_A_SCALE, _SMOOTH_SAMPLES_A_SCALE, _MORE_SAMPLES = 3.7, 2.5, 3


def grids_for(anomaly: Anomaly, task: Task) -> list["BodyGrid"]:
    """One for each cluster of bodies that matters, the nearest first; none if a sensor is too close to a body."""
    anchors = (sensor.anchors for sensor in task.survey.sensors)
    pieces = np.sort(
        np.concatenate([np.stack([a[:-1], a[1:]] if len(a) > 1 else [a, a], -1) for a in anchors]), axis=-1
    )
    distances = np.array([_distance(box, pieces) for box in anomaly.boxes])
    if not distances.min():
        return []
    # Pieces that nearly coincide ask for the same cells.
    pieces = pieces[np.unique(np.round(4 * pieces.reshape(-1, 6) / distances.min()), axis=0, return_index=True)[1]]
    ground = anomaly.host.materials.induction[:, ~anomaly.host.materials.is_air]
    depth = skin_depth(ground.min(), task.survey.signal.band()[0]) if ground.size else np.inf
    far = np.clip(_FAR_DEPTHS * depth, *np.multiply(_FAR_SIZES, task.offset + distances.min()))
    window = task.survey.bounds + np.array([-far, far])
    boxes = np.clip(anomaly.boxes[np.argsort(distances, kind="stable")], window[:, :1], window[:, 1:])
    anomaly = anomaly.within(boxes[np.ptp(boxes, axis=2).all(axis=1)])
    parts = [anomaly.within(anomaly.boxes[own]) for own in _clusters(anomaly)]
    is_crowded = any(len(planes) > _MOST_INTERFACES for part in parts for planes in part.earth.planes)
    grids = [BodyGrid(part, task, pieces, window, distances.min(), is_crowded) for part in parts]
    return grids if sum(grid.coarse_cells for grid in grids) <= _MOST_COARSE_CELLS else []


def _clusters(anomaly: Anomaly) -> list[np.ndarray]:
    """The indices of boxes that share a grid. Air or a high contrast would upset the exchange between clusters."""
    boxes, labels = anomaly.boxes, np.arange(len(anomaly.boxes))
    if anomaly.touches_air or anomaly.contrast > _MOST_CONTRAST_APART:
        return [labels]
    extents = np.ptp(boxes, axis=2)
    sizes = np.maximum(extents.prod(axis=1) ** (1 / 3), extents.max(axis=1) / 3)
    for n, box in enumerate(boxes):
        is_near = np.linalg.norm(gaps_between(box, boxes), axis=1) < _APART * np.maximum(sizes, sizes[n])
        labels[np.isin(labels, labels[is_near])] = labels[is_near].min()
    return [np.flatnonzero(labels == label) for label in np.unique(labels)]


def _distance(box: np.ndarray, others: np.ndarray) -> float:
    return float(np.linalg.norm(gaps_between(box, others), axis=1).min())


class BodyGrid:
    """For the finite boxes of one cluster.

    Args:
        pieces: short pieces of the sensors, each as a box.
        window: the box at which bodies are cut off.
        clearance: the least distance from a sensor to any body.
        is_crowded: whether interfaces are so many that they fill the coarse cells. Those are then half as wide, and
            serve as level 1.
    """

    def __init__(
        self, anomaly: Anomaly, task: Task, pieces: np.ndarray, window: np.ndarray, clearance: float, is_crowded: bool
    ) -> None:
        self.anomaly, self._pieces, self._window, self._clearance = anomaly, pieces, window, clearance
        self.is_crowded, self._refine, self._band = is_crowded, task.refine, task.survey.signal.band()
        self._reach = clearance + task.offset
        self._is_airborne = bool(anomaly.host.at(pieces.swapaxes(1, 2)).is_air.all())
        touch_air = anomaly.host.at(np.nextafter(pieces, np.inf).swapaxes(1, 2)).is_air.all()
        is_smooth = touch_air and all(sensor.is_inductive for sensor in task.survey.sensors)
        self._density = np.sqrt(task.refine) * (_SMOOTH_SAMPLES_A_SCALE if is_smooth else _SAMPLES_A_SCALE)
        self._axes = [self._coarse_axis(axis) for axis in range(3)]

    @property
    def coarse_cells(self) -> float:
        """About how many there are, without `refine`."""
        return prod(float(spacing.count(fixed[-1])) + len(fixed) / 2 for spacing, fixed in self._axes)

    @property
    def closeness(self) -> float:
        """The greatest size of a box over its distance from the sensors."""
        return max(np.ptp(box, axis=1).prod() ** (1 / 3) / _distance(box, self._pieces) for box in self.anomaly.boxes)

    def nodes(self, level: int) -> Axes:
        found = []
        for spacing, fixed in self._axes:
            marks = spacing.count(fixed)
            wanted = np.ceil(self._refine * (1 + self.is_crowded) * np.diff(marks) - 0.2).astype(int)
            counts = level * np.maximum(wanted, max(round(self._refine), 1))
            inner = [
                spacing.position(np.linspace(*ends, n + 1)[1:-1])
                for ends, n in zip(pairwise(marks), counts, strict=True)
            ]
            found.append(np.sort(np.concatenate([fixed, *inner])))
        return tuple(found)

    def centres(self, level: int) -> Axes:
        """The dual nodes."""
        graded = graded_centres(self.nodes(level), self.anomaly.earth, self.anomaly.bounds)
        if not self.is_crowded:
            return graded
        # Crowded widths jump at the interfaces. Taken for a grading, that gives an error which does not fall as 1 / m².
        # Only across the layers does grading gain more than that.
        x, y, _ = self.nodes(2 * level)
        return x[1::2], y[1::2], graded[2]

    def samples(self, box: np.ndarray, axis: int) -> list[np.ndarray]:
        """Where to sample the sensors' fields along an axis of a box, for each stretch in which they are smooth."""
        levels = self.anomaly.host.planes[axis]
        ends, found = np.unique(np.clip(np.append(levels, box[axis]), *box[axis])), []
        for low, high in pairwise(ends):
            probes = self._probes(axis, np.array([low, high]), np.array([low, high]), self._clearance)
            spacing = Spacing(probes, self._scales(box, axis, (probes[1:] + probes[:-1]) / 2))
            total = float(spacing.count(np.array(high)))
            even = np.linspace(0, 1, int(np.ceil(self._density * total)) + _MORE_SAMPLES)
            # Interpolation needs closer samples at the ends. They stay off the interfaces, where the field jumps.
            shares = even - np.sin(2 * np.pi * even) / (4 * np.pi) * min(1, 12 / len(even))
            found.append(spacing.position(total * np.clip(shares, 1e-6, 1 - 1e-6)))
        return found

    def _scales(self, box: np.ndarray, axis: int, x: np.ndarray, *, has_footprints: bool = False) -> np.ndarray:
        """The length over which the sensors' fields vary in the slices of a box at x.

        A sensor sees as far to each side as it is from the box. With `has_footprints`, the length grows only beyond.
        """
        across = np.linalg.norm(np.delete(gaps_between(box, self._pieces), axis, axis=1), axis=1, keepdims=True)
        along = np.maximum(beyond(x, *self._pieces[:, axis].T[..., None]) - has_footprints * across, 0)
        distances = np.hypot(along, across).min(axis=0)
        if self._is_airborne and axis < 2:
            return distances
        host = self.anomaly.host
        induction = host.materials[host.touching(*box.T)].induction.max()
        return np.clip(2 * skin_depth(induction, self._band[1]), distances / 2, distances)

    def _coarse_axis(self, axis: int) -> tuple[Spacing, np.ndarray]:
        """The widths of the coarse cells, and the coordinates that must be nodes."""
        spans = self.anomaly.boxes[:, axis]
        padding = _PADDING * np.ptp(self.anomaly.bounds, axis=1).max()
        ends = np.array([spans.min() - padding, spans.max() + padding])
        faces, at_faces = map(np.concatenate, zip(*(self._faces(box, axis) for box in self.anomaly.boxes), strict=True))
        probes = self._probes(
            axis, ends, np.append(spans, faces), min(at_faces.min(initial=np.inf) / 200, self._clearance)
        )
        x = (probes[1:] + probes[:-1]) / 2
        widths = np.full(len(x), np.inf)
        for box in self.anomaly.boxes:
            inside, is_own = np.clip(x, *box[axis]), (faces >= box[axis, 0]) & (faces <= box[axis, 1])
            outside, to_faces = _PADDING_GROWTH * np.abs(x - inside), np.abs(x - faces[is_own, None])
            to_faces += 1e-6 * at_faces[is_own, None]
            # The field is singular at a body's edges. Widths like √distance keep the error of second order.
            growth = np.where(outside > 0, _PADDING_GROWTH, _GROWTH) * to_faces
            by_faces = np.sqrt(4 * at_faces[is_own, None] * to_faces + growth**2).min(axis=0, initial=np.inf)
            # Crowded grids begin at a coarser level, where cells that grow within a footprint cause most of the error.
            scales = self._scales(box, axis, inside, has_footprints=self.is_crowded)
            by_sensors = np.minimum(_BY_SENSORS * scales, np.ptp(box[axis])) + outside
            widths = np.minimum(widths, np.minimum(by_faces, by_sensors))
        spacing = Spacing(probes, widths)
        return spacing, self._fixed(axis, spacing, np.union1d(ends, spans))

    def _faces(self, box: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """The interfaces of a box across an axis, and the width of the coarse cells at each."""
        earth = self.anomaly.earth
        cells, planes = earth.touching(*box.T), earth.planes[axis]
        contrasts = self.anomaly.relative.contrasts(axis, cells)
        is_face = (planes >= box[axis, 0]) & (planes <= box[axis, 1]) & (contrasts > np.log(_SINGULAR))
        is_face &= ~np.isin(planes, self._window[axis])
        shares = 1 / np.minimum(2 + contrasts[is_face] / np.log(10), 6)  # of the body's middle size
        inductions = earth.materials[tuple(slice(None) if a == axis else cells[a] for a in range(3))].induction
        best = inductions.max(axis=tuple({0, 1, 2, 3} - {axis + 1}))
        depths, scales = (
            skin_depth(np.maximum(best[1:], best[:-1])[is_face], self._band[1]),
            self._scales(box, axis, planes[is_face]),
        )
        sizes = np.minimum(np.median(np.ptp(box, axis=1)), 5 * scales)
        # A body that is much farther off than the nearest matters less.
        remoteness = max(_distance(box, self._pieces) / (2 * self._clearance), 1)
        return planes[is_face], remoteness * np.clip(2 * depths, _NARROWEST * sizes, shares * sizes)

    def _fixed(self, axis: int, spacing: Spacing, fixed: np.ndarray) -> np.ndarray:
        earth, host = self.anomaly.earth, self.anomaly.host
        is_crossed = (beyond(host.planes[axis], *self.anomaly.boxes[:, axis].T[..., None]) == 0).any(axis=0)
        is_shore = np.diff(host.materials.is_air[0, 0]) if axis == 2 else False
        fixed = np.union1d(fixed, np.clip(host.planes[axis][is_crossed | is_shore], *fixed[[0, -1]]))
        planes, contrasts = earth.planes[axis], earth.contrasts(axis)
        is_within = (planes > fixed[0]) & (planes < fixed[-1])
        sensors, (near, far) = self._pieces[:, axis], _NEAREST_INTERFACES
        for plane in planes[is_within][np.argsort(-contrasts[is_within], kind="stable")]:
            gap = np.abs(spacing.count(fixed) - spacing.count(plane)).min()
            remoteness = beyond(plane, sensors.min(), sensors.max()) / self._reach
            if gap > (np.clip(near * remoteness, near, far) if self.is_crowded else 1e-6):
                fixed = np.union1d(fixed, plane)
        return fixed

    def _probes(self, axis: int, ends: np.ndarray, marks: np.ndarray, finest: float) -> np.ndarray:
        """Coordinates between the ends, which crowd round the marks and lie evenly among the sensors."""
        steps = finest / 8 * 1.15 ** np.arange(np.log(8 * np.ptp(ends) / finest + 1) / np.log(1.15) + 1)
        low, high = self._pieces[:, axis].min(), self._pieces[:, axis].max()
        marks = np.unique(marks)
        marks = np.append(marks[:: len(marks) // _MOST_INTERFACES + 1], [low, high])
        among = np.linspace(low, high, int(min(4 * (high - low) / self._clearance, 500)) + 2)
        probes = np.concatenate([ends, among, (marks[:, None] + np.concatenate([-steps, [0], steps])).ravel()])
        return np.unique(np.clip(probes, *ends))
