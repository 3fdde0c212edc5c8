"""The cell widths that bodies require: all over spheres and dipping boxes, and at the rims of thin ones."""

import numpy as np

from pkn.earth.mesh.paths import beyond
from pkn.earth.model.materials import skin_depth
from pkn.earth.model.sampling import SampledEarth, box_round
from pkn.earth.model.survey import Survey
from pkn.earth.model.tensor import TensorEarth

_FEWEST, _USUAL, _MOST = 6, 20, 40  # cells across a shape, along each axis
_DISTANT = 0.01  # of its distance from the sensors: a shape needs no finer cells than this
_RIM_CONTRAST, _MOST_RIMS = np.log(5), 8  # the least contrast of a rim that counts; among more, none stands out
_RIM_WIDTH, _DISTANT_RIM = 0.5, 0.03  # the cells at a rim, over the body's thickness, and at least over its distance


def shape_widths(earth: TensorEarth, survey: Survey) -> list[tuple[np.ndarray, np.ndarray]]:
    """The box (3, 2) round each shape, and the widths (3,) in it. They also resolve its thickness and skin depth."""
    if not isinstance(earth, SampledEarth):
        return []
    found = []
    for shape, material in earth.geology.shapes():
        box = box_round(shape.seen_from(earth.grid_map.frame.origin, earth.grid_map.frame.axes), earth.grid_map)
        extent = np.ptp(box, axis=1)
        detail = min(shape.thickness, float(skin_depth(material.slowness.max(), survey.signal.band()[1]))) / 3
        widths = np.clip(detail, extent / _MOST, extent / _USUAL)
        distance = np.linalg.norm(beyond(box.mean(axis=1), *survey.bounds.T))
        found.append((box, np.clip(_DISTANT * distance, widths, extent / _FEWEST)))
    return found


def rim_widths(earth: TensorEarth, survey: Survey, axis: int) -> list[tuple[float, float]]:
    """Where flat bodies end along x or y, with the width of the cells there.

    A current that flows round a rim is singular, so that a body acts as if it were larger by a share of a cell.
    """
    rims = np.flatnonzero(earth.contrasts(axis) > _RIM_CONTRAST)
    if axis == 2 or len(rims) > _MOST_RIMS or all(sensor.is_inductive for sensor in survey.sensors):
        return []
    found, heights = [], np.diff(earth.planes[2], prepend=-np.inf, append=np.inf)
    for n in rims:
        jumps = np.abs(np.diff(earth.materials.logarithms.take([n, n + 1], axis + 1), axis=axis + 1)).max(
            axis=(0, 1, 2)
        )
        place, thickness = earth.planes[axis][n], heights[jumps > _RIM_CONTRAST].sum()
        found.append((place, max(_RIM_WIDTH * thickness, _DISTANT_RIM * float(beyond(place, *survey.bounds[axis])))))
    return [(place, width) for place, width in found if np.isfinite(width)]
