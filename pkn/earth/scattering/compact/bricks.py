"""Plates and boxes: their shapes, and the elements and degrees along their axes."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from pkn.earth.layers.stack import Stack
from pkn.earth.model.shapes import Block, Plate
from pkn.earth.scattering.compact.axis import Axis, roughness
from pkn.earth.scattering.compact.potentials import on_levels

# A sheet without thickness would draw current from a better conductor along a line, on all scales down to nothing. So
# an edge that comes within this share of the width of one is taken to enter it by as much.
CONTACT = 1e-3
_GRADING = 10  # of the elements that close in on such a contact
_THIN = 5  # a box is like a plate along sides that are so many times its thickness
# Degrees at the order 1: for a side of a square plate and of a cube, for each e-fold of a sensor's field, and the least.
_THIN_DEGREE, _THICK_DEGREE, _SENSOR_DEGREE, _LEAST_DEGREE = 5.0, 3.0, 2.0, 1.5
_SKIN_DEPTHS = 8
_SEEN, _SEEN_RIM, _SEEN_DEGREE, _BOX_RIM = 1.3, 2.0, 3, 0.6
_RIM, _RIM_DEGREE, _SKIN_RIM, _SKIN_LEAST = 0.4, 1, 1.5, 10


@dataclass(frozen=True)
class Brick:
    """A box, or a plate as a box whose third side is zero."""

    centre: np.ndarray
    axes: np.ndarray  # as columns, none of which points down
    bounds: np.ndarray  # (3, 2), along the axes
    induction: float  # of a box, or of a plate's conductance

    @classmethod
    def of(cls, stack: Stack, shape: Block | Plate, induction: float) -> "Brick":
        axes = np.where(np.abs(shape.axes) < 1e-9, 0, shape.axes)
        bounds = np.outer(np.append(shape.size, 0)[:3], [-0.5, 0.5])
        brick = cls(np.asarray(shape.centre, float), axes * np.where(axes[2] < 0, -1, 1), bounds, induction)
        for axis in brick.sloping:
            reach = np.ptp(bounds[axis]) * (CONTACT if brick.is_plate else 1e-6)
            for level, place in enumerate(brick.crossings(stack, axis)):
                for end in np.flatnonzero(np.abs(bounds[axis] - place) < reach):
                    enters = brick.is_plate and stack.induction[0, level + end] > stack.induction[0, level + 1 - end]
                    bounds[axis, end] = place + (2 * end - 1) * reach * enters
        return brick

    @property
    def is_plate(self) -> bool:
        return not self.sides[2]

    @property
    def sides(self) -> np.ndarray:
        return np.ptp(self.bounds, axis=1)

    @property
    def extent(self) -> float:
        return float(self.sides.max())

    @property
    def sloping(self) -> list[int]:
        """The axes along which the height changes."""
        return np.flatnonzero(self.axes[2] * self.sides).tolist()

    def crossings(self, stack: Stack, axis: int) -> np.ndarray:
        """Where an axis meets each interface, if it alone slopes."""
        return (stack.levels - self.centre[2]) / self.axes[2, axis] if self.sloping == [axis] else np.empty(0)

    def points(self, places: list[np.ndarray]) -> np.ndarray:
        """(points, 3): all combinations of places along the three axes."""
        return self.centre + np.stack(np.meshgrid(*places, indexing="ij"), axis=-1).reshape(-1, 3) @ self.axes.T

    def outline(self) -> np.ndarray:
        """Points all over it."""
        return self.points([np.unique(np.linspace(*ends, 9)) for ends in self.bounds])

    def nearest(self, points: np.ndarray) -> np.ndarray:
        """Its closest point to each of these."""
        return self.centre + np.clip((points - self.centre) @ self.axes, *self.bounds.T) @ self.axes.T

    def layers(self, stack: Stack) -> np.ndarray:
        """Those that hold a part of it."""
        heights = on_levels(stack, self.points(list(self.bounds))[:, 2])
        if not np.ptp(heights):
            return stack.layers_at(heights[:1])
        return np.flatnonzero((stack.bounds[1:] > heights.min()) & (stack.bounds[:-1] < heights.max()))

    def gap(self, stack: Stack) -> float:
        """Its distance from the closest interface."""
        heights = self.points(list(self.bounds))[:, 2]
        return float(np.abs(np.clip(stack.levels, heights.min(), heights.max()) - stack.levels).min(initial=np.inf))

    def poles(self, axis: int, sources: np.ndarray) -> np.ndarray:
        """The complex places along an axis where the fields of these points are singular."""
        local = (sources - self.centre) @ self.axes
        offsets = np.delete(local - np.clip(local, *self.bounds.T), axis, axis=1)
        return local[:, axis] + 1j * np.linalg.norm(offsets, axis=1)

    def host_wavenumber(self, stack: Stack, axis: int, place: float, rate: float) -> float:
        """The greatest |√(sμσ)| of the layers on the cross-section at a place, for |s| = `rate`."""
        heights = self.points([np.array([place]) if a == axis else self.bounds[a] for a in range(3)])[:, 2]
        return float(np.sqrt(rate * stack.induction[0, stack.layers_at(on_levels(stack, heights))].min()))

    def divided(self, stack: Stack, axis: int, sensors: np.ndarray, rate: float, order: float) -> Axis:
        """The elements along an axis, with degrees in proportion to `order`."""
        first, last = self.bounds[axis]
        if first == last:
            return Axis(np.zeros(1), np.zeros(0, int), np.zeros(1))
        poles, (thickness, breadth, _) = self.poles(axis, sensors), np.sort(self.sides)
        is_thin = last - first > _THIN * thickness
        skin = np.sqrt(rate * self.induction) * (not is_thin)  # the wavenumber within

        def degree(low: float, high: float) -> float:
            for_shape = (_THIN_DEGREE if is_thin else _THICK_DEGREE) ** 2 * (high - low) / breadth
            for_skin = (high - low) * self.host_wavenumber(stack, axis, (low + high) / 2, rate)
            for_skin += min((high - low) * skin, _SKIN_DEPTHS)
            for_sensors = (_SENSOR_DEGREE * roughness(low, high, poles)) ** 2
            return max(np.sqrt(for_shape + for_skin + for_sensors), _LEAST_DEGREE)

        def halved(low: float, high: float) -> list[float]:
            """The upper edges of the elements that need the fewest polynomials."""
            if roughness(low, high, poles) < 3:
                return [high]
            edges = halved(low, (low + high) / 2) + halved((low + high) / 2, high)
            return edges if sum(degree(*ends) + 1 for ends in pairwise([low, *edges])) < degree(low, high) else [high]

        cuts = self._cuts(stack, axis)
        edges = np.concatenate([[first], *(halved(*ends) for ends in pairwise(cuts))])
        exact = order * np.array([degree(*ends) for ends in pairwise(edges)])
        degrees = np.maximum(np.rint(exact).astype(int), 1)
        if last - first > 1.01 * thickness or thickness > breadth / _THIN or skin * thickness > _SKIN_DEPTHS:
            # Currents crowd at the rim, and a narrow element there does more than any degree.
            spacings = (np.diff(edges) / np.maximum(exact, 2.5) ** 2)[[0, -1]]
            closest = np.abs(poles - np.clip(poles.real, first, last)).min(initial=np.inf)
            is_seen = np.abs(poles[:, None] - [first, last]).min(axis=0, initial=np.inf) < _SEEN * closest
            is_seen &= is_thin & (np.diff(edges)[[0, -1]] > breadth / 20)
            widths = spacings * np.where(is_seen, _SEEN_RIM, _RIM)
            if not is_thin:
                widths = np.clip(_SKIN_RIM / skin, spacings * _BOX_RIM / _SKIN_LEAST, spacings * _BOX_RIM)
            edges = np.insert(edges, [1, -1], [first + widths[0], last - widths[1]])
            degrees = np.insert(degrees, [0, len(degrees)], np.where(is_seen, _SEEN_DEGREE, 1))
        return Axis(edges, degrees, np.empty(0) if self.is_plate else cuts)

    def _cuts(self, stack: Stack, axis: int) -> np.ndarray:
        """The ends of an axis, the interfaces between them, and steps towards those that are near a plate's edge."""
        (first, last), crossings = self.bounds[axis], self.crossings(stack, axis)
        cuts = [first, last, *crossings]
        for place in crossings if self.is_plate else ():
            steps = min(abs(place - first), abs(place - last)) * _GRADING ** np.arange(1.0, 4)
            cuts += [place + sign * step for step in steps[steps < (last - first) / 3] for sign in (-1, 1)]
        return np.unique(np.clip(cuts, first, last))
