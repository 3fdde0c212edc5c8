"""An earth from a UBC-GIF mesh file and its model files, with their cells of no data."""

from os import PathLike
from pathlib import Path

import numpy as np

from pkn.earth.model.tensor import Axes, TensorEarth
from pkn.earth.readers.cell_arrays import LEAST_RESISTIVITY, checked_mu_r, from_arrays
from pkn.earth.readers.entries import Table
from pkn.errors import InputError
from pkn.files.ubc import read_ubc_mesh, read_ubc_model

UBC_KEYS = ("no_data", "no_data_resistivity")
_USUAL_NO_DATA = (-100.0, -999.0, -9999.0, -99999.0)
_UBC_AIR = 1e-8  # S/m, by UBC-GIF's convention


def read_ubc_earth(table: Table, quantity: str, folder: Path) -> tuple[TensorEarth, Axes]:
    """`quantity` is the key that names the model files: "resistivity" or "conductivity"."""
    nodes = read_ubc_mesh(table.file("mesh", folder, "a UBC-GIF mesh file"))
    paths = table.files(quantity, folder, "a UBC-GIF model file, or of one for each of 2 or 3 components")
    parts = [
        _checked(table, quantity, path, *read_ubc_model(path, tuple(len(axis) - 1 for axis in nodes))) for path in paths
    ]
    values = np.concatenate(parts)
    if len(values) > 3:
        raise table.error(quantity, f"these files hold {len(values)} values for each cell, but 3 is the most")
    arrays = {**dict(zip("xyz", nodes, strict=True)), quantity: values[0] if len(values) == 1 else values}
    if "mu_r" in table and isinstance(table["mu_r"], str | PathLike):
        path = table.file("mu_r", folder, "a UBC-GIF model file")
        mu_r = read_ubc_model(path, values.shape[1:])[0]
        if len(mu_r) > 1:
            raise InputError(f"{path}: the file holds {len(mu_r)} values for each cell, but mu_r takes one")
        arrays["mu_r"] = checked_mu_r(np.where(_is_missing(table, mu_r), 1.0, mu_r)[0], str(path))
    elif "mu_r" in table:
        arrays["mu_r"] = table.array("mu_r", "a number, or the name of a UBC-GIF model file")
    return from_arrays(arrays, table.place())


def _is_missing(table: Table, values: np.ndarray) -> np.ndarray:
    marks = [table.number("no_data")] if "no_data" in table else _USUAL_NO_DATA
    return np.isnan(values) | np.any([np.isclose(values, mark, 1e-6, 0) for mark in marks], axis=0)


def _checked(table: Table, quantity: str, path: Path, values: np.ndarray, lines: np.ndarray) -> np.ndarray:
    """Cells of no data above the ground are air. Any others need a resistivity from the model."""
    is_missing = _is_missing(table, values)
    with np.errstate(divide="ignore"):
        resistivity = values if quantity == "resistivity" else 1 / values

    def refuse(is_bad: np.ndarray, fault: str) -> None:
        if is_bad.any():
            first = np.argmin(lines[is_bad])
            raise InputError(f"{path}, line {lines[is_bad][first]}: {values[is_bad][first]:g} {fault}")

    remedy = "if it marks cells without data, give it as no_data under [earth]"
    refuse(~is_missing & ~(resistivity >= LEAST_RESISTIVITY), f"is no possible {quantity}; {remedy}")
    if quantity == "resistivity":
        is_air = ~is_missing & np.isclose(values, _UBC_AIR, 1e-6, 0)
        refuse(is_air, f"is UBC-GIF's conductivity of air, so this file seems to hold conductivities; {remedy}")
    is_air = np.logical_and.accumulate(is_missing[..., ::-1], axis=-1)[..., ::-1] & ~is_missing.all(-1, keepdims=True)
    if "no_data_resistivity" not in table:
        refuse(
            is_missing & ~is_air,
            "marks a cell without data that does not lie above the ground, so it is not air; give "
            "no_data_resistivity under [earth] for such cells",
        )
    filling = np.where(
        is_air, 1 / _UBC_AIR, table.positive("no_data_resistivity") if "no_data_resistivity" in table else 1
    )
    return np.where(is_missing, filling if quantity == "resistivity" else 1 / filling, values)
