"""Magnetic dipoles in an earth that does not change along y, by direct solves on a 2D mesh for each wavenumber.

The mesh can be far finer than a 3D one, so that a sloping face needs no special averaging. It shares no code with pkn.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

Conductivity = Callable[[np.ndarray, np.ndarray], Any]  # from x and z to the horizontal and the vertical one

MU0 = 4e-7 * np.pi
_SAMPLES = (np.arange(32) + 0.5) / 32  # of a cell, along each axis


def magnetic_tensor(conductivity: Conductivity, coils: Any, frequency: float, cells: int) -> np.ndarray:
    """H as (source's axis, receiver's axis), for `coils` at a source's and a receiver's position.

    Between the two coils lie so many `cells`. The line that joins them must not run nearly along y.
    """
    source, receiver = coils
    offset = np.subtract(receiver, source)
    distance = np.hypot(offset[0], offset[2])
    x, z = (_nodes((source[axis] + receiver[axis]) / 2, distance, cells) for axis in (0, 2))
    (across, along), weights = _curl(x, z), sp.diags(_face_areas(x, z))
    induction = sp.diags(2j * np.pi * frequency * MU0 * _conductances(conductivity, x, z))
    sent, heard = _faces_at(x, z, source), _faces_at(x, z, receiver)
    mirror, tensor = np.outer([1, -1, 1], [1, -1, 1]), np.zeros((3, 3), complex)
    for wavenumber, weight in zip(*_wavenumbers(distance), strict=True):
        curl = across + 1j * wavenumber * along
        system = (curl.conj().T @ weights @ curl + induction).tocsc()
        factors = splu(system, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        wave = (heard.T @ curl @ factors.solve(curl.conj().T @ sent)).T
        phase = np.exp(1j * wavenumber * offset[1])
        tensor += weight / (2 * np.pi) * wave * (phase + mirror / phase)  # the second term is that of -wavenumber
    return tensor


def _nodes(centre: float, distance: float, cells: int) -> np.ndarray:
    """Even cells around the coils, and then growing ones up to 300 distances away."""
    growth, core = 1 + 3 / cells, np.arange(1, 0.75 * cells + 1) / cells
    padding = np.cumsum(growth ** np.arange(1, np.log(900) / np.log(growth))) / cells
    half = np.concatenate([core, core[-1] + padding])
    return centre + distance * np.concatenate([-half[::-1], [0], half])


def _wavenumbers(distance: float) -> tuple[np.ndarray, np.ndarray]:
    """Gauss rules on intervals that grow, up to where a wave has decayed by exp(-16) between the coils."""
    ends = np.array([0, 0.05, 0.3, 1.5, 6, 16]) / distance
    abscissae, weights = np.polynomial.legendre.leggauss(5)
    halves = np.diff(ends)[:, None] / 2
    return (ends[:-1, None] + halves * (abscissae + 1)).ravel(), (halves * weights).ravel()


def _centres(nodes: np.ndarray) -> np.ndarray:
    return (nodes[1:] + nodes[:-1]) / 2


def _curl(x: np.ndarray, z: np.ndarray) -> tuple[Any, Any]:
    """From E on inner edges to faces: the part with derivatives along x and z, and the factor of that along y."""
    dx, dz = (sp.diags(1 / np.diff(a)) @ sp.diags([1.0, -1.0], [0, -1], (len(a) - 1, len(a) - 2)) for a in (x, z))
    (cells_x, nodes_x), (cells_z, nodes_z) = (map(sp.eye, derivative.shape) for derivative in (dx, dz))
    across = [
        [None, -sp.kron(nodes_x, dz), None],
        [sp.kron(cells_x, dz), None, -sp.kron(dx, cells_z)],
        [None, sp.kron(dx, nodes_z), None],
    ]
    along = [
        [None, None, sp.kron(nodes_x, cells_z)],
        [None, sp.csr_matrix(sp.kron(dx, dz).shape), None],
        [-sp.kron(cells_x, nodes_z), None, None],
    ]
    return sp.bmat(across, "csr"), sp.bmat(along, "csr")


def _face_areas(x: np.ndarray, z: np.ndarray) -> np.ndarray:
    (wide, dual_x), (high, dual_z) = ((np.diff(a), np.diff(_centres(a))) for a in (x, z))
    return np.concatenate([np.kron(dual_x, high), np.kron(wide, high), np.kron(wide, dual_z)])


def _conductances(conductivity: Conductivity, x: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Of the area around each inner edge. Samples conduct in series along an edge, and in parallel across it."""
    parts = []
    for axis, bounds in enumerate(((x, _centres(z)), (_centres(x), _centres(z)), (_centres(x), z))):
        xs, zs = (a[:-1, None] + np.diff(a)[:, None] * _SAMPLES for a in bounds)
        horizontal, vertical = conductivity(*np.broadcast_arrays(xs[:, None, :, None], zs[None, :, None, :]))
        samples = vertical if axis == 2 else horizontal
        if axis != 1:
            samples = 1 / np.mean(1 / samples, axis=2 if axis == 0 else 3, keepdims=True)
        parts.append(samples.mean(axis=(2, 3)).ravel() * np.kron(*map(np.diff, bounds)))
    return np.concatenate(parts)


def _faces_at(x: np.ndarray, z: np.ndarray, point: np.ndarray) -> np.ndarray:
    """Three columns, which interpolate the components of H to `point` by cubics."""
    places = (x[1:-1], _centres(z)), (_centres(x), _centres(z)), (_centres(x), z[1:-1])
    return sp.block_diag([np.kron(_cubic(xs, point[0]), _cubic(zs, point[2]))[:, None] for xs, zs in places]).toarray()


def _cubic(places: np.ndarray, at: float) -> np.ndarray:
    near, weights = np.searchsorted(places, at) + np.arange(-2, 2), np.zeros(len(places))
    weights[near] = np.linalg.solve(np.vander(places[near] - at, increasing=True).T, [1, 0, 0, 0])
    return weights
