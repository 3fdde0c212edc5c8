"""Plates and boxes: their shapes, and the elements and degrees along their axes.

The degree of an element adds, in squares, what its shape, the skin depths and the closest sensor each ask for. Currents
crowd at the rim, where a narrow element does more than any degree. The constants are fitted to random models.
"""

from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np

from pkn.earth.layers.stack import Stack
from pkn.earth.model.shapes import Block, Plate
from pkn.earth.scattering.compact.axis import Axis, roughness
from pkn.earth.scattering.compact.potentials import on_levels

# A sheet without thickness would draw current from a better conductor along a line, on all scales down to nothing. So
# an edge that comes within this share of the width of one is taken to enter it by as much.
CONTACT = 1e-3
_SNAP = 1e-6  # the share of a box's side that counts as rounding
_GRADING = 10  # of the elements that close in on such a contact
_THIN = 5  # a box is like a plate along a side that is so many times its thickness
# Degrees at the order 1: for a side of a square plate or of a cube, and for each factor e of a sensor's field.
_FLAT_DEGREES, _THICK_DEGREES = (5.0, 2.0), (2.0, 1.4)
_LEAST_DEGREE = 1.5  # even across a thin box, a uniform current is several per cent off
_SKIN_DEPTHS = 4  # across a box; more of them call for a rim rather than a higher degree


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
        if len(brick.sloping) > 1:
            bounds *= 1 - _SNAP  # so that an edge on an interface lies in the layer of the rest
        for axis in brick.sloping:
            reach = np.ptp(bounds[axis]) * (CONTACT if brick.is_plate else _SNAP)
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
        return self.points([np.unique(np.linspace(low, high, 9)) for low, high in self.bounds])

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
        """The least |√(sμσ)| of the layers on the cross-section at a place, for |s| = `rate`."""
        heights = self.points([np.array([place]) if a == axis else self.bounds[a] for a in range(3)])[:, 2]
        return float(np.sqrt(rate * stack.induction[0, stack.layers_at(on_levels(stack, heights))].min()))

    def divided(self, stack: Stack, axis: int, sensors: np.ndarray, rate: float, order: float) -> Axis:
        """The elements along an axis, with degrees in proportion to `order`."""
        first, last = self.bounds[axis]
        if first == last:
            return Axis(np.zeros(1), np.zeros(0, int), np.zeros(1))
        poles, (thickness, breadth, _) = self.poles(axis, sensors), np.sort(self.sides)
        is_flat = last - first > _THIN * thickness
        per_side, per_fold = _FLAT_DEGREES if is_flat else _THICK_DEGREES
        # The skin effect across a thin box changes its response by no more than its thickness over its breadth.
        skin = 0.0 if is_flat else np.sqrt(rate * self.induction)
        skin_share = min(50 * (last - first) / breadth, 1)

        def degree(low: float, high: float) -> float:
            for_shape = per_side**2 * min((high - low) / breadth, 10)
            for_host = (high - low) * self.host_wavenumber(stack, axis, (low + high) / 2, rate)
            for_skin = skin_share * min((high - low) * skin, _SKIN_DEPTHS)
            for_sensors = (per_fold * roughness(low, high, poles)) ** 2
            return max(np.sqrt(for_shape + for_host + for_skin + for_sensors), _LEAST_DEGREE)

        def halved(low: float, high: float) -> list[float]:
            """The upper edges of the elements that need the fewest polynomials."""
            if roughness(low, high, poles) < 3:
                return [high]
            edges = halved(low, (low + high) / 2) + halved((low + high) / 2, high)
            return edges if sum(degree(*ends) + 1 for ends in pairwise([low, *edges])) < degree(low, high) else [high]

        cuts = self._cuts(stack, axis)
        edges = np.concatenate([[first], *(halved(*ends) for ends in pairwise(cuts))])
        degrees = order * np.array([degree(*ends) for ends in pairwise(edges)])
        if _THIN * (last - first) > breadth or (skin_share == 1 and skin * (last - first) > _SKIN_DEPTHS):
            lengths = np.diff(edges)[[0, -1]]
            spacings = lengths / np.maximum(degrees[[0, -1]], 2.5) ** 2  # the least that the polynomials resolve
            if is_flat:
                rims, widths = _sheet_rims(first, last, poles, spacings, is_long=20 * lengths > breadth)
            else:
                rims, widths = _skin_rims(skin, spacings, order, widest=lengths / 5)
            edges = np.insert(edges, [1, -1], [first + widths[0], last - widths[1]])
            degrees = np.insert(degrees, [0, len(degrees)], rims)
        return Axis(edges, np.maximum(np.rint(degrees), 1).astype(int), np.empty(0) if self.is_plate else cuts)

    def _cuts(self, stack: Stack, axis: int) -> np.ndarray:
        """The ends of an axis, the interfaces between them, and steps towards those that are near a plate's edge."""
        (first, last), crossings = self.bounds[axis], self.crossings(stack, axis)
        cuts = [first, last, *crossings]
        for place in crossings if self.is_plate else ():
            steps = min(abs(place - first), abs(place - last)) * _GRADING ** np.arange(1.0, 4)
            for step, sign in product(steps[steps < (last - first) / 3], (-1, 1)):
                if np.abs(np.subtract(cuts, place + sign * step)).min() > step / 3:
                    cuts.append(place + sign * step)
        return np.unique(np.clip(cuts, first, last))


def _sheet_rims(
    first: float, last: float, poles: np.ndarray, spacings: np.ndarray, is_long: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The degrees and widths of the two rims of a flat side. One that faces the sensors is richer."""
    closest = np.abs(poles - np.clip(poles.real, first, last)).min()
    is_seen = is_long & (np.abs(poles[:, None] - [first, last]).min(axis=0) < 1.3 * closest)
    return np.where(is_seen, 3, 1), spacings * np.where(is_seen, 2, 0.4)


def _skin_rims(skin: float, spacings: np.ndarray, order: float, widest: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Likewise for a thick side. They hold the skin, whose wavenumber is given, if the polynomials cannot."""
    degrees = np.where(skin * spacings * order**2 > 1.2, int(order + 1.1), 1)
    return degrees, np.clip(1.5 * degrees / skin, spacings / 10, np.minimum(0.7 * degrees**2 * spacings, widest))
