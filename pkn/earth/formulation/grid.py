"""The Yee grid of a plan, with its conductivity and the currents of its sensors."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.sparse import coo_array

from pkn.earth.formulation.averaging import EdgeConductivity
from pkn.earth.formulation.capped_air import least_conductivity
from pkn.earth.formulation.currents import Currents
from pkn.earth.model.cells import MU0, Axes
from pkn.earth.solve.cost import stiffest
from pkn.earth.solve.plan import Plan
from pkn.linalg.stencil.grid import IndexBox
from pkn.linalg.stencil.operator import Conductivity
from pkn.linalg.stencil.yee import YeeGrid

_LEAST_CONDUCTIVITY = 1e-10  # S/m; an edge that insulates better changes no field, and only costs digits


class StaggeredGrid(YeeGrid):
    """A Yee grid whose dual nodes need not be the midpoints."""

    def __init__(self, nodes: Axes, centres: Axes) -> None:
        super().__init__([np.diff(axis) for axis in nodes])
        self.dual_steps = tuple(np.diff(dual, prepend=axis[0]) for axis, dual in zip(nodes, centres, strict=True))


def edge_conductivity(plan: Plan) -> Conductivity:
    """μσ on the edges, with the plan's cap on air."""
    solved = EdgeConductivity(plan.earth, plan.nodes, plan.centres)
    if not plan.is_cap_local:
        return lambda axis, box: MU0 * np.maximum(solved(axis, box), _LEAST_CONDUCTIVITY)
    true, norm = EdgeConductivity(plan.description.earth, plan.nodes, plan.centres), stiffest(plan)[0]

    def locally_capped(axis: int, box: IndexBox) -> np.ndarray:
        return MU0 * np.clip(least_conductivity(plan.nodes, norm, axis, box), true(axis, box), solved(axis, box))

    return locally_capped


def current_matrix(grid: YeeGrid, columns: Sequence[list[Currents]]) -> Any:
    """The currents of some sensors as the columns of a global sparse matrix."""
    parts = [(n, axis, part) for n, column in enumerate(columns) for axis, part in enumerate(column)]
    rows = np.concatenate([grid.numbers(axis, *part.indices.T) for _, axis, part in parts])
    owners = np.concatenate([np.full(len(part.values), n) for n, _, part in parts])
    return coo_array((np.concatenate([part.values for *_, part in parts]), (rows, owners)), (grid.size, len(columns)))
