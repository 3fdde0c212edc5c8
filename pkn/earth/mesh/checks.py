"""What a user's own mesh, or an earth given cell by cell, may get wrong for its survey."""

from itertools import pairwise

import numpy as np

from pkn.earth.formulation.capped_air import clearance
from pkn.earth.mesh.reach import BEARABLE, reaches, survey_size
from pkn.earth.mesh.spacing import Demands
from pkn.earth.readers.describe import Description
from pkn.earth.solve.plan import Plan

_MOST_TOO_WIDE = 1.4  # times the cells of an automatic grid without its margin, which are about 1% off
_NEAR_THE_TOP = 0.25  # of the survey's size
_ASK = "--grid-error (grid_error=True) measures the error, and automatic = true under [grid] designs a grid"


def mesh_concerns(plan: Plan) -> list[str]:
    description = plan.description
    found = [_missing_air(description), _air_below_the_ground(description)]
    if not plan.is_automatic:
        found += [_near_boundary(plan), _wide_cells(plan), _buried_bed(plan)]
    return [concern for concern in found if concern]


def _missing_air(description: Description) -> str | None:
    """A mesh that ends just above its sensors, or at z = 0, was probably meant to end at the surface."""
    earth, survey, nodes = description.earth, description.survey, description.earth_nodes
    if nodes is None or earth.is_air()[..., -1].any():
        return None
    top, highest = nodes[2][-1], survey.bounds[2, 1]
    is_heard = top == 0 and top - highest < reaches(earth, survey, BEARABLE)[2, 1]
    if not is_heard and top - highest > _NEAR_THE_TOP * survey_size(earth, survey):
        return None
    above = "the ground goes on above it" if description.nodes is None else "its top acts as a perfect conductor"
    return (
        f"the earth's mesh ends at z = {top:g} m with no air on it, so {above}. If that is the surface, add a "
        f"[[layer]] with z = [{top:g}, inf] and resistivity = 1e8, and automatic = true under [grid]"
    )


def _air_below_the_ground(description: Description) -> str | None:
    air = description.earth.is_air()
    if not air[..., 0].all() or air[..., -1].any():
        return None
    return (
        "there is air (1e6 Ωm or more) below the ground and none above it. z points up: if these are depths, change "
        "their signs, since the signs of some components depend on it"
    )


def _near_boundary(plan: Plan) -> str | None:
    survey = plan.survey
    distances = np.abs(np.array([axis[[0, -1]] for axis in plan.nodes]) - survey.bounds)
    wanted = reaches(plan.description.earth, survey, BEARABLE)
    axis, side = np.unravel_index(np.argmin(distances / wanted), wanted.shape)
    if distances[axis, side] >= wanted[axis, side]:
        return None
    return (
        f"the mesh needs padding: its boundary at {'xyz'[axis]} = {plan.nodes[axis][-side]:g} m, where the field is "
        f"zero, lies {distances[axis, side]:.3g} m from the sensors, and their offsets and skin depth need "
        f"{wanted[axis, side]:.3g} m or more. {_ASK}"
    )


def _wide_cells(plan: Plan) -> str | None:
    """Among the sensors, and between them and the ground."""
    earth, survey = plan.description.earth, plan.survey
    demands = Demands(earth, survey, None)
    if not demands.shortest:
        return None
    air, bounds, worst = earth.is_air(), survey.bounds.copy(), (0.0, 0, 0)
    bounds[2, 0] -= max(0, *(clearance(earth, air, sensor) for sensor in survey.sensors))
    for axis, (nodes, spacing) in enumerate(zip(plan.nodes, demands.spacings(0, 0), strict=True)):
        is_near = (nodes[1:] >= bounds[axis, 0]) & (nodes[:-1] <= bounds[axis, 1])
        excess = np.diff(spacing.count(nodes)) * is_near
        worst = max(worst, (float(excess.max()), axis, int(excess.argmax())))
    times, axis, cell = worst
    if times <= _MOST_TOO_WIDE:
        return None
    low, high = plan.nodes[axis][cell : cell + 2]
    return (
        f"the mesh is coarse at the sensors: the cell from {'xyz'[axis]} = {low:g} to {high:g} m is {times:.2g} times "
        f"as wide as their offsets and skin depth allow for 1%, so values may be several percent off. {_ASK}"
    )


def _buried_bed(plan: Plan) -> str | None:
    """A thin resistive bed inside a thicker cell acts at that cell's middle."""
    earth, nodes = plan.description.earth, plan.nodes[2]
    planes, resistivity = earth.planes[2], 1 / earth.profile(2, earth.cell_of(plan.survey.bounds.mean(axis=1)))[2]
    for bed, (low, high) in enumerate(pairwise(planes), 1):
        cell = int(np.searchsorted(nodes, (low + high) / 2))
        if 0 < cell < len(nodes):
            width, host = nodes[cell] - nodes[cell - 1], max(resistivity[bed - 1], resistivity[bed + 1])
            if high - low < width / 2 and (high - low) * resistivity[bed] > width * host:
                return (
                    f"the resistive bed from z = {low:g} to {high:g} m lies in a cell of {width:.3g} m, and acts at "
                    f"its middle; put a node on each face. {_ASK}"
                )
    return None
