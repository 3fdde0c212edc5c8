"""Exact air above flat ground, for the polynomial iteration.

The air's unknowns are eliminated in lateral modes, in the variables of `pkn.linalg.layered.modes`. A current in the
air then becomes a sheet of current on the surface. Two sensors in the air also couple through the air alone, by an
amount that depends neither on the shift nor on the earth.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_array, csc_array

from pkn.earth.mesh.design import Mesh
from pkn.earth.model.sensors import Sensor
from pkn.linalg.layered.modes import air_admittance, axis_modes, difference_matrix, difference_weights, wavenumbers
from pkn.linalg.layered.surface_operator import SurfaceOperator
from pkn.linalg.stencil.grid import IndexBox
from pkn.linalg.stencil.operator import Conductivity
from pkn.linalg.stencil.yee import YeeGrid
from pkn.parallel.comm import Comm

_Side = tuple[Any, tuple[Sensor, ...]]  # a global sparse matrix of currents, or None, with its sensors


def eliminate_air(
    mesh: Mesh, surface: int, mass: Conductivity, sides: list[_Side], comm: Comm
) -> tuple[SurfaceOperator, Any, Any, np.ndarray]:
    """The ground's operator, the currents of B and C on its grid, and the couplings through the air. Collective.

    `sides` are B and C, and `surface` is a z node. The couplings are those of the columns of [B, C] with those of B.
    """
    grid = YeeGrid.between(mesh.nodes, mesh.centres)
    heights = np.append(mesh.nodes[2][: surface + 1], 1e30)  # so high a last cell couples to nothing
    ground = YeeGrid.between((*mesh.nodes[:2], heights), (*mesh.centres[:2], mesh.centres[2][: surface + 1]))

    def in_ground(axis: int, box: IndexBox) -> np.ndarray:
        values = mass(axis, box)
        if axis == 2 and box[2].stop > surface:
            values[..., -1] = 1.0  # these edges stay zero, and must not raise the norm of A
        return values

    air = comm.on_root(lambda: _Air(grid, ground, surface))
    operator = SurfaceOperator(ground, in_ground, air.axes, air.admittance, comm)
    return operator, *comm.on_root(lambda: air.fold(sides))


class _Forces(NamedTuple):
    """A sensor's source terms in the air, as (x modes, y modes, z): `vertical` on cells, the others on nodes."""

    te: np.ndarray
    charge: np.ndarray
    vertical: np.ndarray


