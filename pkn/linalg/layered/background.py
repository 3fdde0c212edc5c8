"""The mass of a Yee grid, split into a layered background and an anomaly in the smallest box that holds the rest.

The split decides how K + sM is solved: in which box and precision, and whether correcting the gradients pays.
"""

from dataclasses import dataclass
from math import prod

import numpy as np

from pkn.linalg.stencil.grid import IndexBox, TensorGrid, box_shape
from pkn.linalg.stencil.operator import Conductivity
from pkn.parallel.comm import Comm

SAME = 1e-10  # averaging onto the grid leaves relative differences below this within a layer
STRONG_CONTRAST = 10.0  # gradients are corrected exactly only on edges that differ more from their layer

MARGIN = 3  # cells round the anomaly in which potentials may fall to zero
# Limits for single precision, whose rounding errors grow with the contrast, and with the square of the excess.
_SINGLE_CONTRAST, _SINGLE_EXCESS = 3000.0, 100.0
_CORRECTED_EXCESS = 1000.0  # the limit where the gradients are corrected; only the excess then matters
_TRUSTED_CONTRAST = 100.0  # above it, a residual understates the error, so solves aim at a smaller one
# Seconds on one core: for a flop of the transforms, a mode on a plane, and the multigrid cycles of a node.
_FLOP, _MODE, _NODE = 1.8e-11, 1.2e-8, 1e-7
_FACTORED_NODE, _MOST_FACTORED = 1.5e-8, 60_000  # seconds for n nodes, over n^(4/3); and the most nodes to factor


@dataclass(frozen=True)
class Background:
    """Arrays are (2, z): the mass of the horizontal edges at each node, and of the vertical edges in each cell."""

    layers: np.ndarray
    least: np.ndarray  # in each plane
    greatest: np.ndarray
    anomaly: IndexBox | None  # the edges that differ from their layer lie in it
    nodes: float = np.inf  # how many nodes have an edge of strong contrast, if that is known
    balanced: np.ndarray | None = None  # the layers that precondition best, if they are known
    has_strike: bool = False  # whether the anomaly is the same all along y, so that it couples no modes in y

    @property
    def excess(self) -> float:
        """The largest ratio of an edge's mass to that of its layer."""
        return float(np.max(self.greatest / self.layers))

    @property
    def contrast(self) -> float:
        """The condition number of K + sM when the layers precondition it."""
        return self.excess * float(np.max(self.layers / self.least))


def edge_values(grid: TensorGrid, mass: Conductivity, box: IndexBox) -> np.ndarray:
    """The mass on the edges of a box, as (3, x, y, z); NaN where the boundary leaves no edge."""
    values = np.full((3, *box_shape(box)), np.nan)
    for axis in range(3):
        edges = grid.unknowns_in(axis, box)
        if all(box_shape(edges)):
            within = tuple(slice(e.start - b.start, e.stop - b.start) for e, b in zip(edges, box, strict=True))
            values[axis][within] = mass(axis, edges)
    return values


