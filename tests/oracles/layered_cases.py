"""Layered models on which the automatic grid is judged."""

from typing import Any

import numpy as np

Model = dict[str, Any]


def stack(interfaces: Any, resistivities: list[Any]) -> Model:
    """Layers from the top down."""
    layers = [{"z": [-np.inf, z], "resistivity": r} for z, r in zip(interfaces, resistivities[1:], strict=True)]
    return {"earth": {"resistivity": resistivities[0]}, "layer": layers}


def magnetic(model: Model, mu_r: list[float] | int) -> Model:
    """The layers with these permeabilities from the top down, or with random ones from a seed, under any air."""
    tables = [model["earth"], *model["layer"]]
    if isinstance(mu_r, int):
        mu_r = list(1 + 10 ** np.random.default_rng([12, mu_r]).uniform(-3, 1, len(tables)))
        mu_r[0] = 1 if np.min(tables[0]["resistivity"]) > 1e6 else mu_r[0]
    earth, *layers = (table | {"mu_r": value} for table, value in zip(tables, mu_r, strict=True))
    return model | {"earth": earth, "layer": layers}


def dipole(kind: str, position: Any, direction: Any) -> Model:
    return {"kind": kind, "position": position, "direction": direction}


def random_borehole(seed: int) -> Model:
    """A tri-axial tool of 0.4 to 2.5 m at any dip and azimuth, among up to six beds of 0.2 to 300 Ωm."""
    random = np.random.default_rng(seed)

    def spread(low: float, high: float) -> float:
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    spacing, dip, azimuth = spread(0.4, 2.5), np.radians(random.uniform(5, 90)), random.uniform(0, 2 * np.pi)
    axis = np.array([np.sin(dip) * np.cos(azimuth), np.sin(dip) * np.sin(azimuth), np.cos(dip)])
    interfaces = -np.cumsum([spread(0.1, 4) for _ in range(random.integers(1, 6))])
    beds = [spread(0.2, 300) for _ in range(len(interfaces) + 1)]
    centre = np.array([*random.uniform(-1, 1, 2), random.uniform(interfaces[-1] - 1, interfaces[0] + 1)])
    lowest = spread(1e4, 1e5)
    return {
        **stack(interfaces, [[bed, bed * random.choice([1, spread(1, 8)])] for bed in beds]),
        "frequencies": [lowest, 4 * lowest, 20 * lowest],
        "source": dipole("magnetic", centre + axis * spacing / 2, "xyz"),
        "receiver": dipole("magnetic", centre - axis * spacing / 2, "xyz"),
    }


def square(side: float, z: float = 0) -> Model:
    return {
        "kind": "loop",
        "points": [[x * side / 2, y * side / 2, z] for x, y in ((1, 1), (-1, 1), (-1, -1), (1, -1))],
    }


_LAND = stack([0, -30, -80], [1e8, 50, 10, 100])

SURVEYS: dict[str, Model] = {
    "land-coils": {
        **_LAND,
        "frequencies": [1e3, 1e4],
        "source": dipole("magnetic", [0, 0, 1], "z"),
        "receiver": dipole("magnetic", [60, 0, 1], "xz"),
    },
    "sea-step-off": {
        **stack([-1000, -1500], [0.3, 1, 5]),
        "times": {"from": 0.03, "to": 3, "count": 9},
        "waveform": "step-off",
        "source": dipole("electric", [0, 0, -970], "x"),
        "receiver": dipole("electric", [600, 0, -1000], "x"),
    },
    "borehole-electric": {
        **stack([1, -1], [1, [10, 40], 1]),
        "frequencies": [1e5, 4e5],
        "source": dipole("electric", [0, 0, 1.2], "xyz"),
        "receiver": dipole("electric", [0.9, 0.3, 0.4], "xyz"),
    },
}
