"""The cell widths that spheres and dipping boxes require, as no node can lie on their faces."""

import numpy as np

from pkn.earth.mesh.paths import beyond
from pkn.earth.model.materials import skin_depth
from pkn.earth.model.sampling import SampledEarth, box_round
from pkn.earth.model.survey import Survey
from pkn.earth.model.tensor import TensorEarth

_FEWEST, _USUAL, _MOST = 6, 20, 40  # cells across a shape, along each axis
_DISTANT = 0.01  # of its distance from the sensors: a shape needs no finer cells than this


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
