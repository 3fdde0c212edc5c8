"""Bodies that lie close together, with the grid that they share, and the projection of their scattered field.

For an incident field x = U c, they carry a current whose product with U is T(s) c, where

    T(s) = -s Uᵀ ΔM U + s² Bᵀ (K + sM)⁻¹ B,    B = ΔM U.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from math import prod

import numpy as np

from pkn.earth.formulation.edge_mass import EdgeMass
from pkn.earth.mesh.nodes import graded_centres
from pkn.earth.model.tensor import Axes, TensorEarth
from pkn.earth.scattering.gridded.edges import EdgeSources
from pkn.earth.scattering.gridded.grid import BodyGrid
from pkn.earth.scattering.gridded.incident import Incident
from pkn.earth.scattering.gridded.lattice import Lattice
from pkn.krylov.multipole import MOST_AMPLIFICATION
from pkn.linalg.layered.background import STRONG_CONTRAST, Background, choose_strategy, edge_values
from pkn.linalg.layered.modes import ModeSpace
from pkn.linalg.layered.window import Window
from pkn.linalg.layered.yee_pencil import YeePencil
from pkn.linalg.pencil import SolveGoal
from pkn.linalg.stencil.yee import YeeGrid
from pkn.linalg.subspace import Subspace
from pkn.parallel.comm import Comm

BATCH = 4  # right-hand sides that share a pass over the basis
_REDUCTION = 0.01  # of the residual in a solve
_AIR_OVER_BODIES, _AIR_OVER_ROCK = 1e6, 1e4  # the least ratios of resistivity
_VOID_OVER_HOST = 1e5  # the greatest ratio; a body that insulates better scatters no more
_DIGITS, _SECONDS_PER_UNKNOWN, _SECONDS_PER_VECTOR, _SECONDS_PER_SOLVE = 2.0, 6e-8, 1.5e-9, 3e-3


class Cluster:
    """It holds no parallel objects."""

    def __init__(self, grid: BodyGrid) -> None:
        self.grid, self._anomaly = grid, grid.anomaly
        self.lattices = [
            Lattice(box, tuple(grid.samples(box, axis) for axis in range(3))) for box in grid.anomaly.boxes
        ]

    @property
    def points(self) -> int:
        return sum(prod(each.shape) for each in self.lattices)

    def cost(self, level: int, solves: float) -> tuple[float, float]:
        """The seconds and the bytes of so many solves."""
        grid, _, background = self._discretised(self.grid.nodes(level))
        strategy = choose_strategy(background, grid.cells)
        # Multigrid, unlike a factorisation, leaves errors that the contrast multiplies.
        slowness = 1 if strategy.is_factored or not strategy.corrects_gradients else 1 + np.sqrt(background.excess) / 5
        each = _DIGITS * slowness * strategy.seconds + _SECONDS_PER_SOLVE
        each += grid.size * (_SECONDS_PER_UNKNOWN + _SECONDS_PER_VECTOR * solves)
        return solves * each, 8 * grid.size * (2 * solves + 70)

    def pencil(self, level: int, incident: Incident, comm: Comm) -> tuple[YeePencil, np.ndarray]:
        """With the sources B; and Uᵀ ΔM U. Collective."""
        nodes, host = self.grid.nodes(level), self._anomaly.host
        grid, mass, background = self._discretised(nodes)
        strategy = comm.on_root(lambda: choose_strategy(background, grid.cells))
        assert strategy.box
        # The air above the ground and the bodies is eliminated.
        ground = np.append(host.planes[2], np.inf)[~host.materials.is_air[0, 0]].max(initial=-np.inf)
        planes = min(grid.cells[2], max(int(np.searchsorted(nodes[2], ground)) + 2, strategy.box[2].stop + 1))
        window = Window(ModeSpace(grid, planes, comm), strategy.box)
        excess = edge_values(grid, mass, window.own) - background.layers[[0, 0, 1], None, None, window.own[2]]
        sources = EdgeSources(self.lattices, incident.basis, nodes, window, np.nan_to_num(excess).swapaxes(2, 3))
        return YeePencil(window.space, mass, background, strategy, sources), comm.sum(sources.born())

    @cached_property
    def _earths(self) -> tuple[TensorEarth, ...]:
        """The earth and its layers. A void, or air round a body, conducts a little, lest rounding swamp its field."""
        earth, host = self._anomaly.earth, self._anomaly.host
        earth = replace(earth, materials=earth.materials.at_most(_VOID_OVER_HOST, host.cut_by(earth.planes).materials))
        if not self._anomaly.touches_air:
            return earth, host
        rock = host.materials.resistivity[:, ~host.materials.is_air].max(initial=0)
        cap = max(_AIR_OVER_BODIES * earth.materials.resistivity.min(), _AIR_OVER_ROCK * rock)
        return tuple(replace(each, materials=each.materials.with_air_at_most(cap)) for each in (earth, host))

    def _discretised(self, nodes: Axes) -> tuple[YeeGrid, EdgeMass, Background]:
        centres = graded_centres(nodes, self._earths[0], self._anomaly.bounds)
        grid = YeeGrid.between(nodes, centres)
        mass, of_layers = (EdgeMass(each, nodes, centres) for each in self._earths)
        ends = (x.searchsorted(bounds) for x, bounds in zip(nodes, self._anomaly.bounds, strict=True))
        box = tuple(slice(int(low), int(high) + 1) for low, high in ends)
        layers = np.array([of_layers(axis, np.s_[1:2, 1:2, 0 : grid.cells[2]])[0, 0] for axis in (0, 2)])
        least, greatest, strong = layers.copy(), layers.copy(), 0
        for axis in range(3):
            values, row = mass(axis, box), (axis // 2, box[2])
            strong += np.count_nonzero(np.abs(np.log(values / layers[row])) > np.log(STRONG_CONTRAST))
            least[row] = np.minimum(least[row], values.min(axis=(0, 1)))
            greatest[row] = np.maximum(greatest[row], values.max(axis=(0, 1)))
        return grid, mass, Background(layers, least, greatest, box, strong / 3)


@dataclass(frozen=True)
class Scattering:
    """T(s) of a cluster, on the eigenvectors of its projected pencil."""

    born: np.ndarray  # Uᵀ ΔM U
    centre: float  # q, at which the basis is orthonormal
    shares: np.ndarray  # the eigenvalues of qM
    readings: np.ndarray  # the eigenvectors' products with B

    def apply(self, shift: complex, fields: np.ndarray) -> np.ndarray:
        """T(s) times some complex columns."""
        parts = np.ascontiguousarray(fields).view(float)
        gains = shift**2 / (1 - self.shares + self.shares * shift / self.centre)
        modal = (self.readings @ parts).view(complex) * gains[:, None]
        return (self.readings.T @ modal.view(float)).view(complex) - shift * (self.born @ parts).view(complex)


class Basis:
    """The scattered fields of a cluster on one grid. Every method but `scattering` is collective."""

    def __init__(self, cluster: Cluster, level: int, incident: Incident, centre: float, comm: Comm) -> None:
        self._pencil, self._born = cluster.pencil(level, incident, comm)
        self._centre, self._space = centre, Subspace(self._pencil, np.array([1, centre]), 2 * BATCH, MOST_AMPLIFICATION)

    def extend(self, pole: complex, fields: np.ndarray) -> str:
        """Solve for some incident fields, as columns c. Returns the reason, if there is one, why no more can follow."""
        space, pencil, weights, has_converged = self._space, self._pencil, np.array([1, pole]), True
        for sources in np.split(fields, range(BATCH, fields.shape[1], BATCH), axis=1):
            answers = pencil.comm.on_root(
                partial(np.linalg.solve, np.tensordot(weights, space.terms, 1), space.readings @ sources)
            )
            residuals = space.residuals(weights, sources, answers)
            goals = [SolveGoal(_REDUCTION, 1.0)] * sources.shape[1]
            has_converged &= pencil.solve(weights, residuals, space.block[: residuals.count], goals)
            space.extend(residuals.count, together=2)
        return "stalled" if not has_converged else "" if space.has_room(4 * fields.shape[1]) else "memory"

    def scattering(self) -> Scattering:
        shares, vectors = np.linalg.eigh(self._centre * self._space.terms[1])
        return Scattering(self._born, self._centre, np.clip(shares, 0, 1), vectors.T @ self._space.readings)

    def close(self) -> None:
        self._space.close()
        self._pencil.close()
