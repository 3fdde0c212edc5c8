"""How far from a survey the boundary of a grid must lie. The field is zero there, which adds image sources."""

from dataclasses import dataclass

import numpy as np

from pkn.earth.mesh.air import clearance
from pkn.earth.model.materials import skin_depth
from pkn.earth.model.survey import Survey
from pkn.earth.model.tensor import TensorEarth
from pkn.earth.model.transients import needs_steady_state


@dataclass(frozen=True)
class Distances:
    """The distances to the boundary for one accuracy. An undamped image source adds about (size / distance)³."""

    sizes: float  # in units of the survey's size
    depths: float  # in units of `penetration`
    steady_depths: float  # the same, where the undamped field of a steady current matters
    most_sizes: float  # a cap: at low induction numbers, the imaginary part from beyond L falls only like 1 / L
    damping: float  # in skin depths: a boundary beyond so many has no effect


AMPLE = Distances(30, 12, 15, 1000, 7)  # for an error of about 0.1%
BEARABLE = Distances(5, 4.5, 4.5, 60, 3)  # and of about 2%


def survey_size(earth: TensorEarth, survey: Survey) -> float:
    """The longest offset, or the greatest distance of a sensor in the air from its image in the ground."""
    air = earth.materials.is_air
    return max(survey.diameter, *(2 * abs(clearance(earth, air, sensor)) for sensor in survey.sensors))


def penetration(earth: TensorEarth, survey: Survey, angular_frequency: float) -> float:
    """How far from the survey the induced currents spread.

    That is the distance d within which the ground has the conductance 2 / (ωμd): the skin depth of a uniform earth.
    Currents from electrodes go further where a resistive bed keeps them in, as far as √(resistance × conductance).
    """
    air, planes = earth.materials.is_air, earth.planes[2]
    ground = np.where(air & ~air.all(axis=(0, 1)), np.inf, earth.materials.slowness).min(axis=(1, 2))
    nearest, farthest = skin_depth(np.array([4 * ground.max(), ground.min() / 4]), angular_frequency)
    distances = np.geomspace(nearest, farthest, 400)
    low, high = survey.bounds[2].mean() + np.array([-distances, distances])
    thicknesses = np.diff(np.clip(np.concatenate([[-np.inf], planes, [np.inf]]), low[:, None], high[:, None]))
    conductances = thicknesses @ ground[:2].min(axis=0)
    index = int(np.argmax(conductances * distances >= 2 / angular_frequency))
    if all(sensor.is_inductive for sensor in survey.sensors):
        return float(distances[index])
    is_solid = ~air.all(axis=(0, 1))
    is_buried = np.maximum.accumulate(is_solid) & np.maximum.accumulate(is_solid[::-1])[::-1]
    resistance = thicknesses[index] @ (is_buried / ground[2])
    return float(max(distances[index], np.sqrt(resistance * conductances[index]) / 2))


def reaches(earth: TensorEarth, survey: Survey, far: Distances = AMPLE) -> np.ndarray:
    """(3, 2): the distances from the box round the sensors, below and above it on each axis."""
    lowest, highest = survey.signal.band()
    size = survey_size(earth, survey) or float(skin_depth(earth.materials.slowness.max(), highest))
    is_steady = needs_steady_state(survey)
    spread = (far.steady_depths if is_steady else far.depths) * penetration(earth, survey, lowest)
    spread = spread if survey.signal.is_transient else min(spread, far.most_sizes * size)
    farthest = max(spread, far.sizes * size)
    if is_steady:
        return np.full((3, 2), farthest)
    distances, found = np.append(0, np.geomspace(size / 10, farthest, 200)), np.empty((3, 2))
    for axis in range(3):
        least = earth.materials.slowness.min(axis=tuple(a for a in range(4) if a != axis + 1))
        for side, sign in enumerate((-1, 1)):
            x = survey.bounds[axis, side] + sign * (distances[1:] + distances[:-1]) / 2
            layers = least[np.searchsorted(earth.planes[axis], x)]
            damping = np.cumsum(np.diff(distances) / skin_depth(layers, lowest))
            found[axis, side] = np.interp(far.damping, damping, distances[1:])
    # The static error of inductive pairs is found on the same grid without an earth, where the images are undamped.
    has_static = all(any(sensor.is_inductive for sensor in side) for side in survey.sides)
    return np.maximum(found, size * (far.sizes if has_static else far.sizes / 15))
