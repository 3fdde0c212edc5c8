"""Seeded random surveys over one to three layers with one to three buried boxes, which touch no sensor."""

from typing import Any

import numpy as np

from oracles.layered import _WEAKEST, _are_inductive
from oracles.layered_cases import Model, dipole, square, stack
from oracles.random_surveys import _AIR, _MU0, _Dice
from pkn.earth import Response
from pkn.earth.model.survey import Survey
from pkn.earth.readers.describe import describe

_CONTRASTS = (0.01, 1000)  # a box's conductivity over its host's


def random_bodies(seed: int) -> Model:
    """The kinds of survey take turns, and the title names the kind."""
    title, make = list(_KINDS.items())[seed % len(_KINDS)]
    return {"title": title, **make(_Dice(seed))}


def judged_sizes(survey: Survey, response: Response) -> np.ndarray:
    """As `oracles.layered.judged_sizes`, from a response. Beside a change of sign, the neighbours count too."""
    values = response.values
    sizes = np.abs(values)
    if survey.signal.is_transient:
        flips = values[..., 1:] * values[..., :-1] < 0
        beside = flips * np.maximum(sizes[..., 1:], sizes[..., :-1]) / 2
        sizes[..., 1:] = np.maximum(sizes[..., 1:], beside)
        sizes[..., :-1] = np.maximum(sizes[..., :-1], beside)
    elif _are_inductive(survey).any():
        sizes = np.where(_are_inductive(survey), np.minimum(sizes, np.abs(response.report("secondary"))), sizes)
    largest = sizes
    for axis, sensors in zip((-3, -2), survey.sides, strict=True):
        groups = np.array([sensor.group for sensor in sensors])
        largest = np.stack([largest.compress(groups == group, axis).max(axis) for group in groups], axis)
    return np.maximum(sizes, _WEAKEST * largest)


def _layers(dice: _Dice, top: float, size: float, rock: tuple[float, float]) -> tuple[list, list]:
    """The top and the resistivities of each."""
    hosts = [dice.spread(*rock) for _ in range(dice.integers(1, 4))]
    tops = top - np.cumsum([0, *(size * dice.spread(0.2, 1.5) for _ in hosts[1:])])
    return tops.tolist(), [[host, host * (dice.spread(1, 4) if dice.chance(0.3) else 1)] for host in hosts]


def _with_boxes(dice: _Dice, layers: Model, size: float, corner: Any) -> Model:
    """Boxes of about `size`. `corner(extent)` gives the lowest corner of one with that extent."""
    probe = {"frequencies": [1], **dict.fromkeys(("source", "receiver"), dipole("magnetic", [0, 0, 0], "z"))}
    earth, boxes = describe(layers | probe).earth, []
    for _ in range(dice.integers(1, 4)):
        extent = size * np.array([dice.spread(0.4, 2), dice.spread(0.4, 2), dice.spread(0.2, 1)])
        low = np.array(corner(extent))
        host = float(earth.material_at(low + extent / 2).resistivity[0])
        bounds = dict(zip("xyz", np.column_stack([low, low + extent]).tolist(), strict=True))
        boxes.append(bounds | {"resistivity": host / dice.spread(*_CONTRASTS)})
    return layers | {"box": boxes}


def _buried(dice: _Dice, size: float, span: tuple[float, float], rock: tuple[float, float], floor: float = 0) -> Model:
    """Land, or a sea if its `floor` is below 0. The boxes' centres lie near the part `span` of the x axis."""
    tops, resistivities = _layers(dice, floor, size, rock)
    layers = stack([0, *tops], [_AIR, 0.3, *resistivities]) if floor else stack(tops, [_AIR, *resistivities])

    def corner(extent: np.ndarray) -> np.ndarray:
        top = [dice.uniform(*span), size * dice.uniform(-0.7, 0.7), floor - size * dice.spread(0.2, 1)]
        return top - extent * [0.5, 0.5, 1]

    return _with_boxes(dice, layers, size, corner)


