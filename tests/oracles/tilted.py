"""Layered models that are tilted as a whole, sensors and all. That changes no value, so empymod still knows them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from oracles.layered_cases import stack
from oracles.random_surveys import random_survey
from pkn.earth.model.stations import tilted_axes
from pkn.earth.model.surface import Gridded
from pkn.earth.readers.describe import describe

Model = dict[str, Any]
UTM = np.array([512_345.678, 6_712_345.678, 0.0])
_FAR = 1e7  # m: the reach of a sloping surface


def random_slope(seed: int) -> tuple[Model, Model]:
    """A random survey over a level half-space under air or an endless sea, and the same tilted by 3 to 30°."""
    model, random = random_survey(seed + seed // 9), np.random.default_rng([12, seed])  # every tenth is in a borehole
    earth = describe(model).overview
    top = len(earth.planes[2]) - model["title"].startswith("marine")
    above, below = (list(earth.materials.resistivity[[0, 2], 0, 0, n]) for n in (top, top - 1))
    flat = model | stack([earth.planes[2][top - 1]], [above, below])
    dip, azimuth = random.uniform(3, 30), random.uniform(0, 360)
    return flat, _on_slope(flat, tilted(flat, dip, azimuth, top="surface"))


def _on_slope(flat: Model, sloping: Model) -> Model:
    """With the dipoles draped and tilted, so that the components of an instrument stay together."""
    surface, (level,) = Gridded(*(sloping["surface"][key] for key in "xyz")), describe(flat).overview.planes[2]
    (turn,), foot = tilted_axes(np.eye(3)[None], surface.slopes(UTM[None])), np.append(UTM[:2], surface(UTM))

    def moved(table: Model) -> Model:
        key = "points" if "points" in table else "position"
        local = np.subtract(table[key], [0, 0, level])
        points = local @ turn.T + foot
        points[..., 2] = local[..., 2] / turn[2, 2]
        return table | {key: points, "drape": "tilt" if key == "position" else True}

    return sloping | {role: list(map(moved, np.ravel(flat[role]))) for role in ("source", "receiver")}


def tilted(model: Mapping[str, Any], dip: float, azimuth: float, *, top: str = "layer") -> Model:
    """The model turned about the origin until its layers fall by `dip` towards `azimuth`, and moved to UTM.

    `top` says what becomes of the uppermost interface. It stays a "layer", or becomes a "surface" with air or an
    endless sea above it. With "cells" it stays a layer, but level air far above keeps pkn from turning its grid.
    """
    down_dip = np.array([np.sin(np.radians(azimuth)), np.cos(np.radians(azimuth)), 0])
    turn = Rotation.from_rotvec(np.radians(dip) * np.cross([0, 0, 1], down_dip))
    description, attitude = describe(model), {"dip": dip, "dip_azimuth": azimuth}
    levels = description.overview.planes[2][::-1] / np.cos(np.radians(dip))
    beds = [list(bed) for bed in 1 / description.overview.materials.conductivity[[0, 2], 0, 0, ::-1].T]
    moved: Model = {key: value for key, value in model.items() if key != "layer"}
    if top == "surface":
        x, y = (centre + np.array([-_FAR, _FAR]) for centre in UTM[:2])
        fall = np.tan(np.radians(dip)) * np.add.outer((x - UTM[0]) * down_dip[0], (y - UTM[1]) * down_dip[1])
        moved["surface"] = {"x": x, "y": y, "z": levels[0] - fall}
        moved["surface"] |= {"sea_resistivity": beds[0][0], "sea_level": np.inf} if beds[0][0] < 1e6 else {}
        levels, beds = levels[1:], beds[1:]
    elif top == "cells":
        moved["surface"] = {"z": _FAR}
    moved["earth"] = {"resistivity": beds[0], **attitude}
    moved["layer"] = [
        {"z": [-np.inf, level], "at": UTM[:2], "resistivity": bed, **attitude}
        for level, bed in zip(levels, beds[1:], strict=True)
    ]
    for role, sensors in zip(("source", "receiver"), description.survey.sides, strict=True):
        moved[role] = []
        for sensor in sensors:
            points = turn.apply(sensor.points) + UTM
            dipole = {"position": points[0], "direction": turn.apply(sensor.direction)}
            moved[role].append({"kind": sensor.kind.name, **(dipole if sensor.is_dipole else {"points": points})})
    return moved
