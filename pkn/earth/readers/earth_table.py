"""The table [earth]: what lies under the layers and boxes."""

from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pkn.earth.model.tensor import Axes, TensorEarth
from pkn.earth.readers import cell_arrays
from pkn.earth.readers.earth_file import read_earth_file
from pkn.earth.readers.entries import Table
from pkn.earth.readers.material_keys import MATERIAL_KEYS, read_material
from pkn.earth.readers.structures import DIP_KEYS
from pkn.earth.readers.ubc_earth import UBC_KEYS, read_ubc_earth

EARTH_KEYS = (*MATERIAL_KEYS, "conductivity", "file", "mesh", "x", "y", "z", *DIP_KEYS, *UBC_KEYS)


class EarthTable(NamedTuple):
    earth: TensorEarth
    nodes: Axes | None = None  # of its mesh
    axes: np.ndarray = np.eye(3)  # of its material


def read_earth_table(model: Table, folder: Path, concerns: list[str]) -> EarthTable:
    """Files are named relative to `folder`. Adds to `concerns`."""
    if hasattr(model["earth"], "property_x"):
        return EarthTable(*cell_arrays.from_emg3d(model["earth"], model.place("earth")))
    table = model.table("earth", EARTH_KEYS)
    is_ubc = "mesh" in table and isinstance(table["mesh"], str | PathLike)
    if not is_ubc:
        table.refuse(UBC_KEYS, "without a UBC-GIF file in 'mesh'")
    if not any(key in table for key in ("file", "mesh", *"xyz")):
        table.refuse(["conductivity"], "to a uniform earth; give its 'resistivity'")
        material, count, axes = read_material(table)
        return EarthTable(TensorEarth.uniform(material, count), axes=axes)
    table.refuse([*DIP_KEYS, "bedding"], "to an earth that is given cell by cell")
    earth, nodes = _read_file(table, folder, concerns) if "file" in table else _read_cells(table, folder, is_ubc)
    cells = earth.materials
    if cells.is_magnetic and not np.ptp(cells.mu_r) and cells.is_air.any() and not cells.is_air.all():
        concerns.append(f"{table.place('mu_r')}: mu_r holds in the air too; give it by cell, with 1 in the air")
    return EarthTable(earth, nodes)


def _read_file(table: Table, folder: Path, concerns: list[str]) -> tuple[TensorEarth, Axes]:
    table.refuse(["resistivity", "conductivity", "mesh", *"xyz"], "to an earth from a file")
    earth, nodes = read_earth_file(table.file("file", folder, "a .npz or HDF5 file"), concerns)
    if earth.materials.is_magnetic:
        table.refuse(["mu_r"], "to a file that has its own")
    if "mu_r" in table:
        mu_r = cell_arrays.checked_mu_r(np.full((1, *earth.materials.shape), table.number("mu_r")), table.place("mu_r"))
        earth = replace(earth, materials=replace(earth.materials, permeability=mu_r))
    return earth, nodes


def _read_cells(table: Table, folder: Path, is_ubc: bool) -> tuple[TensorEarth, Axes]:
    quantity = "resistivity" if "resistivity" in table or "conductivity" not in table else "conductivity"
    table.refuse({"conductivity"} - {quantity}, "beside 'resistivity'")
    if "mesh" in table:
        table.refuse("xyz", "to an earth with a mesh")
    if is_ubc:
        return read_ubc_earth(table, quantity, folder)
    if "mesh" in table:
        nodes = cell_arrays.mesh_nodes(table["mesh"], table.place("mesh"))
    else:
        nodes = {name: table.vector(name, (), "a list of node coordinates") for name in "xyz"}
    values = table.array(quantity, f"an array of {quantity[:-1]}ies", infinite=True)
    mu_r = table.array("mu_r", "a number, or an array with one for each cell") if "mu_r" in table else None
    return cell_arrays.from_arrays({**nodes, quantity: values, "mu_r": mu_r}, table.place())
