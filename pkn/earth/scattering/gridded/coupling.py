"""The field that each cluster of bodies scatters into the others.

Clusters are far enough apart for that field to be smooth, so a few points in each box sample it. An electric dipole at
each point counts as one more sensor of the other clusters. By reciprocity, its incident field there also tells what
their currents cause at the point.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from itertools import pairwise

import numpy as np
from scipy.linalg import block_diag

from pkn.earth.model.sensors import KINDS, Sensor
from pkn.earth.scattering.gridded.anomaly import gaps_between
from pkn.earth.scattering.gridded.cluster import Cluster
from pkn.earth.scattering.gridded.incident import Incident
from pkn.earth.scattering.gridded.lattice import Lattice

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
        self,
        matrices: list[Callable[[np.ndarray], np.ndarray]],
        weights: list[np.ndarray],
        arrivals: list[np.ndarray],
        sources: np.ndarray,
    ) -> list[np.ndarray]:
        """What the other clusters add to the weights c of some sources in each, from T and C at one shift."""
        size = self._spans[-1].stop
        system, direct = np.eye(size, dtype=complex), np.zeros((size, len(sources)), complex)
        for span, matrix, own, arrival in zip(self._spans, matrices, weights, arrivals, strict=True):
            others = np.r_[: span.start, span.stop : size]
            emitted = matrix(own[:, -len(others) :]).T
            system[others, span] -= emitted @ arrival
            direct[others] += emitted @ own[:, sources]
        fields = np.linalg.solve(system, direct)
        return [arrival @ fields[span] for span, arrival in zip(self._spans, arrivals, strict=True)]


def _chebyshev(ends: np.ndarray, count: int) -> np.ndarray:
    return ends[0] + (ends[-1] - ends[0]) * np.sin(np.pi * (np.arange(count) + 0.5) / (2 * count)) ** 2
