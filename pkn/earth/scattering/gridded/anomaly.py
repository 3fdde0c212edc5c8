"""An earth as a stack of layers, and the boxes in which it differs from them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pkn.earth.layers.stack import Stack
from pkn.earth.model.cut_cells import centres_of, closed
from pkn.earth.model.materials import Materials
from pkn.earth.model.tensor import TensorEarth


@dataclass(frozen=True)
class Anomaly:
    earth: TensorEarth
    host: TensorEarth  # the layers alone
    boxes: np.ndarray  # (n, 3, 2), apart from each other; their bounds may be infinite
    is_varied: bool = False  # whether all its cells may change, so that equal ones stay apart

    @classmethod
    def of(cls, earth: TensorEarth, varied: np.ndarray | None = None) -> "Anomaly":
        """The cells that `varied` marks count as bodies, whatever they hold."""
        if earth.materials.shape[:2] == (1, 1):
            return cls(earth, earth, np.empty((0, 3, 2)))
        host = TensorEarth((np.empty(0), np.empty(0), earth.planes[2]), _host_materials(earth.materials))
        differs = (earth.materials.induction != host.materials.induction).any(axis=0) | (varied is not None and varied)
        bounds = [np.concatenate([[-np.inf], planes, [np.inf]]) for planes in earth.planes]
        boxes = [[axis[ends] for axis, ends in zip(bounds, box, strict=True)] for box in _islands(differs)]
        return cls(earth, host.without_idle_planes(), np.reshape(boxes, (-1, 3, 2)), varied is not None)

    @cached_property
    def relative(self) -> TensorEarth:
        """The earth with each material divided by its layer's, so that only the bodies have interfaces."""
        layers = self.host.cut_by((*self.host.planes[:2], self.earth.planes[2]))
        return TensorEarth(self.earth.planes, Materials(self.earth.materials.induction / layers.materials.induction))

    @property
    def bounds(self) -> np.ndarray:
        """(3, 2): the box round all boxes."""
        return np.column_stack([self.boxes[..., 0].min(axis=0), self.boxes[..., 1].max(axis=0)])

    @property
    def contrast(self) -> float:
        """The most that a body conducts better than its layer."""
        return float(np.exp(self.relative.materials.logarithms.max()))

    @property
    def strength(self) -> float:
        """A bound on the μσ with which the bodies scatter. A thin resistor raises the field in it by its contrast."""
        ratios = np.exp(self.relative.materials.logarithms)
        strengths = self.earth.materials.induction / np.minimum(ratios, 1) ** 2
        return float(np.max(strengths, where=ratios != 1, initial=0))

    @property
    def touches_air(self) -> bool:
        """Whether a body stands in the air."""
        host, levels = self.host, np.concatenate([[-np.inf], self.host.planes[2], [np.inf]])
        return any(np.diff(np.clip(levels, *box[2]))[host.materials.is_air[0, 0]].any() for box in self.boxes)

    @property
    def cells_inside(self) -> np.ndarray:
        """Which cells of the earth lie in the boxes."""
        centres = centres_of(closed(self.earth.planes))[..., None, :]
        return ((centres > self.boxes[..., 0]) & (centres < self.boxes[..., 1])).all(axis=-1).any(axis=-1)

    def with_earth(self, earth: TensorEarth) -> "Anomaly | None":
        """Another earth in the same boxes and layers; None if it differs from those layers elsewhere."""
        planes = tuple(map(np.union1d, earth.planes, self.earth.planes))
        changed = replace(self, earth=earth.cut_by(planes))
        outside = ~changed.cells_inside
        return changed if changed.earth.materials[outside] == self.host.cut_by(planes).materials[outside] else None

    def within(self, boxes: np.ndarray) -> "Anomaly":
        """The earth in some finite boxes, and the layers elsewhere."""
        planes = tuple(
            np.unique(np.concatenate([np.clip(own, spans.min(), spans.max()), spans.ravel(), of_host]))
            for own, of_host, spans in zip(self.earth.planes, self.host.planes, boxes.swapaxes(0, 1), strict=True)
        )
        inside, earth = self.earth.cut_by(planes).materials, self.host.cut_by(planes)
        for box in boxes:
            cells = tuple(slice(*np.searchsorted(axis, ends, "right")) for axis, ends in zip(planes, box, strict=True))
            earth.materials[cells] = inside[cells]
        earth = earth if self.is_varied else earth.without_idle_planes()
        return replace(self, earth=earth.cut_by(tuple(map(np.union1d, earth.planes, self.host.planes))), boxes=boxes)


def gaps_between(box: np.ndarray, others: np.ndarray) -> np.ndarray:
    """(n, 3): from a (3, 2) box to each of n others, along each axis."""
    return np.maximum(np.maximum(box[:, 0] - others[..., 1], others[..., 0] - box[:, 1]), 0)


def stack_of(layers: TensorEarth) -> Stack | None:
    """None unless the earth is layers, each with one horizontal resistivity."""
    x, y, z = layers.materials.induction[:, 0, 0]
    is_stack = layers.materials.shape[:2] == (1, 1) and np.array_equal(x, y)
    return Stack(layers.planes[2], np.array([x, z]), layers.materials.mu_r[0, 0]) if is_stack else None


def _host_materials(materials: Materials) -> Materials:
    """For each slab of cells, what surrounds it. Neighbouring slabs that nothing surrounds share their mean."""
    logs, host = materials.logarithms, materials[:1, :1, np.arange(materials.shape[2])]
    rim = np.concatenate(
        [logs[:, [0, -1]].reshape(3, -1, logs.shape[3]), logs[:, :, [0, -1]].reshape(3, -1, logs.shape[3])], axis=1
    )
    mixed = np.flatnonzero(np.ptp(rim, axis=1).any(axis=0))
    for slabs in np.split(mixed, np.flatnonzero(np.diff(mixed) > 1) + 1) if len(mixed) else ():
        host[0, 0, slabs] = materials[:, :, slabs].typical()[None]
    return host


def _islands(mask: np.ndarray, corner: np.ndarray | int = 0) -> Iterator[np.ndarray]:
    """(3, 2) ranges of indices that cover the mask, cut wherever a whole slice between them is empty."""
    used = [np.flatnonzero(mask.any(axis=tuple({0, 1, 2} - {axis}))) for axis in range(3)]
    for axis, indices in enumerate(used):
        runs = np.split(indices, np.flatnonzero(np.diff(indices) > 1) + 1)
        if len(runs) > 1:
            for run in runs:
                yield from _islands(mask.take(run, axis), corner + run[0] * np.eye(3, dtype=int)[:, axis, None])
            return
    if len(used[0]):
        yield corner + np.array([[indices[0], indices[-1] + 1] for indices in used])
