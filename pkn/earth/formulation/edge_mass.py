"""The mass term M: μσ on the edges of a grid, also where interfaces cut the cells, and its derivative.

Resistances add along an edge, and conductances add across it. Across the edge the weight is the hat function of its
node. With interfaces on nodes that is the volume-weighted mean of four cells; elsewhere it also keeps a thin sheet at
its true position. `EdgeMass.stages` states this average once, and both its value and its derivative follow from them.
"""

from dataclasses import dataclass
from math import prod
from typing import NamedTuple

import numpy as np

from pkn.earth.model.materials import MU0
from pkn.earth.model.tensor import Axes, TensorEarth
from pkn.linalg.stencil.grid import IndexBox, box_shape

_LEAST_MASS = MU0 * 1e-10  # an edge that insulates better changes no field, and only costs digits


@dataclass(frozen=True)
class _Mean:
    """Weighted means along one of the last three axes of an array."""

    axis: int
    weights: np.ndarray

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return np.moveaxis(np.tensordot(self.weights, values, (1, self.axis - 3)), 0, self.axis - 3)

    def transposed(self, values: np.ndarray) -> np.ndarray:
        return _Mean(self.axis, self.weights.T)(values)

    def linearised(self, _: np.ndarray) -> "_Mean":
        return self


@dataclass(frozen=True)
class _Scaling:
    factors: np.ndarray

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return self.factors * values

    transposed = __call__


class _Reciprocal:
    def __call__(self, values: np.ndarray) -> np.ndarray:
        return 1 / values

    def linearised(self, values: np.ndarray) -> _Scaling:
        return _Scaling(-(values**-2))


class EdgeMass:
    """A box of edges along an axis counts cells along that axis, and nodes across it."""

    def __init__(self, earth: TensorEarth, nodes: Axes, centres: Axes) -> None:
        self.materials = earth.stretched().materials
        self._shares = [_axis_shares(*axis) for axis in zip(earth.planes, nodes, centres, strict=True)]

    def __call__(self, axis: int, box: IndexBox) -> np.ndarray:
        _, values, stages = self.stages(axis, box)
        for stage in stages:
            values = stage(values)
        return np.maximum(values, _LEAST_MASS)

    def stages(self, axis: int, box: IndexBox) -> tuple[IndexBox, np.ndarray, list[_Mean | _Reciprocal]]:
        """The model's cells that these edges draw on, ρ / μ in them, and the maps that turn that into the edges' μσ."""
        shares = [(cells if a == axis else hats)[box[a]] for a, (cells, hats) in enumerate(self._shares)]
        used = tuple(_span(np.flatnonzero(share.any(axis=0))) for share in shares)
        means = [_Mean(a, share[:, used[a]]) for a, share in enumerate(shares)]
        return used, 1 / self.materials[used].induction[axis], [means.pop(axis), _Reciprocal(), *means]


class MassDerivative:
    """By ln(resistivity) in the model's cells, for the edges of a box. Edges are flattened as a Window has them."""

    def __init__(self, mass: EdgeMass, box: IndexBox) -> None:
        self._shape, self._cells = box_shape(box), mass.materials.shape
        self._chains: list[tuple[IndexBox, list[_Mean | _Scaling]]] = []
        x, y, z = (index > 0 for index in np.ogrid[tuple(box)])
        for axis, has_unknown in enumerate((y & z, x & z, x & y)):
            used, values, stages = mass.stages(axis, box)
            chain: list[_Mean | _Scaling] = [_Scaling(values)]  # the derivative of ρ / μ by ln ρ is ρ / μ
            for stage in stages:
                chain.append(stage.linearised(values))
                values = stage(values)
            self._chains.append((used, [*chain, _Scaling(has_unknown)]))

    def apply(self, change: np.ndarray) -> np.ndarray:
        """From a flattened (3, nx, ny, nz) array to the edges."""
        parts = []
        for (used, chain), cells in zip(self._chains, change.reshape(3, *self._cells), strict=True):
            values = cells[used]
            for stage in chain:
                values = stage(values)
            parts.append(values.swapaxes(1, 2))
        return np.ravel(parts)

    def transpose(self, edges: np.ndarray) -> np.ndarray:
        """From (rows, edges) to (rows, flattened cells)."""
        nx, ny, nz = self._shape
        edges, cells = edges.reshape(len(edges), 3, nx, nz, ny), np.zeros((len(edges), 3, *self._cells))
        for axis, (used, chain) in enumerate(self._chains):
            values = edges[:, axis].swapaxes(2, 3)
            for stage in reversed(chain):
                values = stage.transposed(values)
            cells[:, axis, *used] = values
        return cells.reshape(len(edges), 3 * prod(self._cells))


class Stiffest(NamedTuple):
    norm: float  # an estimate of the largest eigenvalue of M⁻¹K, in 1/s
    resistivity: float  # of the cell that causes it
    width: float  # of that cell


def stiffest(earth: TensorEarth, nodes: Axes, without_air: bool = False) -> Stiffest:
    squares = []
    for planes, x in zip(earth.planes, nodes, strict=True):
        widths = np.diff(x)
        beside = np.maximum(np.append(widths[1:], 0), np.append(0, widths[:-1]))
        sharpest = np.full(len(planes) + 1, np.nan)
        np.fmax.at(sharpest, np.searchsorted(planes, x[:-1] + widths / 2), 1 / (widths * beside))
        squares.append(sharpest)
    x, y, z = np.ix_(*squares)
    # An edge feels its own material and the cells across it, and its neighbours add about a quarter.
    sharpness = np.array(np.broadcast_arrays(y + z, x + z, x + y))
    norms = 5 * sharpness / earth.materials.induction
    if without_air:
        norms[:, earth.materials.is_air] = 0
    worst = np.unravel_index(np.nanargmax(norms), norms.shape)
    return Stiffest(
        float(norms[worst]), float(earth.materials.resistivity[worst]), float((2 / sharpness[worst]) ** 0.5)
    )


def _span(indices: np.ndarray) -> slice:
    return slice(indices[0], indices[-1] + 1) if len(indices) else slice(0, 0)


def _axis_shares(planes: np.ndarray, nodes: np.ndarray, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The share of each model cell in each grid cell, and in the hat function of each node."""
    widths = np.diff(nodes)[:, None]
    reached = np.clip((np.concatenate([[-np.inf], planes, [np.inf]]) - nodes[:-1, None]) / widths, 0, 1)
    cells = np.diff(reached, axis=1)
    # A parabola bends the hat functions, so that they split each cell at its dual node.
    bend = 0.5 - (centres - nodes[:-1])[:, None] / widths
    rising = np.maximum(np.diff(reached**2 * (0.5 + bend * (3 - 2 * reached)), axis=1), 0)
    hats = np.zeros((len(nodes), cells.shape[1]))
    hats[1:] += widths * rising
    hats[:-1] += widths * np.maximum(cells - rising, 0)
    return cells, hats / hats.sum(axis=1, keepdims=True)
