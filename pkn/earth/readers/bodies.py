"""The layers, boxes and spheres of a model, laid over its background in the order in which they are written."""

from itertools import count

import numpy as np

from pkn.earth.model.shapes import Block, Shape, bounds_of
from pkn.earth.model.tensor import UP, Body, TensorEarth
from pkn.earth.readers.entries import Table
from pkn.earth.readers.material_keys import MATERIAL_KEYS, read_material
from pkn.earth.readers.shape_tables import read_block, read_sphere
from pkn.earth.readers.structures import DIP_KEYS, read_normal

_KEYS = {
    "layer": ("name", "z", *MATERIAL_KEYS, *DIP_KEYS, "at"),
    "box": ("name", *"xyz", *MATERIAL_KEYS, *DIP_KEYS),
    "sphere": ("name", "centre", "radius", *MATERIAL_KEYS),
}


def read_bodies(model: Table, background: TensorEarth) -> tuple[tuple[Body, ...], list[str]]:
    """The bodies in the order in which they are laid over the background, and warnings about that order.

    A file has an order of lines. A dictionary only has the order of its keys, which `tomllib` takes from the first
    layer and the first box of a file. So the two agree unless the file interleaves layers and boxes.
    """
    listed = [(key, table) for key in model if key in _KEYS for table in model.tables(key, _KEYS[key])]
    tables = [table for _, table in listed]
    numbers = {key: count(1) for key in _KEYS}
    bodies = [_read_body(table, key, next(numbers[key])) for key, table in listed]
    by_key = list(range(len(listed)))
    written = sorted(by_key, key=lambda n: tables[n].line() or 0)

    def differs_from(order: list[int]) -> bool:
        if order == written:
            return False
        if any(body.normal[2] < 1 for body in bodies):
            return True  # a dipping layer may reach any box
        one, other = (background.overlay([bodies[n] for n in laid]).materials for laid in (order, written))
        return one != other

    concerns = _hidden([bodies[n] for n in written], [tables[n] for n in written])
    if differs_from(by_key):
        kinds = "layers, boxes and spheres" if "sphere" in model else "layers and boxes"
        advice = "the tables of each kind together" if "sphere" in model else "all layers before all boxes"
        concerns.append(
            f"{model.place()}: {kinds} alternate and overlap. They overwrite each other in the order of the lines, "
            f"which a dictionary made of this file loses; write {advice} to mean one earth"
        )
    is_dictionary = not any(table.line() for table in tables)
    if is_dictionary and differs_from(sorted(by_key, key=lambda n: listed[n][0] != "layer")):
        first, kinds = listed[0][0], "boxes" if listed[0][0] == "box" else "spheres"
        concerns.append(
            f"{model.place()}: the key {first!r} comes before 'layer', so layers overwrite the {kinds} where they "
            f"overlap; put 'layer' first to keep the {kinds} whole"
        )
    return tuple(bodies[n] for n in written), concerns


def _read_body(table: Table, kind: str, number: int) -> Body:
    shape: Shape | None = None
    normal = UP
    if kind == "layer":
        bounds, normal = _read_layer(table)
    elif kind == "box":
        bounds = _read_bounds(table, "xyz")
        shape = read_block(table, bounds)
    else:
        shape = read_sphere(table)
    material, given, axes = read_material(table)
    name = table.text("name") if "name" in table else f"{kind} {number}"
    return Body(bounds_of(shape) if shape else bounds, material, name, given, normal, shape, axes)


def _read_bounds(table: Table, bounded: str) -> np.ndarray:
    bounds = np.array([[-np.inf, np.inf]] * 3)
    for name in bounded:
        low, high = bounds["xyz".index(name)] = sorted(table.vector(name, [2], "two bounds in m", infinite=True))
        if low == high:
            raise table.error(name, f"both bounds are {low:g}, which leaves no thickness")
    return bounds


def _read_layer(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """Its bounds, and the normal along which the last of them lie."""
    bounds, normal = _read_bounds(table, "z"), read_normal(table)
    if "dip" not in table:
        table.refuse(["at"], "without a 'dip'")
        return bounds + 0.0, normal  # without -0
    place = table.vector("at", [2], "the [x, y] at which the layer has its z") if "at" in table else np.zeros(2)
    bounds[2] = normal[2] * bounds[2] + normal[:2] @ place
    return bounds, normal


def _hidden(bodies: list[Body], tables: list[Table]) -> list[str]:
    """Warnings about the first three bodies that lie wholly within a later one."""
    reaches = (np.array([body.bounds for body in bodies]).reshape(-1, 2) * [-1, 1]).reshape(-1, 6).T.copy()
    normals, concerns = np.array([body.normal for body in bodies]), []
    for n, table in enumerate(tables[:-1]):
        is_parallel = (normals[n + 1 :] == normals[n]).all(axis=1)
        covers = np.flatnonzero((reaches[:, n + 1 :] >= reaches[:, n, None]).all(axis=0) & is_parallel)
        if later := next((m for m in n + 1 + covers if _shape_covers(bodies[m], bodies[n])), None):
            concerns.append(f"{table.place()} has no effect, as {tables[later].place()} overwrites it all")
        if len(concerns) == 3:
            break
    return concerns


def _shape_covers(outer: Body, inner: Body) -> bool:
    """Whether a body that lies within the bounds of another also lies within its shape, if it has one."""
    if not outer.shape:
        return True
    return outer.shape.encloses(
        inner.shape or Block(inner.bounds.mean(axis=1), np.eye(3), np.ptp(inner.bounds, axis=1))
    )
