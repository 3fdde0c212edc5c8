"""Everyday surveys as model files, for timing whole jobs."""

from typing import Any

import numpy as np
from oracles.layered_cases import Model, dipole, square, stack

_AIR, _UTM = 1e8, np.array([512345.6, 6501234.5, 412.3])


def _pair(offset: float, height: float, origin: Any = (0, 0, 0)) -> Model:
    source = np.add(origin, [0, 0, height])
    return {
        "source": dipole("magnetic", source, "z"),
        "receiver": dipole("magnetic", np.add(source, [offset, 0, 0]), "z"),
    }


def _times(first: float, last: float, count: int, waveform: Any = "step-off") -> Model:
    return {"times": {"from": first, "to": last, "count": count}, "waveform": waveform}


_RAMPS = {"times": [-0.0083, -0.008, -5.6e-06, 0], "currents": [0, 1, 1, 0]}
# Each survey, with the size in metres of the box that may be buried under it.
SURVEYS: dict[str, tuple[Model, float]] = {
    "vertical dipoles over six decades": (
        {"frequencies": {"from": 0.1, "to": 1e5, "count": 13}, **stack([0], [_AIR, 100]), **_pair(100, 0)},
        40,
    ),
    "central loop on resistive ground": (
        {**_times(1e-5, 7e-3, 12, _RAMPS), **stack([0, -75], [_AIR, 500, 20]), "source": square(40)}
        | {"receiver": dipole("coil", [0, 0, 0], "z")},
        40,
    ),
    "ground meter": ({"frequencies": [9000], **stack([0, -1.5], [_AIR, 100, 20]), **_pair(2, 0.2)}, 1),
    "coincident loop": (
        {**_times(1e-5, 1e-3, 7), **stack([0], [_AIR, 30]), "source": square(50), "receiver": square(50)},
        40,
    ),
    "helicopter coils in UTM": (
        {"frequencies": [5500, 25000, 140000], **stack(_UTM[2] - [0, 20, 40], [_AIR, 100, 5, 100])}
        | _pair(7.9, 30, _UTM),
        30,
    ),
    "airborne transient": (
        {**_times(2e-5, 5e-3, 20), **stack([0, -40, -100], [_AIR, 100, 10, 300]), "source": square(20, 35)}
        | {"receiver": dipole("coil", [-13, 0, 37], "z")},
        60,
    ),
}

# A resistive block under deep water, from Werthmüller, Mulder and Slob (2021).
MARINE_BLOCK: Model = {
    **_times(0.1, 10, 31),
    **stack([-2000], [0.3, 1]),
    "box": {"x": [450, 1550], "y": [-500, 500], "z": [-2700, -2300], "resistivity": 100},
    "source": {"kind": "wire", "points": [[-50, 0, -1950], [50, 0, -1950]]},
    "receiver": dipole("electric", [2000, 0, -2000], "x"),
}


def with_box(model: Model, size: float, resistivity: float = 2.0) -> Model:
    """A cube, half its size under the surface and off to one side of the source."""
    source = model["source"]
    x, y, _ = np.mean(np.atleast_2d(source.get("points", source.get("position"))), axis=0)
    top = max(layer["z"][1] for layer in model["layer"]) - size / 2
    bounds = {"x": [x + size / 4, x + 5 * size / 4], "y": [y - size / 2, y + size / 2], "z": [top - size, top]}
    return model | {"box": bounds | {"resistivity": resistivity}}
