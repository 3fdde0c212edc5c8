"""Dipoles and wires as currents on the edges of a grid."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import coo_array

from pkn.earth.formulation.interpolation import Interpolation, Weights
from pkn.earth.formulation.slope_currents import fitted_currents, is_beside_slope, with_grounded_ends
from pkn.earth.mesh.design import Mesh
from pkn.earth.model.frame import PARALLEL
from pkn.earth.model.grid_map import GridMap
from pkn.earth.model.sampling import SampledEarth
from pkn.earth.model.sensors import Sensor
from pkn.earth.model.tensor import Axes, TensorEarth
from pkn.linalg.stencil.grid import IndexBox
from pkn.linalg.stencil.yee import YeeGrid

# Exact for e·N·N, a polynomial of degree 8 along a straight piece of wire.
_ABSCISSAE, _WEIGHTS = np.polynomial.legendre.leggauss(5)


@dataclass(frozen=True)
class Currents:
    """Currents along one axis: `indices` count cells along that axis and nodes across it."""

    indices: np.ndarray  # (n, 3)
    values: np.ndarray  # (n,)


_Term = tuple[np.ndarray, list[Weights]]  # for each of some points, a factor times a product of weights in x, y and z


class Stencils:
    """The currents of sensors on one mesh. `earth` may replace the mesh's own."""

    def __init__(self, mesh: Mesh, earth: TensorEarth | None = None) -> None:
        self._mesh, self._earth, self._nodes = mesh, earth or mesh.earth, mesh.nodes
        self._known: dict[Any, tuple[Weights, Weights]] = {}  # dipoles in a line have the same weights on most axes

    def __call__(self, sensor: Sensor) -> list[Currents]:
        """Along x, y and z, at unit strength. Those on the outer boundary are left out."""
        if sensor.is_dipole and (grid_map := self._mesh.site.grid_map).is_moved:
            units = (self._of_dipole(replace(sensor, direction=unit), by_resistance=False) for unit in np.eye(3))
            readings = [_uniform_readings(sensor, own, grid_map, self._nodes) for own in units]
            direction = np.linalg.solve(np.transpose(readings), sensor.direction)
            sensor = replace(sensor, direction=direction * (np.abs(direction) > PARALLEL))
        return self._of_dipole(sensor, not sensor.is_inductive) if sensor.is_dipole else self._of_path(sensor)

    def _of_path(self, sensor: Sensor) -> list[Currents]:
        earth, electrodes = self._earth, np.empty((0, 3))
        if isinstance(earth, SampledEarth) and not sensor.is_inductive:
            sensor, electrodes = with_grounded_ends(sensor, earth, self._nodes)
        near = earth.touching(sensor.points.min(axis=0), sensor.points.max(axis=0))
        terms = _wire_terms(sensor, [self._interpolation(a, near, electrodes[:, a]) for a in range(3)])
        return [_assemble(terms[axis], axis, self._nodes) for axis in range(3)]

    def _of_dipole(self, sensor: Sensor, by_resistance: bool) -> list[Currents]:
        earth, nodes, point = self._earth, self._nodes, sensor.points[0]
        if isinstance(earth, SampledEarth) and is_beside_slope(earth, nodes, point):
            parts = fitted_currents(sensor, earth, nodes, self._mesh.centres)
            return [_merged(*part, axis, nodes) for axis, part in enumerate(parts)]
        home, near = earth.cell_of(point), earth.touching(point, point)
        keys = [(a, point[a], home, str(near), by_resistance) for a in range(3)]
        for a in (a for a in range(3) if keys[a] not in self._known):
            axis = self._interpolation(a, near, np.empty(0))
            bounds = np.concatenate([[-np.inf], earth.planes[a], [np.inf]])[home[a] : home[a] + 2]
            cells = axis.cells_at(point[a], bounds)
            # The current along an axis is continuous where the field jumps, so measure that axis by its resistance.
            lengths = np.diff(_resistance(earth, a, home, nodes[a], point[a]) if by_resistance else nodes[a])
            of_cells = (axis.from_centres(point[a], cell, self._mesh.centres[a], lengths) for cell in cells)
            self._known[keys[a]] = (
                axis.at(point[a : a + 1], cells[0])[0],
                Weights.blend((1 / len(cells), own) for own in of_cells),
            )
        terms = _dipole_terms(sensor, *zip(*(self._known[key] for key in keys), strict=True))
        return [_assemble(terms[axis], axis, nodes) for axis in range(3)]

    def _interpolation(self, axis: int, near: IndexBox, kinks: np.ndarray) -> Interpolation:
        """It stops at the interfaces in line with the cells `near`, and at `kinks`."""
        sharpness = self._earth.sharpness(axis, near)
        if not self._mesh.design:
            # A given grid has the same stencils for nearby earths, or derivatives would not be those of its values.
            sharpness = np.floor(sharpness)
        planes = np.append(self._earth.planes[axis], kinks)
        return Interpolation(self._nodes[axis], planes, np.append(sharpness, np.ones(len(kinks))))


