"""The two steps by which a plan turns a model with a geology into one with a tensor earth."""

from dataclasses import replace

import numpy as np

from pkn.earth.geology.cells import sort_planes
from pkn.earth.geology.frame import PARALLEL, Frame, choose_frame
from pkn.earth.geology.sampling import SampledEarth, averaged, sketch
from pkn.earth.input.description import Description
from pkn.earth.model import Axes
from pkn.earth.sensors import Sensor
from pkn.earth.survey import Survey
from pkn.printable import printable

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
