"""The conductivity of the earth, constant in each cell of a tensor mesh whose outer cells never end."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from pkn.parallel.memory import require_own_memory

MU0 = 4e-7 * np.pi
AIR_CONDUCTIVITY = 1e-6  # S/m; whatever conducts no better counts as air
SHARP = np.log(1.3)  # a smaller jump in conductivity is no interface to the grid
_PATH_SAMPLES = 32
COMPONENTS = {1: [0, 0, 0], 2: [0, 0, 1], 3: [0, 1, 2]}  # which of so many resistivities holds along x, y and z
UP = np.array([0.0, 0.0, 1.0])

Axes = tuple[np.ndarray, ...]  # one ascending array for each of x, y and z


@dataclass(frozen=True)
class Body:
    """A layer is a box without bounds in x and y."""

    bounds: np.ndarray  # (3, 2)
    conductivity: np.ndarray  # (3,)
    name: str = ""
    count: int = 3  # of the resistivities that the model gives for it
    normal: np.ndarray = field(default_factory=UP.copy)  # of a layer; its z bounds and its σz are measured along this


@dataclass(frozen=True)
class Layout:
    """Where the resistivities of an earth stand in the array that the user gave. Derivatives take its shape."""

    shape: tuple[int, ...]
    places: np.ndarray  # (3, nx, ny, nz): indices into that array, flattened


@dataclass(frozen=True)
class Earth:
    """Backgrounds, layers, boxes and cell arrays all become this."""

    planes: Axes  # where the conductivity may change
    conductivity: np.ndarray  # (3, nx, ny, nz) in S/m, with one cell more than planes on each axis
    layout: Layout | None = None  # only for a background as it was read

    @classmethod
    def uniform(cls, conductivity: np.ndarray, count: int = 3) -> "Earth":
        layout = Layout((count,), np.reshape(COMPONENTS[count], (3, 1, 1, 1)))
        return cls((np.empty(0),) * 3, conductivity.reshape(3, 1, 1, 1), layout)

    def overlay(self, boxes: Sequence[Body]) -> "Earth":
        """This earth with the boxes painted over it in order."""
        if not boxes:
            return self
        merged = [np.unique(np.concatenate([self.planes[a], *(box.bounds[a] for box in boxes)])) for a in range(3)]
        planes = tuple(axis[np.isfinite(axis)] for axis in merged)
        cells = float(np.prod([len(axis) + 1.0 for axis in planes]))
        require_own_memory(3 * 3 * 8 * cells, f"the mesh that holds all {len(boxes)} layers and boxes")
        lower = [np.append(-np.inf, axis) for axis in planes]
        origins = [np.searchsorted(self.planes[a], lower[a], side="right") for a in range(3)]
        conductivity = self.conductivity[np.ix_(np.arange(3), *origins)]
        for box in boxes:
            i, j, k = (slice(*np.searchsorted(lower[a], box.bounds[a])) for a in range(3))
            conductivity[:, i, j, k] = box.conductivity.reshape(3, 1, 1, 1)
        return Earth(planes, conductivity)

    def without_idle_planes(self) -> "Earth":
        """The same earth without the planes across which nothing changes."""
        planes, conductivity = [], self.conductivity
        for axis in range(3):
            others = tuple(a for a in range(4) if a != axis + 1)
            changes = np.any(np.diff(conductivity, axis=axis + 1) != 0, axis=others)
            planes.append(self.planes[axis][changes])
            conductivity = conductivity.compress(np.append(True, changes), axis=axis + 1)
        return Earth(tuple(planes), conductivity)

    def is_air(self) -> np.ndarray:
        """(nx, ny, nz): the cells that insulate in every direction."""
        return self.conductivity.max(axis=0) <= AIR_CONDUCTIVITY

    def at(self, points: np.ndarray) -> np.ndarray:
        """(3, …): the conductivity at points (…, 3)."""
        cells = (np.searchsorted(planes, points[..., axis]) for axis, planes in enumerate(self.planes))
        return self.conductivity[(slice(None), *cells)]

    def interfaces(self, axis: int) -> np.ndarray:
        """Which planes of one axis lie where the model puts a change. Others only stand in for a sloping one."""
        return np.ones(len(self.planes[axis]), bool)

    def cell_of(self, point: np.ndarray) -> tuple[int, int, int]:
        """The cell that holds a point. A point on an interface belongs to the side that conducts best."""
        spans = self.touching(point, point)
        around = self.conductivity[(slice(None), *spans)].prod(axis=0)
        best = np.unravel_index(np.argmax(around), around.shape)
        i, j, k = (int(span.start + offset) for span, offset in zip(spans, best, strict=True))
        return i, j, k

    def touching(self, lower: np.ndarray, upper: np.ndarray) -> tuple[slice, ...]:
        """The cells that touch a closed box."""
        return tuple(
            slice(int(np.searchsorted(planes, low)), int(np.searchsorted(planes, high, side="right")) + 1)
            for planes, low, high in zip(self.planes, lower, upper, strict=True)
        )

    def cells_along(self, starts: np.ndarray, ends: np.ndarray) -> list[list[np.ndarray]]:
        """The cells at even samples of one straight path or several, as i, j and k of shape (paths, samples).

        There are two such lists, as a path along an interface has two sides.
        """
        points = np.linspace(starts, ends, 2 * _PATH_SAMPLES + 1)[1::2].T
        return [
            [np.searchsorted(planes, x, side=side) for planes, x in zip(self.planes, points, strict=True)]
            for side in ("left", "right")
        ]

    def profile(self, axis: int, cell: tuple[int, int, int]) -> np.ndarray:
        """(3, n): the conductivities along one axis through a cell."""
        line = tuple(slice(None) if a == axis else cell[a] for a in range(3))
        return self.conductivity[(slice(None), *line)]

    def contrasts(self, axis: int, cells: tuple[slice, ...] = (slice(None),) * 3) -> np.ndarray:
        """The largest |log ratio| of conductivity across each interface of one axis, within cells of the other two."""
        part = tuple(slice(None) if a == axis else cells[a] for a in range(3))
        jumps = np.abs(np.diff(np.log(self.conductivity[(slice(None), *part)]), axis=axis + 1))
        return jumps.max(axis=tuple(a for a in range(4) if a != axis + 1)) * self.interfaces(axis)


def skin_depth(conductivity: np.ndarray | float, angular_frequency: np.ndarray | float) -> np.ndarray:
    return np.sqrt(2 / (MU0 * np.asarray(conductivity) * angular_frequency))
