"""Piecewise cubics along one axis of a grid, which never reach across a sharp interface.

N interpolates from the nodes. Wires take their cell values from e_i = -Σ_{k≤i} N_k′, which commutes with the gradient
and the curl: a loop leaves no charge behind, and a wire leaves it only at its ends. At a faint interface, the stencil
that stops there is blended with the one that does not, so a reading changes smoothly with the contrast.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.polynomial.polynomial import polyvander

_WIDTH = 4  # nodes in a cubic stencil


@dataclass(frozen=True)
class Weights:
    """Of consecutive nodes or cells, as (points, nodes or cells)."""

    first: int
    values: np.ndarray

    @classmethod
    def blend(cls, parts: Iterable[tuple[float, "Weights"]]) -> "Weights":
        """The sum of some shares of weights."""
        parts = list(parts)
        first, stop = min(own.first for _, own in parts), max(own.first + own.values.shape[1] for _, own in parts)
        total = np.zeros((len(parts[0][1].values), stop - first))
        for share, own in parts:
            total[:, own.first - first :][:, : own.values.shape[1]] += share * own.values
        return cls(first, total)


class Interpolation:
    """Its stencils stop at some planes, as far as their sharpness, from 0 to 1, says."""

    def __init__(self, nodes: np.ndarray, planes: np.ndarray, sharpness: np.ndarray) -> None:
        self.nodes, self._stops = nodes, np.zeros(len(nodes))
        # An interface on a node stops stencils there; one inside a cell stops them at both of its nodes.
        places = np.round(np.interp(planes, nodes, np.arange(len(nodes))), 6)
        np.maximum.at(self._stops, np.array([np.floor(places), np.ceil(places)], int), np.array([sharpness] * 2))
        self._stops[[0, -1]] = 1

    def cell(self, x: float) -> int:
        return min(max(int(self.nodes.searchsorted(x, side="right")) - 1, 0), len(self.nodes) - 2)

    def cells_at(self, x: float, bounds: np.ndarray) -> list[int]:
        """The cell that holds x or, on a node, those on either side that lie in the sensor's own material."""
        cell = self.cell(x)
        margin = 1e-6 * (self.nodes[cell + 1] - self.nodes[cell])
        beside = [point for point in (x - margin, x + margin) if bounds[0] < point < bounds[1]]
        return sorted({self.cell(point) for point in beside}) or [cell]

    def at(self, x: np.ndarray, cell: int) -> tuple[Weights, Weights]:
        """N and e at some points, from the polynomials of one cell."""
        found = [(share, *_lagrange(self.nodes, x, cell + 1, low, high + 1)) for share, low, high in self._spans(cell)]
        return (
            Weights.blend((share, Weights(first, values)) for share, first, values, _ in found),
            Weights.blend((share, Weights(first, -slopes.cumsum(axis=1)[:, :-1])) for share, first, _, slopes in found),
        )

    def from_centres(self, x: float, cell: int, centres: np.ndarray, lengths: np.ndarray) -> Weights:
        """The weights that turn integrals over the cells, which have these lengths, into a value at x."""
        total = Weights.blend(
            (share, Weights(*_lagrange(centres, np.array([x]), cell + int(x > centres[cell]), low, high)[:2]))
            for share, low, high in self._spans(cell)
        )
        return Weights(total.first, total.values / lengths[total.first :][: total.values.shape[1]])

    def _spans(self, cell: int) -> Iterator[tuple[float, int, int]]:
        """The nodes at which the stencils of a cell may stop on either side, with the share of each choice."""
        for (below, low), (above, high) in product(self._ends(cell, -1), self._ends(cell + 1, 1)):
            yield below * above, low, high

    def _ends(self, start: int, step: int) -> Iterator[tuple[float, int]]:
        left = 1.0
        for count, node in enumerate(range(start, start + step * _WIDTH, step), 1):
            if share := left * (1.0 if count == _WIDTH else self._stops[node]):
                yield share, node
            if not (left := left - share):
                return


def _lagrange(
    points: np.ndarray, x: np.ndarray, above: int, start: int, stop: int
) -> tuple[int, np.ndarray, np.ndarray]:
    """A stencil within points[start:stop] round x: its first index, and its weights for the values and the slopes.

    `above` is the index of the first point above x.
    """
    first = int(max(start, min(above - _WIDTH // 2, stop - _WIDTH)))
    offsets = points[first : min(first + _WIDTH, stop)] - x[:, None]
    scales = np.abs(offsets).max(axis=1, keepdims=True) + (offsets.shape[1] == 1)
    coefficients = np.linalg.inv(polyvander(offsets / scales, offsets.shape[1] - 1))
    return first, coefficients[:, 0], coefficients[:, 1] / scales if offsets.shape[1] > 1 else 0 * offsets
