"""The ground surface or sea floor, as a height for every x and y."""

from dataclasses import dataclass, field

import numpy as np

from pkn.earth.model.materials import AIR, Materials

_STRAIGHT = 1e-3  # points that stray from a line by less than this share of its length are a profile
_MARGIN = 0.05  # scattered points cover their bounding box, widened by this share
_STEP = 2.0**-4  # m to either side for a slope; a power of two adds to UTM coordinates without rounding


class Surface:
    """A height field z(x, y). Beyond its data it keeps the height at their edge.

    Attributes:
        extent: (2, 2), the bounds of the data in x and y. They are infinite along an axis on which nothing depends.
        places, heights: arrays with the x and y of the data, and all their heights.
        steepest: an upper bound on the slope.
    """

    extent: np.ndarray
    places: tuple[np.ndarray, ...]
    heights: np.ndarray
    steepest: float

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """The height at the x and y of points (…, 2 or 3)."""
        raise NotImplementedError

    @property
    def is_even_along_y(self) -> bool:
        return bool(np.isinf(self.extent[1]).all() and np.isfinite(self.extent[0]).all())

    def kinks(self, axis: int) -> np.ndarray:
        """The coordinates along x or y across which its slope may jump, where these are straight lines."""
        return np.empty(0)

    def slopes(self, points: np.ndarray) -> np.ndarray:
        """(…, 2): the rise along x and y. On a kink, it is the mean of both sides."""
        places, steps = points[..., None, :2], _STEP * np.eye(2)
        return (self(places + steps) - self(places - steps)) / (2 * _STEP)

    def covers(self, points: np.ndarray) -> np.ndarray:
        return ((points[..., :2] >= self.extent[:, 0]) & (points[..., :2] <= self.extent[:, 1])).all(axis=-1)


class Gridded(Surface):
    """Bilinear between the nodes of ascending axes. `heights` is (x, y), and an axis may have a single node."""

    def __init__(self, x: np.ndarray, y: np.ndarray, heights: np.ndarray) -> None:
        self.places, self.heights = (x, y), heights
        self.extent = np.array([_with_half_cells(axis) for axis in self.places])
        slopes = (np.diff(heights, axis=0) / np.diff(x)[:, None], np.diff(heights, axis=1) / np.diff(y))
        self.steepest = float(np.hypot(*(np.abs(slope).max(initial=0) for slope in slopes)))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        u, v = (np.interp(points[..., a], axis, np.arange(len(axis))) for a, axis in enumerate(self.places))
        (i, i1), (j, j1) = ((np.floor(w).astype(int), np.ceil(w).astype(int)) for w in (u, v))
        south, north = (self.heights[i, n] + (u - i) * (self.heights[i1, n] - self.heights[i, n]) for n in (j, j1))
        return south + (v - j) * (north - south)

    def kinks(self, axis: int) -> np.ndarray:
        return self.places[axis] if np.ptp(self.heights, axis=axis).any() else np.empty(0)


def _with_half_cells(axis: np.ndarray) -> tuple[float, float]:
    """The extent of a raster's axis, whose heights are given at the cell centres."""
    return (1.5 * axis[0] - axis[1] / 2, 1.5 * axis[-1] - axis[-2] / 2) if len(axis) > 1 else (-np.inf, np.inf)


class Profile(Surface):
    """Heights along a straight line, which do not change across it."""

    def __init__(self, points: np.ndarray, heading: np.ndarray) -> None:
        self._start, self._heading = points[0, :2], heading
        self._distances, first = np.unique((points[:, :2] - self._start) @ heading, return_index=True)
        self.places = (points[first, :2],)
        self.heights, self.extent = points[first, 2], np.tile([-np.inf, np.inf], (2, 1))
        self.steepest = float(np.abs(np.diff(self.heights) / np.diff(self._distances)).max(initial=0))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return np.interp((points[..., :2] - self._start) @ self._heading, self._distances, self.heights)

    def covers(self, points: np.ndarray) -> np.ndarray:
        low, high = _with_half_cells(self._distances)
        distances = (points[..., :2] - self._start) @ self._heading
        return (distances >= low) & (distances <= high)


class Scattered(Surface):
    """Linear in the Delaunay triangles of some points. Outside them it is as at the nearest point of their hull."""

    def __init__(self, points: np.ndarray) -> None:
        from scipy.interpolate import LinearNDInterpolator  # slow to import
        from scipy.spatial import ConvexHull

        self._centre, self.places, self.heights = points[:, :2].mean(axis=0), (points[:, :2],), points[:, 2]
        local = points[:, :2] - self._centre  # Qhull loses digits far from the origin
        margins = _MARGIN * np.outer(np.ptp(local, axis=0), [-1, 1])
        self.extent = np.column_stack([local.min(axis=0), local.max(axis=0)]) + margins + self._centre[:, None]
        self._rim = local[ConvexHull(local).vertices] @ [1, 1j] * (1 - 1e-9)  # anticlockwise, and just inside
        self._linear = LinearNDInterpolator(local, self.heights)
        corners, transforms = self.heights[self._linear.tri.simplices], self._linear.tri.transform[:, :2]
        gradients = np.einsum("tc,tca->ta", corners[:, :2] - corners[:, 2:], transforms)
        self.steepest = float(np.nanmax(np.linalg.norm(gradients, axis=1)))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        places = np.ravel((points[..., :2] - self._centre) @ [1, 1j])
        places, repeats = np.unique(places, return_inverse=True)  # cells in a column share their x and y
        nearest, gaps = places.copy(), np.full(len(places), np.inf)
        for start, side in zip(self._rim, np.roll(self._rim, -1) - self._rim, strict=True):
            along_and_inward = (places - start) / side
            outside = np.flatnonzero(along_and_inward.imag < 0)
            feet = start + side * along_and_inward[outside].real.clip(0, 1)
            is_nearer = (distances := np.abs(places[outside] - feet)) < gaps[outside]
            nearest[outside[is_nearer]], gaps[outside[is_nearer]] = feet[is_nearer], distances[is_nearer]
        return self._linear(nearest.real, nearest.imag)[repeats].reshape(points.shape[:-1])


def surface_through(points: np.ndarray) -> Surface:
    """The surface through points (n, 3) with distinct x and y, in any order."""
    (x, i), (y, j) = (np.unique(points[:, a], return_inverse=True) for a in range(2))
    if len(x) * len(y) == len(points):
        heights = np.empty((len(x), len(y)))
        heights[i, j] = points[:, 2]
        return Gridded(x, y, heights)
    _, spreads, axes = np.linalg.svd(points[:, :2] - points[:, :2].mean(axis=0), full_matrices=False)
    return Profile(points, axes[0]) if spreads[1] <= _STRAIGHT * spreads[0] else Scattered(points)


@dataclass(frozen=True)
class Cover:
    """What lies above a surface: the sea up to its level, and air above both."""

    surface: Surface
    sea: Materials = field(default_factory=lambda: AIR)
    sea_level: float = -np.inf
