"""The geometry of spheres and dipping boxes, and the tables [[plate]]."""

import numpy as np

from pkn.earth.model.materials import sheet_induction
from pkn.earth.model.shapes import Block, Plate, Sphere, axes_of, tilt_of
from pkn.earth.readers.entries import Table
from pkn.earth.readers.sensor_tables import within_reach
from pkn.earth.readers.structures import DIP_KEYS, read_angles

_PLATE_KEYS = ("name", "centre", "length", "width", *DIP_KEYS, "conductance")
_SMALLEST = 1e-6  # m; far from the origin, rounding would swallow a smaller body


def read_sphere(table: Table) -> Sphere:
    return Sphere(_read_centre(table), _read_size(table, "radius"))


def read_block(table: Table, bounds: np.ndarray) -> Block | None:
    """The box with these bounds, tilted about its centre; None if it is upright."""
    dip, azimuth = read_angles(table)
    if not dip:
        return None
    for name, ends in zip("xyz", bounds, strict=True):
        if np.isinf(ends).any():
            raise table.error(name, "a dipping box turns about its centre, so its bounds must be finite")
    within_reach(table, bounds)
    return Block(bounds.mean(axis=1), tilt_of(dip, azimuth), np.ptp(bounds, axis=1))


def read_plates(model: Table) -> tuple[Plate, ...]:
    return tuple(
        Plate(
            _read_centre(table),
            axes_of(*read_angles(table)),
            np.array([_read_size(table, "length"), _read_size(table, "width")]),
            sheet_induction(table.positive("conductance")),
            table.text("name") if "name" in table else f"plate {number}",
        )
        for number, table in enumerate(model.tables("plate", _PLATE_KEYS), 1)
    )


def _read_centre(table: Table) -> np.ndarray:
    return within_reach(table, table.vector("centre", [3], "a point [x, y, z]"))


def _read_size(table: Table, key: str) -> float:
    if (size := table.positive(key)) < _SMALLEST:
        raise table.error(key, f"must be at least {_SMALLEST:g} m, not {size:g}")
    return float(within_reach(table, np.array(size)))
