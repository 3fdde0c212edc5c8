"""The pencil K + sM of a Yee grid in lateral modes: K is curl curl and M is diagonal, but for full tensors."""

from collections.abc import Sequence
from dataclasses import fields, replace
from functools import partial
from typing import Protocol

import numpy as np

from pkn.kernels import layered
from pkn.kernels.vectors import add_weighted, dots
from pkn.linalg.columns import Columns
from pkn.linalg.fingerprint import Identity, fingerprint
from pkn.linalg.layered.background import SAME, Background, Strategy, edge_values, grown
from pkn.linalg.layered.modes import AxisModes, ModeSpace
from pkn.linalg.layered.solvers import AnomalySolver, LayeredSolver
from pkn.linalg.layered.tensors import CellTensors, TensorTerms
from pkn.linalg.layered.window import EdgeSensors, Window
from pkn.linalg.pencil import Pencil, Sensors, SolveGoal, in_pairs
from pkn.linalg.shells import ShellMatrix, ShellSolver, weakly
from pkn.linalg.stencil.grid import IndexBox
from pkn.linalg.stencil.operator import Conductivity


class WindowSensors(Sensors, Protocol):
    window: Window


class YeePencil(Pencil):
    """Collective. `mass` gives M on the edges, and `background` is its split into layers and an anomaly.

    Any `tensors` must lie within that anomaly.
    """

    def __init__(
        self,
        space: ModeSpace,
        mass: Conductivity,
        background: Background,
        strategy: Strategy,
        sources: WindowSensors,
        receivers: EdgeSensors | None = None,
        tensors: CellTensors | None = None,
    ) -> None:
        terms = [ShellMatrix(partial(weakly(self._fused_product), weights)) for weights in np.eye(2)]
        super().__init__(space.comm, space.rows, terms, sources, receivers)
        self.space, self.background, self.timers, self.unknowns = space, background, space.timers, space.grid.size
        self._layers, self._least = (array[:, : space.planes] for array in (background.layers, background.least))
        self._balanced = self._layers if background.balanced is None else background.balanced[:, : space.planes]
        self._mass, self._tensors, self._layered = mass, tensors, LayeredSolver(space)
        self._solver = ShellSolver(self._sum, weakly(self._solve))
        self._weaker = ShellSolver(self._sum, weakly(self._solve_layers))
        self._sides = [side for side in (sources, receivers) if side]
        self._windows = [side.window for side in self._sides]
        self._anomaly: AnomalySolver | None = None
        self.is_direct, self._strategy = strategy.box is None, strategy
        if strategy.box:
            self._set_up_anomaly(strategy.box, strategy)

    def _set_up_anomaly(self, box: IndexBox, strategy: Strategy) -> None:
        """Products with M take the tight box, as only the gradients in a solve need a margin."""
        space, background = self.space, self.background
        on_box = partial(Window, space, keeps_y_modes=background.has_strike and not strategy.corrects_gradients)
        self._window, self._tight = on_box(box), on_box(grown(background.anomaly or box, 0, space.grid.cells))
        self._excess = self._split(self._tight, self._layers)[1]
        self._field, self._tight_field, self._currents = (w.allocate() for w in (self._window, *[self._tight] * 2))
        inner = on_box(box, np.float32) if strategy.is_single else self._window
        self._windows += [self._window, self._tight, inner]
        self._terms = self._tensors and TensorTerms(self._tight, self._tensors)
        split = self._split(inner, self._balanced)
        self._anomaly = AnomalySolver(inner, self._balanced, *split, strategy, self._tensors)

    def _split(self, window: Window, layers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """M in a window, and its excess over these layers."""
        layers, (x, y, z) = layers[[0, 0, 1], None, window.box[2], None], window.own
        mass = edge_values(self.space.grid, self._mass, (x, slice(1, 2) if window.keeps_y_modes else y, z))
        mass = np.broadcast_to(mass.transpose(0, 1, 3, 2), window.shape)
        mass = np.where(np.isnan(mass) | (np.abs(mass / layers - 1) < SAME), layers, mass)
        return mass.ravel(), (mass - layers).ravel()

    def solve(self, weights: np.ndarray, right_sides: Columns, out: Columns, goals: Sequence[SolveGoal]) -> bool:
        """The weight of K must be 1."""
        self._weights, self._goals, self._has_converged = weights, goals, True
        self._layered.prepare(self._balanced, complex(weights[1]))
        self._solver.solve(right_sides, out)
        return self._has_converged

    def solve_weaker(self, shift: float, right_sides: Columns, out: Columns) -> None:
        """With the layers that have each plane's least mass."""
        self._layered.prepare(self._least, shift)
        self._weaker.solve(right_sides, out)
        if self._tensors:
            out.array[...] /= self._tensors.weakest

    def _sum_of_terms(self, x: np.ndarray, out: np.ndarray) -> None:
        """The weight of K must be real."""
        self._fused_product(self._weights, x, out)

    def _fused_product(self, weights: np.ndarray, vectors: np.ndarray, products: np.ndarray) -> None:
        space, stiff, shift = self.space, float(weights[0].real), complex(weights[1])
        column = space.column(self._layers)
        for x, out in zip(in_pairs(vectors), in_pairs(products), strict=True):
            layered.multiply(space.shaped(x), space.modes, column, space.top, stiff, shift, space.shaped(out))
            if self._anomaly and (shift or self._terms):
                self._add_anomaly(stiff, shift, x, out)

    def _add_anomaly(self, stiff: float, shift: complex, x: np.ndarray, out: np.ndarray) -> None:
        field, currents = self._tight_field, self._currents
        self._tight.fields(x, field)
        if shift:
            currents.fill(0)
            add_weighted(currents, shift, self._excess, field)
            if self._terms:
                self._terms.add(0, shift, field, currents)
            self._tight.add_forces(currents, out)
        if stiff and self._terms:
            currents.fill(0)
            self._terms.add(stiff, 0, field, currents)
            self._tight.add_forces(currents, out, charged=0)

    def _solve_layers(self, right_sides: np.ndarray, solutions: np.ndarray) -> None:
        for b, x in zip(in_pairs(right_sides), in_pairs(solutions), strict=True):
            x[:] = b
            self._layered.solve(x)

    def _solve(self, right_sides: np.ndarray, solutions: np.ndarray) -> None:
        """The layers' answer to the sources, and to the currents that it drives in the anomaly."""
        for b, x, goal in zip(in_pairs(right_sides), in_pairs(solutions), self._goals, strict=True):
            self._solve_layers(b, x)
            if self._anomaly:
                energy, shift = abs(self.timers.sum(self.comm, dots(b, x))[1]), complex(self._weights[1])
                self._window.fields(x, self._field)
                caution = self._strategy.caution
                goal = replace(goal, reduction=goal.reduction * caution, accuracy=goal.accuracy * caution)
                self._has_converged &= self._anomaly.scattering_currents(shift, self._field, energy, goal)
                x[:] = b
                self._window.add_forces(self._field, x, self._strategy.charged)
                self._layered.solve(x)

    def edge_integrals(self, solution: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The global numbers of some edges, and a complex vector's integrals along them. The ranks cover all edges."""
        grid = self.space.grid
        window = Window(self.space, tuple(slice(0, n) for n in grid.cells))
        field = window.complex_field(np.array([solution.real, solution.imag]))
        field, indices = field.reshape(window.shape).transpose(0, 1, 3, 2), np.ogrid[window.own]
        numbers = np.array([grid.numbers(axis, *indices) for axis in range(3)])
        weights = np.array([grid.weights(spans, indices) for spans in grid.components])
        return numbers[numbers >= 0], field[numbers >= 0] / np.sqrt(weights[numbers >= 0])

    def identity(self) -> Identity:
        axes = [*self.space.grid.steps, *self._layers]
        pencil = sum(fingerprint(np.arange(len(values)), n + 1, values) for n, values in enumerate(axes))
        if self._anomaly:
            window = self._window
            x, y, z = np.ogrid[window.own]
            numbers = np.array([self.space.grid.numbers(axis, x, y, z) for axis in range(3)]).transpose(0, 1, 3, 2)
            excess = self._split(window, self._layers)[1]
            mass = excess.reshape(window.shape) + self._layers[[0, 0, 1], None, window.box[2], None]
            pencil = pencil + self.comm.sum(fingerprint(numbers[numbers >= 0], 0, mass[numbers >= 0]))
        for n, array in enumerate(vars(self._tensors).values() if self._tensors else ()):
            if array is not None:
                sums = np.abs(array).sum(axis=0).ravel()
                pencil = pencil + fingerprint(np.arange(len(sums)), n + 6, sums)
        fixed = [side for side in self._sides if isinstance(side, EdgeSensors)]
        sides = [side.fingerprint for side in fixed] + [np.zeros(2)]
        sizes = [self.unknowns, self.width, self.receivers.count if self.receivers else 0]
        sketches = np.vstack([side.sketch for side in fixed], dtype=float)
        return Identity(np.array(sizes), np.array([pencil, *sides[:2]]), sketches)

    def coordinates(self) -> dict[str, np.ndarray]:
        axes = zip("xy", self.space.axes, strict=True)
        return {f"{letter}_{name}": array for letter, axis in axes for name, array in vars(axis).items()}

    def adopt(self, coordinates: dict[str, np.ndarray]) -> None:
        names = [field.name for field in fields(AxisModes)]
        self.space.use(tuple(AxisModes(*(coordinates[f"{letter}_{name}"] for name in names)) for letter in "xy"))
        for window in self._windows:
            window.refresh()

    def close(self) -> None:
        for item in (self._solver, self._weaker, self._anomaly):
            if item:
                item.close()
        super().close()
