"""The table [stations] of a model: a list, a line, a CSV file, or a well."""

from collections.abc import Callable, Mapping
from os import PathLike
from pathlib import Path

import numpy as np

from pkn.earth.model.stations import (
    ROLES,
    Stations,
    distances_along,
    doglegs,
    tool_axes,
    vehicle_axes,
    well_path,
    well_tangents,
)
from pkn.earth.model.survey import Survey
from pkn.earth.readers.draping import read_drape
from pkn.earth.readers.entries import MOST_IN_RANGE, Table
from pkn.earth.readers.sensor_tables import BYTES_PER_VALUE, read_located, read_positions, within_reach
from pkn.errors import InputError
from pkn.files.table_reader import DEGREES, METRES, Headings, NamedColumns, read_columns
from pkn.parallel.memory import require_own_memory
from pkn.printable import printable

STATION_KEYS = ("position", "file", "well", "start", "md", "turn", "fixed", "drape")
_LINE: Headings = {
    "name": ("station", "id", "fid", "fiducial"),
    "heading": ("yaw", "bearing"),
    "pitch": (),
    "roll": (),
}
_WELL: Headings = {
    "md": ("measureddepth", "depth", "dept"),
    "inclination": ("inc", "incl"),
    "azimuth": ("azi", "azim", "az"),
}
_BYTES_PER_SENSOR = 2000  # at each station


def read_stations(model: Table, instrument: Survey, folder: Path) -> Stations | None:
    """None if the model has no stations. Files are named relative to `folder`."""
    if "stations" not in model:
        return None
    table = model.table("stations", STATION_KEYS)
    if sum(key in table for key in ("position", "file", "well")) != 1:
        raise table.error(None, "give one of 'position', 'file' and 'well'")
    fixed = table.choice("fixed", ROLES) if "fixed" in table else ""
    turn = table.choice("turn", ("none", "line", "well")) if "turn" in table else "well" if "well" in table else "none"
    stations = (_along_well if "well" in table else _at_positions)(table, folder, turn, fixed)
    sizes = (len(stations), *map(len, instrument.sides), len(instrument.signal.samples))
    require_own_memory(
        BYTES_PER_VALUE * np.prod(sizes, dtype=float) + _BYTES_PER_SENSOR * len(stations) * len(instrument.sensors),
        "{}: a table of {} stations × {} sources × {} receivers × {} samples".format(model.place(), *sizes),
    )
    return stations


def _file(table: Table, key: str, folder: Path) -> Path | None:
    """The file that a key names, if it names one."""
    is_name = key == "file" or isinstance(table[key], str | PathLike)
    return table.file(key, folder, "a CSV file") if is_name else None


def _at_positions(table: Table, folder: Path, turn: str, fixed: str) -> Stations:
    table.refuse(["start", "md"], "without a 'well'")
    path = _file(table, "file" if "file" in table else "position", folder)
    if path is None:
        columns, positions = None, read_positions(table)
    else:
        columns, positions = read_located(path, _LINE, is_draped=bool(read_drape(table)))
    within_reach(table, positions)
    count = len(positions)
    names = columns.texts("name") if columns and "name" in columns else [""] * count
    if turn == "line":
        rotations = _line_axes(table, positions, columns)
    elif turn == "well":
        rotations = tool_axes(_tangents(table, positions, "the well"), np.pi / 2)
    else:
        rotations = np.tile(np.eye(3), (count, 1, 1))
    labels = tuple(printable(name) if name else str(number) for number, name in enumerate(names, 1))
    return Stations(labels, positions, rotations, distances_along(positions), turn == "well", fixed)


def _line_axes(table: Table, positions: np.ndarray, columns: NamedColumns | None) -> np.ndarray:
    """The instrument is level and heads along the line, unless the file gives its attitude."""
    angles = {
        name: np.radians(columns.numbers(name, DEGREES))
        for name in ("heading", "pitch", "roll")
        if columns and name in columns
    }
    if "heading" not in angles:
        angles["heading"] = np.arctan2(*_tangents(table, positions[:, :2], "the line in x and y").T)
    level = np.zeros(len(positions))
    return vehicle_axes(angles["heading"], angles.get("pitch", level), angles.get("roll", level))


