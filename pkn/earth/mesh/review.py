"""Warnings about what a mesh may get wrong for its survey, before anything is solved."""

from itertools import pairwise

import numpy as np

from pkn.earth.concerns import Concern
from pkn.earth.mesh.air import clearance
from pkn.earth.mesh.design import Mesh
from pkn.earth.mesh.reach import BEARABLE, reaches, survey_size
from pkn.earth.mesh.spacing import Demands
from pkn.earth.model.frame import PARALLEL
from pkn.earth.model.geology import Plane
from pkn.earth.model.sampling import SampledEarth
from pkn.earth.model.tensor import TensorEarth
from pkn.printable import printable

_MOST_TOO_WIDE = 1.4  # times the cell width of an automatic grid without its margin, which is about 1% off
_NEAR_THE_TOP = 0.25  # of the survey's size; a mesh that ends this close above the sensors probably lacks its air
_ADVICE = "--grid-error (grid_error=True) measures the error, and automatic = true under [grid] designs a grid"


def mesh_concerns(mesh: Mesh) -> list[Concern]:
    checks = [_thin_sloping_bed, _missing_air]
    checks += [_unresolved_offsets] if mesh.design else [_near_boundary, _wide_cells, _buried_bed]
    found = [Concern(check.__name__.lstrip("_"), text) for check in checks if (text := check(mesh))]
    return air_below_the_ground(mesh.earth) + found


def _unresolved_offsets(mesh: Mesh) -> str | None:
    design, offsets = mesh.design, mesh.survey.offsets
    assert design is not None
    close = np.count_nonzero((offsets > 0) & (offsets < design.offset))
    if not close or design.offset <= design.demands.smoothness:
        return None
    return (
        f"the grid is made for offsets of {design.offset:.3g} m and more, so {close} closer pair(s) of a source and a "
        "receiver are less accurate; budget or min_offset under [grid] changes that"
    )


def _thin_sloping_bed(mesh: Mesh) -> str | None:
    """The first bed near the survey that contrasts with both sides by 2 or more, and spans fewer than two cells."""
    earth, survey, nodes = mesh.site.earth, mesh.survey, mesh.nodes
    if not isinstance(earth, SampledEarth):
        return None
    centre, size = survey.bounds.mean(axis=1), float(np.linalg.norm(np.ptp(survey.bounds, axis=1)))
    grid_map = earth.grid_map
    for body in earth.geology.bodies:
        normal, thickness = body.normal @ grid_map.frame.axes, float(np.ptp(body.bounds[2]))
        offsets = body.bounds[2] - body.normal @ grid_map.frame.origin
        is_level = np.abs(normal).max() > 1 - PARALLEL and not grid_map.is_moved
        if (
            np.isinf(thickness)
            or is_level
            or not body.is_layer
            or all(grid_map.follows(Plane(normal, x)) for x in offsets)
        ):
            continue
        distance = body.bounds[2].mean() - body.normal @ grid_map.to_model(centre)
        foot = grid_map.to_frame(centre) + distance * normal
        nearest = grid_map.from_frame(foot)
        widths = np.array([np.interp(x, axis[1:], np.diff(axis)) for x, axis in zip(nearest, nodes, strict=True)])
        sides = earth.at(grid_map.from_frame(foot + np.outer([-0.51, 0, 0.51], thickness * normal)))
        is_strong = np.abs(np.diff(sides.logarithms)).max(axis=0).min() > np.log(2)
        reach = 2 * max(size, earth.geology.height_over_ground(grid_map.to_model(centre)))
        if is_strong and abs(distance) < reach and thickness < 2 * (step := widths @ np.abs(normal)):
            return (
                f"{earth.geology.origin}: {printable(body.name)} is {thickness:.3g} m thick and slopes through cells "
                f"that span {step:.3g} m across it, so its effect may be far off; refine until the values settle"
            )
    return None


