"""The layers and boxes of a model, laid over its background in the order in which they are written."""

from itertools import count

import numpy as np

from pkn.earth.model.materials import Materials
from pkn.earth.model.tensor import Body, TensorEarth
from pkn.earth.readers.cell_arrays import materials_of
from pkn.earth.readers.entries import Table
from pkn.earth.readers.structures import DIP_KEYS, read_normal

_BOUNDED_AXES = {"layer": "z", "box": "xyz"}
_OTHER_KEYS = {"layer": (*DIP_KEYS, "at"), "box": ()}


def read_material(table: Table) -> tuple[Materials, int]:
    """The material, and how many resistivities the table gives."""
    expected = "one resistivity in Ωm, [horizontal, vertical] or [x, y, z]"
    resistivity = table.vector("resistivity", [1, 2, 3], expected, infinite=True)
    if len(resistivity) == 3 and read_normal(table)[2] < 1:
        raise table.error("resistivity", "a dipping bed takes one resistivity, or two: [along, across] its bedding")
    return materials_of(resistivity, table.place("resistivity")), len(resistivity)


def read_bodies(model: Table, background: TensorEarth) -> tuple[tuple[Body, ...], list[str]]:
    """The bodies in the order in which they are laid over the background, and warnings about that order.

    A file has an order of lines. A dictionary only has the order of its keys, which `tomllib` takes from the first
    layer and the first box of a file. So the two agree unless the file interleaves layers and boxes.
    """
    listed = [
        (key, table)
        for key in model
        if key in _BOUNDED_AXES
        for table in model.tables(key, ("name", *_BOUNDED_AXES[key], "resistivity", *_OTHER_KEYS[key]))
    ]
    tables = [table for _, table in listed]
    numbers = {key: count(1) for key in _BOUNDED_AXES}
    bodies = [_read_body(table, _BOUNDED_AXES[key], f"{key} {next(numbers[key])}") for key, table in listed]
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
        concerns.append(
            f"{model.place()}: layers and boxes alternate and overlap. They overwrite each other in the order of the "
            "lines, which a dictionary made of this file loses; write all layers before all boxes to mean one earth"
        )
    is_dictionary = not any(table.line() for table in tables)
    if is_dictionary and differs_from(sorted(by_key, key=lambda n: listed[n][0] == "box")):
        concerns.append(
            f"{model.place()}: the key 'box' comes before 'layer', so layers overwrite the boxes where they overlap; "
            "put 'layer' first to keep the boxes whole"
        )
    return tuple(bodies[n] for n in written), concerns


def _read_body(table: Table, bounded: str, default_name: str) -> Body:
    bounds = np.tile([-np.inf, np.inf], (3, 1))
    for name in bounded:
        low, high = bounds["xyz".index(name)] = np.sort(table.vector(name, [2], "two bounds in m", infinite=True))
        if low == high:
            raise table.error(name, f"both bounds are {low:g}, which leaves no thickness")
    normal = read_normal(table)
    if "dip" not in table:
        table.refuse(["at"], "without a 'dip'")
    place = table.vector("at", [2], "the [x, y] at which the layer has its z") if "at" in table else np.zeros(2)
    bounds[2] = normal[2] * bounds[2] + normal[:2] @ place
    material, given = read_material(table)
    return Body(bounds, material, table.text("name") if "name" in table else default_name, given, normal)


def _hidden(bodies: list[Body], tables: list[Table]) -> list[str]:
    """Warnings about the first three bodies that lie wholly within a later one."""
    reaches = np.reshape([body.bounds * [-1, 1] for body in bodies], (-1, 6)).T.copy()
    normals, concerns = np.reshape([body.normal for body in bodies], (-1, 3)), []
    for n, table in enumerate(tables):
        is_parallel = (normals[n + 1 :] == normals[n]).all(axis=1)
        covers = np.flatnonzero((reaches[:, n + 1 :] >= reaches[:, n, None]).all(axis=0) & is_parallel)
        if len(covers):
            concerns.append(f"{table.place()} has no effect, as {tables[n + 1 + covers[0]].place()} overwrites it all")
        if len(concerns) == 3:
            break
    return concerns
