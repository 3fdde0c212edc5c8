"""The conductivity of grid edges, also where interfaces cut the cells."""

import numpy as np

from pkn.earth.model.cells import Axes, Earth


class EdgeWeights:
    """The linear maps from a model's cells to some edges along one axis. They act on the last three axes of an array.

    Attributes:
        used: the box of the model's cells that these edges draw on.
    """

    def __init__(self, axis: int, shares: list[np.ndarray]) -> None:
        self._axis, self.used = axis, tuple(_span(np.flatnonzero(share.any(axis=0))) for share in shares)
        self._weights = [share[:, columns] for share, columns in zip(shares, self.used, strict=True)]

    def along(self, values: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        return self._contract(values, self._axis, transposed)

    def across(self, values: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        for axis in range(3):
            if axis != self._axis:
                values = self._contract(values, axis, transposed)
        return values

    def _contract(self, values: np.ndarray, axis: int, transposed: bool) -> np.ndarray:
        weights = self._weights[axis].T if transposed else self._weights[axis]
        return np.moveaxis(np.tensordot(weights, values, (1, axis - 3)), 0, axis - 3)


class EdgeConductivity:
    """Resistances add along an edge, and conductances add across it.

    Across the edge the weight is the hat function of its node. With interfaces on nodes that is the volume-weighted
    mean of four cells; elsewhere it also keeps a thin sheet at its true position.
    """

    def __init__(self, earth: Earth, nodes: Axes, centres: Axes) -> None:
        self._conductivity = earth.conductivity
        self._shares = [_axis_shares(*axis) for axis in zip(earth.planes, nodes, centres, strict=True)]

    def __call__(self, axis: int, box: tuple[slice, ...]) -> np.ndarray:
        """σ in S/m on the edges along `axis` in a box, which counts cells along that axis and nodes across it."""
        weights = self.weights(axis, box)
        return weights.across(1 / weights.along(1 / self._conductivity[axis][weights.used]))

    def weights(self, axis: int, box: tuple[slice, ...]) -> EdgeWeights:
        shares = [(cells if a == axis else hats)[box[a]] for a, (cells, hats) in enumerate(self._shares)]
        return EdgeWeights(axis, shares)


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
