"""The integral equations of `pkn.earth.scattering.compact`, as a family of levels."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from pkn.earth.model.shapes import Plate
from pkn.earth.model.tensor import Body
from pkn.earth.scattering.compact.bodies import CompactBodies
from pkn.earth.scattering.levels import Judge, Level, Scatterer, Task
from pkn.parallel.comm import Comm


class IntegralScatterer(Scatterer):
    method = "integral"

    def __init__(self, task: Task, bodies: Sequence[Body], plates: Sequence[Plate]) -> None:
        self._bodies = CompactBodies(task.stack, bodies, plates, task.survey.sensors, task.pairs, task.shifts)
        self._unit = task.refine / self.levels[0]

    def cost(self, level: int) -> tuple[float, float]:
        return self._bodies.cost(self._unit * level)

    def describe(self, level: int) -> str:
        return self._bodies.describe(self._unit * level)

    def solve(self, comm: Comm, judge: Judge, is_stopped: Callable[[], bool]) -> Iterator[Level]:
        for level in self.levels:
            if is_stopped():
                return
            values = self._bodies.scattered(self._unit * level, comm)
            yield Level(values, np.zeros_like(values))
