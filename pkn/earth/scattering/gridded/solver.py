"""The scattered field of all sensors at all shifts, from one real basis for each cluster of bodies.

With the layers' exact field xᵢ of sensor i, the excess ΔM of the bodies, and A(s) = K + sM of the whole earth,

    ΔFᵢⱼ = -s xⱼᵀ ΔM xᵢ + s² (ΔM xⱼ)ᵀ A(s)⁻¹ (ΔM xᵢ).
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from math import log10

import numpy as np

from pkn.earth.model.tensor import Axes
from pkn.earth.scattering.gridded.basis import BATCH, Basis
from pkn.earth.scattering.gridded.cluster import Cluster
from pkn.earth.scattering.gridded.coupling import Coupling
from pkn.earth.scattering.gridded.history import History
from pkn.earth.scattering.gridded.incident import Incident
from pkn.earth.scattering.gridded.steps import Steps
from pkn.earth.scattering.levels import Judge, Level, Scatterer, Task
from pkn.parallel.comm import Comm

# The cost of the incident fields at a point: of an element, and of one sensor's value at one shift.
_SECONDS_PER_ELEMENT, _SECONDS_PER_VALUE, _SECONDS_PER_RANK, _BYTES_PER_VALUE = 5e-7, 6e-8, 5e-10, 80.0
_ELEMENTS = (3, 1)  # that an electric and a magnetic dipole count as


class GridScatterer(Scatterer):
    """With `fixed_levels`, just so many levels are solved, whatever the error."""

    method = "scattered"
    levels: tuple[int, ...] = (2, 3, 4, 5, 7, 10)

    def __init__(self, task: Task, clusters: Sequence[Cluster], fixed_levels: int | None = None) -> None:
        self._task, self.clusters, self._steps = task, clusters, Steps(task)
        self._coupling = Coupling(self.clusters)
        levels = (1, *self.levels) if clusters[0].grid.is_crowded else self.levels
        self.levels, self.is_fixed = levels[:fixed_levels], fixed_levels is not None
        self._contrast = max(cluster.anomaly.contrast for cluster in clusters)
        self.likely_levels = 2 + self._further_levels()
        self._values_per_point = len(task.survey.sensors) * len(self._steps.shifts)
        self.sensor_bytes = _BYTES_PER_VALUE * self._values_per_point * max(cluster.points for cluster in self.clusters)

    def _further_levels(self) -> float:
        """Fitted to random surveys: they grow with the bodies' closeness and contrast, and are more in a transient."""
        survey, grids = self._task.survey, [cluster.grid for cluster in self.clusters]
        closeness = 1 if grids[0].is_crowded else max(grid.closeness for grid in grids)
        of_kind = 0.45 if survey.signal.is_transient else 0 if all(s.is_inductive for s in survey.sensors) else -0.3
        third = np.clip((log10(closeness) + log10(self._contrast) / 4 + of_kind - 0.5) / 0.45, 0, 1)
        return float(third + np.clip(log10(self._contrast) - 3, 0, 2))

    def nodes(self, level: int) -> Axes:
        """Those of the cluster that is nearest to the sensors."""
        return self.clusters[0].grid.nodes(level)

    def describe(self, level: int) -> str:
        cells, others = " × ".join(str(len(axis) - 1) for axis in self.nodes(level)), len(self.clusters) - 1
        return f"{cells} cells" + f" and {others} more grid(s)" * bool(others)

    def cost(self, level: int) -> tuple[float, float]:
        is_first, sensors = level == self.levels[0], self._task.survey.sensors
        # More steps are needed beside strong conductors, for transients, and more again if only one side is driven.
        is_one_sided = len(self._steps.driven) < len(sensors)
        effort = 1 + self._task.survey.signal.is_transient + 3 * is_one_sided
        steps = 1 + self._steps.look_back * (1 + effort * np.clip(log10(self._contrast) / 2.5, 0.15, 1.2))
        seconds, size = 0.0, 0.0
        for cluster in self.clusters:
            directions = min(len(self._steps.driven), cluster.points / 40)
            own = cluster.cost(level, steps * min(len(self._steps.driven), BATCH) * max(1, directions / 16) ** 0.5)
            seconds, size = seconds + own[0] + 0.03, size + own[1]
            if is_first:
                elements = sum(
                    _ELEMENTS[sensor.is_inductive] if sensor.is_dipole else 4 * len(sensor.points) for sensor in sensors
                )
                rank = min(2 * len(sensors) * min(len(self._steps.shifts), 7), 100 + cluster.points / 50)
                values = self._values_per_point * (_SECONDS_PER_VALUE + rank * _SECONDS_PER_RANK)
                seconds += cluster.points * (elements * _SECONDS_PER_ELEMENT + values)
        return seconds, max(size, self.sensor_bytes * is_first)

    def solve(self, comm: Comm, judge: Judge, is_stopped: Callable[[], bool]) -> Iterator[Level]:
        task, steps = self._task, self._steps
        incidents = [
            Incident.of(
                task,
                each.lattices,
                self._coupling.probes_for(n),
                steps.shifts,
                partial(self._effect, each, judge),
                comm,
            )
            for n, each in enumerate(self.clusters)
        ]
        history = History(task, incidents, self._coupling, judge, steps)
        for level in self.levels:
            with ExitStack() as stack:
                bases, result = dict[int, Basis](), None
                while not result:
                    chosen = comm.on_root(history.next_steps)
                    for n in sorted(chosen.keys() - bases.keys()):
                        basis = Basis(self.clusters[n], level, incidents[n], steps.band.centre, comm)
                        bases[n] = stack.enter_context(closing(basis))
                    dead_end = max(bases[n].extend(*step) for n, step in chosen.items())
                    if is_stopped():
                        return
                    result = comm.on_root(partial(history.add, {n: bases[n] for n in chosen}, dead_end))
                yield replace(result, basis=bases[0] if task.needs_fields else None)

    def _effect(self, cluster: Cluster, judge: Judge, products: np.ndarray) -> np.ndarray:
        """As `Incident.of` needs it. No bound at single shifts carries over to a transient, where they cancel."""
        if self._task.survey.signal.is_transient or self._task.needs_fields:
            return np.ones(products.shape[1])
        return judge(0j * products)(np.abs(self._task.shifts[:, None]) * cluster.anomaly.strength * products)
