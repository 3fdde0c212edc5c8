"""The static coupling of two inductive sensors: in free space, and on a grid.

It does not depend on the earth, and its error is most of the grid's error at short offsets. So the response replaces
the grid's value by the exact one, with a taper that decays as the direct field does.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.sparse import coo_array, csr_array

from pkn.earth.formulation.currents import Currents
from pkn.earth.formulation.grid_static import grid_couplings
from pkn.earth.formulation.tensors import cell_tensors, permeabilities, vacuum_tensors
from pkn.earth.layers.transfer import WIRE_RADIUS
from pkn.earth.mesh.design import Mesh
from pkn.earth.model.sensors import Sensor
from pkn.earth.model.survey import Survey
from pkn.earth.model.tensor import TensorEarth
from pkn.linalg.stencil.yee import YeeGrid
from pkn.parallel.comm import Comm

_MOST_PIECES = 200  # of a side of a loop, in Neumann's integral


def static_couplings(
    mesh: Mesh, earth: TensorEarth, grid: YeeGrid, currents: Sequence[list[Currents]], comm: Comm
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray | None]:
    """The first three fields of a Calibration, and its `magnetostatic`. Collective.

    Sensors that touch keep the grid's own static coupling.
    """
    survey, placed = mesh.description.survey, mesh.survey
    free_space, error, delays = np.zeros((3, *survey.offsets.shape))
    rows, columns = ([n for n, sensor in enumerate(side) if sensor.is_inductive] for side in survey.sides)
    if not rows or not columns:
        return free_space, error, delays, None
    sides = [currents[n] for n in rows], [currents[len(survey.sources) + n] for n in columns]
    statics = grid_couplings(grid, vacuum_tensors(mesh.earth), *sides, comm)
    mu_r, gains = permeabilities(mesh)
    roots, gains = np.split(np.sqrt(mu_r), [len(survey.sources)]), gains[len(survey.sources) :]
    for (i, j), static in np.ndenumerate(statics):
        source, receiver, pair = survey.sources[rows[i]], survey.receivers[columns[j]], (rows[i], columns[j])
        gap = survey.offsets[pair]
        free_space[pair] = free_space_coupling(source, receiver, gap) if gap else static
        error[pair] = free_space[pair] - static
        # The μσ of a uniform earth that damps as the straight path does, on the side of an interface that damps less.
        paths = _cells_along(earth, placed.sources[rows[i]].centre, placed.receivers[columns[j]].centre)
        delays[pair] = (gap * min(np.sqrt(earth.materials[cells].slowness.mean(axis=0)).mean() for cells in paths)) ** 2
    if not mesh.description.earth.is_magnetic:
        return free_space, error, delays, None
    error *= np.outer(*roots) * gains  # the direct flux grows with the permeability round the sensors
    steady = np.zeros_like(free_space)
    steady[np.ix_(rows, columns)] = grid_couplings(grid, cell_tensors(mesh.earth), *sides, comm) * gains[columns]
    return free_space, error, delays, steady + error - free_space


def taper(x: np.ndarray) -> np.ndarray:
    """The share of the static error that remains at x = √(s · delay). It is 1 + O(s²) at small s."""
    return np.exp(-x) * (1 + x + x**2 / 2 + x**3 / 6)


def taper_slope(x: np.ndarray) -> np.ndarray:
    """The derivative of `taper` by ln(delay)."""
    return -np.exp(-x) * x**4 / 12


def delay_derivative(survey: Survey, delays: np.ndarray, earth: TensorEarth) -> Any:
    """(pairs, the earth's cells), sparse: the derivative of ln(delay) by ln(resistivity)."""
    pairs, conductivity = np.flatnonzero(delays), earth.materials.slowness
    starts, ends = (
        np.array([sensor.centre for sensor in side])[chosen]
        for side, chosen in zip(survey.sides, np.unravel_index(pairs, delays.shape), strict=True)
    )
    sides = []
    for indices in _cells_along(earth, starts, ends):
        places = np.ravel_multi_index((np.arange(3)[:, None, None], *indices), conductivity.shape)
        roots = np.sqrt(conductivity.ravel()[places].mean(axis=0))
        totals = roots.sum(axis=1)
        sides.append((totals, places, -conductivity.ravel()[places] / (3 * roots * totals[:, None])))
    # A path along an interface takes the side that conducts less; two equal sides share it.
    left = (1 + np.sign(sides[1][0] - sides[0][0])) / 2
    values = np.array([sides[0][2] * left[:, None], sides[1][2] * (1 - left[:, None])])
    rows, columns = np.broadcast_to(pairs[:, None], values.shape), np.array([places for _, places, _ in sides])
    return csr_array(coo_array((values.ravel(), (rows.ravel(), columns.ravel())), (delays.size, conductivity.size)))


def _cells_along(earth: TensorEarth, starts: np.ndarray, ends: np.ndarray) -> list[tuple[np.ndarray, ...]]:
    """The cells at 32 even samples of one straight path or several, as i, j and k of shape (paths, samples).

    There are two such tuples, as a path along an interface has two sides.
    """
    points = np.linspace(starts, ends, 2 * 32 + 1)[1::2].T
    return [
        tuple(np.searchsorted(planes, x, side=side) for planes, x in zip(earth.planes, points, strict=True))
        for side in ("left", "right")
    ]


def free_space_coupling(first: Sensor, second: Sensor, gap: float) -> float:
    """The flux of H through one sensor from a unit moment or current in the other. Only loops may have no `gap`."""
    if first.is_dipole and second.is_dipole:
        unit = (second.points[0] - first.points[0]) / gap
        along = (first.direction @ unit) * (second.direction @ unit)
        return float(3 * along - first.direction @ second.direction) / (4 * np.pi * gap**3)
    if first.is_dipole or second.is_dipole:
        dipole, loop = (first, second) if first.is_dipole else (second, first)
        return float(dipole.direction @ _biot_savart(loop.points - dipole.points[0]))
    return _neumann(first.points, second.points, gap)


def _biot_savart(corners: np.ndarray) -> np.ndarray:
    """H at the origin."""
    a, b = corners[:-1], corners[1:]
    to_a, to_b = np.linalg.norm(a, axis=1), np.linalg.norm(b, axis=1)
    return (to_a + to_b) / (to_a * to_b * (to_a * to_b + (a * b).sum(axis=1))) @ np.cross(a, b) / (4 * np.pi)


def _neumann(first: np.ndarray, second: np.ndarray, gap: float) -> float:
    """The vector potential of each side of the first loop, in closed form, integrated round the second."""
    abscissae, weights = np.polynomial.legendre.leggauss(6)
    spans = np.diff(first, axis=0)
    lengths = np.linalg.norm(spans, axis=1)
    total = 0.0
    for start, span in zip(second[:-1], np.diff(second, axis=0), strict=True):
        pieces = int(min(np.ceil(np.linalg.norm(span) / (gap or WIRE_RADIUS)), _MOST_PIECES))
        fractions = ((np.arange(pieces)[:, None] + (abscissae + 1) / 2) / pieces).ravel()
        to_corners = np.linalg.norm(start + fractions[:, None, None] * span - first, axis=2)
        to_corners = to_corners if gap else np.hypot(to_corners, WIRE_RADIUS)
        potentials = 2 * np.arctanh(lengths / (to_corners[:, 1:] + to_corners[:, :-1]))
        total += np.tile(weights, pieces) @ potentials @ (spans @ span / lengths) / (2 * pieces)
    return total / (4 * np.pi)
