"""The formulation: diffusive Maxwell equations on a mesh, as (K + sM) x = J with K = curl curl and M = μσ.

It turns materials, a mesh and sensors into a pencil, and solutions into readings and fields. x is the vector
potential, so E = -sμ x and H = curl x.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Any

import numpy as np

from pkn.earth.formulation.apparent import heights_over_ground
from pkn.earth.formulation.capped_air import Cap
from pkn.earth.formulation.currents import Currents, Stencils, current_matrix
from pkn.earth.formulation.edge_mass import EdgeMass, Stiffest, stiffest
from pkn.earth.formulation.exact_air import eliminate_air
from pkn.earth.formulation.readout import Calibration, Readout
from pkn.earth.formulation.static import static_couplings
from pkn.earth.formulation.tensors import cell_tensors, permeabilities
from pkn.earth.mesh.air import measures_voltage_in_air, surface_node
from pkn.earth.mesh.design import Mesh
from pkn.earth.model import symmetric
from pkn.earth.model.averaging import jacobians_of
from pkn.earth.model.materials import AIR_INDUCTION, MU0, skin_depth
from pkn.earth.model.sensors import Sensor
from pkn.earth.model.tensor import TensorEarth
from pkn.linalg.layered.background import Background, Strategy, choose_strategy, find_background, split_mass
from pkn.linalg.layered.modes import ModeSpace
from pkn.linalg.layered.tensors import CellTensors
from pkn.linalg.layered.window import EdgeSensors, highest_node
from pkn.linalg.layered.yee_pencil import YeePencil
from pkn.linalg.operator import Problem
from pkn.linalg.stencil.grid import IndexBox, TensorGrid
from pkn.linalg.stencil.operator import Conductivity
from pkn.linalg.stencil.yee import YeeGrid, YeeOperator
from pkn.parallel.comm import Comm

MASS = 1  # the term of the pencil that depends on the resistivity
_AIR = AIR_INDUCTION * (1 + 1e-9)  # averaging may round the air's μσ up
_SINGLE_DEPTH = 2e4  # cells in a skin depth, up to which single precision serves full tensors

# From this rank's rows of a solution to the global numbers of some edges, and its integrals along them.
EdgeIntegrals = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class Discretisation:
    problem: Problem | YeePencil
    readout: Readout
    edge_integrals: EdgeIntegrals  # only for a formulation that needs the whole fields


@dataclass(frozen=True)
class Formulation:
    """It holds no parallel objects, so it can be sent between ranks. Methods that take `comm` are collective."""

    mesh: Mesh
    block: str  # "both", "sources" or "receivers": which sensors are the columns of B
    cap: Cap | None = None
    needs_fields: bool = False
    currents: tuple[list[Currents], ...] = ()  # of each source and then each receiver; see `with_currents`

    @cached_property
    def earth(self) -> TensorEarth:
        """As it is solved: with the air capped, if it is."""
        return self.cap.laid_on(self.mesh.earth) if self.cap else self.mesh.earth

    @cached_property
    def surface(self) -> int | None:
        """The z node above which the air can be eliminated exactly, if the ground below it is flat."""
        return None if self.cap or self.needs_fields else surface_node(self.earth, self.mesh.nodes[2])

    @cached_property
    def grid(self) -> YeeGrid:
        return YeeGrid.between(self.mesh.nodes, self.mesh.centres)

    @cached_property
    def tensors(self) -> CellTensors | None:
        return cell_tensors(self.mesh.earth)

    @property
    def unknowns(self) -> int:
        """Without those in eliminated air."""
        cells = (*self.mesh.cells[:2], self.mesh.cells[2] if self.surface is None else self.surface + 1)
        return sum(prod(n - (a != axis) for a, n in enumerate(cells)) for axis in range(3))

    @property
    def block_sensors(self) -> tuple[Sensor, ...]:
        """The columns of B."""
        return self._by_role(self.mesh.survey.sensors)[0]

    @property
    def outside_sensors(self) -> tuple[Sensor, ...]:
        """The columns of C."""
        return self._by_role(self.mesh.survey.sensors)[1]

    @property
    def ground(self) -> IndexBox:
        """A box of the grid that holds every edge which touches the ground."""
        earth, (nx, ny, nz) = self.mesh.earth, self.mesh.cells
        highest = np.flatnonzero(~earth.materials.is_air.all(axis=(0, 1))).max(initial=0)
        top = np.searchsorted(self.mesh.nodes[2], np.append(earth.planes[2], np.inf)[highest])
        return slice(0, nx), slice(0, ny), slice(0, int(min(top + 1, nz)))

    def with_currents(self, comm: Comm) -> "Formulation":
        """Which nodes a sensor is interpolated from is a choice that rounding can tip, so only one rank makes it."""
        if self.currents:
            return self
        return replace(self, currents=tuple(comm.share_out(Stencils(self.mesh, self.earth), self.mesh.survey.sensors)))

    def one_sided(self, side: str, chosen: slice = slice(None)) -> "Formulation":
        """The same discrete earth with some "sources" or "receivers" as its block, and the other side outside it."""
        count = len(self.mesh.survey.sources)
        currents = {"sources": self.currents[:count], "receivers": self.currents[count:]}
        currents[side] = currents[side][chosen]
        mesh = self.mesh.for_some(side, chosen)
        return replace(self, mesh=mesh, block=side, currents=currents["sources"] + currents["receivers"])

    def mass(self) -> Conductivity:
        """M, as μσ on the edges of any box."""
        return self.cap.mass(self.mesh) if self.cap else EdgeMass(self.earth, self.mesh.nodes, self.mesh.centres)

    def stiffest(self) -> Stiffest:
        return stiffest(self.earth, self.mesh.nodes, without_air=self.surface is not None)

    @cached_property
    def expected_background(self) -> Background:
        """The layers and the anomaly that `pencil` will find, judged from the model's cells without any averaging."""
        # Two more cells stand for the grid's boundary and for the endless cell beside it.
        values = np.pad(self.earth.materials.induction, ((0, 0), (2, 0), (2, 0), (0, 0)), "edge")
        background, box = find_background(values, _AIR, Comm(), 0, values.shape[3]), []
        for axis, cells in enumerate(background.anomaly or ()):
            edges = np.concatenate([[-np.inf] * (3 if axis < 2 else 1), self.earth.planes[axis], [np.inf]])
            nodes = self.mesh.nodes[axis]
            start, stop = np.searchsorted(nodes, edges[[cells.start, cells.stop]]).clip(max=len(nodes) - 2)
            box.append(slice(int(start), int(stop) + 1))
        if self.mesh.site.grid_map.is_moved or self.mesh.description.earth.is_magnetic:
            box = [slice(0, cells) for cells in self.mesh.cells]
        return replace(background, anomaly=tuple(box) or None)

    def pencil(self, comm: Comm) -> YeePencil:
        """K + sM in lateral modes. The air above the ground, the anomaly and the sensors is eliminated."""
        grid, mass, sides = self.grid, self.mass(), self._current_matrices()
        background = split_mass(grid, mass, _AIR, comm)
        background = self.tensors.widened(background, grid.cells) if self.tensors else background
        strategy = comm.on_root(lambda: choose_strategy(background, grid.cells))
        planes, with_ground = grid.cells[2], np.flatnonzero((background.greatest > _AIR).any(axis=0))
        skips_air = (
            len(with_ground) and not self.needs_fields and not measures_voltage_in_air(self.earth, self.mesh.survey)
        )
        if self.tensors:
            strategy = self._for_tensors(strategy, background, int(with_ground[-1]) + 1 if skips_air else None)
        if skips_air:
            tops = [highest_node(grid, side) + 1 for side in sides if side is not None]
            planes = min(planes, max(*tops, int(with_ground[-1]) + 2, strategy.box[2].stop if strategy.box else 0))
        space = ModeSpace(grid, planes, comm)
        sources, *receivers = (
            EdgeSensors(space, matrix, [sensor.is_inductive for sensor in sensors])
            for matrix, sensors in zip(sides, self._by_role(self.mesh.survey.sensors), strict=True)
            if sensors
        )
        return YeePencil(space, mass, background, strategy, sources, next(iter(receivers), None), self.tensors)

    def _for_tensors(self, strategy: Strategy, background: Background, first_air: int | None) -> Strategy:
        """The curl of a rounded gradient is noise, which grows with the skin depth over the cells' width."""
        depth = skin_depth(background.layers[0, :first_air].min(), self.mesh.survey.signal.band()[0])
        is_quiet = depth < _SINGLE_DEPTH * min(steps.min() for steps in self.grid.steps)
        # A late time is a tiny part of the whole field, and the solves here leave errors in all of that.
        caution = min(strategy.caution, 0.01) if self.mesh.survey.signal.is_transient else strategy.caution
        return replace(strategy, is_single=strategy.is_single and bool(is_quiet), caution=caution, charged=first_air)

    def for_multipole(self, comm: Comm) -> Discretisation:
        pencil = self.pencil(comm)
        norms = _outside_norms(
            self.grid,
            pencil.background.least * (self.tensors.weakest if self.tensors else 1),
            self._current_matrices()[1],
        )
        return Discretisation(pencil, self._readout(comm, norms), pencil.edge_integrals)

    def for_lanczos(self, comm: Comm) -> Discretisation:
        """The same pencil as A + sI, with A = M^(-1/2) K M^(-1/2)."""
        (inside, outside), through_air = self._current_matrices(), None
        if self.surface is None:
            operator = YeeOperator(self.grid, self.mass(), comm)
        else:
            sides = list(zip((inside, outside), self._by_role(self.mesh.survey.sensors), strict=True))
            operator, inside, outside, couplings = eliminate_air(self.mesh, self.surface, self.mass(), sides, comm)
            through_air = _of_pairs(couplings, self.block, len(self.mesh.survey.sources))
        receivers = None if outside is None else operator.columns(outside)
        squares = (
            np.empty(0) if receivers is None else np.bincount(receivers.col, receivers.data**2, receivers.shape[1])
        )
        readout = self._readout(comm, np.sqrt(comm.sum(squares.astype(float))), through_air)
        problem = Problem(operator, operator.columns(inside), receivers)
        return Discretisation(problem, readout, lambda x: (operator.rows.numbers(), operator.scale() * x))

    def fields_at_centres(self, integrals: np.ndarray, shift: complex) -> tuple[np.ndarray, np.ndarray]:
        """E and H in the frame, as (3, nx, ny, nz), from the integrals along all edges and a 0 for the boundary."""
        grid = self.grid
        widths = np.ix_(*grid.steps)
        edges = [
            integrals[grid.numbers(axis, *np.ix_(*(np.arange(n + (a != axis)) for a, n in enumerate(grid.cells))))]
            / widths[axis]
            for axis in range(3)
        ]

        def mean(values: np.ndarray, axis: int) -> np.ndarray:
            return (np.delete(values, 0, axis) + np.delete(values, -1, axis)) / 2

        def slope(component: int, axis: int) -> np.ndarray:
            return mean(np.diff(edges[component], axis=axis), 3 - component - axis) / widths[axis]

        others = ((1, 2), (2, 0), (0, 1))
        electric = np.array([-MU0 * shift * mean(mean(edges[a], b), c) for a, (b, c) in enumerate(others)])
        magnetic = np.array([slope(c, b) - slope(b, c) for b, c in others])
        if self.tensors and self.tensors.reluctivity is not None:
            magnetic = symmetric.times(self.tensors.reluctivity, magnetic)
        if not (grid_map := self.mesh.site.grid_map).is_moved:
            return electric, magnetic
        jacobians = jacobians_of(self.mesh.nodes, grid_map.shifts_on(self.mesh.nodes))
        return jacobians.of_fields(electric), jacobians.of_fields(magnetic)

    def _by_role(self, of_sensors: tuple[Any, ...]) -> tuple[Any, Any]:
        """One item for each sensor, as those in the block and those outside it."""
        count = len(self.mesh.survey.sources)
        sides = of_sensors[:count], of_sensors[count:]
        return {"both": (of_sensors, ()), "sources": sides, "receivers": (sides[1], sides[0])}[self.block]

    def _current_matrices(self) -> list[Any]:
        """B and C as global sparse matrices; C may be None."""
        currents = tuple(
            [replace(part, values=part.values * gain) for part in own] if gain != 1 else own
            for own, gain in zip(self.currents, permeabilities(self.mesh)[1], strict=True)
        )
        return [current_matrix(self.grid, side) if side else None for side in self._by_role(currents)]

    def _readout(self, comm: Comm, outside_norms: np.ndarray, through_air: np.ndarray | None = None) -> Readout:
        mesh, conductivity = self.mesh, self.earth.materials.conductivity
        ground = conductivity[:, ~mesh.earth.materials.is_air]
        ground = ground if ground.size else conductivity
        free_space, error, delays, magnetostatic = static_couplings(mesh, self.earth, self.grid, self.currents, comm)
        calibration = Calibration(
            free_space,
            error,
            delays,
            outside_norms,
            np.array(np.sqrt(ground.min() * ground.max())),
            through_air,
            heights_over_ground(mesh.earth, mesh.survey.sensors),
            magnetostatic,
        )
        return Readout(mesh.description.survey, self.block, calibration)


def _of_pairs(couplings: np.ndarray, block: str, sources: int) -> np.ndarray:
    """(sources, receivers), from the couplings of the block and then the other sensors with the block."""
    if block == "both":
        return couplings[sources:, :sources].T
    outside = couplings[couplings.shape[1] :]
    return outside.T if block == "sources" else outside


def _outside_norms(grid: TensorGrid, least: np.ndarray, outside: Any) -> np.ndarray:
    """Upper bounds on the columns of C in the norm of M⁻¹, from the least μσ of each plane."""
    if outside is None:
        return np.empty(0)
    components, indices = grid.places(outside.row.astype(np.int64))
    masses = least[(components == 2).astype(int), indices[2]]
    for axis, spans in enumerate(grid.components):
        masses[components == axis] *= grid.weights(spans, [index[components == axis] for index in indices])
    return np.sqrt(np.bincount(outside.col, outside.data**2 / masses, outside.shape[1]))
