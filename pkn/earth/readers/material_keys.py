"""The keys that give the material of a uniform [earth], a layer, a box or a sphere."""

import numpy as np

from pkn.earth.model.materials import Materials
from pkn.earth.model.shapes import tilt_of
from pkn.earth.readers.cell_arrays import checked_mu_r, materials_of
from pkn.earth.readers.entries import Table
from pkn.earth.readers.structures import DIP_KEYS, read_angles

MATERIAL_KEYS = ("resistivity", "bedding", "mu_r")
_EXPECTED = "one resistivity in Ωm, [horizontal, vertical], [x, y, z] or a 3 × 3 tensor"


def read_material(table: Table) -> tuple[Materials, int, np.ndarray]:
    """The material, how many resistivities it has, and their axes. These tilt with a body, or with its bedding."""
    if table.array("resistivity", _EXPECTED, infinite=True).shape == (3, 3):
        table.refuse(["bedding"], "to a tensor, which is given in the model's own axes")
        resistivity, axes = _principal_values(table)
    else:
        resistivity = table.vector("resistivity", [1, 2, 3], _EXPECTED, infinite=True)
        axes = tilt_of(*read_angles(table.table("bedding", DIP_KEYS) if "bedding" in table else table))
    mu_r = checked_mu_r(np.array([table.number("mu_r")]), table.place("mu_r")) if "mu_r" in table else 1.0
    return materials_of(resistivity, table.place("resistivity"), mu_r), len(resistivity), axes


def _principal_values(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """Of a tensor, with their directions. A diagonal one keeps its order, and any other has them ascending."""
    tensor = table.array("resistivity", _EXPECTED)
    if not np.allclose(tensor, tensor.T, 0, 1e-6 * np.abs(tensor).max()):
        raise table.error("resistivity", "a tensor must be symmetric")
    if np.array_equal(tensor, np.diag(tensor.diagonal())):
        return tensor.diagonal(), np.eye(3)
    values, axes = np.linalg.eigh((tensor + tensor.T) / 2)
    if values[0] <= 0:
        raise table.error("resistivity", f"a tensor must be positive definite, but has the eigenvalue {values[0]:g}")
    return values, axes
