"""Piecewise polynomials along one axis of a plate or a box, and the rules that integrate kernels against them.

The *moments* of an axis are the orthonormal Legendre polynomials of each element, and then a δ on each face. A kernel
is replaced by its interpolant on Gauss points, which is integrated against the moments exactly. So the points need
only resolve the kernel, whatever the degree of the moments.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from itertools import pairwise, product

import numpy as np
from numpy.polynomial import legendre
from scipy.linalg import block_diag

_GROWTH, _PANEL_POINTS = 3.0, 6  # of the panels that close in on a singularity; they interpolate 1/R to about 1e-4

gauss = cache(legendre.leggauss)


def roughness(low: float, high: float, poles: np.ndarray) -> float:
    """The degree that gains a polynomial on an interval one factor e, for a function with these complex poles."""
    rates = np.arccosh((2 * poles - low - high) / (high - low) + 0j).real
    return 1 / max(float(rates.min(initial=np.inf)), 1e-3)


def polynomials(low: float, high: float, count: int, places: np.ndarray) -> np.ndarray:
    """The first orthonormal ones of an interval, as (*places, count)."""
    norms = np.sqrt((2 * np.arange(count) + 1) / (high - low))
    return legendre.legvander((2 * places - low - high) / (high - low), count - 1) * norms


def gauss_rule(low: np.ndarray | float, high: np.ndarray | float, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Places and weights as (*intervals, count)."""
    places, weights = gauss(count)
    half = np.subtract(high, low)[..., None] / 2
    return np.asarray(low)[..., None] + half * (places + 1), half * weights


def interpolation(low: float, high: float, count: int, places: np.ndarray) -> np.ndarray:
    """(*places, count): from the values on an interval's Gauss points to those at the places."""
    nodes, weights = gauss_rule(low, high, count)
    return polynomials(low, high, count, places) @ (polynomials(low, high, count, nodes).T * weights)


