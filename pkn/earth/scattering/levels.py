"""What the solvers for bodies share: each gives ΔF on a family of ever finer levels."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from math import ceil
from typing import Any

import numpy as np

from pkn.earth.layers.stack import Stack
from pkn.earth.model.survey import Survey
from pkn.earth.model.tensor import Axes
from pkn.parallel.comm import Comm


@dataclass(frozen=True)
class Task:
    """In the axes of the layers. `survey` has the sensors where they stand, and `pairs` indexes its `sensors`."""

    stack: Stack
    survey: Survey
    pairs: np.ndarray
    offset: float  # the largest distance within a pair
    shifts: np.ndarray
    refine: float
    tol: float
    needs_fields: bool = False  # in the bodies, for derivatives

    @property
    def sides(self) -> tuple[slice, slice]:
        """The sources and the receivers among the sensors."""
        return slice(0, len(self.survey.sources)), slice(len(self.survey.sources), len(self.survey.sensors))

    def paired(self, of_sources: np.ndarray, of_receivers: np.ndarray) -> np.ndarray:
        """(…, pairs): the product of each pair's two rows, from (…, sources, n) and (…, receivers, n)."""
        stations = of_sources.shape[-2] * of_receivers.shape[-2] // len(self.pairs)
        left, right = (
            side.reshape(*side.shape[:-2], stations, side.shape[-2] // stations, side.shape[-1])
            for side in (of_sources, of_receivers)
        )
        return (left @ right.swapaxes(-1, -2)).reshape(*left.shape[:-3], -1)


@dataclass(frozen=True)
class Level:
    """Arrays are (shifts, pairs)."""

    values: np.ndarray
    change: np.ndarray  # over the last steps of an iteration
    steps: int = 0
    stop_reason: str = "tolerance"
    basis: Any = None  # with `needs_fields`, what gives them until the next level is asked for


# From ΔF to a function that turns its signed error into each pair's worst relative error. Only rank 0 calls it.
Judge = Callable[[np.ndarray], Callable[[np.ndarray], np.ndarray]]


class Scatterer(ABC):
    """It holds no parallel objects, so it can be sent between ranks."""

    method: str
    likely_levels = 3.0  # how many of them will be needed; a fraction if that is in doubt
    is_fixed = False  # whether all levels are solved, whatever the error
    is_magnetic = False  # if so, the F(0) of inductive pairs is taken out of a level's values, into one more row
    sensor_bytes = 0.0  # the memory that grows with the number of sensors
    # The cells along an axis, or the degrees of polynomials, are in proportion to these.
    levels: tuple[int, ...] = (2, 3, 4, 6, 8, 12)

    @abstractmethod
    def cost(self, level: int) -> tuple[float, float]:
        """The seconds on one core and the bytes that this level adds to the coarser ones. Good to a factor of two."""

    @property
    def usual_levels(self) -> int:
        return round(self.likely_levels)

    @cached_property
    def usual_cost(self) -> tuple[float, float]:
        seconds, sizes = zip(*map(self.cost, self.levels[: ceil(self.likely_levels)]), strict=True)
        logarithm = np.interp(self.likely_levels - 1, range(len(seconds)), np.log(np.cumsum(seconds)))
        return float(np.exp(logarithm)), max(sizes)

    def extrapolated(self, values: list[np.ndarray]) -> list[np.ndarray]:
        """From the values on each level: those of the first, and then those from each two, as h²."""
        weights = 1 / (np.square(np.divide(self.levels[1:], self.levels[:-1])) - 1)
        return values[:1] + [
            fine + weight * (fine - coarse) for coarse, fine, weight in zip(values, values[1:], weights, strict=False)
        ]

    @abstractmethod
    def describe(self, level: int) -> str: ...

    def nodes(self, level: int) -> Axes | None:
        return None

    @abstractmethod
    def solve(self, comm: Comm, judge: Judge, is_stopped: Callable[[], bool]) -> Iterator[Level]:
        """Each of the `levels` in turn. It ends early once `is_stopped`, which is collective, as this is."""
