"""The exact fields of all sensors in the bodies, compressed: x(s) ≈ U C(s), with a real U that serves all shifts.

The fields are smooth within a layer, so they are sampled on a coarse lattice in each box and interpolated to the edges
of any grid. The sources of the scattered field are then the few columns B = ΔM U, however many stations there are.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from pkn.earth.layers.fields import sensor_fields
from pkn.earth.layers.stack import Stack
from pkn.earth.model.sensors import Sensor
from pkn.earth.scattering.gridded.lattice import Lattice
from pkn.parallel.comm import Comm

_UNPAIRED = 0.03  # the importance of sensors that only couple bodies to each other
_PROBES = 32  # random mixtures of the fields that are added to U at a time


@dataclass(frozen=True)
class Incident:
    volumes: np.ndarray  # of the points; U is orthonormal with these weights
    basis: np.ndarray  # U, as (columns, points, 3)
    weights: np.ndarray  # C, as (shifts, columns, sensors)

    @classmethod
    def of(
        cls,
        stack: Stack,
        lattices: list[Lattice],
        sensors: Sequence[Sensor],
        pairs: np.ndarray,
        shifts: np.ndarray,
        tol: float,
        comm: Comm,
    ) -> "Incident":
        """Collective. Each rank samples some of the points."""
        points = np.concatenate([each.points for each in lattices])
        sizes = np.sqrt(np.concatenate([each.volumes for each in lattices]))
        # Ranks take whole levels where they can, as the fields are tabulated for each.
        own = np.array_split(np.argsort(points[:, 2], kind="stable"), comm.size)[comm.rank]
        fields = sensor_fields(stack, sensors, points[own], shifts).swapaxes(1, 2)
        fields *= sizes[own, None, None]
        fields = fields.reshape(len(sensors), -1, len(shifts))
        # The shifts lie close together, so some of them span the fields of all.
        some = fields[..., :: -1 - (len(shifts) > 8) - (len(shifts) > 40)]
        importance = np.where(np.arange(len(sensors)) <= pairs.max(), 1, _UNPAIRED)
        columns = _compress(some, importance, tol * _overlap(fields, pairs, comm), comm)
        weights = comm.sum(columns @ fields.view(float)).view(complex).transpose(2, 1, 0).copy()
        basis = np.zeros((len(columns), len(points), 3))
        basis[:, own] = columns.reshape(len(columns), -1, 3) / sizes[own, None]
        return cls(sizes**2, comm.sum(basis), weights)


def _overlap(fields: np.ndarray, pairs: np.ndarray, comm: Comm) -> float:
    """How far the fields of a pair overlap, at worst. Errors spread evenly, so they must be this much smaller."""
    chosen = pairs[:: len(pairs) // 50 + 1]
    ours, theirs = (
        np.linalg.norm(fields[side, :, fields.shape[2] // 2].reshape(len(side), -1, 3), axis=2) for side in chosen.T
    )
    both, first, second = comm.sum([(a * b).sum(axis=1) for a, b in ((ours, theirs), (ours, ours), (theirs, theirs))])
    return float(np.clip(np.min(both / np.sqrt(first * second + 1e-300), where=both > 0, initial=1), 1e-4, 1))


def _compress(fields: np.ndarray, importance: np.ndarray, tol: float, comm: Comm) -> np.ndarray:
    """Orthonormal real rows that span the (sensors, this rank's values, shifts) fields, by a randomised range finder.

    The changes from one shift to the next count as much as the fields, since a late transient is made of them alone.
    """
    rows = np.empty((len(fields), fields.shape[2], 2, fields.shape[1]))
    rows[:, :, 0], rows[:, :, 1] = fields.real.swapaxes(1, 2), fields.imag.swapaxes(1, 2)
    squares = [[np.einsum("spv,spv->s", part, part) for part in (own, np.diff(own, axis=0, prepend=0))] for own in rows]
    whole, changes = np.sqrt(comm.sum(squares)).swapaxes(0, 1) + 1e-150
    scales = (
        np.stack([whole, np.maximum(changes, 1e-6 * whole)])
        * np.sqrt(2 * whole.shape[1] * importance @ importance)
        / importance[:, None]
    )
    basis, rows = np.empty((0, fields.shape[1])), rows.reshape(2 * whole.size, -1)
    random = np.random.default_rng(0)
    while True:
        of_whole, of_changes = random.standard_normal((2, *whole.shape, 2, _PROBES)) / scales[..., None, None]
        probes = (of_whole - np.diff(of_changes, axis=1, append=0)).reshape(len(rows), _PROBES).T @ rows
        for is_first in (True, False):  # the second pass restores the orthogonality that rounding has cost
            probes -= comm.sum(probes @ basis.T) @ basis
            values, vectors = comm.on_root(partial(np.linalg.eigh, comm.sum(probes @ probes.T)))
            kept = values > (max(tol**2, 1e-14 * values[-1]) if is_first else 0.1)
            if is_first:
                is_done = values[len(values) // 4] <= tol**2
            probes = (vectors[:, kept] / np.sqrt(values[kept])).T @ probes
        basis = np.vstack([basis, probes])
        if is_done or not len(probes):
            return basis
