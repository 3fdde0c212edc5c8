"""The scattered field of all sensors at all shifts, from one real basis for each cluster of bodies.

With the layers' exact field xᵢ of sensor i, the excess ΔM of the bodies, and A(s) = K + sM of the whole earth,

    ΔFᵢⱼ = -s xⱼᵀ ΔM xᵢ + s² (ΔM xⱼ)ᵀ A(s)⁻¹ (ΔM xᵢ).

Each step solves at a new pole for the residuals of a few random mixtures of the sensors, which are rich in whatever the
basis still lacks. Every level takes the same steps. So what a coarser level still gained after some step is added to
the finer one, which then has only their small difference to converge.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import cached_property, partial
from math import ceil, log10

import numpy as np

from pkn.earth.model.tensor import Axes
from pkn.earth.response.convergence import pole_band
from pkn.earth.scattering.gridded.cluster import BATCH, Basis, Cluster
from pkn.earth.scattering.gridded.coupling import Coupling
from pkn.earth.scattering.gridded.grid import BodyGrid
from pkn.earth.scattering.gridded.history import History
from pkn.earth.scattering.gridded.incident import Incident
from pkn.earth.scattering.levels import Judge, Level, Scatterer, Task
from pkn.parallel.comm import Comm
from pkn.quadrature.projection import steps_to_probe

_CONTRASTS = (60, 3000)  # beyond each, one more level is usually needed
_NEIGHBOURS = 0.3  # the weight in a mixture of the fields that other clusters scatter
_GROWTH = 0.05  # a step adds at least this share to the basis, so that its change measures the error
_COMPRESSION = 0.3  # the error of the incident fields, as a share of the tolerance
# The cost of the incident fields at a point: of an element, and of one sensor's value at one shift.
_SECONDS_PER_ELEMENT, _SECONDS_PER_VALUE, _SECONDS_PER_RANK, _BYTES_PER_VALUE = 5e-7, 6e-8, 5e-10, 80.0
_ELEMENTS = (3, 1)  # that an electric and a magnetic dipole count as


class GridScatterer(Scatterer):
    method = "scattered"

    def __init__(self, task: Task, grids: Sequence[BodyGrid]) -> None:
        self._task, self._clusters, self._band = task, list(map(Cluster, grids)), pole_band(task.survey, task.tol)
        self._coupling = Coupling(self._clusters)
        self.levels = (1, *self.levels) if grids[0].is_crowded else self.levels
        self._contrast = max(grid.anomaly.contrast for grid in grids)
        self.usual_levels = 2 + int(np.searchsorted(_CONTRASTS, self._contrast))
        self._poles = self._shifts = task.shifts
        if task.survey.signal.is_transient:
            # High poles are the slowest to solve for, and the bodies need fewer of them than a whole grid does.
            band = self._band = replace(self._band, highest=self._band.highest / 2)
            # A solve needs the fields at its own pole. The contour leans left, where solves are slow.
            # Each digit takes a pole a decade, or more if only one side is driven.
            density = -log10(task.tol) * (1.5 if len(self._driven) < len(task.survey.sensors) else 1)
            self._poles = 1j * np.geomspace(band.lowest, band.highest, ceil(max(density, 2) * self._decades))
            self._shifts = np.append(task.shifts, self._poles)
        self._values_per_point = len(task.survey.sensors) * len(self._shifts)
        self.sensor_bytes = (
            _BYTES_PER_VALUE * self._values_per_point * max(cluster.points for cluster in self._clusters)
        )

    def nodes(self, level: int) -> Axes:
        """Those of the cluster that is nearest to the sensors."""
        return self._clusters[0].grid.nodes(level)

    def describe(self, level: int) -> str:
        cells, others = " × ".join(str(len(axis) - 1) for axis in self.nodes(level)), len(self._clusters) - 1
        return f"{cells} cells" + f" and {others} more grid(s)" * bool(others)

    def cost(self, level: int) -> tuple[float, float]:
        is_first, sensors = level == self.levels[0], self._task.survey.sensors
        # More steps are needed beside strong conductors, for transients, and more again if only one side is driven.
        effort = (2 + 2 * (len(self._driven) < len(sensors))) if self._task.survey.signal.is_transient else 1
        steps = 1 + self._look_back * (1 + effort * np.clip(log10(self._contrast) / 2.5, 0.15, 1.2))
        seconds, size = 0.0, 0.0
        for cluster in self._clusters:
            directions = min(len(self._driven), cluster.points / 40)
            own = cluster.cost(level, steps * min(len(self._driven), BATCH) * max(1, directions / 16) ** 0.5)
            seconds, size = seconds + own[0] + 0.03, size + own[1]
            if is_first:
                elements = sum(
                    _ELEMENTS[sensor.is_inductive] if sensor.is_dipole else 4 * len(sensor.points) for sensor in sensors
                )
                rank = min(2 * len(sensors) * min(len(self._shifts), 7), 100 + cluster.points / 50)
                values = self._values_per_point * (_SECONDS_PER_VALUE + rank * _SECONDS_PER_RANK)
                seconds += cluster.points * (elements * _SECONDS_PER_ELEMENT + values)
        return seconds, max(size, self.sensor_bytes * is_first)

    def solve(self, comm: Comm, judge: Judge, is_stopped: Callable[[], bool]) -> Iterator[Level]:
        task, tol, incidents = self._task, _COMPRESSION * self._task.tol, []
        for n, cluster in enumerate(self._clusters):
            sensors = [*task.survey.sensors, *self._coupling.probes_for(n)]
            incidents.append(Incident.of(task.stack, cluster.lattices, sensors, task.pairs, self._shifts, tol, comm))
        history = History(task, incidents, self._coupling, judge, self._look_back)
        for level in self.levels:
            with ExitStack() as stack:
                bases = [
                    stack.enter_context(closing(Basis(cluster, level, incident, self._band.centre, comm)))
                    for cluster, incident in zip(self._clusters, incidents, strict=True)
                ]
                for pole, mixtures in self._steps(incidents):
                    dead_ends = [basis.extend(pole, fields) for basis, fields in zip(bases, mixtures, strict=True)]
                    if is_stopped():
                        return
                    if result := comm.on_root(partial(history.add, bases, max(dead_ends))):
                        break
            assert result
            yield result

    def _steps(self, incidents: list[Incident]) -> Iterator[tuple[complex, list[np.ndarray]]]:
        """Without end: a pole, and the incident fields to solve for in each cluster."""
        poles, solved, random, count = np.empty(0, complex), 0, np.random.default_rng(0), len(self._task.survey.sensors)

        def mixed(fields: np.ndarray, width: int) -> np.ndarray:
            return fields @ random.standard_normal((fields.shape[1], width)) / np.sqrt(max(fields.shape[1], 1))

        while True:
            nearest = np.argmin(np.abs(np.log(self._poles / self._band.next_pole(poles, is_direct=False))))
            poles, width = np.append(poles, self._poles[nearest]), BATCH * max(1, round(_GROWTH * solved / BATCH))
            mixtures = []
            for incident in incidents:
                fields = incident.weights[nearest - len(self._poles)]
                fields = fields / np.maximum(np.linalg.norm(fields, axis=0), 1e-300)
                own, of_others = fields[:, self._driven], fields[:, count:]
                if own.shape[1] > width:
                    mixtures.append(mixed(own, width) + _NEIGHBOURS * mixed(of_others, width))
                else:
                    mixtures.append(np.hstack([own, mixed(of_others, min(of_others.shape[1], 1))]))
            solved += width
            yield poles[-1], mixtures

    @property
    def _decades(self) -> float:
        return log10(self._band.highest / self._band.lowest)

    @property
    def _look_back(self) -> int:
        return steps_to_probe(self._decades)

    @cached_property
    def _driven(self) -> np.ndarray:
        """The sensors whose scattered fields are solved for. By reciprocity, a far smaller side is enough."""
        few, many = sorted((np.unique(side) for side in self._task.pairs.T), key=len)
        # One side alone takes a few steps for each digit, and twice as many in a transient.
        ratio = -log10(self._task.tol) * (1 + self._task.survey.signal.is_transient)
        return few if ratio * len(few) < len(many) else np.union1d(few, many)
