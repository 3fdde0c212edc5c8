"""Sensors beside a sloping interface, where a product of stencils along the axes would reach across it.

A dipole takes its value from a polynomial that is fitted, by weighted least squares, to the edges or faces in its own
material. One in the ground gives no weight at all to an edge in the air, where its current could not flow on.
"""

from dataclasses import replace
from itertools import product

import numpy as np

from pkn.earth.model.sampling import SampledEarth
from pkn.earth.model.sensors import Sensor
from pkn.earth.model.tensor import Axes

_NEAR, _WINDOW = 2, 6  # cells on each side of a point: that ordinary stencils reach, and that a fit may use
_POWERS = np.array([powers for powers in product(range(4), repeat=3) if sum(powers) <= 2])
# Radii of the Gaussian weight, in cells. The wide one smooths E where current crosses a staircased interface.
_RADIUS, _WIDE_RADIUS = 1.2, 2.3
_CUT_OFF = 4  # radii
_ALIKE = 0.05  # conductivities within this relative difference count as one material
_FOREIGN = 1e-9  # the weight of other materials, which count only where the sensor's own is too thin for a fit

EdgeWeights = tuple[np.ndarray, np.ndarray]  # indices (n, 3), which count cells along the edges and nodes across them


def is_beside_slope(earth: SampledEarth, nodes: Axes, point: np.ndarray) -> bool:
    if not earth.is_cut[_cells(earth, nodes, _spans(nodes, point, _NEAR))].any():
        return False
    window = _Window(earth, nodes, point, _NEAR)
    return not (window.is_own & (window.share == 1)).all()


def fitted_currents(
    sensor: Sensor, earth: SampledEarth, nodes: Axes, centres: Axes
) -> list[tuple[list[np.ndarray], list[np.ndarray]]]:
    """For each of a dipole's x, y and z currents: lists of edges, and of the weights to add on them."""
    window = _Window(earth, nodes, sensor.points[0], _WINDOW)
    parts = [([np.empty((0, 3), np.int64)], [np.empty(0)]) for _ in range(3)]
    radius = (
        _RADIUS if sensor.is_inductive or _Window(earth, nodes, sensor.points[0], _NEAR).is_own.all() else _WIDE_RADIUS
    )
    for axis in np.flatnonzero(sensor.direction):
        indices, weights = window.fit([(a == axis) == sensor.is_inductive for a in range(3)], centres, radius)
        weights = weights * sensor.direction[axis]
        if not sensor.is_inductive:
            parts[axis] = [indices], [weights]
            continue
        for along, across, sign in (((axis + 2) % 3, (axis + 1) % 3, 1), ((axis + 1) % 3, (axis + 2) % 3, -1)):
            parts[along][0].extend([indices + np.eye(3, dtype=int)[across], indices])
            parts[along][1].extend([sign * weights, -sign * weights])
    return parts


def with_grounded_ends(wire: Sensor, earth: SampledEarth, nodes: Axes) -> tuple[Sensor, np.ndarray]:
    """The wire with each end that is beside a slope moved into the nearest cell with ground, if it is not in one.

    Also the centres (n, 3) of those cells, whose corners alone may take the current that leaves the wire.
    """
    points, centres = wire.points.copy(), []
    for end in (0, -1):
        if is_beside_slope(earth, nodes, points[end]):
            cells = zip(nodes, earth.planes, earth.cell_of(points[end]), strict=True)
            box = np.array([np.concatenate([x[:1], planes, x[-1:]])[n : n + 2] for x, planes, n in cells])
            points[end] = np.clip(points[end], *box.T)
            centres.append(box.mean(axis=1))
    return replace(wire, points=points), np.reshape(centres, (-1, 3))


def _spans(nodes: Axes, point: np.ndarray, reach: int) -> list[np.ndarray]:
    homes = [int(np.searchsorted(axis, x)) - 1 for axis, x in zip(nodes, point, strict=True)]
    return [np.arange(max(n - reach, 0), min(n + reach + 1, len(x) - 1)) for n, x in zip(homes, nodes, strict=True)]


def _cells(earth: SampledEarth, nodes: Axes, spans: list[np.ndarray]) -> tuple[np.ndarray, ...]:
    """The earth's own, at the centres of some cells of the grid."""
    middles = [(x[span] + x[span + 1]) / 2 for x, span in zip(nodes, spans, strict=True)]
    return np.ix_(*map(np.searchsorted, earth.planes, middles))


class _Window:
    """The grid's cells round a point.

    Attributes:
        share: of each cell that is ground if the point is in the ground, or air if it is in the air.
        is_own: whether that share holds nothing but the point's own material.
    """

    def __init__(self, earth: SampledEarth, nodes: Axes, point: np.ndarray, reach: int) -> None:
        self._nodes, self._point = nodes, point
        self._spans = _spans(nodes, point, reach)
        cells = _cells(earth, nodes, self._spans)
        own, ground = earth.material_at(point), earth.ground[cells]
        if own.is_air:
            self.share, self.is_own = np.ones_like(ground), ground == 0
        else:
            ratios = earth.materials[cells].conductivity / own.conductivity[:, None, None, None]
            self.share = ground
            self.is_own = (ground == 0) | (np.abs(ratios - ground) <= _ALIKE * ground).all(axis=0)

    def fit(self, on_nodes: list[bool], centres: Axes, radius: float) -> EdgeWeights:
        """Weights that turn integrals over edges or faces into a value. These lie on nodes along some axes."""
        share, is_own, indices, offsets, distances, sizes = self.share, self.is_own, [], [], [], []
        for axis, (x, span) in enumerate(zip(self._nodes, self._spans, strict=True)):
            if on_nodes[axis]:
                share = (np.delete(share, 0, axis) + np.delete(share, -1, axis)) / 2
                is_own = np.delete(is_own, 0, axis) & np.delete(is_own, -1, axis)
            own = span[1:] if on_nodes[axis] else span
            places = x[own] if on_nodes[axis] else centres[axis][own]
            counts = np.interp(np.append(places, self._point[axis]), x, np.arange(len(x)))
            indices.append(own)
            offsets.append((places - self._point[axis]) / np.diff(x)[span].mean())
            distances.append(counts[:-1] - counts[-1])
            sizes.append(np.ones(len(own)) if on_nodes[axis] else np.diff(x)[own])
        index, offset, distance, size = (
            np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)
            for axes in (indices, offsets, distances, sizes)
        )
        quality = (share * np.where(is_own, 1, _FOREIGN)).ravel()
        roots = np.sqrt(quality * np.exp(-(distance**2).sum(axis=1) / radius**2))
        roots[np.linalg.norm(distance, axis=1) > _CUT_OFF * radius] = 0
        monomials = (offset[:, None] ** _POWERS).prod(axis=2)
        weights = roots * np.linalg.pinv(roots[:, None] * monomials, 1e-9)[0] / size.prod(axis=1)
        return index[roots > 0], weights[roots > 0]
