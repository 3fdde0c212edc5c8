"""Sources and receivers.

To add a kind of sensor, write a subclass of `SensorKind`. Model files, the grid, the readout and stored results all
ask the kind what they need to know.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from pkn.printable import printable

KINDS: dict[str, "SensorKind"] = {}  # by name
# Each side of a bent path is halved, up to so many times, until it is straight to this share of its length.
_MOST_HALVINGS, _SAG = 6, 2e-3


class SensorKind:
    """A sensor is a current in the grid: a dipole at a point, or a wire along a path."""

    name: ClassVar[str]  # in model files
    unit: ClassVar[str]  # of what it records
    is_inductive: ClassVar[bool]  # whether its current closes without entering the ground
    is_path: ClassVar[bool] = False  # whether it runs through `points`; an inductive path is closed
    records_voltage: ClassVar[bool] = True  # -∂/∂t of the flux that it links, rather than that flux over μ
    may_be_source: ClassVar[bool] = True

    def __init_subclass__(cls) -> None:
        KINDS[cls.name] = cls()


class MagneticDipole(SensorKind):
    name, unit, is_inductive, records_voltage = "magnetic", "A/m", True, False


class ElectricDipole(SensorKind):
    name, unit, is_inductive = "electric", "V/m", False


class Coil(SensorKind):
    name, unit, is_inductive, may_be_source = "coil", "V/m^2", True, False


class Wire(SensorKind):
    name, unit, is_inductive, is_path = "wire", "V", False, True


class Loop(SensorKind):
    name, unit, is_inductive, is_path = "loop", "V", True, True


@dataclass(frozen=True)
class Sensor:
    """A source or a receiver: one dipole, or one wire through several points."""

    name: str
    kind: SensorKind
    points: np.ndarray  # (n, 3); a loop ends with its first point
    direction: np.ndarray  # a unit vector; only dipoles use it
    strength: float
    group: int  # the components of one instrument at one position share it
    place: str  # where the model describes it, for messages

    def __post_init__(self) -> None:
        object.__setattr__(self, "name", printable(self.name))  # a result file may hold any name

    @property
    def is_dipole(self) -> bool:
        return len(self.points) == 1

    @property
    def is_inductive(self) -> bool:
        """Whether its current closes without entering the ground."""
        return self.kind.is_inductive

    @property
    def centre(self) -> np.ndarray:
        return self.points[0] if self.is_dipole else (self.points.min(axis=0) + self.points.max(axis=0)) / 2

    @cached_property
    def anchors(self) -> np.ndarray:
        """The points that represent the sensor in the design of a grid: its corners, and some between them."""
        if self.is_dipole:
            return self.points
        lengths = np.append(0, np.cumsum(np.linalg.norm(np.diff(self.points, axis=0), axis=1)))
        stations = np.union1d(lengths, np.linspace(0, lengths[-1], 33))
        return np.column_stack([np.interp(stations, lengths, coordinate) for coordinate in self.points.T])


def bent_path(points: np.ndarray, move: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """A path whose points all move. It gains corners where its sides would not follow otherwise."""
    corners, shares = move(points), np.linspace(0, 1, 2**_MOST_HALVINGS + 1)
    path = [corners[:1]]
    for start, end, corner in zip(points[:-1], points[1:], corners[1:], strict=True):
        fine = move(start + np.outer(shares, end - start))
        for stride in 2 ** np.arange(_MOST_HALVINGS, -1, -1):
            sags = [np.interp(shares, shares[::stride], x[::stride]) - x for x in fine.T]
            if np.abs(sags).max() <= _SAG * np.linalg.norm(end - start):
                break
        path += [fine[stride:-1:stride], corner[None]]
    return np.concatenate(path)
