"""The field that each cluster of bodies scatters into the others.

Clusters are far enough apart for that field to be smooth, so a few points in each box sample it. An electric dipole at
each point counts as one more sensor of the other clusters. By reciprocity, its incident field there also tells what
their currents cause at the point.
"""

from collections.abc import Sequence
from functools import reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import block_diag

from pkn.earth.model.sensors import KINDS, Sensor
from pkn.earth.scattering.gridded.anomaly import gaps_between
from pkn.earth.scattering.gridded.basis import Scattering, times
from pkn.earth.scattering.gridded.cluster import Cluster
from pkn.earth.scattering.gridded.incident import Incident
from pkn.earth.scattering.gridded.lattice import Lattice
from pkn.earth.scattering.levels import Task

_POINTS_A_GAP = 1.0  # along a box, for each time that it spans its distance from another cluster; and two more


class Arrival(NamedTuple):
    """How a field from the other clusters drives one."""

    weights: np.ndarray  # from that field at the cluster's own probes to its weights c
    from_probes: np.ndarray  # to that field, from what the skeletons of probes of all clusters read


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

    def arrivals(self, incidents: Sequence[Incident]) -> list[Arrival]:
        found = []
        for n, (cluster, coarse, incident) in enumerate(zip(self._clusters, self._coarse, incidents, strict=True)):
            blocks = [
                reduce(np.kron, [few.interpolation(axis, x) for axis, x in enumerate(fine.axes)])
                for few, fine in zip(coarse, cluster.lattices, strict=True)
            ]
            weights = block_diag(blocks).toarray().T @ (incident.basis * incident.volumes[:, None])
            # A cluster's own probes are missing among its sensors.
            heard = [
                np.insert(other.probe_mixing, [span.start] * (span.stop - span.start), 0, axis=0)[self._spans[n]]
                for other, span in zip(incidents, self._spans, strict=True)
            ]
            found.append(Arrival(weights.reshape(len(weights), -1), np.hstack(heard)))
        return found


def exchange(
    task: Task, models: Sequence[Scattering], incidents: Sequence[Incident], arrivals: Sequence[Arrival]
) -> np.ndarray:
    """What the coupling adds to ΔF, as (shifts, pairs). The unknowns are what the skeletons of probes read."""
    (sources, receivers), found = task.sides, []
    for n, shift in enumerate(task.shifts):
        returned, direct, heard = [], [], 0
        for model, incident, arrival in zip(models, incidents, arrivals, strict=True):
            sensors, probes = incident.weights[n].T, incident.probe_weights[n].T
            answers = model.apply(shift, arrival.weights)
            returned.append(probes @ answers @ arrival.from_probes)
            direct.append(times(incident.mixing[sources], sensors @ model.apply(shift, probes.T)))
            heard += times(incident.mixing[receivers], sensors @ answers @ arrival.from_probes)
        echoes = np.linalg.inv(np.eye(sum(map(len, returned))) - np.vstack(returned))
        found.append(task.paired(np.hstack(direct) @ echoes.T, np.asarray(heard)))
    return np.array(found)


def _chebyshev(ends: np.ndarray, count: int) -> np.ndarray:
    return ends[0] + (ends[-1] - ends[0]) * np.sin(np.pi * (np.arange(count) + 0.5) / (2 * count)) ** 2
