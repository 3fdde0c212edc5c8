"""A model's survey, from its tables [[source]] and [[receiver]] and the CSV files of positions that they name."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import count
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pkn.earth.model.sensors import KINDS, Sensor, SensorKind
from pkn.earth.model.survey import Survey
from pkn.earth.readers.draping import TILT, Drapes, read_drape
from pkn.earth.readers.entries import Table
from pkn.earth.readers.signal import read_signal
from pkn.errors import InputError
from pkn.files.number_lines import require_text
from pkn.files.table_reader import DEGREES, METRES, POSITION, Headings, NamedColumns, read_columns
from pkn.parallel.memory import require_own_memory
from pkn.printable import printable

_RECEIVER_KEYS = ("name", "kind", "position", "direction", "points", "radius", "drape")
SOURCE_KEYS = (*_RECEIVER_KEYS, "strength")
_MOST_SENSORS = 20_000  # sources, and as many receivers
_MOST_PAIRS_OF_POINTS = 10**8  # the offsets need the distance from every source point to every receiver point
_CIRCLE_SIDES = 36  # of the polygon that replaces a circular loop
_FARTHEST = 1e9  # m from the origin
BYTES_PER_VALUE = 400  # a value, its errors, and its line of CSV

# The CSV columns besides the position, each with its other accepted headings.
_SENSOR_COLUMNS: Headings = {
    "name": ("station", "site", "id", "receiver", "source"),
    "azimuth": ("azi", "azim", "az"),
    "dip": (),
}
_HEIGHT: Headings = {"z": ("height", "clearance", "agl")}  # of draped points

_Components = dict[str, tuple[np.ndarray, np.ndarray]]  # by the letter that ends a name: points, and a direction


@dataclass(frozen=True)
class SensorRows:
    positions: np.ndarray  # (n, 3)
    names: list[str]  # "" where the file gives none
    directions: np.ndarray | None  # (n, 3)
    places: list[str]  # for messages


class _Instrument(NamedTuple):
    name: str
    place: str  # for messages
    position: np.ndarray
    components: _Components  # whose points are offsets from the position


def read_survey(model: Table, folder: Path) -> tuple[Survey, Drapes]:
    """The sensors as they are given, and which are still to be draped. Files are named relative to `folder`."""
    signal = read_signal(model)
    source_kinds = [name for name, kind in KINDS.items() if kind.may_be_source]
    sources, of_sources = _read_sensors(model, "source", SOURCE_KEYS, source_kinds, folder)
    receivers, of_receivers = _read_sensors(model, "receiver", _RECEIVER_KEYS, list(KINDS), folder)
    return Survey(sources, receivers, signal), of_sources | of_receivers


def require_bearable_size(model: Table, survey: Survey) -> None:
    """Call it after draping, which adds corners."""
    sources, receivers, signal = survey.sources, survey.receivers, survey.signal
    points = [sum(len(sensor.points) for sensor in side) for side in survey.sides]
    if points[0] * points[1] > _MOST_PAIRS_OF_POINTS:
        raise model.error(
            None,
            f"the sources run through {points[0]:,} points and the receivers through {points[1]:,}, but the product "
            f"of the two may be {_MOST_PAIRS_OF_POINTS:,} at most; give the wires and loops fewer corners",
        )
    sizes = f"{len(sources)} sources × {len(receivers)} receivers × {len(signal.samples)} samples"
    require_own_memory(
        BYTES_PER_VALUE * len(sources) * len(receivers) * len(signal.samples), f"{model.place()}: a table of {sizes}"
    )


def _read_sensors(
    model: Table, role: str, keys: tuple[str, ...], kinds: list[str], folder: Path
) -> tuple[tuple[Sensor, ...], Drapes]:
    sensors: dict[str, Sensor] = {}
    drapes: Drapes = {}
    groups = count()
    for number, table in enumerate(model.tables(role, keys), 1):
        name = _read_name(table) if "name" in table else f"{role[0].upper()}{number}"
        kind = KINDS[table.choice("kind", kinds)]
        strength = table.number("strength") if "strength" in table else 1.0
        instruments, drape = _read_instruments(table, kind, name, folder), read_drape(table)
        if (total := len(sensors) + len(instruments) * len(instruments[0].components)) > _MOST_SENSORS:
            raise table.error(
                None,
                f"this makes {total:,} {role}s, but a model may have {_MOST_SENSORS:,} at most; space them more "
                "widely, or share them out among several models",
            )
        for instrument, group in zip(instruments, groups, strict=False):
            for letter, (shape, direction) in instrument.components.items():
                label, points, place = instrument.name + letter, instrument.position + shape, instrument.place
                if label in sensors:
                    where = table.place("name") if place == table.place() else place
                    raise InputError(f"{where}: there is already a {role} named {label!r}")
                sensors[label] = Sensor(label, kind, points, direction, strength, group, place)
                if drape:
                    drapes[f"{role}s", sensors[label].name] = drape
    if not sensors:
        raise model.error(None, f"there is no [[{role}]]")
    return tuple(sensors.values()), drapes


def _read_name(table: Table) -> str:
    name = table.text("name")
    if not isinstance(table["name"], str | int) or not name.strip():
        raise table.error("name", f"expected some text, not {name[:60]!r}")
    return printable(name)


def _read_instruments(table: Table, kind: SensorKind, name: str, folder: Path) -> list[_Instrument]:
    if kind.is_path and not (kind.is_inductive and "radius" in table):
        table.refuse(["position", "direction", "radius"], f"to a {kind.name} through 'points'")
        if read_drape(table) == TILT:
            raise table.error("drape", f"a {kind.name} through 'points' cannot tilt; drape = true lays it on the slope")
        return [_Instrument(name, table.place(), np.zeros(3), {"": (_read_path(table, kind, folder), np.zeros(3))})]
    table.refuse(["points"] if kind.is_path else ["points", "radius"], "to a dipole or a circular loop")
    rows = _rows_from_file(table, "position", folder)
    if rows and rows.directions is not None:
        table.refuse(["direction"], "where the file gives each row's direction")
        components = [_components(table, kind, {"": direction}) for direction in rows.directions]
    else:
        components = [_components(table, kind, _read_directions(table))]
    positions = within_reach(table, rows.positions) if rows else read_positions(table)
    instruments = []
    for n, position in enumerate(positions):
        label = f"{name}_{n + 1}" if len(positions) > 1 else name
        if rows and rows.names[n]:
            label = f"{name}_{rows.names[n]}" if "name" in table else rows.names[n]
        place = rows.places[n] if rows else table.place()
        instruments.append(_Instrument(label, place, position, components[n % len(components)]))
    return instruments


def _components(table: Table, kind: SensorKind, directions: dict[str, np.ndarray]) -> _Components:
    radius = within_reach(table, np.array(table.positive("radius"))) if kind.is_path else None
    return {
        letter: (np.zeros((1, 3)) if radius is None else _circle(float(radius), direction), direction)
        for letter, direction in directions.items()
    }


def _rows_from_file(table: Table, key: str, folder: Path) -> SensorRows | None:
    if key not in table or not isinstance(table[key], str | PathLike):
        return None
    return read_sensor_rows(table.file(key, folder, "a CSV file"), is_draped=bool(read_drape(table)))


def within_reach(table: Table, coordinates: np.ndarray) -> np.ndarray:
    if np.abs(coordinates).max() > _FARTHEST:
        raise table.error(None, f"coordinates must lie within {_FARTHEST:g} m of the origin")
    return coordinates


def read_points(table: Table, key: str, expected: str) -> np.ndarray:
    """Draped points may lack their z, which is then 0."""
    points = np.atleast_2d(table.array(key, expected))
    if points.ndim == 2 and points.shape[1] == 2 and read_drape(table):
        points = np.pad(points, ((0, 0), (0, 1)))
    if points.ndim != 2 or points.shape[1] != 3:
        raise table.error(key, f"expected {expected}, but a point has {points.shape[-1]} coordinates")
    return within_reach(table, points)


def read_positions(table: Table) -> np.ndarray:
    if not isinstance(table["position"], Mapping):
        return read_points(table, "position", "[x, y, z], a list of those, or {from = …, to = …, count = …}")
    line = table.table("position", ("from", "to", "count"))
    ends = (line.vector(key, [2, 3] if read_drape(table) else [3], "[x, y, z]") for key in ("from", "to"))
    first, last = (within_reach(table, np.append(end, 0)[:3]) for end in ends)
    return np.linspace(first, last, line.count("count"))


def _read_path(table: Table, kind: SensorKind, folder: Path) -> np.ndarray:
    rows = _rows_from_file(table, "points", folder)
    points = within_reach(table, rows.positions) if rows else read_points(table, "points", "a list of points [x, y, z]")
    if kind.is_inductive:
        points = np.concatenate([points, points[:1]])
    points = np.concatenate([points[:1], points[1:][(points[1:] != points[:-1]).any(axis=1)]])
    fewest = 3 if kind.is_inductive else 2
    if len(set(map(tuple, points.tolist()))) < fewest:
        raise table.error("points", f"a {kind.name} needs at least {fewest} different points")
    if not kind.is_inductive and np.array_equal(points[0], points[-1]):
        raise table.error("points", 'this wire ends where it starts; give it kind = "loop"')
    return points


def _read_directions(table: Table) -> dict[str, np.ndarray]:
    expected = 'some of the letters "xyz", or a vector [x, y, z]'
    if isinstance(table["direction"], str):
        letters = table["direction"].strip().lower()
        if not letters or not set(letters) <= set("xyz") or len(set(letters)) < len(letters):
            raise table.error("direction", f"expected {expected}, not {table['direction']!r}")
        return {letter if len(letters) > 1 else "": np.eye(3)["xyz".index(letter)] for letter in letters}
    vector = table.vector("direction", [3], expected)
    if not vector.any():
        raise table.error("direction", "the vector is zero")
    vector = vector / np.abs(vector).max()
    return {"": vector / np.linalg.norm(vector)}


def _circle(radius: float, normal: np.ndarray) -> np.ndarray:
    """A regular polygon with the circle's area, right-handed about the normal."""
    first = np.cross(normal, np.eye(3)[np.argmin(np.abs(normal))])
    first /= np.linalg.norm(first)
    angle = 2 * np.pi / _CIRCLE_SIDES
    angles = angle * (np.arange(_CIRCLE_SIDES + 1) % _CIRCLE_SIDES)[:, None]
    return radius * np.sqrt(angle / np.sin(angle)) * (np.cos(angles) * first + np.sin(angles) * np.cross(normal, first))