def _uniform_readings(dipole: Sensor, currents: list[Currents], grid_map: GridMap, nodes: Axes) -> np.ndarray:
    """What currents on a moved grid read of a unit field along each axis of its frame.

    They tell which direction in the grid reads as the dipole should, also where the map has a kink.
    """
    first = np.concatenate([part.indices for part in currents])
    steps = np.repeat(np.eye(3, dtype=int), [len(part.values) for part in currents], axis=0)
    ends = np.stack([x[at] for x, at in zip(nodes, np.array([first, first + steps]).T, strict=True)]).T
    start, end = grid_map.to_frame(ends) - grid_map.to_frame(dipole.points[0])
    integrals = np.cross(start, end) / 2 if dipole.is_inductive else end - start
    return np.concatenate([part.values for part in currents]) @ integrals


def _dipole_terms(sensor: Sensor, nodal: Sequence[Weights], cellwise: Sequence[Weights]) -> list[list[_Term]]:
    terms: list[list[_Term]] = [[], [], []]
    for a in np.flatnonzero(sensor.direction):
        if not sensor.is_inductive:
            terms[a].append((sensor.direction[a : a + 1], [cellwise[i] if i == a else nodal[i] for i in range(3)]))
            continue
        for along, across, sign in (((a + 2) % 3, (a + 1) % 3, 1), ((a + 1) % 3, (a + 2) % 3, -1)):
            faces = cellwise[across]
            factors = {a: nodal[a], along: cellwise[along]}
            factors[across] = Weights(faces.first, -np.diff(faces.values, prepend=0, append=0))
            terms[along].append((sign * sensor.direction[a : a + 1], [factors[i] for i in range(3)]))
    return terms


def _resistance(earth: TensorEarth, axis: int, home: tuple[int, int, int], nodes: np.ndarray, x: float) -> np.ndarray:
    """∫ ρ/ρ(x) from x to each node."""
    conductivity = earth.profile(axis, home).conductivity[axis]
    bounds = np.concatenate([[-np.inf], earth.planes[axis], [np.inf]])
    lengths = np.clip(nodes[:, None], bounds[:-1], bounds[1:]) - np.clip(x, bounds[:-1], bounds[1:])
    return lengths @ (conductivity[home[axis]] / conductivity)


def _wire_terms(sensor: Sensor, axes: list[Interpolation]) -> list[list[_Term]]:
    terms: list[list[_Term]] = [[], [], []]
    for start, span in zip(sensor.points[:-1], np.diff(sensor.points, axis=0), strict=True):
        moving = np.flatnonzero(span)
        crossings = np.concatenate([[0, 1], *((axes[a].nodes - start[a]) / span[a] for a in moving)])
        cuts = np.unique(np.clip(crossings, 0, 1))
        for middle, half in zip((cuts[1:] + cuts[:-1]) / 2, np.diff(cuts) / 2, strict=True):
            cells = [axis.cell(x) for axis, x in zip(axes, start + middle * span, strict=True)]
            points = start + np.outer(middle + half * _ABSCISSAE, span)
            functions = [axis.at(x, cell) for axis, x, cell in zip(axes, points.T, cells, strict=True)]
            for a in moving:
                terms[a].append((_WEIGHTS * half * span[a], [functions[i][int(i == a)] for i in range(3)]))
    return terms


def _assemble(terms: list[_Term], axis: int, nodes: Axes) -> Currents:
    """Expand the products and add the currents that share an edge."""
    if not terms:
        return Currents(np.empty((0, 3), np.int64), np.empty(0))
    indices, values = [], []
    for factor, (x, y, z) in terms:
        product = (factor[:, None] * x.values)[..., None, None] * y.values[:, None, :, None] * z.values[:, None, None]
        indices.append(np.argwhere(product)[:, 1:] + np.array([x.first, y.first, z.first]))
        values.append(product[product != 0])
    return _merged(indices, values, axis, nodes)


def _merged(indices: list[np.ndarray], values: list[np.ndarray], axis: int, nodes: Axes) -> Currents:
    edges, (nx, ny, nz) = np.concatenate(indices), map(len, nodes)
    keep = ((edges > 0) & (edges < [nx - 1, ny - 1, nz - 1]) | (np.arange(3) == axis)).all(axis=1)
    _, firsts, slots = np.unique(edges[keep] @ [ny * nz, nz, 1], return_index=True, return_inverse=True)
    return Currents(edges[keep][firsts], np.bincount(slots, np.concatenate(values)[keep], len(firsts)).astype(float))


def current_matrix(grid: YeeGrid, columns: Sequence[list[Currents]]) -> Any:
    """The currents of some sensors as the columns of a global sparse matrix."""
    parts = [part for column in columns for part in column]
    owners, axes = np.divmod(np.repeat(np.arange(len(parts)), [len(part.values) for part in parts]), 3)
    indices = np.concatenate([part.indices for part in parts]).T
    rows = np.choose(axes, [grid.numbers(axis, *indices) for axis in range(3)])
    return coo_array((np.concatenate([part.values for part in parts]), (rows, owners)), (grid.size, len(columns)))
