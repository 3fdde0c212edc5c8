"""An earth model as a pencil K + sM in lateral modes, with the solves that suit its contrast."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from pkn.kernels import layered
from pkn.kernels.vectors import add_weighted, dots
from pkn.linalg.fingerprint import Identity, fingerprint
from pkn.linalg.layered.background import Background, Strategy, edge_values
from pkn.linalg.layered.modes import AxisModes, ModeSpace
from pkn.linalg.layered.solvers import AnomalySolver, LayeredSolver
from pkn.linalg.layered.window import SensorColumns, Window
from pkn.linalg.pencil import Pencil, SolveGoal
from pkn.linalg.stencil.grid import IndexBox
from pkn.linalg.stencil.operator import Conductivity


@dataclass(frozen=True)
class EarthColumns:
    """B and C, as global sparse matrices of edge currents."""

    sources: Any
    are_loops: Sequence[bool]  # for each source, whether its current closes
    receivers: Any = None


class EarthPencil(Pencil):
    """Collective. `conductivity` gives μσ on the edges, and `background` is its split into layers and an anomaly."""

    def __init__(
        self,
        space: ModeSpace,
        conductivity: Conductivity,
        background: Background,
        strategy: Strategy,
        columns: EarthColumns,
        description: dict[str, Any],
    ) -> None:
        self.comm, self.rows, self.timers, self.description = space.comm, space.rows, space.timers, description
        self._space, self._are_loops = space, columns.are_loops
        self._layers, self._least = (array[:, : space.planes] for array in (background.layers, background.least))
        self._sensors = [
            SensorColumns(space, side) for side in (columns.sources, columns.receivers) if side is not None
        ]
        self.unknowns, self.width = space.grid.size, self._sensors[0].count
        self.receivers = sum(side.count for side in self._sensors[1:])
        self._layered = LayeredSolver(space)
        self._windows = [side.window for side in self._sensors]
        self._anomaly: AnomalySolver | None = None
        self.is_direct, self._caution = strategy.box is None, strategy.caution
        if strategy.box:
            self._set_up_anomaly(conductivity, strategy.box, strategy)

    @property
    def space(self) -> ModeSpace:
        return self._space

    def _set_up_anomaly(self, conductivity: Conductivity, box: IndexBox, strategy: Strategy) -> None:
        window = self._window = Window(self._space, box)
        layers = self._layers[[0, 0, 1], None, box[2], None]
        mass = edge_values(self._space.grid, conductivity, window.own).transpose(0, 1, 3, 2)
        mass = np.where(np.isnan(mass) | (np.abs(mass / layers - 1) < 1e-10), layers, mass)
        self._excess = (mass - layers).ravel()
        self._field, self._currents = window.allocate(), window.allocate()
        self._guess = np.empty((2, self.rows.local_size))
        inner = Window(self._space, box, np.float32) if strategy.is_single else window
        self._windows += [window, inner]
        self._anomaly = AnomalySolver(inner, self._layers, mass.ravel(), self._excess, strategy.corrects_gradients)

    def multiply(self, x: np.ndarray, stiff: float, shift: complex, out: np.ndarray) -> None:
        space = self._space
        column = space.column(self._layers)
        layered.multiply(
            space.shaped(x), space.modes, column, space.top, float(stiff), complex(shift), space.shaped(out)
        )
        if self._anomaly and shift:
            self._window.fields(x, self._field)
            self._currents.fill(0)
            add_weighted(self._currents, complex(shift), self._excess, self._field)
            self._window.add_forces(self._currents, out)

    def add_source(self, column: int, x: np.ndarray) -> None:
        self._sensors[0].add(column, x, charges=not self._are_loops[column])

    def read(self, x: np.ndarray) -> np.ndarray:
        return np.concatenate([side.read(x) for side in self._sensors])

    def solve(self, shift: complex, x: np.ndarray, goal: SolveGoal) -> bool:
        self._layered.prepare(self._layers, shift)
        has_converged = True
        if self._anomaly:
            self._guess[:] = x
            self._layered.solve(self._guess)
            energy = abs(self._space.sum(dots(x, self._guess))[1])
            self._window.fields(self._guess, self._field)
            goal = replace(goal, reduction=goal.reduction * self._caution, accuracy=goal.accuracy * self._caution)
            has_converged = self._anomaly.scattering_currents(shift, self._field, energy, goal)
            self._window.add_forces(self._field, x)
        self._layered.solve(x)
        return has_converged

    def solve_weaker(self, shift: float, x: np.ndarray) -> None:
        self._layered.prepare(self._least, shift)
        self._layered.solve(x)

    def edge_integrals(self, solution: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The global numbers of some edges, and a complex vector's integrals along them. The ranks cover all edges."""
        grid = self._space.grid
        window = Window(self._space, tuple(slice(0, n) for n in grid.cells))
        values = window.allocate()
        window.fields(np.array([solution.real, solution.imag]), values)
        field = (values[0] + 1j * values[1]).reshape(window.shape).transpose(0, 1, 3, 2)
        indices = np.ogrid[window.own]
        numbers = np.array([grid.numbers(axis, *indices) for axis in range(3)])
        weights = np.array([grid.weights(spans, indices) for spans in grid.components])
        return numbers[numbers >= 0], field[numbers >= 0] / np.sqrt(weights[numbers >= 0])

    def identity(self) -> Identity:
        axes = [*self._space.grid.steps, *self._layers]
        pencil = sum(fingerprint(np.arange(len(values)), n + 1, values) for n, values in enumerate(axes))
        if self._anomaly:
            window = self._window
            x, y, z = np.ogrid[window.own]
            numbers = np.array([self._space.grid.numbers(axis, x, y, z) for axis in range(3)]).transpose(0, 1, 3, 2)
            mass = self._excess.reshape(window.shape) + self._layers[[0, 0, 1], None, window.box[2], None]
            pencil = pencil + self.comm.sum(fingerprint(numbers[numbers >= 0], 0, mass[numbers >= 0]))
        sides = [side.fingerprint for side in self._sensors] + [np.zeros(2)]
        sizes, sketches = [self.unknowns, self.width, self.receivers], [side.sketch for side in self._sensors]
        return Identity(np.array(sizes), np.array([pencil, *sides[:2]]), np.vstack(sketches, dtype=float))

    def coordinates(self) -> dict[str, np.ndarray]:
        axes = zip("xy", self._space.axes, strict=True)
        return {f"{letter}_{name}": array for letter, axis in axes for name, array in vars(axis).items()}

    def adopt(self, coordinates: dict[str, np.ndarray]) -> None:
        names = [field.name for field in fields(AxisModes)]
        self._space.use(tuple(AxisModes(*(coordinates[f"{letter}_{name}"] for name in names)) for letter in "xy"))
        for window in self._windows:
            window.refresh()

    def close(self) -> None:
        if self._anomaly:
            self._anomaly.close()