def split_mass(grid: TensorGrid, mass: Conductivity, air: float, comm: Comm) -> Background:
    """The background of the edges of a grid. The ranks share the planes out. Collective."""
    nx, ny, nz = grid.cells
    own = slice(comm.rank * nz // comm.size, (comm.rank + 1) * nz // comm.size)
    return find_background(edge_values(grid, mass, (slice(0, nx), slice(0, ny), own)), air, comm, own.start, nz)


def find_background(values: np.ndarray, air: float, comm: Comm, first: int, planes: int) -> Background:
    """Choose each plane's layer. Values up to `air` are air. Collective.

    `values` is (3, x, y, z), holds this rank's planes from `first`, and is NaN where there is no edge.
    """
    facts, differs = np.zeros((4, 2, planes)), np.zeros((*values.shape[1:3], planes), bool)
    for row, components in enumerate((values[:2], values[2:])):
        for z, plane in enumerate(np.moveaxis(components, -1, 0), first):
            least, greatest = np.fmin.reduce(plane, None), np.fmax.reduce(plane, None)
            layer = balanced = least
            if greatest > least * (1 + SAME):
                layer, balanced = _choose_layers(plane, air)
                differs[..., z] |= (np.abs(plane / layer - 1) > SAME).any(axis=0) | (balanced != layer)
            facts[:, row, z] = layer, least, greatest, balanced
    facts = comm.sum(facts)
    # A node on the boundary has no unknown, but the kernels divide by its value.
    facts[:, 0] = np.where(np.isnan(facts[:, 0]), facts[:, 1], facts[:, 0])
    touched = [np.flatnonzero(comm.max(differs.any(axis=tuple({0, 1, 2} - {a})).astype(int))) for a in range(3)]
    box = tuple(slice(int(at[0]), int(at[-1]) + 1) for at in touched) if len(touched[0]) else None
    has_strike = len(touched[1]) == values.shape[2]
    has_strike = has_strike and not comm.max(int((np.abs(values[:, :, 1:] / values[:, :, 1:2] - 1) > SAME).any()))
    return Background(facts[0], facts[1], facts[2], box, balanced=facts[3], has_strike=has_strike)


def _choose_layers(plane: np.ndarray, air: float) -> tuple[float, float]:
    """The host rock if it surrounds all else, which keeps the anomaly small; otherwise the ground's geometric mean.

    The second is `balanced`. Between several hosts, as across a fault, the middle of their extremes errs alike to both
    sides in every plane, which gives the least condition number.
    """
    rim = np.concatenate([plane[:, [1, -1], 1:].ravel(), plane[:, 1:, [1, -1]].ravel()])
    ground = plane[plane > air]
    if rim.max() <= rim.min() * (1 + SAME) and (rim[0] > air or not ground.size):
        return float(rim[0]), float(rim[0])
    mean = float(np.exp(np.log(ground if ground.size else plane[plane > 0]).mean()))
    return mean, float(np.sqrt(rim.min() * rim.max())) if rim.min() > air else mean


@dataclass(frozen=True)
class Strategy:
    box: IndexBox | None  # None: the earth is layered, and a solve is direct
    is_single: bool = False
    corrects_gradients: bool = False
    caution: float = 1.0  # a factor on the goal for the residual, which says less of the error at high contrast
    seconds: float = 0.0  # expected on one core, for the iterations that gain one digit
    is_factored: bool = False  # whether the gradients are corrected exactly, on the anomaly's own nodes
    # The first plane of air whose charges are left out. The rounding of curlᵀ ν curl would swamp them.
    charged: int | None = None


def choose_strategy(background: Background, cells: tuple[int, ...]) -> Strategy:
    if background.anomaly is None:
        return Strategy(None)
    tight, wide = (grown(background.anomaly, margin, cells) for margin in (0, MARGIN))
    is_single = background.contrast <= _SINGLE_CONTRAST and background.excess <= _SINGLE_EXCESS
    plain = (1 + 1.2 * np.sqrt(background.contrast)) * _layered_seconds(tight, cells) / (1 + is_single / 2)
    corrected = 7 * (_layered_seconds(wide, cells) / 1.5 + _NODE * prod(box_shape(wide)))
    if 0 < background.nodes <= _MOST_FACTORED:
        # Multigrid's small errors are multiplied by the contrast, so only an exact correction makes that harmless.
        box = grown(background.anomaly, 2, cells)
        factored = 15 * (_layered_seconds(box, cells) + _FACTORED_NODE * background.nodes ** (4 / 3))
        if factored < plain:
            return Strategy(box, False, True, 1.0, factored, is_factored=True)
    elif corrected < plain:
        return Strategy(wide, background.excess <= _CORRECTED_EXCESS, True, _caution(background.excess), corrected)
    return Strategy(tight, is_single, False, _caution(background.contrast), plain)


def _caution(contrast: float) -> float:
    return float(np.clip(np.sqrt(_TRUSTED_CONTRAST / contrast), 0.01, 1))


def grown(box: IndexBox, margin: int, cells: tuple[int, ...]) -> IndexBox:
    """The box with a margin. It always includes the plane above, on which its last vertical edges end."""
    return tuple(
        slice(max(part.start - margin, 0), min(part.stop + max(margin, axis == 2), n))
        for axis, (part, n) in enumerate(zip(box, cells, strict=True))
    )


def _layered_seconds(box: IndexBox, cells: tuple[int, ...]) -> float:
    """The time of one iteration in double precision."""
    (x, y, z), (nx, ny, _) = box_shape(box), cells
    return z * (24 * nx * y * (ny + x) * _FLOP + (nx * ny + 2 * x * y) * _MODE) + 2e-4
