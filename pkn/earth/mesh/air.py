"""The ground surface of an earth with air, and the sensors' positions relative to it."""

import numpy as np

from pkn.earth.model.sensors import Sensor
from pkn.earth.model.survey import Survey
from pkn.earth.model.tensor import TensorEarth
from pkn.errors import InputError


def flat_surface(earth: TensorEarth) -> float | None:
    """The height above which there is only air, and right below which there is none, if there is one."""
    air = earth.materials.is_air
    with_ground = np.flatnonzero(~air.all(axis=(0, 1)))
    if not len(with_ground) or with_ground[-1] == air.shape[2] - 1 or air[..., with_ground[-1]].any():
        return None
    return float(earth.planes[2][with_ground[-1]])


def surface_node(earth: TensorEarth, nodes: np.ndarray) -> int | None:
    """The z node that has only air above it and none below it, if there is one."""
    height = flat_surface(earth)
    if height is None or earth.materials.is_air[..., : np.searchsorted(earth.planes[2], height) + 1].any():
        return None
    node = int(np.argmin(np.abs(nodes - height)))
    is_on_node = 0 < node < len(nodes) - 2 and abs(nodes[node] - height) <= 1e-9 * (nodes[node + 1] - nodes[node])
    return node if is_on_node else None


def measures_voltage_in_air(earth: TensorEarth, survey: Survey) -> bool:
    """Whether an electric receiver lies in the air. Only such a one depends on the air's conductivity and extent."""
    air = earth.materials.is_air
    return any(air[earth.cell_of(p)] for r in survey.receivers if not r.is_inductive for p in r.anchors)


def clearance(earth: TensorEarth, air: np.ndarray, sensor: Sensor) -> float:
    """The height of a sensor over the ground: 0 in the ground, and negative if there is only ground above it."""
    lowest, highest = (sensor.points[pick(sensor.points[:, 2])] for pick in (np.argmin, np.argmax))
    i, j, k = earth.cell_of(lowest)
    ground = np.flatnonzero(~air[i, j])
    if not air[i, j, k] or not len(ground):
        return 0.0
    if ground[0] < k:
        return float(lowest[2] - earth.planes[2][ground[ground < k][-1]])
    return min(float(highest[2] - earth.planes[2][ground[0] - 1]), 0.0)


def require_grounded(earth: TensorEarth, survey: Survey) -> None:
    """Refuse a source with an electrode in the air, whose field would depend on the air's conductivity alone."""
    air = earth.materials.is_air
    for source in survey.sources:
        for end in () if source.is_inductive or air.all() else source.points[[0, -1]]:
            if air[earth.cell_of(end)]:
                raise InputError(
                    f"{source.place}: source {source.name!r} has an electrode in the air, at z = {end[2]:g} m; put it "
                    "on or in the ground (z points up)"
                )
