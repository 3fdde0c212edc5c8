"""Sensors and stations whose z is a height over the model's surface."""

from dataclasses import replace
from itertools import islice

import numpy as np

from pkn.earth.model.geology import Geology
from pkn.earth.model.stations import Stations
from pkn.earth.model.surface import Surface
from pkn.earth.model.survey import Survey
from pkn.earth.readers.entries import Table
from pkn.errors import InputError

# Each side of a draped wire is halved, up to so many times, until it follows the surface to this share of its length.
_MOST_HALVINGS, _SAG = 6, 2e-3


def draped_points(points: np.ndarray, surface: Surface | None, place: str) -> np.ndarray:
    if surface is None:
        raise InputError(f"{place}: 'drape' needs a [surface] from which to measure heights")
    if len(outside := points[~surface.covers(points)]):
        raise InputError(f"{place}: {beyond_surface(outside[0], surface)}")
    return points + surface(points)[:, None] * [0, 0, 1]


def beyond_surface(point: np.ndarray, surface: Surface) -> str:
    spans = [
        f"{name} from {low:.10g} to {high:.10g}"
        for name, (low, high) in zip("xy", surface.extent, strict=True)
        if np.isfinite(low)
    ]
    known = f", which span {' and '.join(spans)}" if spans else ""
    return f"x = {point[0]:.10g}, y = {point[1]:.10g} lies beyond the heights of the [surface]{known}"


def draped_path(points: np.ndarray, surface: Surface | None, place: str) -> np.ndarray:
    """A dipole or a wire. A wire gains corners where it would not follow the surface otherwise."""
    corners = draped_points(points, surface, place)
    assert surface is not None
    path, shares = [corners[:1]], np.linspace(0, 1, 2**_MOST_HALVINGS + 1)
    for start, end, corner in zip(points[:-1], points[1:], corners[1:], strict=True):
        fine = start + np.outer(shares, end - start)
        fine[:, 2] += surface(fine)
        for stride in 2 ** np.arange(_MOST_HALVINGS, -1, -1):
            sag = np.abs(np.interp(shares, shares[::stride], fine[::stride, 2]) - fine[:, 2]).max()
            if sag <= _SAG * np.linalg.norm(end - start):
                break
        path += [fine[stride:-1:stride], corner[None]]
    return np.concatenate(path)


def draped_stations(
    model: Table, stations: Table, sensor_keys: tuple[str, ...], placed: Stations | None, surface: Surface | None
) -> Stations | None:
    """Sensors that move with the stations are offsets from them, so only the stations can be draped."""
    if placed is None:
        return None
    for role in ("source", "receiver"):
        for table in () if placed.fixed == f"{role}s" else model.tables(role, sensor_keys):
            if table.flag("drape"):
                raise table.error("drape", f"this {role} moves with the stations; put 'drape' under [stations]")
    if not stations.flag("drape"):
        return placed
    stations.refuse(["well"], "to draped stations")
    return replace(placed, positions=draped_points(placed.positions, surface, stations.place("drape")))


def about_surface(survey: Survey, stations: Stations | None, geology: Geology) -> list[str]:
    """Warnings about the first sensor beyond the surface's data, and the first electrode above it."""
    if not geology.cover:
        return []
    surface, sides = geology.cover.surface, zip(("sources", "receivers"), survey.sides, strict=True)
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
