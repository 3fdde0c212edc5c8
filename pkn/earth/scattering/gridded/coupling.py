"""The field that each cluster of bodies scatters into the others.

Clusters are far enough apart for that field to be smooth, so a few points in each box sample it. An electric dipole at
each point counts as one more sensor of the other clusters. By reciprocity, its incident field there also tells what
their currents cause at the point.
"""

from collections.abc import Sequence
from functools import reduce
from itertools import pairwise

import numpy as np
from scipy.linalg import block_diag

from pkn.earth.model.sensors import KINDS, Sensor
from pkn.earth.scattering.gridded.anomaly import gaps_between
from pkn.earth.scattering.gridded.basis import Scattering, times
from pkn.earth.scattering.gridded.cluster import Cluster
from pkn.earth.scattering.gridded.incident import Incident
from pkn.earth.scattering.gridded.lattice import Lattice
from pkn.earth.scattering.levels import Task

_POINTS_A_GAP = 1.0  # along a box, for each time that it spans its distance from another cluster; and two more


class Coupling:
    """Cluster n has the survey's sensors as its first ones, and then `probes_for(n)`."""

    def __init__(self, clusters: Sequence[Cluster]) -> None:
        self._clusters = clusters
        self._coarse = [[] if len(clusters) == 1 else self._lattices(each, clusters) for each in clusters]
        points = [[point for each in own for point in each.points] for own in self._coarse]
        self._probes = [
            [
                Sensor("", KINDS["electric"], point[None], direction, 1.0, 0, "")
                for point in own
                for direction in np.eye(3)
            ]
            for own in points
        ]
        self._spans = [slice(*ends) for ends in pairwise(np.cumsum([0, *map(len, self._probes)]))]

    @staticmethod
    def _lattices(cluster: Cluster, clusters: Sequence[Cluster]) -> list[Lattice]:
        others = np.concatenate([other.grid.anomaly.boxes for other in clusters if other is not cluster])
        found = []
        for fine in cluster.lattices:
            gap = np.linalg.norm(gaps_between(fine.box, others), axis=1).min()
            stretches = tuple(
                [_chebyshev(part, 2 + round(_POINTS_A_GAP * np.ptp(part) / gap)) for part in axis]
                for axis in fine.stretches
            )
            found.append(Lattice(fine.box, stretches))
        return found

    def probes_for(self, cluster: int) -> list[Sensor]:
        return [probe for n, own in enumerate(self._probes) if n != cluster for probe in own]

    def arrivals(self, incidents: Sequence[Incident]) -> list[np.ndarray]:
        """For each cluster, the matrix from a field at its own probes to its weights c."""
        found = []
        for cluster, coarse, incident in zip(self._clusters, self._coarse, incidents, strict=True):
            blocks = [
                reduce(np.kron, [few.interpolation(axis, x) for axis, x in enumerate(fine.axes)])
                for few, fine in zip(coarse, cluster.lattices, strict=False)
            ]
            spread = block_diag(*blocks) if blocks else np.empty((cluster.points, 0))
            found.append((spread.T @ (incident.basis * incident.volumes[:, None])).reshape(len(incident.basis), -1))
        return found

    def exchange(
        self, task: Task, models: Sequence[Scattering], incidents: Sequence[Incident], arrivals: Sequence[np.ndarray]
    ) -> np.ndarray:
        """What the coupling adds to ΔF, as (shifts, pairs)."""
        size, (sources, receivers), found = self._spans[-1].stop, task.sides, []
        for n, shift in enumerate(task.shifts):
            system, direct = np.eye(size, dtype=complex), np.zeros((size, sources.stop), complex)
            heard = np.empty((receivers.stop - receivers.start, size), complex)
            for span, model, incident, arrival in zip(self._spans, models, incidents, arrivals, strict=True):
                others, of_sensors, of_probes = (
                    np.r_[: span.start, span.stop : size],
                    incident.mixing,
                    incident.probe_mixing,
                )
                sensors, probes = incident.weights[n].T, incident.probe_weights[n].T
                returned, emitted = model.apply(shift, arrival), model.apply(shift, probes.T)
                system[others, span] -= times(of_probes, probes @ returned)
                direct[others] += times(of_probes, times(of_sensors[sources], sensors @ emitted).T)
                heard[:, span] = times(of_sensors[receivers], sensors @ returned)
            found.append(task.paired(np.linalg.solve(system, direct).T, heard))
        return np.array(found)


def _chebyshev(ends: np.ndarray, count: int) -> np.ndarray:
    return ends[0] + (ends[-1] - ends[0]) * np.sin(np.pi * (np.arange(count) + 0.5) / (2 * count)) ** 2
