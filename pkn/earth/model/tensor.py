"""An earth that is constant in each cell of a tensor mesh whose outer cells are unbounded."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from math import prod

import numpy as np

from pkn.earth.model.materials import COMPONENTS, Materials
from pkn.earth.model.shapes import Shape
from pkn.parallel.memory import require_own_memory

_FAINT, _SHARP = np.log([1.02, 1.3])  # the contrasts at which an interface begins to count, and counts in full
UP = np.array([0.0, 0.0, 1.0])

Axes = tuple[np.ndarray, ...]  # one ascending array for each of x, y and z


@dataclass(frozen=True)
class Body:
    """A layer is a box without bounds in x and y."""

    bounds: np.ndarray  # (3, 2)
    material: Materials
    name: str = ""
    count: int = 3  # of the resistivities that the model gives for it
    normal: np.ndarray = field(default_factory=UP.copy)  # of a layer; its z bounds lie along this
    shape: Shape | None = None  # if it has one, `bounds` only enclose it
    axes: np.ndarray = field(default_factory=lambda: np.eye(3))  # the columns point along its material's components

    @property
    def is_layer(self) -> bool:
        return not np.isfinite(self.bounds[:2]).any()


@dataclass(frozen=True)
class Layout:
    """Where the resistivities of an earth stand in the array that the user gave. Derivatives take its shape."""

    shape: tuple[int, ...]
    places: np.ndarray  # (3, nx, ny, nz): indices into that array, flattened


@dataclass(frozen=True)
class TensorEarth:
    """The common form of backgrounds, level layers, boxes and cell arrays."""

    planes: Axes  # where the material may change
    materials: Materials  # (nx, ny, nz), with one cell more than planes on each axis
    layout: Layout | None = None  # only for a background as it was read

    @classmethod
    def uniform(cls, material: Materials, count: int = 3) -> "TensorEarth":
        layout = Layout((count,), np.reshape(COMPONENTS[count], (3, 1, 1, 1)))
        return cls((np.empty(0),) * 3, material[None, None, None], layout)

    def cut_by(self, planes: Axes) -> "TensorEarth":
        """The same earth on planes that include its own."""
        return TensorEarth(planes, self.materials[np.ix_(*enclosing_cells(self.planes, planes))])

    def overlay(self, boxes: Sequence[Body]) -> "TensorEarth":
        """This earth with the boxes painted over it in order."""
        if not boxes:
            return self
        bounds = np.array([box.bounds for box in boxes]).swapaxes(0, 1)
        merged = ({*own.tolist(), *ends.ravel().tolist()} for own, ends in zip(self.planes, bounds, strict=True))
        planes = tuple(np.array(sorted(axis - {-np.inf, np.inf})) for axis in merged)
        cells = prod(len(axis) + 1.0 for axis in planes)
        require_own_memory(3 * 3 * 8 * cells, f"the mesh that holds all {len(boxes)} layers and boxes")
        earth = self.cut_by(planes)
        spans = [_lower_faces(axis).searchsorted(ends).tolist() for axis, ends in zip(planes, bounds, strict=True)]
        for box, x, y, z in zip(boxes, *spans, strict=True):
            earth.materials[slice(*x), slice(*y), slice(*z)] = box.material
        return earth

    def without_idle_planes(self) -> "TensorEarth":
        """The same earth without the planes across which nothing changes."""
        changes = [self.materials.changes(axis) for axis in range(3)]
        if all(is_used.all() for is_used in changes):
            return TensorEarth(self.planes, self.materials)
        planes = tuple(axis[is_used] for axis, is_used in zip(self.planes, changes, strict=True))
        return TensorEarth(planes, self.materials[np.ix_(*(np.append(True, is_used) for is_used in changes))])

    def at(self, points: np.ndarray) -> Materials:
        """The materials at points (…, 3)."""
        return self.materials[tuple(np.searchsorted(planes, points[..., a]) for a, planes in enumerate(self.planes))]

    def interfaces(self, axis: int) -> np.ndarray:
        """Which planes of one axis are interfaces of the model. Others only approximate a sloping one."""
        return np.ones(len(self.planes[axis]), bool)

    @property
    def has_tensors(self) -> bool:
        """Whether its cells need more than a diagonal conductivity and a vacuum's permeability."""
        return False

    def kinks(self, axis: int) -> np.ndarray:
        """Where the interfaces that a grid follows bend along one axis."""
        return np.empty(0)

    def slopes(self, bounds: np.ndarray, distance: float) -> np.ndarray:
        """How steeply the nodes of a grid rise on the way out from a box: along x, along y, and at most."""
        return np.zeros(3)

    def stretched(self) -> "TensorEarth":
        """With the conductivity along each axis that a grid needs, if its nodes are moved."""
        return self

    def cell_of(self, point: np.ndarray) -> tuple[int, int, int]:
        """The cell that holds a point. A point on an interface belongs to the side that conducts best."""
        spans = self.touching(point, point)
        i, j, k = (span.start + n for span, n in zip(spans, self.materials[spans].best_conductor(), strict=True))
        return i, j, k

    def touching(self, lower: np.ndarray, upper: np.ndarray) -> tuple[slice, ...]:
        """The cells that touch a closed box."""
        return tuple(
            slice(int(np.searchsorted(planes, low)), int(np.searchsorted(planes, high, side="right")) + 1)
            for planes, low, high in zip(self.planes, lower, upper, strict=True)
        )

    def profile(self, axis: int, cell: tuple[int, int, int]) -> Materials:
        """The cells along one axis through a cell."""
        return self.materials[tuple(slice(None) if a == axis else cell[a] for a in range(3))]

    def contrasts(self, axis: int, cells: tuple[slice, ...] = (slice(None),) * 3) -> np.ndarray:
        """The largest |log ratio| of a property across each interface of one axis, within cells of the other two."""
        part = tuple(slice(None) if a == axis else cells[a] for a in range(3))
        jumps = np.abs(np.diff(self.materials[part].logarithms, axis=axis + 1))
        return jumps.max(axis=tuple(a for a in range(4) if a != axis + 1)) * self.interfaces(axis)

    def sharpness(self, axis: int, cells: tuple[slice, ...] = (slice(None),) * 3) -> np.ndarray:
        """From 0 to 1, by their `contrasts`: how far a grid treats the planes of one axis as interfaces."""
        return np.interp(self.contrasts(axis, cells), (_FAINT, _SHARP), (0, 1))


def enclosing_cells(coarse: Axes, fine: Axes) -> list[np.ndarray]:
    """For each axis, the cell between the coarse planes that holds each cell between the fine ones."""
    return [old.searchsorted(_lower_faces(new), side="right") for old, new in zip(coarse, fine, strict=True)]


def _lower_faces(planes: np.ndarray) -> np.ndarray:
    return np.concatenate([[-np.inf], planes])
