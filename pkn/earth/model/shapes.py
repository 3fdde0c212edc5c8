"""The shapes of bodies that no tensor mesh holds exactly: spheres, dipping boxes and thin plates."""

from dataclasses import dataclass

import numpy as np


def axes_of(dip: float, azimuth: float) -> np.ndarray:
    """Columns along the strike, down the dip and along the upward normal. The angles are as in a model file."""
    dip, azimuth = np.radians([dip, azimuth])
    strike = np.array([np.cos(azimuth), -np.sin(azimuth), 0])
    down = np.array([np.cos(dip) * np.sin(azimuth), np.cos(dip) * np.cos(azimuth), -np.sin(dip)])
    axes = np.column_stack([strike, down, np.cross(strike, down)])
    return np.where(np.abs(axes) < 1e-14, 0, axes)


def tilt_of(dip: float, azimuth: float) -> np.ndarray:
    """Columns along x, y and z of a body that has been tilted, so that its top falls towards the azimuth."""
    return axes_of(dip, azimuth) @ axes_of(0, azimuth).T if dip else np.eye(3)


@dataclass(frozen=True)
class Sphere:
    centre: np.ndarray
    radius: float

    @property
    def thickness(self) -> float:
        return 2 * self.radius

    def seen_from(self, origin: np.ndarray, axes: np.ndarray) -> "Sphere":
        """The same body in other coordinates, whose axes are the columns."""
        return Sphere((self.centre - origin) @ axes, self.radius)

    def reach(self, directions: np.ndarray) -> np.ndarray:
        """How far it extends from its centre along unit vectors (…, 3)."""
        return np.full(directions.shape[:-1], self.radius)

    def farthest(self, point: np.ndarray) -> float:
        """The largest distance of any part of it from a point."""
        return float(np.linalg.norm(self.centre - point)) + self.radius

    def contains(self, points: np.ndarray) -> np.ndarray:
        return np.linalg.norm(points - self.centre, axis=-1) <= self.radius

    def encloses(self, other: "Shape") -> bool:
        return other.farthest(self.centre) <= self.radius

    def cutting_normals(self, centres: np.ndarray, widths: np.ndarray) -> np.ndarray:
        """(cells, 3): the normal of its surface in each upright cell that this may cut, and zero in the others."""
        offsets = centres - self.centre
        nearest, farthest = (np.linalg.norm(np.maximum(np.abs(offsets) + s * widths, 0), axis=1) for s in (-0.5, 0.5))
        offsets[~offsets.any(axis=1)] = 1  # a cell round its centre has no direction of its own
        is_cut = (nearest < self.radius) & (self.radius < farthest)
        return offsets * (is_cut / np.linalg.norm(offsets, axis=1))[:, None]


@dataclass(frozen=True)
class Block:
    """A box with axes of its own. Its methods mean what those of `Sphere` do."""

    centre: np.ndarray
    axes: np.ndarray  # (3, 3): the columns are orthonormal and right-handed
    size: np.ndarray  # (3,): its full extent along each

    @property
    def thickness(self) -> float:
        return float(self.size.min())

    def seen_from(self, origin: np.ndarray, axes: np.ndarray) -> "Block":
        return Block((self.centre - origin) @ axes, axes.T @ self.axes, self.size)

    def reach(self, directions: np.ndarray) -> np.ndarray:
        return np.abs(directions @ self.axes) @ self.size / 2

    def farthest(self, point: np.ndarray) -> float:
        return float(np.linalg.norm(np.abs((point - self.centre) @ self.axes) + self.size / 2))

    def contains(self, points: np.ndarray) -> np.ndarray:
        return (np.abs((points - self.centre) @ self.axes) <= self.size / 2).all(axis=-1)

    def encloses(self, other: "Shape") -> bool:
        reached = np.abs((other.centre - self.centre) @ self.axes) + other.reach(self.axes.T)
        return bool((reached <= self.size / 2 * (1 + 1e-12)).all())

    def cutting_normals(self, centres: np.ndarray, widths: np.ndarray) -> np.ndarray:
        """At an edge, the faces that cut off most of the cell give the normal."""
        middles, spans = (centres - self.centre) @ self.axes, widths @ np.abs(self.axes)
        low, high = (np.clip(middles + side * spans, -self.size / 2, self.size / 2) for side in (-0.5, 0.5))
        shares = (high - low) / spans
        is_cut = np.abs(shares.min(axis=1) - 0.5) < 0.5 - 1e-9
        return self.axes.T[shares.argmin(axis=1)] * is_cut[:, None]


Shape = Block | Sphere


def bounds_of(shape: Shape) -> np.ndarray:
    """(3, 2): the least upright box round it."""
    return shape.centre[:, None] + np.outer(shape.reach(np.eye(3)), [-1, 1])


@dataclass(frozen=True)
class Plate:
    """A rectangular sheet without thickness. Its conductance adds to that of whatever it lies in."""

    centre: np.ndarray
    axes: np.ndarray  # (3, 3): the columns point along the strike, down the dip and along the normal
    size: np.ndarray  # (2,): its length and its width
    induction: float  # μ times its conductance, in s/m
    name: str = ""

    @property
    def outline(self) -> np.ndarray:
        """(5, 3): its corners in turn, and the first again."""
        signs = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1], [-1, -1]])
        return self.centre + signs * self.size / 2 @ self.axes[:, :2].T
