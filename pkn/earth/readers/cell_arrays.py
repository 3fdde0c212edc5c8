"""An earth given cell by cell: from arrays, or from an emg3d model."""

from collections.abc import Mapping
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np

from pkn.earth.model.materials import COMPONENTS, Materials
from pkn.earth.model.tensor import Axes, Layout, TensorEarth
from pkn.errors import InputError
from pkn.printable import printable

LEAST_RESISTIVITY = 1e-10  # Ωm
_PERMEABILITIES = (0.01, 1e4)  # relative; a smaller number is probably in H/m, or a susceptibility


def materials_of(resistivity: np.ndarray, place: str, mu_r: np.ndarray | float = 1.0) -> Materials:
    """From one, two (horizontal, vertical) or three resistivities along the first axis."""
    bad = ~(resistivity >= LEAST_RESISTIVITY)
    if bad.any():
        index = tuple(int(n) for n in np.argwhere(bad)[0])
        cell = f" in cell {index[1:]}" if resistivity.ndim > 1 else ""
        least = f"at least {LEAST_RESISTIVITY:g} Ωm" if resistivity[index] > 0 else "positive"
        raise InputError(f"{place}: a resistivity must be {least}, but is {resistivity[index]:g}{cell}")
    return Materials.of_resistivity(resistivity, mu_r)


def checked_mu_r(mu_r: np.ndarray, place: str) -> np.ndarray:
    low, high = _PERMEABILITIES
    if len(bad := mu_r[~((mu_r >= low) & (mu_r <= high))]):
        expected = f"a relative permeability, 1 + the susceptibility, from {low:g} to {high:g}"
        raise InputError(f"{place}: expected {expected}, not {bad[0]:g}")
    return mu_r


def from_emg3d(model: Any, place: str) -> tuple[TensorEarth, Axes]:
    """The earth of an `emg3d.Model`, whatever its mapping, and the nodes of its mesh."""
    if model.epsilon_r is not None and np.any(model.epsilon_r != 1):
        raise InputError(f"{place}: displacement currents are not modelled; drop epsilon_r")
    parts = (model.property_x, model.property_y, model.property_z)
    conductivity = np.array([model.map.backward(model.property_x if part is None else part) for part in parts])
    arrays = {**mesh_nodes(model.grid, place), "conductivity": conductivity, "mu_r": model.mu_r}
    earth, nodes = from_arrays(arrays, place)
    is_given = np.array([part is not None for part in parts])
    places = np.arange(is_given.sum() * conductivity[0].size).reshape(-1, *conductivity.shape[1:])
    layout = Layout(places.shape[int(len(places) == 1) :], places[(np.cumsum(is_given) - 1) * is_given])
    return replace(earth, layout=layout), nodes


def mesh_nodes(mesh: Any, place: str) -> dict[str, Any]:
    """The nodes of a discretize or emg3d tensor mesh."""
    if "Tensor" not in type(mesh).__name__ or getattr(mesh, "nodes_z", None) is None:
        raise InputError(f"{place}: expected a 3D TensorMesh of discretize or emg3d, not {type(mesh).__name__}")
    return {"x": mesh.nodes_x, "y": mesh.nodes_y, "z": mesh.nodes_z}


def from_arrays(named: Mapping[str, Any], place: str) -> tuple[TensorEarth, Axes]:
    """The earth from nodes `x`, `y`, `z` and each cell's `resistivity` or `conductivity`, and perhaps `mu_r`."""
    arrays = {name.strip().lower(): _real(value, name, place) for name, value in named.items() if value is not None}
    quantity = "conductivity" if "conductivity" in arrays else "resistivity"
    has_twins = len(arrays) < sum(value is not None for value in named.values())  # such as x and X
    if has_twins or set(arrays) - {"mu_r"} != {"x", "y", "z", quantity}:
        found = printable(", ".join(named)) or "nothing"
        raise InputError(
            f"{place}: expected the arrays x, y, z and either resistivity or conductivity, but found {found}"
        )
    nodes = [np.atleast_1d(arrays[name].squeeze()) for name in "xyz"]
    for name, axis in zip("xyz", nodes, strict=True):
        check_nodes(axis, f"{place} ({name})")
    nodes = [_without_rounding(axis) for axis in nodes]
    given, cells = arrays[quantity], tuple(len(axis) - 1 for axis in nodes)
    places = _by_component(np.arange(given.size).reshape(given.shape), cells, f"{place} ({quantity})")
    mu_r = _mu_r_by_cell(arrays.get("mu_r", np.ones(1)), cells, f"{place} (mu_r)")
    for a in range(3):
        if nodes[a][0] > nodes[a][-1]:
            nodes[a], places, mu_r = nodes[a][::-1], np.flip(places, a + 1), np.flip(mu_r, a)
    values, layout = given.ravel()[places], Layout(given.shape, places[COMPONENTS[len(places)]])
    with np.errstate(divide="ignore"):
        materials = materials_of(1 / values if quantity == "conductivity" else values, place, mu_r)
    return TensorEarth(tuple(axis[1:-1] for axis in nodes), materials, layout), tuple(nodes)


