"""The static coupling of two inductive sensors: in free space, and as a grid has it.

It does not depend on the earth, and its error is most of the grid's error at short offsets. So the response swaps the
one for the other.
"""

from collections.abc import Sequence

import numpy as np

from pkn.earth.formulation.currents import Currents
from pkn.earth.model.cells import Axes
from pkn.earth.model.sensors import Sensor
from pkn.parallel.comm import Comm

_MOST_PIECES = 200  # of a side of a loop, in Neumann's integral


def free_space_coupling(first: Sensor, second: Sensor, gap: float) -> float:
    """The flux of H through one sensor from a unit moment or current in the other, `gap` > 0 apart."""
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
        pieces = int(min(np.ceil(np.linalg.norm(span) / gap), _MOST_PIECES))
        fractions = ((np.arange(pieces)[:, None] + (abscissae + 1) / 2) / pieces).ravel()
        to_corners = np.linalg.norm(start + fractions[:, None, None] * span - first, axis=2)
        potentials = 2 * np.arctanh(lengths / (to_corners[:, 1:] + to_corners[:, :-1]))
        total += np.tile(weights, pieces) @ potentials @ (spans @ span / lengths) / (2 * pieces)
    return total / (4 * np.pi)


def grid_couplings(
    nodes: Axes, centres: Axes, sources: Sequence[list[Currents]], receivers: Sequence[list[Currents]], comm: Comm
) -> np.ndarray:
    """(sources, receivers): Jᵣᵀ(curl curl)⁺Jₛ for currents without divergence. Collective.

    On such currents curl curl is the vector Laplacian, which the eigenvectors of three 1D operators diagonalise. The
    ranks share the modes in x, and none holds more than a plane.
    """
    if len(receivers) < len(sources):
        return grid_couplings(nodes, centres, receivers, sources, comm).T
    # Eigenvectors are not unique, so ranks that share the modes out must have the same ones.
    modes = comm.on_root(lambda: list(map(_modes, nodes, centres)))
    couplings = np.zeros((len(sources), len(receivers)))
    for axis in range(3):
        (x_values, x), (y_values, y), (z_values, z) = (modes[a][int(a == axis)] for a in range(3))
        parts = [receiver[axis] for receiver in receivers]
        owners = np.repeat(np.arange(len(parts)), [len(part.values) for part in parts])
        i, j, k = np.concatenate([part.indices for part in parts]).T
        weights = np.concatenate([part.values for part in parts])
        for mode in range(comm.rank, len(x_values), comm.size):
            eigenvalues = x_values[mode] + y_values[:, None] + z_values
            for row, source in enumerate(sources):
                at, current = source[axis].indices.T, source[axis].values
                spectrum = (y[at[1]].T * (current * x[at[0], mode])) @ z[at[2]]
                plane = y @ (spectrum / eigenvalues) @ z.T
                couplings[row] += np.bincount(owners, weights * x[i, mode] * plane[j, k], len(parts))
    return comm.sum(couplings)


def _modes(nodes: np.ndarray, centres: np.ndarray) -> tuple[tuple[np.ndarray, np.ndarray], ...]:
    """Eigenvalues and eigenvectors of -d²/dx²: for values on nodes, 0 at the ends, then for integrals over cells."""
    widths, duals = np.diff(nodes), np.diff(centres)
    difference = np.diff(np.eye(len(nodes))[:, 1:-1], axis=0)
    # The SVD of the first derivative keeps the small eigenvalues of a strongly graded axis accurate.
    left, singular, right = np.linalg.svd(difference / np.sqrt(widths[:, None] * duals))
    on_nodes = np.pad(right.T / np.sqrt(duals)[:, None], ((1, 1), (0, 0)))
    return (singular**2, on_nodes), (np.append(singular**2, 0), left * np.sqrt(widths)[:, None])
