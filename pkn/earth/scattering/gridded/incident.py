"""The exact fields of all sensors in the bodies, compressed: x(s) ≈ U C(s), with a real U that serves all shifts.

The fields are smooth within a layer, so they are sampled on a coarse lattice in each box and interpolated to the edges
of any grid. The sources of the scattered field are then the few columns B = ΔM U, however many stations there are.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from math import prod

import numpy as np

from pkn.earth.layers.fields import sensor_fields
from pkn.earth.layers.stack import Stack
from pkn.earth.model.cut_cells import lattice
from pkn.earth.model.sensors import Sensor
from pkn.earth.model.tensor import Axes
from pkn.earth.scattering.gridded.grid import BodyGrid
from pkn.linalg.layered.window import Window
from pkn.parallel.comm import Comm

_STENCIL = 6  # samples in an interpolation
_PROBES = 32  # random mixtures of the fields that are added to U at a time
_GAUSS = (1 + np.array([-1, 1]) / np.sqrt(3)) / 2


@dataclass(frozen=True)
class Lattice:
    """The samples of one box, as `BodyGrid.samples` gives them for each axis."""

    box: np.ndarray
    stretches: tuple[list[np.ndarray], ...]

    @property
    def axes(self) -> list[np.ndarray]:
        return [np.concatenate(axis) for axis in self.stretches]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes))

    def interpolation(self, axis: int, x: np.ndarray) -> np.ndarray:
        """(x, samples). A point between two stretches takes the lower one, or the upper: the field is the same."""
        samples, ends = self.axes[axis], np.cumsum([0, *map(len, self.stretches[axis])])
        stretches = np.searchsorted(samples[ends[1:-1]], x)
        matrix = np.zeros((len(x), len(samples)))
        for stretch in np.unique(stretches):
            rows, (low, high) = np.flatnonzero(stretches == stretch), ends[stretch : stretch + 2]
            count = min(_STENCIL, high - low)
            columns = np.clip(np.searchsorted(samples, x[rows]) - count // 2, low, high - count)[:, None] + np.arange(
                count
            )
            at, is_own = samples[columns], np.eye(count, dtype=bool)
            factors = (x[rows, None, None] - at[:, None]) / np.where(is_own, 1, at[:, :, None] - at[:, None])
            matrix[rows[:, None], columns] = np.where(is_own, 1, factors).prod(axis=2)
        return matrix


def lattices_of(grid: BodyGrid) -> list[Lattice]:
    return [Lattice(box, tuple(grid.samples(box, axis) for axis in range(3))) for box in grid.boxes]


@dataclass(frozen=True)
class Incident:
    lattices: list[Lattice]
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
        points = np.concatenate([lattice(each.axes).reshape(-1, 3) for each in lattices])
        sizes = np.concatenate(
            [np.sqrt(lattice(list(map(np.gradient, each.axes))).prod(axis=-1)).ravel() for each in lattices]
        )
        # Ranks take whole levels where they can, as the fields are tabulated for each.
        own = np.array_split(np.argsort(points[:, 2], kind="stable"), comm.size)[comm.rank]
        fields = sensor_fields(stack, sensors, points[own], shifts).swapaxes(1, 2)
        fields *= sizes[own, None, None]
        fields = fields.reshape(len(sensors), -1, len(shifts))
        # The shifts lie close together, so some of them span the fields of all.
        some = fields[..., :: -1 - (len(shifts) > 8) - (len(shifts) > 40)]
        columns = _compress(some, tol * _overlap(fields, pairs, comm), comm)
        weights = comm.sum(columns @ fields.view(float)).view(complex).transpose(2, 1, 0).copy()
        basis = np.zeros((len(columns), len(points), 3))
        basis[:, own] = columns.reshape(len(columns), -1, 3) / sizes[own, None]
        return cls(lattices, comm.sum(basis), weights)


def _overlap(fields: np.ndarray, pairs: np.ndarray, comm: Comm) -> float:
    """How far the fields of a pair overlap, at worst. Errors spread evenly, so they must be this much smaller."""
    chosen = pairs[:: len(pairs) // 50 + 1]
    ours, theirs = (
        np.linalg.norm(fields[side, :, fields.shape[2] // 2].reshape(len(side), -1, 3), axis=2) for side in chosen.T
    )
    both, first, second = comm.sum([(a * b).sum(axis=1) for a, b in ((ours, theirs), (ours, ours), (theirs, theirs))])
    return float(np.clip(np.min(both / np.sqrt(first * second + 1e-300), where=both > 0, initial=1), 1e-4, 1))


def _compress(fields: np.ndarray, tol: float, comm: Comm) -> np.ndarray:
    """Orthonormal real rows that span the (sensors, this rank's values, shifts) fields, by a randomised range finder.

    The changes from one shift to the next count as much as the fields, since a late transient is made of them alone.
    """
    rows = np.empty((len(fields), fields.shape[2], 2, fields.shape[1]))
    rows[:, :, 0], rows[:, :, 1] = fields.real.swapaxes(1, 2), fields.imag.swapaxes(1, 2)
    squares = [[np.einsum("spv,spv->s", part, part) for part in (own, np.diff(own, axis=0, prepend=0))] for own in rows]
    whole, changes = np.sqrt(comm.sum(squares)).swapaxes(0, 1) + 1e-150
    scales = np.stack([whole, np.maximum(changes, 1e-6 * whole)]) * np.sqrt(2 * whole.size)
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


class EdgeSources:
    """B = ΔM U on the edges of a window, as a pencil's sources. `excess` is ΔM, shaped like the window's values."""

    def __init__(self, incident: Incident, nodes: Axes, window: Window, excess: np.ndarray) -> None:
        self.window, self.count, self._basis = window, len(incident.basis), incident.basis
        self._values, self._parts, start, grid = window.allocate(), [], 0, window.space.grid
        for each in incident.lattices:
            points = slice(start, start := start + prod(each.shape))
            for component, spans in enumerate(grid.components):
                ranges, matrices = zip(
                    *(_to_edges(each, a, nodes[a], window.own[a], spans[a]) for a in range(3)), strict=True
                )
                x, y, z = (
                    slice(r.start - own.start, r.stop - own.start) for r, own in zip(ranges, window.own, strict=True)
                )
                roots = np.sqrt(grid.weights(spans, np.ogrid[ranges])).swapaxes(1, 2)
                self._parts.append((points, component, (x, z, y), matrices, roots, roots * excess[component, x, z, y]))

    def add(self, weights: np.ndarray, vectors: np.ndarray) -> None:
        fields = np.tensordot(weights.T, self._basis, 1)
        for first in range(0, len(vectors), 2):
            self._values.fill(0)
            for points, component, box, matrices, _, forces in self._parts:
                edges = _spread(fields[first : first + 2, points, component], matrices)
                self._values.reshape(2, *self.window.shape)[:, component, *box] = forces * edges
            self.window.add_forces(self._values, vectors[first : first + 2])

    def read(self, vectors: np.ndarray) -> np.ndarray:
        sums = np.zeros((len(vectors), *self._basis.shape[1:]))
        for first in range(0, len(vectors), 2):
            self.window.fields(vectors[first : first + 2], self._values)
            for points, component, box, matrices, _, forces in self._parts:
                edges = self._values.reshape(2, *self.window.shape)[:, component, *box]
                sums[first : first + 2, points, component] = _collect(forces * edges, matrices)
        return np.tensordot(self._basis, sums, ((1, 2), (1, 2)))

    def born(self) -> np.ndarray:
        """This rank's share of Uᵀ ΔM U."""
        gram = np.zeros((self.count, self.count))
        for points, component, _, matrices, roots, forces in self._parts:
            fields, batch = np.ascontiguousarray(self._basis[:, points, component]), 200_000 // (roots.size + 1) + 1
            sums = [
                _collect(roots * forces * _spread(fields[n : n + batch], matrices), matrices)
                for n in range(0, self.count, batch)
            ]
            gram += np.concatenate(sums) @ fields.T
        return gram


def _to_edges(each: Lattice, axis: int, nodes: np.ndarray, own: slice, is_along: bool) -> tuple[slice, np.ndarray]:
    """This rank's indices of the box along an axis, and the matrix for their values, or integrals along cells."""
    low, high = np.searchsorted(nodes, each.box[axis])
    start, stop = np.clip([low, high + (not is_along)], own.start, own.stop)
    if not is_along:
        return slice(start, stop), each.interpolation(axis, nodes[start:stop])
    widths = np.diff(nodes)[start:stop]
    means = sum(each.interpolation(axis, nodes[start:stop] + share * widths) for share in _GAUSS) / 2
    return slice(start, stop), widths[:, None] * means


def _spread(fields: np.ndarray, matrices: Sequence[np.ndarray]) -> np.ndarray:
    """From (n, flattened x, y, z samples) to (n, x, z, y) edges."""
    x, y, z = matrices
    values = x @ fields.reshape(len(fields), x.shape[1], -1)
    values = (values.reshape(-1, z.shape[1]) @ z.T).reshape(len(fields), len(x), y.shape[1], len(z))
    return (values.swapaxes(2, 3).reshape(-1, y.shape[1]) @ y.T).reshape(len(fields), len(x), len(z), len(y))


def _collect(edges: np.ndarray, matrices: Sequence[np.ndarray]) -> np.ndarray:
    """The transpose of `_spread`."""
    x, y, z = matrices
    values = (edges.reshape(prod(edges.shape[:3]), len(y)) @ y).reshape(len(edges), len(x), len(z), y.shape[1])
    values = values.swapaxes(2, 3).reshape(len(edges) * len(x) * y.shape[1], len(z)) @ z
    return (x.T @ values.reshape(len(edges), len(x), y.shape[1] * z.shape[1])).reshape(len(edges), -1)
