"""Sensors and stations whose z is a height over the model's surface, and which may turn with its slope."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pkn.earth.model.sensors import Sensor, bent_path
from pkn.earth.model.stations import ROLES, Pose, Stations, tilted_axes
from pkn.earth.model.surface import Surface
from pkn.earth.model.survey import Survey
from pkn.earth.readers.entries import Table
from pkn.errors import InputError

FOLLOW, TILT = "follow", "tilt"  # drape = true, and drape = "tilt"
Drapes = dict[tuple[str, str], str]  # one of those for each draped sensor, by its role and name

_ORIGIN = Stations(("",), np.zeros((1, 3)), np.eye(3)[None], np.zeros(1))  # the station of a sensor that does not move


def read_drape(table: Table) -> str:
    """FOLLOW, TILT, or "" if the table is not draped."""
    value = "drape" in table and table["drape"]
    if isinstance(value, bool):
        return FOLLOW if value else ""
    if not isinstance(value, str) or value.strip().lower() != TILT:
        raise table.error("drape", f'expected true or false, or "{TILT}" to turn with the slope too')
    return TILT


@dataclass(frozen=True)
class Layout:
    """The sensors and stations as the model gives them."""

    survey: Survey
    drapes: Drapes
    stations: Stations | None
    station_table: Table

    def moves(self, role: str) -> bool:
        return self.stations is not None and self.stations.fixed != role

    def heights(self, role: str) -> np.ndarray | None:
        """Of the stations over the surface, if they are draped and this side moves with them."""
        is_draped = self.moves(role) and read_drape(self.station_table)
        return self.stations.positions[:, 2] if self.stations and is_draped else None


def draped(given: Layout, surface: Surface | None) -> tuple[Survey, Stations | None]:
    """Fixed sensors are draped in the survey. Moving ones stay there as offsets, and the stations get their poses."""
    stations = _draped_stations(given, surface)
    sensors = {(role, s.name): s for role, side in zip(ROLES, given.survey.sides, strict=True) for s in side}
    poses: dict[tuple[str, str], list[Pose]] = {}
    for key, drape in given.drapes.items():
        sensor, heights = sensors[key], given.heights(key[0])
        surface = _required(surface, sensor.place)
        if not stations or not given.moves(key[0]):
            [(points, direction)] = _poses(sensor, drape, _ORIGIN, None, surface)
            sensors[key] = replace(sensor, points=points, direction=direction)
        elif stations.is_well:
            raise InputError(
                f"{sensor.place}: {sensor.name!r} moves along a well, so it cannot be draped; to keep it at the "
                f'surface, put fixed = "{key[0]}" under [stations]'
            )
        elif (lift := _common_lift(sensor, stations, heights, surface)) is not None:
            sensors[key] = replace(sensor, points=sensor.points + np.array([0, 0, lift]))
        else:
            poses[key] = _poses(sensor, drape, stations, heights, surface)
    if stations and poses:
        by_station = zip(*poses.values(), strict=True)
        stations = replace(stations, draped=tuple(dict(zip(poses, own, strict=True)) for own in by_station))
    sources, receivers = (tuple(sensor for key, sensor in sensors.items() if key[0] == role) for role in ROLES)
    return replace(given.survey, sources=sources, receivers=receivers), stations


def _required(surface: Surface | None, place: str) -> Surface:
    if surface is None:
        raise InputError(f"{place}: 'drape' needs a [surface] from which to measure heights")
    return surface


def _draped_stations(given: Layout, surface: Surface | None) -> Stations | None:
    stations, table = given.stations, given.station_table
    if not stations or not (drape := read_drape(table)):
        return stations
    table.refuse(["well"], "to draped stations")
    if drape == TILT and stations.is_well:
        raise table.error("drape", 'an instrument cannot turn with both the slope and a "well"')
    surface = _required(surface, table.place("drape"))
    if len(outside := stations.positions[~surface.covers(stations.positions)]):
        raise table.error("drape", beyond_surface(outside[0], surface))
    if drape == TILT:
        stations = replace(stations, rotations=tilted_axes(stations.rotations, surface.slopes(stations.positions)))
    return replace(stations, positions=_lifted(stations.positions, surface))


def _common_lift(sensor: Sensor, stations: Stations, heights: np.ndarray | None, surface: Surface) -> float | None:
    """What draping adds to a sensor's z, if that is all it does at every station.

    The instrument then stays rigid, so that its stations can be solved together.
    """
    if surface.steepest or (stations.rotations[:, 2, 2] != 1).any():
        return None
    level, own, z = surface.heights.max(), sensor.points[:, 2:], stations.positions[:, 2]
    heights = np.zeros(len(stations)) if heights is None else heights
    lifts = heights + level - z
    is_rounded_off = (own + heights == 0) & (own + lifts + z != level)  # an electrode would lose the ground
    return None if np.ptp(lifts) or is_rounded_off.any() else float(lifts[0])


def _poses(sensor: Sensor, drape: str, stations: Stations, heights: np.ndarray | None, surface: Surface) -> list[Pose]:
    """The instrument gives a sensor its x and y at each station. Its own z, and any `heights`, give its height."""
    own = sensor.centre[None] if drape == TILT else sensor.points
    points = stations.positions[:, None] + own @ stations.rotations.swapaxes(1, 2)
    points[..., 2] = own[:, 2] + (0 if heights is None else heights[:, None])
    if len(outside := np.argwhere(~surface.covers(points))):
        station, corner = outside[0]
        place = sensor.place + f", at station {stations.names[station]}" * (stations is not _ORIGIN)
        raise InputError(f"{place}: {beyond_surface(points[station, corner], surface)}")
    rotations, lifted = stations.rotations, _lifted(points, surface)
    if drape == TILT:
        rotations = tilted_axes(rotations, surface.slopes(points[:, 0]))
        paths = list(lifted + (sensor.points - own) @ rotations.swapaxes(1, 2))
    else:
        paths = (
            list(lifted)
            if sensor.is_dipole
            else [bent_path(corners, partial(_lifted, surface=surface)) for corners in points]
        )
    return list(zip(paths, rotations @ sensor.direction, strict=True))


def _lifted(points: np.ndarray, surface: Surface) -> np.ndarray:
    return points + surface(points)[..., None] * [0, 0, 1]


def beyond_surface(point: np.ndarray, surface: Surface) -> str:
    spans = [
        f"{name} from {low:.10g} to {high:.10g}"
        for name, (low, high) in zip("xy", surface.extent, strict=True)
        if np.isfinite(low)
    ]
    known = f", which span {' and '.join(spans)}" if spans else ""
    return f"x = {point[0]:.10g}, y = {point[1]:.10g} lies beyond the heights of the [surface]{known}"