@dataclass(frozen=True)
class Axis:
    """The normal of a plate has no element, and one face."""

    edges: np.ndarray  # of the elements
    degrees: np.ndarray  # of a current along the axis, in each element
    faces: np.ndarray  # where charge may gather on a plane

    @cached_property
    def starts(self) -> np.ndarray:
        """The first moment of each element, and then that of the faces."""
        return np.append(0, np.cumsum(self.degrees + 1))

    @property
    def size(self) -> int:
        return int(self.starts[-1]) + len(self.faces)

    @property
    def places(self) -> np.ndarray:
        """The middle of each moment."""
        return np.append(np.repeat((self.edges[1:] + self.edges[:-1]) / 2, self.degrees + 1), self.faces)

    def profiles(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The moments (rows) of the profiles across a current and of those along it, and the latter's jumps by face.

        The profiles along it are the integrals of those across it, and then a step at each face but the last. Of the
        integrals, only the first does not return to zero.
        """
        if not len(self.degrees):
            return np.ones((1, 1)), np.zeros((1, 0)), np.zeros((1, 0))
        starts, roots = self.starts[:-1], np.sqrt(np.diff(self.edges))
        across, integral = np.eye(self.size), np.zeros((self.size, self.size))
        across[starts, starts], across[starts[:-1], starts[1:]] = 1 / roots, -1 / roots[:-1]
        for element, (start, degree, root) in enumerate(zip(starts, self.degrees, roots, strict=True)):
            orders = np.arange(1, degree + 1)
            rises = root**2 / (2 * np.sqrt(4 * orders**2 - 1))
            own = slice(start, start + degree + 1)
            integral[own, own] = np.diag(rises, -1) - np.diag(rises, 1)
            integral[start, start] = root**2 / 2
            integral[starts[element + 1 :], start] = root * roots[element + 1 :]
        across = np.delete(across[:, : self.starts[-1]], self.starts[1:] - 1, axis=1)
        along = integral @ across
        steps = np.zeros((self.size, len(self.faces[:-1])))
        steps[starts] = roots[:, None] * (self.edges[1:, None] > self.faces[:-1])
        jumps = np.eye(len(self.faces), along.shape[1] + steps.shape[1], along.shape[1])
        jumps[-1:, 0] = jumps[-1:, along.shape[1] :] = -1
        return across, np.hstack([along, steps]), jumps

    def rule(self, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Places, with these counts in the elements, and (places, moments) weights."""
        places, blocks = [], []
        for (low, high), degree, count in zip(pairwise(self.edges), self.degrees, counts, strict=True):
            nodes, weights = gauss_rule(low, high, count)
            places.append(nodes)
            blocks.append(
                weights[:, None] * polynomials(low, high, degree + 1, nodes) * (np.arange(degree + 1) < count)
            )
        return np.concatenate([*places, self.faces]), block_diag(*blocks, np.eye(len(self.faces)))

    def panels(self, finest: float) -> np.ndarray:
        """The edges of intervals of distance that grow from `finest` to the whole axis."""
        length = self.edges[-1] - self.edges[0]
        count = max(int(np.ceil(np.log(length / finest) / np.log(_GROWTH))), 0)
        return np.append(0, length / _GROWTH ** np.arange(count, -1, -1))

    def pair_rule(self, finest: float) -> tuple[np.ndarray, np.ndarray]:
        """Distances, and (distances, moments, moments) weights, for a kernel of |t - t'| that is smooth on `finest`."""
        if not len(self.degrees):
            return np.zeros(1), np.ones((1, 1, 1))
        panels = self.panels(finest)
        weights = np.zeros((len(panels) - 1, _PANEL_POINTS, self.size, self.size))
        pieces = [*pairwise(self.edges), *zip(self.faces, self.faces, strict=True)]
        moments = [slice(*ends) for ends in pairwise([*self.starts, *range(self.starts[-1] + 1, self.size + 1)])]
        for (ours, rows), (theirs, columns) in product(zip(pieces, moments, strict=True), repeat=2):
            shape = rows.stop - rows.start, columns.stop - columns.start
            for panel, distances, overlaps in _overlaps(ours, theirs, shape, panels):
                lagrange = interpolation(panels[panel], panels[panel + 1], _PANEL_POINTS, distances)
                weights[panel, :, rows, columns] += np.tensordot(lagrange, overlaps, (0, 0))
        weights = weights.reshape(-1, self.size, self.size)
        return gauss_rule(panels[:-1], panels[1:], _PANEL_POINTS)[0].ravel(), weights + weights.swapaxes(1, 2)


def _overlaps(
    ours: tuple[float, float], theirs: tuple[float, float], shape: tuple[int, int], panels: np.ndarray
) -> list[tuple[int, np.ndarray, np.ndarray]]:
    """A rule in d = t - t' ≥ 0 for the moments of two elements or faces: panels, distances and weighted overlaps."""
    kinks = np.subtract.outer(ours, theirs).ravel()
    are_faces = ours[0] == ours[1], theirs[0] == theirs[1]
    if all(are_faces):
        panel = int(np.searchsorted(panels[1:-1], kinks[0]))
        return [(panel, kinks[:1], np.full((1, 1, 1), np.heaviside(kinks[0], 0.5)))]
    cuts = np.unique(np.clip([*kinks, *panels], max(kinks.min(), 0), max(kinks.max(), 0)))
    if len(cuts) < 2:
        return []
    distances, shares = gauss_rule(cuts[:-1], cuts[1:], (sum(shape) + _PANEL_POINTS) // 2)
    if any(are_faces):
        places, weights = (ours[0] + 0 * distances if are_faces[0] else theirs[0] + distances)[..., None], np.ones(1)
    else:
        ends = np.maximum(ours[0], theirs[0] + distances), np.minimum(ours[1], theirs[1] + distances)
        places, weights = gauss_rule(*ends, sum(shape) // 2)
    left = np.ones_like(places)[..., None] if are_faces[0] else polynomials(*ours, shape[0], places)
    places = places - distances[..., None]
    right = np.ones_like(places)[..., None] if are_faces[1] else polynomials(*theirs, shape[1], places)
    overlaps = (left * (weights * shares[..., None])[..., None]).swapaxes(-1, -2) @ right
    owners = np.searchsorted(panels[1:-1], distances.mean(axis=1))
    return list(zip(owners.tolist(), distances, overlaps, strict=True))
