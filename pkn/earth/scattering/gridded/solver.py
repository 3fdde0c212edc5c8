"""The scattered field of all sensors at all shifts, from one real basis.

With the layers' exact field xᵢ of sensor i, the excess ΔM of the bodies, and A(s) = K + sM of the whole earth,

    ΔFᵢⱼ = -s xⱼᵀ ΔM xᵢ + s² (ΔM xⱼ)ᵀ A(s)⁻¹ (ΔM xᵢ).

Each step solves at a new pole for the residuals of a few random mixtures of the sensors, which are rich in whatever the
basis still lacks. Every level takes the same steps. So what a coarser level still gained after some step is added to
the finer one, which then has only their small difference to converge.
"""

from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import replace
from functools import cached_property, partial
from math import ceil, log10, prod

import numpy as np

from pkn.earth.formulation.edge_mass import EdgeMass
from pkn.earth.mesh.nodes import graded_centres
from pkn.earth.model.tensor import Axes, TensorEarth
from pkn.earth.response.convergence import pole_band
from pkn.earth.scattering.gridded.anomaly import Anomaly
from pkn.earth.scattering.gridded.grid import BodyGrid
from pkn.earth.scattering.gridded.incident import EdgeSources, Incident, lattices_of
from pkn.earth.scattering.levels import Judge, Level, Scatterer, Task
from pkn.krylov.multipole import MOST_AMPLIFICATION
from pkn.linalg.layered.background import STRONG_CONTRAST, Background, choose_strategy, edge_values
from pkn.linalg.layered.modes import ModeSpace
from pkn.linalg.layered.window import Window
from pkn.linalg.layered.yee_pencil import YeePencil
from pkn.linalg.pencil import SolveGoal
from pkn.linalg.stencil.grid import IndexBox, box_shape
from pkn.linalg.stencil.yee import YeeGrid
from pkn.linalg.subspace import Subspace
from pkn.parallel.comm import Comm

_REDUCTION = 0.01  # of the residual in a solve
_POLES_A_DECADE = 3  # of a transient
_BATCH = 4  # mixtures that share a pass over the basis
_GROWTH = 0.12  # a step adds at least this share to the basis, so that its change measures the error
_PATIENCE = 12  # steps in which the error must halve, or the run has stalled
_AIR_OVER_BODIES, _AIR_OVER_ROCK = 1e6, 1e4  # the least ratios of resistivity
_COMPRESSION = 0.3  # the error of the incident fields, as a share of the tolerance


