"""The positions and attitudes of a moving instrument: along a line, or down a well.

A well's path follows from its directional survey by the method of minimum curvature.
"""

from dataclasses import dataclass, replace

import numpy as np

from pkn.earth.model.sensors import Sensor
from pkn.earth.model.survey import Survey

ROLES = ("sources", "receivers")
Pose = tuple[np.ndarray, np.ndarray]  # a sensor's points and direction, in the model's axes


@dataclass(frozen=True)
class Stations:
    names: tuple[str, ...]
    positions: np.ndarray  # (n, 3)
    rotations: np.ndarray  # (n, 3, 3): the columns are the instrument's x, y and z axes
    distances: np.ndarray  # (n,): the measured depth of a well, or the distance along the line
    is_well: bool = False
    fixed: str = ""  # "sources" or "receivers", if that side stays where the model puts it
    # For each station, the sensors that follow the surface and not the instrument, by role and name. Results do not
    # store this, as their groups hold every sensor where it stood.
    draped: tuple[dict[tuple[str, str], Pose], ...] = ()

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def can_share_a_tile(self) -> bool:
        """A tile has one instrument for all its stations, unless a side is fixed."""
        return bool(self.fixed) or not self.draped

    @property
    def visited(self) -> np.ndarray:
        """(n, 3): the positions, and a point of each draped sensor, which may lie far above or below its station."""
        return np.vstack([self.positions, *(points[0] for poses in self.draped for points, _ in poses.values())])

    def some(self, chosen: np.ndarray) -> "Stations":
        arrays = {name: getattr(self, name)[chosen] for name in ("positions", "rotations", "distances")}
        draped = self.draped and tuple(self.draped[n] for n in chosen)
        return replace(self, names=tuple(self.names[n] for n in chosen), draped=draped, **arrays)

    def survey_at(self, instrument: Survey, chosen: range) -> Survey:
        """One survey with the moving sensors at each of some stations in turn, and the fixed ones once."""
        sources, receivers = (
            side if role == self.fixed else self._moved(role, side, chosen)
            for role, side in zip(ROLES, instrument.sides, strict=True)
        )
        return replace(instrument, sources=sources, receivers=receivers)

    def _moved(self, role: str, sensors: tuple[Sensor, ...], chosen: range) -> tuple[Sensor, ...]:
        positions, turns = self.positions[chosen, None], self.rotations[chosen].swapaxes(1, 2)
        poses = [
            [self.draped[station][role, sensor.name] for station in chosen]
            if self.draped and (role, sensor.name) in self.draped[0]
            else list(zip(positions + sensor.points @ turns, sensor.direction @ turns, strict=True))
            for sensor in sensors
        ]
        groups = sensors[-1].group + 1
        return tuple(
            Sensor(
                name=sensor.name + f" at station {self.names[station]}" * (len(chosen) > 1),
                kind=sensor.kind,
                points=pose[n][0],
                direction=pose[n][1],
                strength=sensor.strength,
                group=station * groups + sensor.group,
                place=f"{sensor.place}, at station {self.names[station]}",
            )
            for n, station in enumerate(chosen)
            for sensor, pose in zip(sensors, poses, strict=True)
        )


def distances_along(positions: np.ndarray) -> np.ndarray:
    return np.append(0, np.cumsum(np.linalg.norm(np.diff(positions, axis=0), axis=1)))


def vehicle_axes(heading: np.ndarray, pitch: np.ndarray, roll: np.ndarray) -> np.ndarray:
    """Rotations with x forward, y to the left and z up.

    Angles are in radians: the heading clockwise from north (+y), the pitch nose up, and the roll right side down.
    """
    forward = np.column_stack([np.cos(pitch) * np.sin(heading), np.cos(pitch) * np.cos(heading), np.sin(pitch)])
    level_left = np.column_stack([-np.cos(heading), np.sin(heading), np.zeros_like(heading)])
    left = np.cos(roll)[:, None] * level_left + np.sin(roll)[:, None] * np.cross(forward, level_left)
    axes = np.stack([forward, left, np.cross(forward, left)], axis=2)
    return np.where(np.abs(axes) < 1e-14, 0, axes)  # exact zeros at right angles


def tilted_axes(rotations: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Rotations that keep the heading of their x, but have z along the normal of slopes (n, 2)."""
    heading = np.arctan2(rotations[:, 0, 0], rotations[:, 1, 0])
    ahead = slopes[:, 0] * np.sin(heading) + slopes[:, 1] * np.cos(heading)
    left = slopes[:, 1] * np.sin(heading) - slopes[:, 0] * np.cos(heading)
    return vehicle_axes(heading, np.arctan(ahead), np.arctan2(left, np.hypot(1, ahead)))


def tool_axes(tangents: np.ndarray, azimuth: float) -> np.ndarray:
    """Rotations with z up the hole and x to its high side, for unit tangents that point down the hole.

    A vertical stretch has no high side. It takes that of the nearest deviated station, or else `azimuth` in radians.
    """
    lateral = np.hypot(tangents[:, 0], tangents[:, 1])
    deviated, headings = np.flatnonzero(lateral > 1e-9), np.full(len(tangents), azimuth)
    if len(deviated):
        nearest = deviated[np.interp(np.arange(len(tangents)), deviated, np.arange(len(deviated))).round().astype(int)]
        headings = np.arctan2(tangents[nearest, 0], tangents[nearest, 1])
    return vehicle_axes(headings, np.arctan2(lateral, -tangents[:, 2]), np.zeros(len(tangents)))


def well_tangents(inclinations: np.ndarray, azimuths: np.ndarray) -> np.ndarray:
    """Unit vectors down the hole. Angles are in radians: from straight down, and clockwise from north (+y)."""
    lateral = np.sin(inclinations)
    return np.column_stack([lateral * np.sin(azimuths), lateral * np.cos(azimuths), -np.cos(inclinations)])


def doglegs(tangents: np.ndarray) -> np.ndarray:
    """The angle by which the well turns between consecutive tangents."""
    return 2 * np.arcsin(np.minimum(np.linalg.norm(np.diff(tangents, axis=0), axis=1) / 2, 1))


def well_path(depths: np.ndarray, tangents: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The offsets from the first surveyed point, and the tangents, at the measured depths `wanted`.

    Between two surveyed depths the well is the circular arc that has both their tangents.
    """
    lengths, angles = np.diff(depths), doglegs(tangents)
    corners = np.cumsum(np.vstack([np.zeros(3), _chords(tangents[:-1], tangents[1:], lengths, angles)]), axis=0)
    arc = np.clip(np.searchsorted(depths, wanted, side="right") - 1, 0, len(lengths) - 1)
    share, turns = (wanted - depths[arc]) / lengths[arc], angles[arc] / np.pi
    before, after = (part * np.sinc(part * turns) / np.sinc(turns) for part in (1 - share, share))
    local = before[:, None] * tangents[arc] + after[:, None] * tangents[arc + 1]
    return corners[arc] + _chords(tangents[arc], local, share * lengths[arc], share * angles[arc]), local


def _chords(first: np.ndarray, last: np.ndarray, lengths: np.ndarray, angles: np.ndarray) -> np.ndarray:
    return (first + last) * (lengths / 2 * np.sinc(angles / 2 / np.pi) / np.cos(angles / 2))[:, None]