def _gates(dice: _Dice, first: float) -> Model:
    return {"times": np.geomspace(first, first * dice.spread(20, 100), 8).tolist(), "waveform": "step-off"}


def _airborne(dice: _Dice, *, is_transient: bool) -> Model:
    size, offset, axis = dice.spread(30, 100), dice.uniform(6, 14), dice.pick("z", "z", "x")
    ends = [[side * size, 0, dice.uniform(25, 50)] for side in (-1, 1)]
    return {
        **_buried(dice, size, (-size, size), (20, 2000)),
        **(_gates(dice, dice.spread(2e-5, 1e-4)) if is_transient else dice.frequencies(400, 1e5)),
        "stations": {"position": {"from": ends[0], "to": ends[1], "count": int(dice.integers(2, 5))}},
        "source": dipole("magnetic", [0, 0, 0], "z" if is_transient else axis),
        "receiver": dipole("coil" if is_transient else "magnetic", [-offset, 0, 0], "z" if is_transient else axis),
    }


def _ground_loop(dice: _Dice) -> Model:
    side = dice.spread(40, 200)
    return {
        **_buried(dice, side / 2, (-side / 2, side), (20, 1000)),
        **_gates(dice, dice.spread(2e-5, 2e-4)),
        "source": square(side),
        "receiver": dipole("coil", [[x * side, 0.1 * side, 0] for x in (0, 0.3, 0.9)], dice.pick("z", "xz")),
    }


def _wire(length: float, z: float) -> Model:
    return {"kind": "wire", "points": [[-length / 2, 0, z], [length / 2, 0, z]]}


def _grounded_wire(dice: _Dice) -> Model:
    far = dice.spread(200, 2000)
    delay = _MU0 * far**2 / 100  # of diffusion through 100 Ωm
    return {
        **_buried(dice, far / 5, (0.3 * far, far), (10, 1000)),
        **(_gates(dice, delay / 10) if dice.chance(0.3) else dice.frequencies(0.03 / delay, 1 / delay)),
        "source": _wire(far / dice.uniform(4, 10), 0),
        "receiver": dipole("electric", [[x * far, 0.1 * far, 0] for x in (0.4, 0.7, 1)], dice.pick("x", "xy")),
    }


def _marine(dice: _Dice) -> Model:
    far, floor = dice.spread(2000, 6000), -dice.spread(200, 2000)
    return {
        **_buried(dice, far / 4, (0.3 * far, 0.8 * far), (1, 5), floor),
        **dice.frequencies(0.1, 1),
        "source": _wire(dice.uniform(100, 250), floor + dice.uniform(20, 50)),
        "receiver": dipole("electric", [[x * far, 0, floor] for x in (0.4, 0.6, 0.8, 1)], "x"),
    }


def _borehole(dice: _Dice) -> Model:
    """A tool on the z axis, with the boxes to one side of it."""
    spacing = dice.spread(0.5, 3)
    tops, resistivities = _layers(dice, spacing * dice.uniform(0.5, 1.5), 2 * spacing, (1, 100))

    def corner(extent: np.ndarray) -> list[float]:
        return [spacing * dice.spread(0.2, 1), *(spacing * dice.uniform(-0.7, 0.7, 2) - extent[1:] / 2)]

    return {
        **_with_boxes(dice, stack(tops[1:], resistivities), spacing, corner),
        **dice.frequencies(1e4, 2e5),
        "source": dipole("magnetic", [0, 0, -spacing / 2], dice.pick("z", "xz")),
        "receiver": dipole("magnetic", [0, 0, spacing / 2], "xyz"),
    }


_KINDS = {
    "airborne frequencies": lambda dice: _airborne(dice, is_transient=False),
    "airborne transient": lambda dice: _airborne(dice, is_transient=True),
    "ground loop": _ground_loop,
    "grounded wire": _grounded_wire,
    "marine": _marine,
    "borehole": _borehole,
}