def check_nodes(nodes: np.ndarray, place: str) -> None:
    if nodes.ndim != 1 or len(nodes) < 2 or not np.isfinite(nodes).all():
        raise InputError(f"{place}: expected a list of two or more finite node coordinates")
    steps = np.diff(nodes) * np.sign(nodes[-1] - nodes[0])
    if np.any(steps <= 0):
        raise InputError(
            f"{place}: expected node coordinates in order, but node {np.argmax(steps <= 0) + 1} (from 0) is out of "
            "order or repeated; are these cell widths?"
        )


def _without_rounding(nodes: np.ndarray) -> np.ndarray:
    """Remove rounding noise. Summed widths may put a surface at -1e-13 m, and so a sensor at 0 into the air."""
    millimetres = np.round(nodes, 3) + 0.0
    noise = min(1e-13 * np.abs(nodes).max(), 1e-3 * np.abs(np.diff(nodes)).min())
    return np.where(np.abs(nodes - millimetres) <= noise, millimetres, nodes)


def _real(value: Any, name: str, place: str) -> np.ndarray:
    array = np.asarray(value)
    if array.dtype.kind not in "fiu":
        raise InputError(f"{place}: {name} must hold real numbers, not {array.dtype}")
    return array.astype(float)


def _mu_r_by_cell(mu_r: np.ndarray, cells: tuple[int, ...], place: str) -> np.ndarray:
    if mu_r.size != 1 and mu_r.shape not in (cells, (prod(cells),)):
        expected = f"one number, or one for each cell in the shape {cells} or ({prod(cells)},)"
        raise InputError(f"{place}: expected {expected}, but the shape is {mu_r.shape}")
    return np.broadcast_to(checked_mu_r(mu_r, place).reshape(cells if mu_r.size > 1 else 1, order="F"), cells)


def _by_component(values: np.ndarray, cells: tuple[int, ...], place: str) -> np.ndarray:
    """As (components, nx, ny, nz). A flat array counts x fastest, as in discretize and emg3d."""
    for count in (1, 2, 3):
        if values.shape == (count, *cells) or (count == 1 and values.shape == cells):
            return values.reshape(count, *cells)
        if values.shape == (count, prod(cells)) or (count == 1 and values.shape == (prod(cells),)):
            return values.reshape(count, *cells[::-1]).transpose(0, 3, 2, 1)
    for count in (2, 3):
        if values.shape == (*cells, count):
            return np.moveaxis(values, -1, 0)
        if values.shape in ((prod(cells), count), (count * prod(cells),)):
            return values.T.reshape(count, *cells[::-1]).transpose(0, 3, 2, 1)
    if values.shape in ((prod(cells), 6), (6, prod(cells)), (6, *cells), (*cells, 6)):
        raise InputError(f"{place}: six components make a full tensor, but cells can be anisotropic only along x, y, z")
    hint = "; its axes seem to be in the order z, y, x" if values.shape[-3:] == cells[::-1] else ""
    if values.shape[-3:] == tuple(n + 1 for n in cells):
        hint = "; x, y and z must be the cell boundaries, not the centres"
    raise InputError(
        f"{place}: the nodes make {' × '.join(map(str, cells))} cells, so expected the shape {cells}, or that after "
        f"an axis of 2 or 3 components, or ({prod(cells)}, 3), but it is {values.shape}{hint}"
    )
