"""The paper's 2D case: four transducers near a resistive and a conductive block."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import coo_array

from pkn.errors import InputError
from pkn.linalg.operator import Problem
from pkn.linalg.stencil.diffusion import DiffusionOperator, NodeGrid
from pkn.linalg.stencil.grid import IndexBox
from pkn.parallel.comm import Comm
from pkn.problems.cases import DIFFUSION2D, open_axis

_EXTERIOR = 10  # geometrically growing steps at each end of an axis, which model the unbounded exterior
# Node indices on the paper's grid; other grids scale them.
_TRANSDUCERS = ((150, 150), (150, 170), (140, 110), (160, 200))
_BLOCKS = (((100, 120), (130, 180), 0.1), ((170, 90), (200, 150), 10.0))  # (low corner, high corner, σ)


def _scaled(position: tuple[int, int], nodes: Sequence[int]) -> tuple[int, ...]:
    return tuple(at * n // paper for at, n, paper in zip(position, nodes, DIFFUSION2D.cells, strict=True))


def paper_conductivity(nodes: Sequence[int], box: IndexBox) -> np.ndarray:
    """σ on a box of the unknown nodes, counted from 0."""
    i, j = np.ogrid[box]
    sigma = np.ones((i.size, j.size))
    for low, high, value in _BLOCKS:
        (i0, j0), (i1, j1) = _scaled(low, nodes), _scaled(high, nodes)
        sigma[(i0 <= i) & (i < i1) & (j0 <= j) & (j < j1)] = value
    return sigma


def transducers(nodes: Sequence[int]) -> list[tuple[int, ...]]:
    return [_scaled(position, nodes) for position in _TRANSDUCERS]


def paper_grid(nodes: Sequence[int]) -> NodeGrid:
    if len(nodes) != 2 or min(nodes) < 2 * _EXTERIOR:
        raise InputError(
            f"too few cells: each of the two axes needs at least {2 * _EXTERIOR}, as {_EXTERIOR} at each end stand "
            f"for the exterior; got {' × '.join(map(str, nodes))}"
        )
    return NodeGrid([open_axis(n + 1, _EXTERIOR) for n in nodes])


def build(
    cells: Sequence[int] = DIFFUSION2D.cells,
    sources: int = DIFFUSION2D.max_sources,
    comm: Comm | None = None,
    conductivity: Callable[[IndexBox], Any] | None = None,
) -> Problem:
    """Collective. `cells` counts the interior nodes. `conductivity(box of nodes)` replaces the paper's model."""
    grid = paper_grid(cells)
    if not 1 <= sources <= DIFFUSION2D.max_sources:
        raise InputError(f"the number of sources must be 1 to {DIFFUSION2D.max_sources}, not {sources}")
    of_nodes = conductivity or partial(paper_conductivity, cells)
    operator = DiffusionOperator(
        grid, lambda _, box: of_nodes(tuple(slice(part.start - 1, part.stop - 1) for part in box)), comm or Comm()
    )
    numbers = grid.numbers(0, *(np.array(transducers(cells)[:sources]).T + 1))
    units = coo_array((np.ones(sources), (numbers, np.arange(sources))), (grid.size, sources))
    return Problem(operator, operator.rows.take(units), description=DIFFUSION2D.describe(cells, sources))
