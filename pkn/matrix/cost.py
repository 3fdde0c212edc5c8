"""Predicting the cost of the polynomial and of the one-pole iteration on a user's matrices.

The polynomial iteration's cost comes from theory and from a pilot run. The one-pole iteration's comes from the band of
the shifts, which also places its pole.
"""

from copy import deepcopy
from dataclasses import dataclass, replace

import numpy as np

from pkn.krylov.driver import Safety, Target, drive
from pkn.krylov.lanczos import Lanczos
from pkn.krylov.one_pole import OnePole
from pkn.linalg.operator import Problem
from pkn.linalg.shifted.costs import SolverCost, ranked
from pkn.linalg.shifted.setup import PROBE_SOLVES
from pkn.linalg.sparse.mass_operator import MassOperator
from pkn.linalg.sparse.matrix import SparseOperator
from pkn.linalg.sparse_pencil import MassPencil
from pkn.parallel.interruptions import Interruptions
from pkn.quadrature.gauss_nodes import gauss_nodes, ritz_range

_WIDE_BAND = 1e5  # a ratio of shifts; beyond it, estimating the least eigenvalue may save many steps
_TRIAL_POLE, _TRIAL_STEPS = 1e-9, 8  # of the run that estimates it; the pole is in units of ‖A‖
_UNKNOWN_LEAST = 1e-6  # times ‖A‖: the least eigenvalue that is assumed until there is an estimate
_STEP_OVERHEAD = 8e-4  # seconds of a one-pole step, with the check of the tolerance


@dataclass(frozen=True)
class Band:
    """The real shifts that converge as slowly as the worst of the given ones, below the pole and above it."""

    low: float
    high: float

    @classmethod
    def of(cls, shifts: np.ndarray | None, norm: float) -> "Band":
        """`None` means all shifts. A shift beyond ‖A‖ converges no more slowly than one at ‖A‖."""
        if shifts is None:
            return cls(0.0, norm)
        sizes, slant = np.minimum(np.abs(shifts), norm), np.maximum(np.cos(np.angle(shifts) / 2) ** 2, 1e-12)
        return cls(float(np.min(sizes * slant)), float(np.max(sizes / slant)))

    def above(self, least_eigenvalue: float) -> "Band":
        return Band(self.low + least_eigenvalue, self.high + least_eigenvalue)

    @property
    def pole(self) -> float:
        """The geometric mean, where both ends converge equally fast. Two digits make it the same on any ranks."""
        return float(f"{np.sqrt(self.low) * np.sqrt(self.high):.1e}")

    @property
    def is_wide(self) -> bool:
        return self.high >= _WIDE_BAND * self.low

    def steps(self, tol: float) -> float:
        """A step multiplies the error by exp(-4 √(low / q)) where the spectrum has no gaps."""
        return float(np.log(4 / tol) / 4 * (self.high / self.low) ** 0.25) + 2


@dataclass(frozen=True)
class OnePoleCost:
    steps: float
    seconds: float
    solvers: list[SolverCost]  # the most promising first


def one_pole_cost(
    problem: Problem,
    pencil: MassPencil,
    band: Band,
    tol: float,
    solvers: list[SolverCost],
    least: float | None = None,
) -> OnePoleCost:
    """`least` is an estimate of the least eigenvalue, if there is one yet."""
    if least is None:
        least = _UNKNOWN_LEAST * pencil.norm * band.is_wide
    steps = min(band.above(least).steps(tol), 2 * problem.unknowns / problem.width + 2)
    starts = 1 + band.is_wide
    solves = steps + starts * (1 + PROBE_SOLVES / problem.width) + band.is_wide * _TRIAL_STEPS
    sweeps = 1e-8 * problem.unknowns * problem.width / problem.comm.size

    solvers = ranked([replace(s, solve=s.solve + sweeps + _STEP_OVERHEAD) for s in solvers], starts, solves)
    return OnePoleCost(steps, starts * solvers[0].setup + solves * solvers[0].solve if solvers else np.inf, solvers)