def read_sensor_rows(path: Path, *, is_draped: bool) -> SensorRows:
    columns, positions = read_located(path, _SENSOR_COLUMNS, is_draped=is_draped)
    names = list(map(printable, columns.texts("name"))) if "name" in columns else [""] * len(columns)
    return SensorRows(positions, names, _directions(columns), [columns.place(row) for row in range(len(columns))])


def read_located(path: Path, others: Headings, *, is_draped: bool) -> tuple[NamedColumns, np.ndarray]:
    """A table and its positions. Draped ones take a height over the surface, or 0, and never an elevation."""
    require_text(path, "a CSV file")
    columns = read_columns(path, {**POSITION, **others, **(_HEIGHT if is_draped else {})}, "xyz")
    if is_draped and "z" not in columns:
        return columns, np.column_stack([*(columns.numbers(name, METRES) for name in "xy"), np.zeros(len(columns))])
    return columns, columns.positions()


def _directions(columns: NamedColumns) -> np.ndarray | None:
    """From the azimuth, clockwise from north (+y), and the dip below the horizontal, which is 0 if it is left out."""
    if "azimuth" not in columns and "dip" not in columns:
        return None
    azimuth = columns.numbers("azimuth", DEGREES)
    dip = columns.numbers("dip", DEGREES) if "dip" in columns else np.zeros(len(columns))
    for name, angles, most in (("azimuth", azimuth, 360), ("dip", dip, 90)):
        if len(bad := np.flatnonzero(np.abs(angles) > most + 1e-3)):
            raise InputError(f"{columns.place(bad[0])}: the {name} must lie between -{most} and {most}°")
    azimuth, dip = np.radians(azimuth), np.radians(dip)
    directions = np.column_stack([np.cos(dip) * np.sin(azimuth), np.cos(dip) * np.cos(azimuth), -np.sin(dip)])
    return np.where(np.abs(directions) < 1e-14, 0, directions)