class GridScatterer(Scatterer):
    method = "scattered"

    def __init__(self, task: Task, anomaly: Anomaly, grid: BodyGrid) -> None:
        band = pole_band(task.survey, task.tol)
        # High poles are the slowest to solve for, and the bodies need fewer of them than a whole grid does.
        band = replace(band, highest=band.highest / 2) if task.survey.signal.is_transient else band
        self._task, self._anomaly, self._grid, self._band = task, anomaly, grid, band
        self._lattices, self.levels = lattices_of(grid), (1, *self.levels) if grid.is_crowded else self.levels
        # A solve needs the fields at its own pole. A transient's contour leans left, where solves are slow.
        self._poles = self._shifts = task.shifts
        if task.survey.signal.is_transient:
            self._poles = 1j * np.geomspace(
                band.lowest, band.highest, ceil(_POLES_A_DECADE * log10(band.highest / band.lowest))
            )
            self._shifts = np.append(task.shifts, self._poles)
        self._points = sum(prod(each.shape) for each in self._lattices)
        self.sensor_bytes = 80.0 * self._points * len(task.survey.sensors) * len(self._shifts)

    @property
    def contrast(self) -> float:
        """The most that a body conducts better than its layer."""
        return float(np.exp(self._anomaly.relative.materials.logarithms.max()))

    def nodes(self, level: int) -> Axes:
        return self._grid.nodes(level)

    def describe(self, level: int) -> str:
        return f"{' × '.join(str(len(axis) - 1) for axis in self.nodes(level))} cells"

    def cost(self, level: int) -> tuple[float, float]:
        task, nodes = self._task, self.nodes(level)
        cells, box = tuple(len(axis) - 1 for axis in nodes), self._anomalous(nodes)
        points, sensors = self._points, task.survey.sensors
        solves = (
            self._look_back
            * 2.5
            * min(len(self._driven), _BATCH)
            * max(1, min(len(self._driven), points / 30) / 16) ** 0.5
        )
        solves *= 1.6 if level == self.levels[0] else 1
        digit = choose_strategy(self._background(nodes, box), cells).seconds
        seconds = 0.03 + solves * (1.7 * digit + 3 * prod(cells) * (4e-8 + 1e-9 * solves) + 2e-3)
        held = 8 * 3 * (prod(cells) * (2 * solves + 40) + 60 * prod(box_shape(box)))
        if level == self.levels[0]:
            elements = sum(1 if sensor.is_dipole else 4 * len(sensor.points) for sensor in sensors)
            seconds += points * (elements * (4e-7 + 1e-8 * len(self._shifts)) + 4e-8 * len(sensors) * len(self._shifts))
            held = max(held, self.sensor_bytes)
        return seconds, held

    def solve(self, comm: Comm, judge: Judge, is_stopped: Callable[[], bool]) -> Iterator[Level]:
        task = self._task
        incident = Incident.of(
            task.stack, self._lattices, task.survey.sensors, task.pairs, self._shifts, _COMPRESSION * task.tol, comm
        )
        still_to_gain: list[np.ndarray] = []  # after each step of the level before
        for level in self.levels:
            own, corrected, best = [], [], (np.inf, 0)
            with closing(self._steps(self.nodes(level), incident, comm)) as steps:
                for values, reason in steps:
                    own.append(values)
                    corrected.append(values + (still_to_gain[len(own) - 1] if len(own) <= len(still_to_gain) else 0))
                    error, change = comm.on_root(partial(self._change, corrected, judge))
                    best = (error, len(own)) if error <= best[0] / 2 else best
                    reason = (
                        "tolerance"
                        if error <= task.tol and not reason
                        else reason or "stalled" * (len(own) > best[1] + _PATIENCE)
                    )
                    if is_stopped():
                        return
                    if reason:
                        break
            gained = [corrected[-1] - values for values in own]
            still_to_gain = gained + still_to_gain[len(gained) :]
            yield Level(corrected[-1], change, len(own), reason)

    def _change(self, history: list[np.ndarray], judge: Judge) -> tuple[float, np.ndarray]:
        """The largest change over steps whose poles have probed the whole band, relative and as it is."""
        if len(history) <= self._look_back:
            return np.inf, history[-1]
        changes = [history[-1] - earlier for earlier in history[-1 - self._look_back : -1]]
        return max(((judge(history[-1], change), change) for change in changes), key=lambda each: each[0])

    @cached_property
    def _earths(self) -> tuple[TensorEarth, ...]:
        """The earth and its layers. Air round a body conducts a little, or rounding would swamp the fields in it."""
        earth, host = self._anomaly.within(self._grid.boxes), self._anomaly.host
        if not any(host.materials[host.touching(*box.T)].is_air.any() for box in self._grid.boxes):
            return earth, host
        rock = host.materials.resistivity[:, ~host.materials.is_air].max(initial=0)
        cap = max(_AIR_OVER_BODIES * earth.materials.resistivity.min(), _AIR_OVER_ROCK * rock)
        return tuple(replace(each, materials=each.materials.with_air_at_most(cap)) for each in (earth, host))

    @cached_property
    def _look_back(self) -> int:
        return 1 + ceil(0.55 * log10(self._band.highest / self._band.lowest) - 0.1)

    @cached_property
    def _driven(self) -> np.ndarray:
        """The sensors whose scattered fields are solved for. By reciprocity, a far smaller side is enough."""
        few, many = sorted((np.unique(side) for side in self._task.pairs.T), key=len)
        return few if 3 * len(few) < len(many) else np.union1d(few, many)

    def _steps(self, nodes: Axes, incident: Incident, comm: Comm) -> Generator[tuple[np.ndarray, str], None, None]:
        """ΔF after each step on one grid, and the reason, if there is one, why no more can follow."""
        pencil, gram = self._pencil(nodes, incident, comm)
        born = comm.on_root(partial(self._born, gram, incident))
        band, random = self._band, np.random.default_rng(0)
        basis = Subspace(pencil, np.array([1, band.centre]), 2 * _BATCH, MOST_AMPLIFICATION)
        poles, solved, goals = np.empty(0, complex), 0, [SolveGoal(_REDUCTION, 1.0)] * _BATCH
        with closing(pencil), closing(basis):
            while True:
                nearest = np.argmin(np.abs(np.log(self._poles / band.next_pole(poles, is_direct=False))))
                poles, weights = np.append(poles, self._poles[nearest]), np.array([1, self._poles[nearest]])
                fields = incident.weights[nearest - len(self._poles)][:, self._driven]
                fields = fields / np.maximum(np.linalg.norm(fields, axis=0), 1e-300)
                count = _BATCH * max(1, round(_GROWTH * solved / _BATCH))
                fields = (
                    fields
                    if len(self._driven) <= count
                    else fields @ random.standard_normal((len(self._driven), count))
                )
                solved, has_converged = solved + fields.shape[1], True
                for sources in np.split(fields, range(_BATCH, fields.shape[1], _BATCH), axis=1):
                    answers = comm.on_root(partial(_small_solution, basis, weights, sources))
                    residuals = basis.residuals(weights, sources, answers)
                    has_converged &= pencil.solve(
                        weights, residuals, basis.block[: residuals.count], goals[: sources.shape[1]]
                    )
                    basis.extend(residuals.count, together=2)
                reason = "stalled" if not has_converged else "" if basis.has_room(4 * count) else "memory"
                yield born + comm.on_root(partial(self._scattered, basis, incident)), reason

    def _scattered(self, basis: Subspace, incident: Incident) -> np.ndarray:
        """The second term of ΔF."""
        centre, shifts = self._band.centre, self._task.shifts
        shares, vectors = np.linalg.eigh(centre * basis.terms[1])
        shares, readings, out = np.clip(shares, 0, 1), vectors.T @ basis.readings, []
        for s, fields in zip(shifts, incident.weights, strict=False):
            modal = (readings @ fields.view(float)).view(complex)
            out.append(self._by_pairs(modal * (s**2 / (1 - shares + shares * s / centre))[:, None], modal))
        return np.array(out)

    def _born(self, gram: np.ndarray, incident: Incident) -> np.ndarray:
        """The first term of ΔF, from Uᵀ ΔM U."""
        at_shifts = zip(self._task.shifts, incident.weights, strict=False)
        return np.array([-s * self._by_pairs((gram @ own.view(float)).view(complex), own) for s, own in at_shifts])

    def _by_pairs(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The product of each source's column of one matrix with its receiver's column of the other."""
        sources, receivers = self._task.pairs.T
        if len(sources) > 10 * left.shape[1]:
            return (left[:, : sources.max() + 1].T @ right)[sources, receivers]
        return np.einsum("cp,cp->p", left[:, sources], right[:, receivers])

    def _pencil(self, nodes: Axes, incident: Incident, comm: Comm) -> tuple[YeePencil, np.ndarray]:
        """With B = ΔM U as its sources; and Uᵀ ΔM U."""
        grid, mass, _ = self._masses(nodes)
        background = self._background(nodes, self._anomalous(nodes))
        strategy = comm.on_root(lambda: choose_strategy(background, grid.cells))
        assert strategy.box
        host = self._anomaly.host
        ground = np.append(host.planes[2], np.inf)[~host.materials.is_air[0, 0]].max(initial=-np.inf)
        planes = min(grid.cells[2], max(int(np.searchsorted(nodes[2], ground)) + 2, strategy.box[2].stop + 1))
        window = Window(ModeSpace(grid, planes, comm), strategy.box)
        excess = edge_values(grid, mass, window.own) - background.layers[[0, 0, 1], None, None, window.own[2]]
        sources = EdgeSources(incident, nodes, window, np.nan_to_num(excess).swapaxes(2, 3))
        return YeePencil(window.space, mass, background, strategy, sources), comm.sum(sources.born())

    def _masses(self, nodes: Axes) -> tuple[YeeGrid, Callable[[int, IndexBox], np.ndarray], EdgeMass]:
        """The grid, and M of the earth and of its layers."""
        earth, host = self._earths
        centres = graded_centres(nodes, earth, np.tile([-np.inf, np.inf], (3, 1)))
        return YeeGrid.between(nodes, centres), EdgeMass(earth, nodes, centres), EdgeMass(host, nodes, centres)

    def _anomalous(self, nodes: Axes) -> IndexBox:
        ends = (
            np.searchsorted(x, [spans.min(), spans.max()])
            for x, spans in zip(nodes, self._grid.boxes.swapaxes(0, 1), strict=True)
        )
        return tuple(slice(int(low), int(high) + 1) for low, high in ends)

    def _background(self, nodes: Axes, box: IndexBox) -> Background:
        grid, mass, of_layers = self._masses(nodes)
        column = (slice(1, 2), slice(1, 2), slice(0, grid.cells[2]))
        layers = np.array([of_layers(axis, column)[0, 0] for axis in (0, 2)])
        least, greatest, strong = layers.copy(), layers.copy(), 0
        for axis in range(3):
            values, row = mass(axis, box), (axis // 2, box[2])
            strong += np.count_nonzero(np.abs(np.log(values / layers[row])) > np.log(STRONG_CONTRAST))
            least[row], greatest[row] = (
                np.minimum(least[row], values.min(axis=(0, 1))),
                np.maximum(greatest[row], values.max(axis=(0, 1))),
            )
        return Background(layers, least, greatest, box, strong / 3)


def _small_solution(basis: Subspace, weights: np.ndarray, sources: np.ndarray) -> np.ndarray:
    return np.linalg.solve(np.tensordot(weights, basis.terms, 1), basis.readings @ sources)
