"""From a model file, or a dictionary with its keys, to a checked `Description`."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from pkn.earth.model.description import DEFAULT_ACCURACY, Description, GridRequest
from pkn.earth.model.geology import Geology
from pkn.earth.model.sampling import overview
from pkn.earth.model.surface import Cover
from pkn.earth.model.survey import Survey
from pkn.earth.model.tensor import Axes, Body
from pkn.earth.readers import cell_arrays
from pkn.earth.readers.bodies import read_bodies
from pkn.earth.readers.draping import Layout, draped
from pkn.earth.readers.earth_table import EARTH_KEYS, EarthTable, read_earth_table
from pkn.earth.readers.entries import Table
from pkn.earth.readers.model_file import read_model_file
from pkn.earth.readers.report_list import read_reports
from pkn.earth.readers.sensor_tables import SOURCE_KEYS, read_survey, require_bearable_size
from pkn.earth.readers.shape_tables import read_plates
from pkn.earth.readers.signal import SIGNAL_KEYS
from pkn.earth.readers.station_table import STATION_KEYS, read_stations
from pkn.earth.readers.structures import SURFACE_KEYS, read_cover, read_faults
from pkn.earth.readers.surface_concerns import about_burial, about_surface
from pkn.errors import InputError
from pkn.printable import printable

_KEYS = (
    *SIGNAL_KEYS,
    "title",
    "earth",
    "layer",
    "box",
    "sphere",
    "plate",
    "fault",
    "surface",
    "source",
    "receiver",
    "stations",
    "report",
    "grid",
)
_GRID_NUMBERS = ("refine", "accuracy", "budget", "min_offset", "air_resistivity")
_GRID_KEYS = (*_GRID_NUMBERS, "x", "y", "z", "automatic")
_ACCURACIES = (0.001, 0.1)  # the boundary alone leaves errors near the first, and the second is a very coarse grid


def describe(model: str | PathLike[str] | Mapping[str, Any]) -> Description:
    """Read and check a model file, or a dictionary with the same keys."""
    if isinstance(model, str | PathLike):
        keys = {*_KEYS, *_GRID_KEYS, *EARTH_KEYS, *SURFACE_KEYS, *SOURCE_KEYS, *STATION_KEYS}
        keys -= {"accuracy", "budget", "plate", "sphere"}  # older files may have a title such as "Budget 2025"
        entries, lines, concerns = read_model_file(model, keys)
        top, folder = Table(entries, _KEYS, str(model), lines), Path(model).parent
    else:
        top, folder, concerns = Table(model, _KEYS, "model", {}), Path(), []
    background = read_earth_table(top, folder, concerns)
    bodies, about_bodies = read_bodies(top, background.earth)
    cover = read_cover(top, folder, concerns)
    survey, drapes = read_survey(top, folder)
    given = Layout(survey, drapes, read_stations(top, survey, folder), top.table("stations", STATION_KEYS))
    survey, stations = draped(given, cover.surface if cover else None)
    require_bearable_size(top, survey)

    grid = _read_grid(top.table("grid", _GRID_KEYS), background.nodes)
    if grid.nodes is not None:
        _require_inside(stations.survey_at(survey, range(len(stations))) if stations else survey, grid.nodes)
    geology = _read_geology(top, background, bodies, cover)
    if geology.is_level:
        cells = background.earth.overlay(bodies).without_idle_planes()
    else:
        concerns += about_surface(survey, stations, geology) + about_burial(given, survey, stations, geology)
        cells = overview(geology, stations.visited if stations else survey.bounds.T)
    return Description(
        origin=top.place(),
        files=tuple(top.named_files),
        title=printable(" ".join(top.text("title").split()) if "title" in top else Path(top.place()).stem),
        earth=geology,
        overview=cells,
        survey=survey,
        grid=grid,
        earth_nodes=background.nodes,
        stations=stations,
        reports=read_reports(top, survey),
        concerns=(*concerns, *about_bodies),
    )


def _read_geology(top: Table, table: EarthTable, bodies: tuple[Body, ...], cover: Cover | None) -> Geology:
    faults, plates = read_faults(top), read_plates(top)
    if faults and plates:
        raise top.error("plate", "a fault cannot move a plate; use a thin dipping [[box]], or leave out the faults")
    if faults and table.nodes is not None:
        raise top.error("fault", "a fault cannot move an earth that is given cell by cell")
    if faults and any(material.is_air.all() for material in (table.earth.materials, *(b.material for b in bodies))):
        raise top.error("fault", "a fault would move the air too; give the ground as a [surface], such as z = 0")
    return Geology(table.earth, table.axes, bodies, faults, cover, top.place(), plates)


def _read_grid(grid: Table, nodes: Axes | None) -> GridRequest:
    """`nodes` are those of the earth's own mesh, if it has one."""
    if grid.flag("automatic"):
        grid.refuse("xyz", "to an automatic grid")
        nodes = None
    elif any(name in grid for name in "xyz"):
        nodes = tuple(_read_nodes(grid, name) for name in "xyz")
    if nodes is not None:
        grid.refuse(["accuracy", "budget", "min_offset"], "to a grid that is given")
    numbers: dict[str, Any] = {key: grid.positive(key) for key in _GRID_NUMBERS if key in grid}
    if not _ACCURACIES[0] <= numbers.get("accuracy", DEFAULT_ACCURACY) <= _ACCURACIES[1]:
        span = "from {:g} to {:g}".format(*_ACCURACIES)
        raise grid.error("accuracy", f"expected a relative error {span}, such as 0.01 for 1%")
    if "budget" in numbers:
        if numbers["budget"] % 1:
            raise grid.error("budget", "expected a whole number of cells, such as 2e6")
        numbers["budget"] = int(numbers["budget"])
    return GridRequest(nodes, **numbers)


def _read_nodes(grid: Table, name: str) -> np.ndarray:
    nodes = grid.vector(name, (), "a list of node coordinates")
    cell_arrays.check_nodes(nodes, grid.place(name))
    return np.sort(nodes)


def _require_inside(survey: Survey, nodes: Axes) -> None:
    for role, sensors in (("source", survey.sources), ("receiver", survey.receivers)):
        for sensor in sensors:
            for name, axis, coordinates in zip("xyz", nodes, sensor.points.T, strict=True):
                outside = coordinates[(coordinates <= axis[0]) | (coordinates >= axis[-1])]
                if len(outside):
                    raise InputError(
                        f"{sensor.place}: {role} {sensor.name!r} at {name} = {outside[0]:.10g} m lies outside the "
                        f"grid, which spans {axis[0]:.10g} < {name} < {axis[-1]:.10g} m"
                    )
