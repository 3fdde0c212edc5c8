"""Geological structure: the dip of beds, the tables [[fault]], and the table [surface]."""

from pathlib import Path

import numpy as np

from pkn.earth.model.geology import Fault, Plane, normal_of
from pkn.earth.model.surface import Cover, Gridded, Surface, surface_through
from pkn.earth.model.tensor import UP
from pkn.earth.readers.cell_arrays import check_nodes, materials_of
from pkn.earth.readers.entries import Table
from pkn.earth.readers.sensor_tables import read_points, within_reach
from pkn.files.elevations import distinct_points, read_elevations

DIP_KEYS = ("dip", "dip_azimuth")
SURFACE_KEYS = ("file", "points", "x", "y", "z", "sea_resistivity", "sea_level")
_MOST_FAULTS = 8  # each doubles the places in which an interface may lie


def read_normal(table: Table, *, may_be_vertical: bool = False) -> np.ndarray:
    """The upward normal of the bedding or the fault that a table describes."""
    if "dip" not in table:
        table.refuse(["dip_azimuth"], "without a 'dip'")
        return UP
    dip = table.number("dip")
    if not 0 <= dip <= 90 or (dip == 90 and not may_be_vertical):
        limit = "to 90" if may_be_vertical else "to less than 90 (a vertical bed is a [[box]])"
        raise table.error("dip", f"expected degrees below the horizontal, from 0 {limit}, not {dip:g}")
    if dip and "dip_azimuth" not in table:
        raise table.error("dip", "also give 'dip_azimuth', the direction down the dip: 0 is +y (north) and 90 is +x")
    return normal_of(dip, table.number("dip_azimuth")) if dip else UP


def read_angles(table: Table) -> tuple[float, float]:
    """The dip, which may be 90°, and its azimuth."""
    read_normal(table, may_be_vertical=True)  # checks both
    dip, azimuth = (table.number(key) if key in table else 0.0 for key in DIP_KEYS)
    return dip, azimuth


def read_faults(model: Table) -> tuple[Fault, ...]:
    tables, faults = model.tables("fault", ("position", *DIP_KEYS, "throw")), []
    if len(tables) > _MOST_FAULTS:
        raise tables[_MOST_FAULTS].error(None, f"a model may have {_MOST_FAULTS} faults at most")
    for table in tables:
        table.positive("dip")
        normal = read_normal(table, may_be_vertical=True)
        position = within_reach(table, table.vector("position", [3], "a point [x, y, z] on the fault"))
        up_dip = UP - normal[2] * normal
        slip = -within_reach(table, np.array(table.number("throw"))) * up_dip / up_dip[2]
        faults.append(Fault(Plane(normal, float(normal @ position)), slip))
    return tuple(faults)


def read_cover(model: Table, folder: Path, concerns: list[str]) -> Cover | None:
    """None if the model has no surface. Adds to `concerns`."""
    if "surface" not in model:
        return None
    table = model.table("surface", SURFACE_KEYS)
    surface = _read_surface(table, folder, concerns)
    within_reach(table, surface.heights)
    if "sea_resistivity" not in table:
        table.refuse(["sea_level"], "without a 'sea_resistivity'")
        return Cover(surface)
    sea = materials_of(np.array([table.number("sea_resistivity")]), table.place("sea_resistivity"))
    level = table.vector("sea_level", [1], "a height in m", infinite=True)[0] if "sea_level" in table else 0.0
    if surface.heights.min() >= level:
        raise table.error(
            "sea_resistivity",
            f"the surface lies wholly above the sea level of {level:g} m; z points up, so depths must be negative",
        )
    return Cover(surface, sea, float(level))


def _read_surface(table: Table, folder: Path, concerns: list[str]) -> Surface:
    if sum(key in table for key in ("file", "points", "z")) != 1:
        raise table.error(None, "give one of 'file', 'points' and 'z'")
    if "z" in table:
        return _listed_heights(table)
    table.refuse("xy", "without 'z'")
    if "points" in table:
        points = read_points(table, "points", "a list of points [x, y, z]")
        return surface_through(distinct_points(points, lambda row: f"{table.place('points')}, point {row + 1}"))
    points, about_file = read_elevations(table.file("file", folder, "an XYZ file or an ESRI ASCII grid"))
    concerns += about_file
    return surface_through(within_reach(table, points))


def _listed_heights(table: Table) -> Surface:
    """One height, a profile along x or y, or heights on a grid of both."""
    axes = {name: table.vector(name, (), "a list of coordinates") for name in "xy" if name in table}
    for name, axis in axes.items():
        check_nodes(within_reach(table, axis), table.place(name))
    heights, shape = table.array("z", "heights in m"), tuple(map(len, axes.values()))
    if heights.shape != shape:
        expected = f"the shape {shape}, to match {' and '.join(axes)}" if axes else "one height, or 'x' or 'y' as well"
        raise table.error("z", f"expected {expected}, but its shape is {heights.shape}")
    x, y = (axes.get(name, np.zeros(1)) for name in "xy")
    return Gridded(np.sort(x), np.sort(y), heights.reshape(len(x), len(y))[np.ix_(np.argsort(x), np.argsort(y))])
