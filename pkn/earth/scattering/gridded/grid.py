"""A family of grids for the bodies of an earth. The sensors need no cells, and may lie outside the grid.

Every interface of the bodies is a node, and level m cuts each coarse cell between the interfaces into m cells. So all
levels follow one smooth mapping, and their error falls as 1 / m².
"""

from itertools import pairwise

import numpy as np

from pkn.earth.mesh.paths import beyond
from pkn.earth.mesh.spacing import Spacing
from pkn.earth.model.materials import skin_depth
from pkn.earth.model.survey import Survey
from pkn.earth.model.tensor import Axes
from pkn.earth.scattering.gridded.anomaly import Anomaly

_GROWTH, _PADDING_GROWTH = 1.5, 2.2  # of a coarse cell's width for each metre from a face: in a body, and outside
_NARROWEST = 1 / 8  # the least coarse cell that the skin depth may ask for at a face, over the body's middle size
_SINGULAR = 3.0  # a face of less contrast needs no narrow cells
_BY_SENSORS = 1.5  # the widest coarse cell, over the length on which the sensors' fields vary
_PADDING = 8  # times the extent of the bodies
# Bodies are cut off this many skin depths from the sensors, but between these multiples of the survey's own size.
_FAR_DEPTHS, _FAR_SIZES = 3, (15, 1000)
_MOST_INTERFACES, _NEAREST_INTERFACES = 12, 0.1  # on an axis; of more, those within so many coarse cells are averaged
_SAMPLES_A_SCALE, _MORE_SAMPLES = 2.5, 3  # of the sensors' fields along an axis of a box


