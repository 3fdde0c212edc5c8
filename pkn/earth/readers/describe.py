"""A model as its user describes it: an earth, a survey, and wishes for the grid."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from pkn.earth.model.cells import AIR_CONDUCTIVITY, Axes, Body, Earth
from pkn.earth.model.frame import Frame, bedding_normal
from pkn.earth.model.geology import Geology
from pkn.earth.model.sampling import overview
from pkn.earth.model.stations import Stations
from pkn.earth.model.surface import Cover
from pkn.earth.model.survey import Survey
from pkn.earth.readers import cell_arrays
from pkn.earth.readers.bodies import read_bodies
from pkn.earth.readers.draping import about_surface, draped_stations
from pkn.earth.readers.earth_table import EARTH_KEYS, Background, read_background
from pkn.earth.readers.entries import Table
from pkn.earth.readers.model_file import read_model_file
from pkn.earth.readers.report_list import read_reports
from pkn.earth.readers.sensor_tables import SOURCE_KEYS, read_survey
from pkn.earth.readers.signal import SIGNAL_KEYS
from pkn.earth.readers.station_table import STATION_KEYS, read_stations
from pkn.earth.readers.structures import SURFACE_KEYS, read_cover, read_faults
from pkn.errors import InputError
from pkn.printable import printable

_KEYS = (
    *SIGNAL_KEYS,
    "title",
    "earth",
    "layer",
    "box",
    "fault",
    "surface",
    "source",
    "receiver",
    "stations",
    "report",
    "grid",
)
_GRID_KEYS = ("refine", "min_offset", "air_resistivity", "x", "y", "z", "automatic")


@dataclass(frozen=True)
class Description:
    origin: str  # the file, for messages
    files: tuple[Path, ...]  # those that the earth and the sensors were read from
    title: str
    earth: Earth
    survey: Survey
    nodes: Axes | None  # None: design a grid
    refine: float
    min_offset: float | None  # closer pairs need not be resolved; None: as close as is affordable
    air_resistivity: float | None  # None: choose the cap
    concerns: tuple[str, ...] = ()  # warnings for the user about how the model was read
    background: Earth | None = None  # as it was read; with `bodies` laid over it, it is `earth`
    earth_nodes: Axes | None = None  # of the background's mesh, if it has one
    bodies: tuple[Body, ...] = ()
    stations: Stations | None = None  # with them, `survey` holds offsets: solve the `groups_of` this, and not itself
    reports: tuple[str, ...] = ()  # the quantities that tables and plots show besides the values
    geology: Geology | None = None  # if beds dip, or there is a fault or a surface; `earth` then only approximates it
    frame: Frame = field(default_factory=Frame)  # the axes of `earth` and `survey`, which only a plan turns
    before_framing: "Description | None" = None

    @property
    def given(self) -> "Description":
        """The model in its own axes, as it was before a plan laid its geology on a grid."""
        return self.before_framing or self


def describe(model: str | PathLike[str] | Mapping[str, Any]) -> Description:
    """Read and check a model file, or a dictionary with the same keys."""
    if isinstance(model, str | PathLike):
        entries, lines, concerns = read_model_file(
            model, (*_KEYS, *_GRID_KEYS, *EARTH_KEYS, *SURFACE_KEYS, *SOURCE_KEYS, *STATION_KEYS)
        )
        top, folder = Table(entries, _KEYS, str(model), lines), Path(model).parent
    else:
        top, folder, concerns = Table(model, _KEYS, "model", {}), Path(), []
    background = read_background(top, folder, concerns)
    bodies, about_bodies = read_bodies(top, background.earth)
    cover = read_cover(top, folder, concerns)
    surface, nodes = cover.surface if cover else None, background.nodes
    survey = read_survey(top, folder, surface)
    stations = read_stations(top, survey, folder)
    stations = draped_stations(top, top.table("stations", STATION_KEYS), SOURCE_KEYS, stations, surface)

    grid = top.table("grid", _GRID_KEYS)
    if grid.flag("automatic"):
        grid.refuse("xyz", "to an automatic grid")
        nodes = None
    elif any(name in grid for name in "xyz"):
        nodes = tuple(_read_nodes(grid, name) for name in "xyz")
    if nodes is not None:
        grid.refuse(["min_offset"], "to a grid that is given")
        _require_inside(stations.survey_at(survey, range(len(stations))) if stations else survey, nodes)
    if geology := _read_geology(top, background, bodies, cover):
        bedding_normal(geology, nodes is not None)  # refuses anisotropy that no grid can hold
        concerns += about_surface(survey, stations, geology)
        earth = overview(geology, stations.positions if stations else survey.bounds.T)
    else:
        earth = background.earth.overlay(bodies).without_idle_planes()
    return Description(
        origin=top.place(),
        files=tuple(top.named_files),
        title=printable(" ".join(top.text("title").split()) if "title" in top else Path(top.place()).stem),
        earth=earth,
        survey=survey,
        nodes=nodes,
        refine=grid.positive("refine") if "refine" in grid else 1.0,
        min_offset=grid.positive("min_offset") if "min_offset" in grid else None,
        air_resistivity=grid.positive("air_resistivity") if "air_resistivity" in grid else None,
        concerns=(*concerns, *about_bodies),
        background=background.earth,
        earth_nodes=background.nodes,
        geology=geology,
        bodies=bodies,
        stations=stations,
        reports=read_reports(top, survey),
    )


def _read_geology(top: Table, background: Background, bodies: tuple[Body, ...], cover: Cover | None) -> Geology | None:
    """None if the layers and boxes say all."""
    faults = read_faults(top)
    if faults and background.nodes is not None:
        raise top.error("fault", "a fault cannot move an earth that is given cell by cell")
    conductivities = [background.earth.conductivity, *(body.conductivity for body in bodies)]
    if faults and min(conductivity.max() for conductivity in conductivities) <= AIR_CONDUCTIVITY:
        raise top.error("fault", "a fault would move the air too; give the ground as a [surface], such as z = 0")
    if not faults and not cover and all(normal[2] == 1 for normal in (background.normal, *(b.normal for b in bodies))):
        return None
    return Geology(background.earth, background.normal, bodies, faults, cover, top.place())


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