class _Air:
    def __init__(self, grid: YeeGrid, ground: YeeGrid, surface: int) -> None:
        self._grid, self._ground, self._surface = grid, ground, surface
        self.axes = (axis_modes(grid, 0), axis_modes(grid, 1))
        self._k, self._cos, self._sin = wavenumbers(*(axis.singular for axis in self.axes))
        self._lower, self._upper = (weights[surface:] for weights in difference_weights(grid, 2))
        self.admittance = air_admittance(self._k, self._lower, self._upper)
        self._difference = difference_matrix(self._lower, self._upper)
        _, self._singular, self._vertical_modes = np.linalg.svd(self._difference)

    def fold(self, sides: list[_Side]) -> tuple[Any, Any, np.ndarray]:
        """B and C with their currents in the air moved to the surface, and the couplings through the air."""
        kept: list[tuple[_Forces, np.ndarray, np.ndarray] | None] = []  # of the block: forces and their fields
        couplings, folded = [], []
        for matrix, sensors in sides:
            columns, entries = [], None if matrix is None else csc_array(matrix)
            for index, sensor in enumerate(sensors):
                assert entries is not None
                stretch = slice(*entries.indptr[index : index + 2])
                rows, values, forces = self._split(entries.indices[stretch], entries.data[stretch], sensor.is_inductive)
                solved = forces and (forces, self._solve(forces.te), self._solve(forces.charge))
                if solved:
                    rows, values = map(np.concatenate, zip((rows, values), *self._sheet(*solved), strict=True))
                columns.append((rows, np.full(len(rows), index), values))
                kept += [solved] * (matrix is sides[0][0])
                couplings.append(
                    [self._coupling(solved, other) for other in kept] + [0.0] * (len(sides[0][1]) - len(kept))
                )
            if columns:
                rows, owners, values = map(np.concatenate, zip(*columns, strict=True))
                folded.append(coo_array(csc_array((values, (rows, owners)), (self._ground.size, len(sensors)))))
        return folded[0], folded[1] if len(folded) > 1 else None, np.array(couplings)

    def _split(
        self, numbers: np.ndarray, currents: np.ndarray, is_loop: bool
    ) -> tuple[np.ndarray, np.ndarray, _Forces | None]:
        """A sensor's rows and currents in the ground's grid, and its forces in the air if it has any."""
        grid, surface = self._grid, self._surface
        components, (i, j, k) = grid.places(numbers.astype(np.int64))
        in_air = k + (components == 2) > surface
        rows, fields = (
            np.empty(len(numbers), np.int64),
            np.zeros((3, *self._k.shape, len(self._lower)) if in_air.any() else 0),
        )
        for axis, spans in enumerate(grid.components):
            along = components == axis
            rows[along] = self._ground.numbers(axis, i[along], j[along], k[along])
            left, right = (modes.on_cells if a == axis else modes.on_nodes for a, modes in enumerate(self.axes))
            for z in np.unique(k[along & in_air]):
                at = along & in_air & (k == z)
                scaled = currents[at] / np.sqrt(grid.weights(spans, (i[at], j[at], k[at])))
                fields[axis, ..., z - surface] = left[i[at]].T * scaled @ right[j[at]]
        if not in_air.any():
            return rows, currents, None
        k, cos, sin = (array[..., None] for array in (self._k, self._cos, self._sin))
        x, y, vertical = fields[0, ..., 1:], fields[1, ..., 1:], fields[2]
        charge = (k * (cos * x + sin * y) + vertical @ self._difference) * (not is_loop)
        return rows[~in_air], currents[~in_air], _Forces(cos * y - sin * x, charge, vertical)

    def _solve(self, forces: np.ndarray) -> np.ndarray:
        """(k² + d_zᵀd_z)⁻¹ forces. It gives t, and also the potential that continues the surface's into the air."""
        return forces @ self._vertical_modes.T / (self._k[..., None] ** 2 + self._singular**2) @ self._vertical_modes

    def _sheet(self, forces: _Forces, te: np.ndarray, potential: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """The rows and currents on the surface that act on the ground as the forces in the air do."""
        link, grid, parts = self._lower[0] * self._upper[0], self._ground, []
        across = link * te[..., 0]
        along = (link * potential[..., 0] - self._lower[0] * forces.vertical[..., 0]) / self._k
        spectra = (self._cos * along - self._sin * across, self._sin * along + self._cos * across)
        for axis, spectrum in enumerate(spectra):
            left, right = (modes.on_cells if a == axis else modes.on_nodes for a, modes in enumerate(self.axes))
            indices = (*np.ogrid[: grid.cells[0], : grid.cells[1]], self._surface)
            rows = grid.numbers(axis, *indices)
            currents = left @ spectrum @ right.T * np.sqrt(grid.weights(grid.components[axis], indices))
            parts.append((rows[rows >= 0], currents[rows >= 0]))
        return parts

    def _coupling(self, first: Any, second: Any) -> float:
        """The coupling through the air alone. For two electrodes in the air it is infinite, so they are refused."""
        if not first or not second:
            return 0.0
        (ours, te, potential), (theirs, _, their_potential), squares = first, second, self._k[..., None] ** 2
        rising = ours.vertical * theirs.vertical
        rising -= (
            potential @ self._difference.T * theirs.vertical + their_potential @ self._difference.T * ours.vertical
        )
        return float(np.vdot(te, theirs.te) + (rising / squares).sum())