class BodyGrid:
    """`survey` has the sensors where they stand, and `offset` is the largest distance within a pair.

    Attributes:
        boxes: those of the anomaly, as far as they matter.
        is_crowded: whether the interfaces are so many that they fill the coarse cells. Those are then half as wide, and
            serve as level 1.
        clearance: their least distance from a sensor. Nothing else is set if it is 0.
    """

    def __init__(self, anomaly: Anomaly, survey: Survey, offset: float, refine: float) -> None:
        self._anomaly, self._band = anomaly, survey.signal.band()
        # Short pieces of the sensors, each as a box.
        pieces = np.concatenate(
            [np.stack([a[:-1], a[1:]] if len(a) > 1 else [a, a], -1) for a in (s.anchors for s in survey.sensors)]
        )
        self._pieces = np.sort(pieces, axis=-1)
        self.clearance = min(float(np.linalg.norm(self._gaps(box), axis=1).min()) for box in anomaly.boxes)
        if not self.clearance:
            return
        host = anomaly.host
        ground = host.materials.induction[:, ~host.materials.is_air]
        depth = skin_depth(ground.min(), self._band[0]) if ground.size else np.inf
        far = np.clip(_FAR_DEPTHS * depth, *np.multiply(_FAR_SIZES, offset + self.clearance))
        self._window = survey.bounds + np.array([-far, far])
        boxes = np.clip(anomaly.boxes, self._window[:, :1], self._window[:, 1:])
        self.boxes = boxes[np.ptp(boxes, axis=2).all(axis=1)]
        counts = [
            np.ptp(np.searchsorted(planes, ends))
            for planes, ends in zip(anomaly.earth.planes, self._window, strict=True)
        ]
        self.is_crowded = max(counts) > _MOST_INTERFACES
        self._is_airborne = bool(host.at(pieces.swapaxes(1, 2)).is_air.all())
        self._refine, self._axes = refine, [self._coarse_axis(axis) for axis in range(3)]

    def nodes(self, level: int) -> Axes:
        found = []
        for spacing, fixed in self._axes:
            marks = spacing.count(fixed)
            counts = level * np.maximum(
                np.ceil(self._refine * (1 + self.is_crowded) * np.diff(marks) - 0.2), max(round(self._refine), 1)
            ).astype(int)
            inner = [
                spacing.position(np.linspace(*ends, n + 1)[1:-1])
                for ends, n in zip(pairwise(marks), counts, strict=True)
            ]
            found.append(np.sort(np.concatenate([fixed, *inner])))
        return tuple(found)

    def samples(self, box: np.ndarray, axis: int) -> list[np.ndarray]:
        """Where to sample the sensors' fields along an axis of a box, for each stretch in which they are smooth."""
        levels = self._anomaly.host.planes[axis]
        ends, found = np.unique(np.clip(np.append(levels, box[axis]), *box[axis])), []
        for low, high in pairwise(ends):
            probes = self._probes(axis, np.array([low, high]), np.array([low, high]), self.clearance)
            spacing = Spacing(probes, self._scales(box, axis, (probes[1:] + probes[:-1]) / 2))
            total = float(spacing.count(np.array(high)))
            even = np.linspace(0, 1, int(np.ceil(_SAMPLES_A_SCALE * np.sqrt(self._refine) * total)) + _MORE_SAMPLES)
            # Interpolation needs closer samples at the ends. They stay off the interfaces, where the field jumps.
            shares = even - np.sin(2 * np.pi * even) / (4 * np.pi) * min(1, 12 / len(even))
            found.append(spacing.position(total * np.clip(shares, 1e-6, 1 - 1e-6)))
        return found

    def _gaps(self, box: np.ndarray) -> np.ndarray:
        """(pieces, 3): from the box to each piece of a sensor, along each axis."""
        return np.maximum(np.maximum(box[:, 0] - self._pieces[..., 1], self._pieces[..., 0] - box[:, 1]), 0)

    def _scales(self, box: np.ndarray, axis: int, x: np.ndarray) -> np.ndarray:
        """The length over which the sensors' fields vary in the slices of a box at x."""
        across = np.delete(self._gaps(box), axis, axis=1)
        along = beyond(x, *self._pieces[:, axis].T[..., None])
        distances = np.sqrt((along**2 + (across**2).sum(axis=1)[:, None]).min(axis=0))
        if self._is_airborne and axis < 2:
            return distances
        host = self._anomaly.host
        induction = host.materials[host.touching(*box.T)].induction.max()
        return np.clip(2 * skin_depth(induction, self._band[1]), distances / 2, distances)

    def _coarse_axis(self, axis: int) -> tuple[Spacing, np.ndarray]:
        """The widths of the coarse cells, and the coordinates that must be nodes."""
        spans = self.boxes[:, axis]
        padding = _PADDING * np.ptp(self.boxes.transpose(1, 0, 2).reshape(3, -1), axis=1).max()
        ends = np.array([spans.min() - padding, spans.max() + padding])
        faces, at_faces = map(np.concatenate, zip(*(self._faces(box, axis) for box in self.boxes), strict=True))
        probes = self._probes(
            axis, ends, np.append(spans, faces), min(at_faces.min(initial=np.inf) / 200, self.clearance)
        )
        x = (probes[1:] + probes[:-1]) / 2
        widths = np.full(len(x), np.inf)
        for box in self.boxes:
            inside, is_own = np.clip(x, *box[axis]), (faces >= box[axis, 0]) & (faces <= box[axis, 1])
            outside, to_faces = _PADDING_GROWTH * np.abs(x - inside), np.abs(x - faces[is_own, None])
            to_faces += 1e-6 * at_faces[is_own, None]
            # The field is singular at a body's edges. Widths like √distance keep the error of second order.
            growth = np.where(outside > 0, _PADDING_GROWTH, _GROWTH) * to_faces
            by_faces = np.sqrt(4 * at_faces[is_own, None] * to_faces + growth**2).min(axis=0, initial=np.inf)
            by_sensors = np.minimum(_BY_SENSORS * self._scales(box, axis, inside), np.ptp(box[axis])) + outside
            widths = np.minimum(widths, np.minimum(by_faces, by_sensors))
        spacing = Spacing(probes, widths)
        return spacing, self._fixed(axis, spacing, np.union1d(ends, spans))

    def _faces(self, box: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """The interfaces of a box across an axis, and the width of the coarse cells at each."""
        earth = self._anomaly.earth
        cells, planes = earth.touching(*box.T), earth.planes[axis]
        contrasts = self._anomaly.relative.contrasts(axis, cells)
        is_face = (planes >= box[axis, 0]) & (planes <= box[axis, 1]) & (contrasts > np.log(_SINGULAR))
        shares = 1 / np.minimum(2 + contrasts[is_face] / np.log(10), 6)  # of the body's middle size
        inductions = earth.materials[tuple(slice(None) if a == axis else cells[a] for a in range(3))].induction
        best = inductions.max(axis=tuple({0, 1, 2, 3} - {axis + 1}))
        depths, scales = (
            skin_depth(np.maximum(best[1:], best[:-1])[is_face], self._band[1]),
            self._scales(box, axis, planes[is_face]),
        )
        sizes = np.minimum(np.median(np.ptp(box, axis=1)), 5 * scales)
        # A body that is much farther off than the nearest matters less.
        remoteness = max(np.linalg.norm(self._gaps(box), axis=1).min() / (2 * self.clearance), 1)
        return planes[is_face], remoteness * np.clip(2 * depths, _NARROWEST * sizes, shares * sizes)

    def _fixed(self, axis: int, spacing: Spacing, fixed: np.ndarray) -> np.ndarray:
        earth, host = self._anomaly.earth, self._anomaly.host
        is_crossed = (beyond(host.planes[axis], *self.boxes[:, axis].T[..., None]) == 0).any(axis=0)
        is_shore = np.diff(host.materials.is_air[0, 0]) if axis == 2 else False
        fixed = np.union1d(fixed, np.clip(host.planes[axis][is_crossed | is_shore], *fixed[[0, -1]]))
        planes, contrasts = earth.planes[axis], earth.contrasts(axis)
        is_within = (planes > fixed[0]) & (planes < fixed[-1])
        for plane in planes[is_within][np.argsort(-contrasts[is_within], kind="stable")]:
            gap = np.abs(spacing.count(fixed) - spacing.count(plane)).min()
            if gap > (_NEAREST_INTERFACES if self.is_crowded else 1e-6):
                fixed = np.union1d(fixed, plane)
        return fixed

    def _probes(self, axis: int, ends: np.ndarray, marks: np.ndarray, finest: float) -> np.ndarray:
        """Coordinates between the ends, which crowd round the marks and lie evenly among the sensors."""
        steps = finest / 8 * 1.15 ** np.arange(np.log(8 * np.ptp(ends) / finest + 1) / np.log(1.15) + 1)
        low, high = self._pieces[:, axis].min(), self._pieces[:, axis].max()
        marks = np.unique(marks)
        marks = np.append(marks[:: len(marks) // _MOST_INTERFACES + 1], [low, high])
        among = np.linspace(low, high, int(min(4 * (high - low) / self.clearance, 500)) + 2)
        probes = np.concatenate([ends, among, (marks[:, None] + np.concatenate([-steps, [0], steps])).ravel()])
        return np.unique(np.clip(probes, *ends))
