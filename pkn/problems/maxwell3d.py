"""The paper's 3D case: six magnetic dipoles near two resistive inclusions, with μ = 1."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import coo_array

from pkn.errors import InputError
from pkn.linalg.operator import Problem
from pkn.linalg.stencil.grid import IndexBox
from pkn.linalg.stencil.yee import YeeGrid, YeeOperator, edge_mean
from pkn.parallel.comm import Comm
from pkn.problems.cases import MAXWELL3D, open_axis

_EXTERIOR = 6  # geometrically growing cells at each end of an axis, which model the unbounded exterior


def _centre_and_width(cells: Sequence[int]) -> tuple[list[int], list[int]]:
    return [n // 2 for n in cells], [max(2, n // 8) for n in cells]


def paper_conductivity(cells: Sequence[int], box: IndexBox) -> np.ndarray:
    """σ in a box of cells."""
    (cx, cy, cz), (wx, wy, wz) = _centre_and_width(cells)
    i, j, k = np.ogrid[box]
    along_y = ((cy - 2 * wy <= j) & (j < cy - wy // 2)) | ((cy + wy // 2 <= j) & (j < cy + 2 * wy))
    return np.where((cx - wx <= i) & (i < cx + wx) & along_y & (cz - wz // 2 <= k) & (k < cz + wz // 2), 0.01, 1.0)


def dipole_nodes(cells: Sequence[int]) -> list[tuple[int, tuple[int, int, int]]]:
    """(normal, low corner) of each loop: the upper faces of a cell above the inclusions, then of one between them."""
    (cx, cy, cz), (_, _, wz) = _centre_and_width(cells)
    return [(n, (cx + (n == 0), cy + (n == 1), k + (n == 2))) for k in (cz + wz, cz) for n in range(3)]


def paper_grid(cells: Sequence[int]) -> YeeGrid:
    if len(cells) != 3 or min(cells) <= 2 * _EXTERIOR:
        raise InputError(
            f"too few cells: each of the three axes needs at least {2 * _EXTERIOR + 1}, as {_EXTERIOR} at each end "
            f"stand for the exterior; got {' × '.join(map(str, cells))}"
        )
    return YeeGrid([open_axis(n, _EXTERIOR) for n in cells])


def dipole_currents(grid: YeeGrid, sources: int) -> Any:
    """The first `sources` unit loops, as a global sparse matrix of edge currents."""
    if not 1 <= sources <= MAXWELL3D.max_sources:
        raise InputError(f"the number of sources must be 1 to {MAXWELL3D.max_sources}, not {sources}")
    numbers, currents = zip(*(grid.loop(*face) for face in dipole_nodes(grid.cells)[:sources]), strict=True)
    columns = np.repeat(np.arange(sources), list(map(len, numbers)))
    return coo_array((np.concatenate(currents), (np.concatenate(numbers), columns)), (grid.size, sources))


def build(
    cells: Sequence[int] = MAXWELL3D.cells,
    sources: int = MAXWELL3D.max_sources,
    comm: Comm | None = None,
    conductivity: Callable[[IndexBox], Any] | None = None,
) -> Problem:
    """Collective. `conductivity(box of cells)` replaces the paper's model."""
    grid = paper_grid(cells)
    currents = dipole_currents(grid, sources)
    of_cells = conductivity or partial(paper_conductivity, cells)
    operator = YeeOperator(grid, edge_mean(grid, lambda _, box: of_cells(box)), comm or Comm())
    return Problem(operator, operator.columns(currents), description=MAXWELL3D.describe(cells, sources))
