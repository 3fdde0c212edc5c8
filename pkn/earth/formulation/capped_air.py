"""Air for the polynomial iteration, whose steps grow with the square root of the highest resistivity.

Above flat ground the air is eliminated exactly. Any other air gets a cap on its resistivity.
"""

from dataclasses import replace

import numpy as np

from pkn.earth.model.cells import AIR_CONDUCTIVITY, MU0, Axes, Earth
from pkn.earth.model.sensors import Sensor
from pkn.earth.model.survey import Survey
from pkn.errors import InputError

# The cap over the resistivity of the ground that the air touches: everywhere, or in the finest cells alone.
_OVER_SURFACE, _LOCALLY_OVER_SURFACE = 1000, 200
_OVER_GROUND = 10  # and over that of any ground
# The most that ωμσ r² may be in the air, for a survey that is buried or submerged, and for one that touches the air.
_BURIED_INDUCTION, _EXPOSED_INDUCTION = 0.08, 0.01


def flat_surface(earth: Earth) -> float | None:
    """The height above which there is only air, and right below which there is none, if there is one."""
    air = earth.is_air()
    with_ground = np.flatnonzero(~air.all(axis=(0, 1)))
    if not len(with_ground) or with_ground[-1] == air.shape[2] - 1 or air[..., with_ground[-1]].any():
        return None
    return float(earth.planes[2][with_ground[-1]])


def surface_node(earth: Earth, nodes: np.ndarray) -> int | None:
    """The z node that has only air above it and none below it, if there is one."""
    height = flat_surface(earth)
    if height is None or earth.is_air()[..., : np.searchsorted(earth.planes[2], height) + 1].any():
        return None
    node = int(np.argmin(np.abs(nodes - height)))
    is_on_node = 0 < node < len(nodes) - 2 and abs(nodes[node] - height) <= 1e-9 * (nodes[node + 1] - nodes[node])
    return node if is_on_node else None


def choose_cap(earth: Earth, survey: Survey, is_local: bool) -> float:
    """A resistivity in Ωm at which the air still insulates, as far as this survey can tell."""
    air = earth.is_air()
    if air.all() or not air.any():
        return np.inf
    padded, surface = np.pad(air, 1), np.zeros_like(air)
    for axis in range(3):
        surface |= (np.roll(padded, 1, axis) | np.roll(padded, -1, axis))[1:-1, 1:-1, 1:-1]
    resistivity = 1 / earth.conductivity.max(axis=0)
    over_surface = _LOCALLY_OVER_SURFACE if is_local else _OVER_SURFACE
    by_contrast = max(over_surface * resistivity[surface & ~air].max(), _OVER_GROUND * resistivity[~air].max())

    height = max(abs(clearance(earth, air, sensor)) for sensor in survey.sensors)
    reach = max(survey.diameter, height)
    is_exposed = air[earth.touching(*survey.bounds.T)].any()
    by_induction = survey.signal.band()[1] * MU0 * reach**2 / (_EXPOSED_INDUCTION if is_exposed else _BURIED_INDUCTION)
    # In the air, the direct field dwarfs the earth's by a power of height over offset, and so does its error.
    offsets = survey.offsets[survey.offsets > 0]
    amplification = 1 + height / offsets.min() if len(offsets) and not survey.signal.is_transient else 1
    return float(f"{amplification * max(by_contrast, by_induction):.1e}")


def capped(earth: Earth, cap: float) -> Earth:
    """The earth with no insulator above the cap."""
    conductivity = earth.conductivity
    raised = np.where(conductivity <= AIR_CONDUCTIVITY, np.maximum(conductivity, 1 / cap), conductivity)
    return replace(earth, conductivity=raised, layout=None)


def measures_voltage_in_air(earth: Earth, survey: Survey) -> bool:
    """Only such a receiver feels how the air's own conductivity varies, or where the air ends."""
    air = earth.is_air()
    return any(air[earth.cell_of(p)] for r in survey.receivers if not r.is_inductive for p in r.anchors)


def least_conductivity(nodes: Axes, norm: float, axis: int, box: tuple[slice, ...]) -> np.ndarray:
    """The σ down to which the edges along `axis` in a box keep ‖A‖ ≈ 4 Σ h⁻² / (μσ) within `norm`."""
    squares = []
    for a, widths in enumerate(map(np.diff, nodes)):
        narrowest = widths if a == axis else np.minimum(np.append(widths, np.inf), np.append(np.inf, widths))
        squares.append(narrowest[box[a]] ** -2.0)
    x, y, z = np.ix_(*squares)
    return 4 * (x + y + z) / (MU0 * norm)


def clearance(earth: Earth, air: np.ndarray, sensor: Sensor) -> float:
    """The height of a sensor over the ground: 0 in the ground, and negative if there is only ground above it."""
    lowest, highest = (sensor.points[pick(sensor.points[:, 2])] for pick in (np.argmin, np.argmax))
    i, j, k = earth.cell_of(lowest)
    ground = np.flatnonzero(~air[i, j])
    if not air[i, j, k] or not len(ground):
        return 0.0
    if ground[0] < k:
        return float(lowest[2] - earth.planes[2][ground[ground < k][-1]])
    return min(float(highest[2] - earth.planes[2][ground[0] - 1]), 0.0)


def require_grounded(earth: Earth, survey: Survey) -> None:
    """An electrode in the air would give a field that the air's conductivity alone decides."""
    air = earth.is_air()
    for source in survey.sources:
        for end in () if source.is_inductive or air.all() else source.points[[0, -1]]:
            if air[earth.cell_of(end)]:
                raise InputError(
                    f"{source.place}: source {source.name!r} has an electrode in the air, at z = {end[2]:g} m; put it "
                    "on or in the ground (z points up)"
                )
