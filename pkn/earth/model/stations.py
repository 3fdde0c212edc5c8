"""The positions and attitudes of a moving instrument: along a line, or down a well.

A well's path follows from its directional survey by the method of minimum curvature.
"""

from dataclasses import dataclass, replace

import numpy as np

from pkn.earth.model.sensors import Sensor
from pkn.earth.model.survey import Survey


@dataclass(frozen=True)
class Stations:
    names: tuple[str, ...]
    positions: np.ndarray  # (n, 3)
    rotations: np.ndarray  # (n, 3, 3): the columns are the instrument's x, y and z axes
    distances: np.ndarray  # (n,): the measured depth of a well, or the distance along the line
    is_well: bool = False
    fixed: str = ""  # "sources" or "receivers", if that side stays where the model puts it

    def __len__(self) -> int:
        return len(self.positions)

    def some(self, chosen: np.ndarray) -> "Stations":
        arrays = {name: getattr(self, name)[chosen] for name in ("positions", "rotations", "distances")}
        return replace(self, names=tuple(self.names[n] for n in chosen), **arrays)

    def survey_at(self, instrument: Survey, chosen: range) -> Survey:
        """One survey with the moving sensors at each of some stations in turn, and the fixed ones once."""
        sources, receivers = (
            side if role == self.fixed else self._moved(side, chosen)
            for role, side in zip(("sources", "receivers"), instrument.sides, strict=True)
        )
        return replace(instrument, sources=sources, receivers=receivers)

    def _moved(self, sensors: tuple[Sensor, ...], chosen: range) -> tuple[Sensor, ...]:
        positions, turns = self.positions[chosen, None], self.rotations[chosen].swapaxes(1, 2)
        placed = [(sensor, positions + sensor.points @ turns, sensor.direction @ turns) for sensor in sensors]
        groups = sensors[-1].group + 1
        return tuple(
            Sensor(
                name=sensor.name + f" at station {self.names[station]}" * (len(chosen) > 1),
                kind=sensor.kind,
                points=points[n],
                direction=directions[n],
                strength=sensor.strength,
                group=station * groups + sensor.group,
                place=f"{sensor.place}, at station {self.names[station]}",
            )
            for n, station in enumerate(chosen)
            for sensor, points, directions in placed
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