def _missing_air(mesh: Mesh) -> str | None:
    """A mesh that ends just above its sensors, or at z = 0, was probably meant to end at the surface."""
    earth, survey, nodes = mesh.earth, mesh.survey, mesh.description.earth_nodes
    if nodes is None or earth.materials.is_air[..., -1].any():
        return None
    top, highest = nodes[2][-1], survey.bounds[2, 1]
    is_within_reach = top == 0 and top - highest < reaches(earth, survey, BEARABLE)[2, 1]
    if not is_within_reach and top - highest > _NEAR_THE_TOP * survey_size(earth, survey):
        return None
    above = "the ground goes on above it" if mesh.design else "its top acts as a perfect conductor"
    return (
        f"the earth's mesh ends at z = {top:g} m with no air on it, so {above}. If that is the surface, add a "
        f"[[layer]] with z = [{top:g}, inf] and resistivity = 1e8, and automatic = true under [grid]"
    )


def air_below_the_ground(earth: TensorEarth) -> list[Concern]:
    air = earth.materials.is_air
    if not air[..., 0].all() or air[..., -1].any():
        return []
    text = (
        "there is air (1e6 Ωm or more) below the ground and none above it. z points up: if these are depths, change "
        "their signs, since the signs of some components depend on it"
    )
    return [Concern("air_below_the_ground", text)]


def _near_boundary(mesh: Mesh) -> str | None:
    survey = mesh.survey
    distances = np.abs(np.array([axis[[0, -1]] for axis in mesh.nodes]) - survey.bounds)
    wanted = reaches(mesh.earth, survey, BEARABLE)
    axis, side = np.unravel_index(np.argmin(distances / wanted), wanted.shape)
    if distances[axis, side] >= wanted[axis, side]:
        return None
    return (
        f"the mesh needs padding: its boundary at {'xyz'[axis]} = {mesh.nodes[axis][-side]:g} m, where the field is "
        f"zero, lies {distances[axis, side]:.3g} m from the sensors, and their offsets and skin depth need "
        f"{wanted[axis, side]:.3g} m or more. {_ADVICE}"
    )


def _wide_cells(mesh: Mesh) -> str | None:
    """Check the cell widths among the sensors, and between them and the ground."""
    earth, survey = mesh.earth, mesh.survey
    demands = Demands(earth, survey, None)
    if not demands.shortest:
        return None
    air, bounds, worst = earth.materials.is_air, survey.bounds.copy(), (0.0, 0, 0)
    bounds[2, 0] -= max(0, *(clearance(earth, air, sensor) for sensor in survey.sensors))
    for axis, (nodes, spacing) in enumerate(zip(mesh.nodes, demands.spacings(0, 0), strict=True)):
        is_near = (nodes[1:] >= bounds[axis, 0]) & (nodes[:-1] <= bounds[axis, 1])
        excess = np.diff(spacing.count(nodes)) * is_near
        worst = max(worst, (float(excess.max()), axis, int(excess.argmax())))
    times, axis, cell = worst
    if times <= _MOST_TOO_WIDE:
        return None
    low, high = mesh.nodes[axis][cell : cell + 2]
    return (
        f"the mesh is coarse at the sensors: the cell from {'xyz'[axis]} = {low:g} to {high:g} m is {times:.2g} times "
        f"as wide as their offsets and skin depth allow for 1%, so values may be several percent off. {_ADVICE}"
    )


def _buried_bed(mesh: Mesh) -> str | None:
    """A thin resistive bed inside a thicker cell acts at that cell's middle."""
    earth, nodes = mesh.earth, mesh.nodes[2]
    planes, resistivity = (
        earth.planes[2],
        earth.profile(2, earth.cell_of(mesh.survey.bounds.mean(axis=1))).resistivity[2],
    )
    for bed, (low, high) in enumerate(pairwise(planes), 1):
        cell = int(np.searchsorted(nodes, (low + high) / 2))
        if 0 < cell < len(nodes):
            width, host = nodes[cell] - nodes[cell - 1], max(resistivity[bed - 1], resistivity[bed + 1])
            if high - low < width / 2 and (high - low) * resistivity[bed] > width * host:
                return (
                    f"the resistive bed from z = {low:g} to {high:g} m lies in a cell of {width:.3g} m, and acts at "
                    f"its middle; put a node on each face. {_ADVICE}"
                )
    return None
