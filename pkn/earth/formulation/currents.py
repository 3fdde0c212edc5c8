"""Dipoles and wires as currents on the edges of a grid."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import coo_array

from pkn.earth.formulation.interpolation import Interpolation, Weights
from pkn.earth.formulation.slope_currents import fitted_currents, is_beside_slope, with_grounded_ends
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


def edge_currents(
    sensor: Sensor, earth: TensorEarth, nodes: Axes, centres: Axes, known: dict[Any, Any] | None = None
) -> list[Currents]:
    """The x, y and z currents of a sensor of unit strength. Those on the outer boundary are left out.

    Calls for one grid and earth may share `known`, as dipoles in a line have the same weights on most axes.
    """
    known = {} if known is None else known
    if isinstance(earth, SampledEarth) and earth.grid_map.is_moved and sensor.is_dipole:
        units = [_currents(replace(sensor, direction=unit), earth, nodes, centres, known, False) for unit in np.eye(3)]
        readings = [_uniform_readings(sensor, own, earth.grid_map, nodes) for own in units]
        direction = np.linalg.solve(np.transpose(readings), sensor.direction)
        sensor = replace(sensor, direction=direction * (np.abs(direction) > PARALLEL))
    return _currents(sensor, earth, nodes, centres, known, not sensor.is_inductive)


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


def _currents(
    sensor: Sensor, earth: TensorEarth, nodes: Axes, centres: Axes, known: dict[Any, Any], by_resistance: bool
) -> list[Currents]:
    electrodes = np.empty((0, 3))
    if isinstance(earth, SampledEarth) and sensor.is_dipole and is_beside_slope(earth, nodes, sensor.points[0]):
        return [_merged(*part, axis, nodes) for axis, part in enumerate(fitted_currents(sensor, earth, nodes, centres))]
    if isinstance(earth, SampledEarth) and not sensor.is_dipole and not sensor.is_inductive:
        sensor, electrodes = with_grounded_ends(sensor, earth, nodes)
    near = earth.touching(sensor.points.min(axis=0), sensor.points.max(axis=0))
    if sensor.is_dipole:
        terms = _dipole_terms(sensor, earth, nodes, centres, near, known, by_resistance)
    else:
        terms = _wire_terms(sensor, [Interpolation(earth, nodes[a], a, near, electrodes[:, a]) for a in range(3)])
    return [_assemble(terms[axis], axis, nodes) for axis in range(3)]


_Term = tuple[np.ndarray, list[Weights]]  # for each of some points, a factor times a product of weights in x, y and z


def _dipole_terms(
    sensor: Sensor,
    earth: TensorEarth,
    nodes: Axes,
    centres: Axes,
    near: IndexBox,
    known: dict[Any, Any],
    by_resistance: bool,
) -> list[list[_Term]]:
    point, home = sensor.points[0], earth.cell_of(sensor.points[0])
    keys = [(a, point[a], home, str(near), by_resistance) for a in range(3)]
    for a in (a for a in range(3) if keys[a] not in known):
        axis = Interpolation(earth, nodes[a], a, near)
        bounds = np.concatenate([[-np.inf], earth.planes[a], [np.inf]])[home[a] : home[a] + 2]
        cells = axis.cells_at(point[a], bounds)
        # The current along an axis is continuous where the field jumps, so measure that axis by its resistance.
        metric = _resistance(earth, a, home, axis.nodes, point[a]) if by_resistance else axis.nodes
        of_cells = Weights.blend(
            (1 / len(cells), axis.from_centres(point[a], cell, centres[a], np.diff(metric))) for cell in cells
        )
        known[keys[a]] = axis.at(point[a : a + 1], cells[0])[0], of_cells
    nodal, cellwise = zip(*(known[key] for key in keys), strict=True)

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
        product = np.einsum("p,pi,pj,pk->ijk", factor, x.values, y.values, z.values)
        indices.append(np.argwhere(product) + np.array([x.first, y.first, z.first]))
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
