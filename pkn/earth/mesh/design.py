"""The automatic grid: as fine as the survey asks for, unless that would take too long."""

from collections.abc import Callable
from dataclasses import replace
from math import prod

import numpy as np

from pkn.earth.mesh.nodes import design_nodes
from pkn.earth.mesh.spacing import Demands
from pkn.earth.model.cells import Axes
from pkn.earth.model.cut_cells import sort_planes
from pkn.earth.model.frame import PARALLEL, Frame, choose_frame
from pkn.earth.model.sampling import SampledEarth, averaged, sketch
from pkn.earth.model.sensors import Sensor
from pkn.earth.model.survey import Survey
from pkn.earth.readers.describe import Description
from pkn.earth.solve import cost
from pkn.earth.solve.plan import Plan
from pkn.errors import InputError
from pkn.parallel.memory import format_bytes
from pkn.printable import printable

_MOST_CELLS = 10_000  # on an axis
# On one core. Beyond the first the grid gives up its margin, and beyond the second its shortest offsets.
_AFFORDABLE_SECONDS = {"polynomial": (60.0, 300.0), "rational": (1.0, 2.5)}
_AFFORDABLE_BYTES = 1e9
_COST_OF_MARGIN = 6.0  # a factor
_ALWAYS_RESOLVED = 0.1  # of the longest offset
# The thinnest cell, as a share of the wanted width. The polynomial iteration's steps grow with its inverse root.
_THINNEST = {"polynomial": 0.05, "rational": 1e-5}


def automatic_nodes(description: Description, refine: float, plan_on: Callable[[Axes], Plan]) -> tuple[Axes, float]:
    """The nodes, and the offset below which pairs are not resolved, or 0. `plan_on(nodes)` is a plan to predict for."""
    earth, survey = description.earth, description.survey
    demands = Demands(earth, survey, description.min_offset)
    if not demands.shortest:
        raise InputError(f"{description.origin}: every receiver lies on every source, where the field is infinite")
    method = plan_on((np.arange(3.0),) * 3).choice.method
    offset, margin, widest = demands.shortest, 1.0, _ALWAYS_RESOLVED * survey.diameter
    while True:
        spacings = demands.spacings(offset, margin)
        require_few_cells([max(refine, 1) * float(s.count(s.probes[-1])) for s in spacings], description)
        trial = plan_on(design_nodes(spacings, earth, survey, 1.0, _THINNEST[method]))
        expected = cost.predict(trial)
        memory = expected.bytes_per_rank / _AFFORDABLE_BYTES * trial.is_rational
        excess = max(expected.seconds / _AFFORDABLE_SECONDS[method][not margin], memory)
        if excess > 1 and margin:
            margin = max(0.0, margin - max(0.15, np.log(excess) / np.log(_COST_OF_MARGIN)))
        elif excess > 1 and offset < widest and not description.min_offset:
            offset = min(widest, offset * max(1.5, excess**2))
        else:
            break
    nodes = trial.nodes
    if refine != 1:
        nodes = design_nodes(demands.spacings(offset, margin, refine), earth, survey, refine, _THINNEST[method])
    closest = survey.offsets[survey.offsets > 0].min(initial=np.inf)
    return nodes, offset if offset > max(closest, demands.smoothness) else 0.0


def require_few_cells(cells: list[float], description: Description) -> None:
    if max(cells) > _MOST_CELLS:
        raise InputError(
            f"{description.origin}: a grid of {' × '.join(f'{n:.0f}' for n in cells)} cells needs at least "
            f"{format_bytes(3 * 8 * 7 * prod(cells))} of memory, and an axis may have {_MOST_CELLS} cells at most; "
            "refine less, or raise min_offset under [grid]"
        )


_STRONG = np.log(2)  # a contrast with the beds on both sides
_FEWEST_CELLS = 2  # across a sloping bed


def in_solving_frame(description: Description) -> Description:
    """The model in the axes that suit its geology, with an earth that is good enough to design a grid for."""
    given = description.given
    if not (geology := given.geology):
        return description
    frame, survey = choose_frame(geology, given.survey, given.nodes is not None), given.survey
    if frame.is_turned:
        faces = sort_planes(geology, frame)[0]
        sources, receivers = (tuple(_turned(sensor, frame, faces) for sensor in side) for side in survey.sides)
        survey = replace(survey, sources=sources, receivers=receivers)
    earth = sketch(geology, frame, survey.bounds, survey.finest_length(given.earth.conductivity.max()))
    return replace(given, earth=earth, survey=survey, frame=frame, before_framing=given)


def on_grid(description: Description, nodes: Axes, needs_fields: bool = False) -> Description:
    """A model from `in_solving_frame` with its earth laid on a grid, and with warnings about that."""
    earth, frame, concerns = description.earth, description.frame, list(description.concerns)
    if needs_fields and frame.is_turned:
        x, y, z = (", ".join(f"{cosine + 0:.6g}" for cosine in axis) for axis in frame.axes.T)
        concerns.append(
            f"the whole fields are given on a grid that is turned with the beds or the fault: its origin is "
            f"({', '.join(f'{c:.10g}' for c in frame.origin)}), and its x, y and z point along ({x}), ({y}) and ({z})"
        )
    if isinstance(earth, SampledEarth):
        concerns += _thin_beds(earth, description.survey, nodes)
        earth = averaged(earth, nodes)
    return replace(description, earth=earth, concerns=tuple(concerns))


def _thin_beds(earth: SampledEarth, survey: Survey, nodes: Axes) -> list[str]:
    """A warning about the first sloping bed near the survey that falls between the steps of its own staircase."""
    centre, size = survey.bounds.mean(axis=1), float(np.linalg.norm(np.ptp(survey.bounds, axis=1)))
    for body in earth.geology.bodies:
        normal, thickness = body.normal @ earth.frame.axes, float(np.ptp(body.bounds[2]))
        if np.isinf(thickness) or np.abs(normal).max() > 1 - PARALLEL or np.isfinite(body.bounds[:2]).any():
            continue
        distance = body.bounds[2].mean() - body.normal @ earth.frame.to_model(centre)
        nearest = centre + distance * normal
        widths = np.array([np.interp(x, axis[1:], np.diff(axis)) for x, axis in zip(nearest, nodes, strict=True)])
        sides = earth.at(nearest + np.outer([-0.51, 0, 0.51], thickness * normal))
        is_strong = np.abs(np.diff(np.log(sides))).max(axis=0).min() > _STRONG
        reach = 2 * max(size, earth.geology.height_over_ground(earth.frame.to_model(centre)))
        if is_strong and abs(distance) < reach and thickness < _FEWEST_CELLS * (step := widths @ np.abs(normal)):
            return [
                f"{earth.geology.origin}: {printable(body.name)} is {thickness:.3g} m thick and slopes through cells "
                f"that span {step:.3g} m across it, so its effect may be far off; refine until the values settle"
            ]
    return []


def _turned(sensor: Sensor, frame: Frame, faces: Axes) -> Sensor:
    """Rounding must not move a sensor off an interface, as that decides to which side it belongs."""
    turned, reach = frame.turn(sensor), 1e-9 + 1e-13 * np.abs(sensor.points).max()
    for coordinates, planes in zip(turned.points.T, faces, strict=True):
        for level in (0.0, *planes):
            coordinates[np.abs(coordinates - level) < reach] = level
    return turned