def choose_pole(problem: Problem, pencil: MassPencil, band: Band, solvers: list[SolverCost]) -> float:
    """The middle of the band, less any part of it that lies below the spectrum. Collective."""
    if not band.is_wide:
        return band.pole
    trial_pole = max(band.low, _TRIAL_POLE * pencil.norm * pencil.least_mass)
    with OnePole(problem, pencil, trial_pole, solvers) as trial:
        while trial.steps < _TRIAL_STEPS and not trial.dead_end:
            trial.step()
        model = trial.reduced

    def least_eigenvalue() -> float:
        trial.check()
        # What lies far below the trial pole is a null space or a few stray eigenvalues, which cost a step each.
        nodes = gauss_nodes(model.recurrence)[0]
        nodes = nodes[(nodes > 1e-3) & (nodes < 1)]
        return min(model.pole * nodes[0] / (1 - nodes[0]), pencil.norm) if len(nodes) else pencil.norm

    return band.above(problem.comm.on_root(least_eigenvalue)).pole


def seconds_a_step(problem: Problem, pencil: MassPencil) -> float:
    """The time of a polynomial step, on the scale of `pkn.linalg.shifted.costs`. Collective."""
    comm, size, width = problem.comm, problem.unknowns, problem.width

    def product(matrix: SparseOperator, columns: int) -> float:
        return float(comm.sum(matrix.local.nnz + len(matrix.remote[0]))) * (6e-10 + 1e-10 * columns)

    work = product(pencil.stiffness, width) + size * width * (2e-9 + 1.5e-10 * width)
    overhead = 8e-5 + 3e-5 * (width - 1)
    if isinstance(operator := problem.operator, MassOperator):
        iterations = width * (operator.solve_iterations or 20)
        work += iterations * (product(operator.mass, 1) + 2e-9 * size) + 2 * (product(operator.mass, width) + work)
        overhead += 1e-4 + iterations * 3e-6
    return comm.broadcast(work / comm.size + overhead)


def steps_in_theory(shifts: np.ndarray | None, tol: float, least: float, norm: float) -> float:
    """A polynomial step multiplies the error by exp(-4 Re √((s + λ) / ‖A‖)), or by less if there are gaps above λ."""
    rate = 4 * np.sqrt(((np.zeros(1) if shifts is None else shifts) + least + 0j) / norm).real.min()
    return float(np.log(4 / tol) / max(rate, 1e-9)) + 5


class Pilot:
    """The first steps of the polynomial run, which goes on from them if it is chosen. Every method is collective.

    Attributes:
        least: an estimate of the least eigenvalue that B excites.
        steps_by_trend: the steps in all, if the bound goes on falling as it has. That is more often too few than many.
        has_settled: whether the bound is small enough for that trend to be reliable. At first it falls much faster.
    """

    def __init__(self, problem: Problem, target: Target, interruptions: Interruptions) -> None:
        self._problem, self._target, self._safety = problem, deepcopy(target), Safety(interruptions=interruptions)
        self.iteration = Lanczos(problem)
        self.is_finished = self.is_interrupted = self.has_settled = False
        self.least, self.steps_by_trend = 0.0, np.inf

    def advance(self, steps: int) -> None:
        marks = []
        for count in (max(steps // 2, self.iteration.steps), steps):
            run = drive(self._problem, self.iteration, steps=count, target=self._target, safety=self._safety)
            self.is_interrupted = run.stop_reason in ("signal", "time-limit")
            self.is_finished = run.stop_reason != "steps" and not self.is_interrupted
            marks.append((run.steps, run.info["bound"], self._problem.comm.on_root(self._least_ritz_value)))
            if run.stop_reason != "steps":
                break
        (early_steps, early_bound, early_least), (late_steps, late_bound, late_least) = marks[0], marks[-1]
        # A Ritz value that still falls says only that the spectrum begins further down.
        self.least = late_least if late_least > 0.7 * early_least else late_least / 100
        self.steps_by_trend, self.has_settled = np.inf, late_bound <= min(self._target.tol**0.3, 0.01)
        if 0 < late_bound < early_bound < np.inf:
            rate = np.log(early_bound / late_bound) / (late_steps - early_steps)
            self.steps_by_trend = late_steps + float(np.log(late_bound / self._target.tol) / rate)

    def _least_ritz_value(self) -> float:
        return ritz_range(self.iteration.recurrence)[0]