def _tangents(table: Table, points: np.ndarray, what: str) -> np.ndarray:
    """Unit vectors along a path: the mean of the legs on either side, of which the shorter counts more.

    So the long leg from the end of one line to the start of the next hardly turns the instrument.
    """
    is_new = np.append(True, np.diff(points, axis=0).any(axis=1))
    legs = np.diff(points[is_new], axis=0)
    if not len(legs):
        raise table.error("turn", f"the stations all lie at one point, so {what} has no direction")
    weighted = legs / np.linalg.norm(legs, axis=1, keepdims=True) ** 3
    before, after = np.vstack([weighted[:1], weighted]), np.vstack([weighted, weighted[-1:]])
    turns_back = np.linalg.norm(before + after, axis=1) < 1e-6 * np.linalg.norm(before, axis=1)
    tangents = np.where(turns_back[:, None], before, before + after)
    return (tangents / np.linalg.norm(tangents, axis=1, keepdims=True))[np.cumsum(is_new) - 1]


def _along_well(table: Table, folder: Path, turn: str, fixed: str) -> Stations:
    if turn == "line":
        raise table.error("turn", 'a tool in a well turns with the "well", or "none"')
    path = _file(table, "well", folder)
    depths, inclinations, azimuths, place = _listed_survey(table) if path is None else _survey_from_file(path)
    tangents = well_tangents(np.radians(inclinations), np.radians(azimuths))
    if len(depths) < 2:
        raise InputError(f"{place(0)}: a well needs two or more measured depths")
    for is_bad, fault in (
        (np.append(False, np.diff(depths) <= 0), "the measured depth must be greater than the one before"),
        ((inclinations < 0) | (inclinations > 180), "the inclination must lie between 0 (straight down) and 180°"),
        (np.abs(azimuths) > 360, "the azimuth must lie between -360 and 360°"),
        (np.append(False, doglegs(tangents) > np.radians(179)), "the well turns back on itself"),
    ):
        if is_bad.any():
            raise InputError(f"{place(int(np.argmax(is_bad)))}: {fault}")
    wanted = _read_depths(table) if "md" in table else depths
    margin = 1e-9 * np.abs(depths).max()
    if len(outside := wanted[(wanted < depths[0] - margin) | (wanted > depths[-1] + margin)]):
        raise table.error("md", f"{outside[0]:g} m lies outside the well's survey, {depths[0]:g} to {depths[-1]:g} m")
    start = table.vector("start", [3], "[x, y, z]") if "start" in table else np.array([0, 0, -depths[0]])
    offsets, local = well_path(depths, tangents, wanted)
    rotations = tool_axes(local, np.radians(azimuths[0])) if turn == "well" else np.tile(np.eye(3), (len(wanted), 1, 1))
    names = tuple(str(number + 1) for number in range(len(wanted)))
    return Stations(names, within_reach(table, start + offsets), rotations, wanted, True, fixed)


_WellSurvey = tuple[np.ndarray, np.ndarray, np.ndarray, Callable[[int], str]]  # the last names a row, for messages


def _survey_from_file(path: Path) -> _WellSurvey:
    columns = read_columns(path, _WELL, tuple(_WELL))
    inclinations, azimuths = (columns.numbers(name, DEGREES) for name in ("inclination", "azimuth"))
    return columns.numbers("md", METRES), inclinations, azimuths, columns.place


def _listed_survey(table: Table) -> _WellSurvey:
    well = table.table("well", tuple(_WELL))
    depths = well.vector("md", (), "a list of measured depths in m")
    inclinations, azimuths = (
        np.broadcast_to(well.vector(name, [1, len(depths)], "one angle in degrees, or one for each md"), depths.shape)
        for name in ("inclination", "azimuth")
    )
    return depths, inclinations, azimuths, lambda row: f"{well.place()}, at md = {depths[row]:g}"


def _read_depths(table: Table) -> np.ndarray:
    if not isinstance(table["md"], Mapping):
        return table.vector("md", (), "a list of measured depths, or {from = …, to = …, count = …}")
    span = table.table("md", ("from", "to", "count", "step"))
    first, last = span.number("from"), span.number("to")
    if "step" not in span:
        return np.linspace(first, last, span.count("count"))
    span.refuse(["count"], "beside 'step'")
    if (steps := abs(last - first) / span.positive("step") + 1e-9) >= MOST_IN_RANGE:
        raise span.error("step", f"this makes more than {MOST_IN_RANGE:,} stations")
    return first + np.copysign(span.positive("step"), last - first) * np.arange(int(steps) + 1)
