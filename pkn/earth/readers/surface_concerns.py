"""Warnings about sensors that lie beyond the model's surface, or on its wrong side."""

from itertools import islice

import numpy as np

from pkn.earth.model.geology import Geology
from pkn.earth.model.sensors import Sensor
from pkn.earth.model.stations import ROLES, Stations
from pkn.earth.model.survey import Survey
from pkn.earth.readers.draping import FOLLOW, TILT, Layout, beyond_surface

_SHALLOW = 0.01  # m; a sensor no deeper than this lies on the ground
_STEEP = 0.5  # positions that follow each other at a greater slope than this lie in a hole


def about_surface(survey: Survey, stations: Stations | None, geology: Geology) -> list[str]:
    """Warnings about the first sensor beyond the surface's data, and the first electrode above it."""
    if not geology.cover:
        return []
    surface, sides = geology.cover.surface, zip(ROLES, survey.sides, strict=True)
    fixed = [sensor for role, side in sides for sensor in side if not stations or stations.fixed == role]
    places = [(s.place, s.points) for s in fixed] + ([(geology.origin, stations.positions)] if stations else [])
    beyond = (
        f"{place}: {beyond_surface(point, surface)}; the height at their edge is used there"
        for place, points in places
        for point in points[~surface.covers(points)]
    )
    in_air = (
        f"{sensor.place}: {sensor.name!r} has an electrode in the air, {end[2] - surface(end):.3g} m above the "
        "surface; with drape = true, its z is measured from the surface"
        for sensor in fixed
        for end in (() if sensor.is_inductive else sensor.points[[0, -1]])
        if end[2] > surface(end) and geology.material_at(end).is_air
    )
    return [*islice(beyond, 1), *islice(in_air, 1)]


def about_burial(given: Layout, survey: Survey, stations: Stations | None, geology: Geology) -> list[str]:
    """Warnings about the deepest coil that lies under dry land by accident: of the fixed, and of the moving ones.

    `survey` and `stations` are `given` after draping.
    """
    if not geology.cover or not any(sensor.is_inductive for sensor in survey.sensors):
        return []
    placed = stations.survey_at(survey, range(len(stations))) if stations else survey
    sides, found = dict(zip(ROLES, placed.sides, strict=True)), []
    for moves in (False,) if stations and stations.is_well else (False, True):
        roles = [role for role in ROLES if given.moves(role) == moves]
        sensors = [sensor for role in roles for sensor in sides[role]]
        if not any(sensor.is_inductive for sensor in sensors):
            continue
        heights = np.concatenate([_heights_asked(given, role) for role in roles])
        depths = _accidental_depths(sensors, heights, geology)
        if depths.any():
            deepest, count = int(depths.argmax()), np.count_nonzero(depths)
            keys = [(role, s.name) for role in roles for s in getattr(survey, role) * _copies(given, role)]
            role, name = keys[deepest]
            remedy = "give it drape = true" + f' in place of "{TILT}"' * (given.drapes.get((role, name)) == TILT)
            found.append(
                f"{sensors[deepest].place}: {role[:-1]} {name!r} lies {depths[deepest]:.3g} m under the ground"
                + f", the deepest of {count} buried coils" * (count > 1)
                + f"; {remedy}, which measures its height from the surface; a negative height buries it on purpose"
            )
    return found


def _copies(given: Layout, role: str) -> int:
    return len(given.stations) if given.stations and given.moves(role) else 1


def _heights_asked(given: Layout, role: str) -> np.ndarray:
    """The least height over the surface that the model asks of each sensor of a side, at each station in turn.

    It is NaN where the model gives an elevation, and -inf where a sensor may lie at any depth.
    """
    sensors: tuple[Sensor, ...] = getattr(given.survey, role)
    drapes = np.array([given.drapes.get((role, sensor.name), "") for sensor in sensors])
    # What follows the surface lies where it was asked to, even if a wire cuts through a bump between its corners.
    own = np.where(drapes == FOLLOW, -np.inf, [sensor.points[:, 2].min() for sensor in sensors])
    if (heights := given.heights(role)) is not None:
        return (heights[:, None] + own).ravel()
    if given.stations and given.moves(role):
        in_hole = _lie_in_a_hole(given.stations.positions)[:, None]
    else:
        _, firsts, slots = np.unique([sensor.group for sensor in sensors], return_index=True, return_inverse=True)
        in_hole = _lie_in_a_hole(np.array([sensors[n].centre for n in firsts]))[slots]
    return np.where(drapes != "", own, np.where(in_hole, -np.inf, np.nan)).ravel()


def _lie_in_a_hole(positions: np.ndarray) -> np.ndarray:
    steps = np.diff(positions, axis=0)
    is_steep = np.abs(steps[:, 2]) > _STEEP * np.hypot(steps[:, 0], steps[:, 1])
    return np.append(is_steep, False) | np.append(False, is_steep)


def _accidental_depths(sensors: list[Sensor], heights: np.ndarray, geology: Geology) -> np.ndarray:
    """How deep each sensor lies, if it is a coil under dry land that was not meant to be there; otherwise 0."""
    assert geology.cover
    owners = np.repeat(np.arange(len(sensors)), [len(sensor.anchors) for sensor in sensors])
    points, asked = np.concatenate([sensor.anchors for sensor in sensors]), heights[owners]
    ground = geology.cover.surface(points)
    depths, air = ground - points[:, 2], np.maximum(ground, geology.cover.sea_level)
    # An elevation is suspect if it would be in the air where another sensor is: then only the relief buries it.
    lowest_air = air[np.isnan(asked) & (points[:, 2] >= air - _SHALLOW)].min(initial=np.inf)
    is_suspect = np.where(np.isnan(asked), points[:, 2] >= lowest_air, asked >= 0)
    is_suspect &= np.array([sensor.is_inductive for sensor in sensors])[owners]
    is_suspect &= (depths > _SHALLOW) & (ground == air)
    deepest = np.zeros(len(sensors))
    np.maximum.at(deepest, owners[is_suspect], depths[is_suspect])
    return deepest
