"""Plans that differ from a run's in one respect, so that solving them shows what that respect costs in accuracy."""

from dataclasses import replace

import numpy as np

from pkn.earth.formulation.capped_air import capped
from pkn.earth.mesh.design import in_solving_frame, on_grid
from pkn.earth.mesh.reach import reaches
from pkn.earth.model.cells import SHARP, Axes
from pkn.earth.solve.plan import Plan
from pkn.krylov.choice import Choice

_FARTHER = 3.0  # times as far from the sensors as the boundary was
_GROWTH, _MIDPOINT_GROWTH = 1.6, 1.4  # of added cells; midpoints as dual nodes bear less
_ON_NODE = 1e-6  # of a cell's width


def on_nodes(plan: Plan, nodes: Axes) -> Plan:
    """The plan on another grid, with its cap on air, for the rational iteration."""
    description = on_grid(in_solving_frame(plan.description), nodes)
    earth = description.earth if np.isinf(plan.cap) else capped(description.earth, plan.cap)
    plan = replace(plan, description=description, earth=earth)
    return replace(plan, nodes=nodes, choice=Choice("rational", ""), needs_fields=False, needs_bound=False)


def sketched(plan: Plan, refinements: tuple[float, float, float]) -> Plan:
    """Like `on_nodes` with so many times the cells along each axis, but fit only to predict its cost."""
    nodes = [
        np.interp(np.linspace(0, cells, max(round(refine * cells), 2) + 1), np.arange(cells + 1), axis)
        for axis, cells, refine in zip(plan.nodes, plan.cells, refinements, strict=True)
    ]
    return replace(plan, nodes=tuple(nodes), choice=Choice("rational", ""))


def with_true_air(plan: Plan) -> Plan | None:
    """None if it has true air already."""
    if np.isinf(plan.cap):
        return None
    return replace(plan, earth=plan.description.earth, cap=np.inf, is_cap_local=False)


def padded(plan: Plan) -> Plan:
    """With a boundary farther away: at least as far as that of an automatic grid."""
    growth, nodes = _GROWTH if plan.is_automatic else _MIDPOINT_GROWTH, []
    for axis, bounds, wanted in zip(
        plan.nodes, plan.survey.bounds, reaches(plan.description.earth, plan.survey), strict=True
    ):
        added = []
        for end, inner, bound, reach in zip(axis[[0, -1]], axis[[1, -2]], bounds, wanted, strict=True):
            missing = max(reach, _FARTHER * abs(end - bound)) - abs(end - bound)
            count = np.ceil(np.log1p(missing * (growth - 1) / growth / abs(end - inner)) / np.log(growth))
            added.append(end + (end - inner) * np.cumsum(growth ** np.arange(1, count + 1)))
        nodes.append(np.concatenate([added[0][::-1], axis, added[1]]))
    return on_nodes(plan, tuple(nodes))


def on_interfaces(plan: Plan) -> Plan | None:
    """With nodes on the interfaces that lack one, or None if none does. An axis may double, for the strongest."""
    earth, nodes = plan.description.earth, []
    for a, (axis, planes) in enumerate(zip(plan.nodes, earth.planes, strict=True)):
        contrasts = earth.contrasts(a)
        for n in np.argsort(-contrasts, kind="stable"):
            place = float(np.interp(planes[n], axis, np.arange(len(axis))))
            if contrasts[n] > SHARP and abs(place - round(place)) > _ON_NODE and len(axis) < 2 * len(plan.nodes[a]):
                axis = np.insert(axis, int(place) + 1, planes[n])
        nodes.append(axis)
    return on_nodes(plan, tuple(nodes)) if list(map(len, nodes)) != list(map(len, plan.nodes)) else None
