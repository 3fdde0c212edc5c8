"""Choosing between the polynomial and the one-pole iteration for a user's matrices, and starting the one chosen."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from pkn.errors import InputError
from pkn.files.atomic import PathName
from pkn.files.checkpoint_head import read_head
from pkn.krylov.choice import Choice, settled_choice
from pkn.krylov.driver import MOST_STEPS, Target
from pkn.krylov.iteration import Iteration
from pkn.krylov.lanczos import Lanczos
from pkn.krylov.one_pole import OnePole
from pkn.linalg.operator import Problem
from pkn.linalg.shifted.costs import SolverCost, solver_costs
from pkn.linalg.shifted.solver import NotDefinite, SolveFailed
from pkn.linalg.sparse.mass_operator import MassOperator
from pkn.linalg.sparse_pencil import MassPencil, has_entries
from pkn.matrix.cost import Band, OnePoleCost, Pilot, choose_pole, one_pole_cost, seconds_a_step, steps_in_theory
from pkn.parallel.interruptions import Interruptions
from pkn.quadrature.elimination.pivots import EPS
from pkn.quadrature.one_pole import PoleRecurrence
from pkn.results.info import RunInfo
from pkn.results.run import Run

_QUICK = 1.0  # seconds; a polynomial run that short is kept, as it also serves every larger shift
_PILOT_SECONDS, _SHORTEST_PILOT = 0.05, 20  # the least time and steps of a pilot run
_PILOT_SHARE, _LONGEST_PILOT = 0.1, 0.5  # its first and its longest time, as shares of the one-pole run's
_TREND_DOUBT = 1.2  # a factor on the steps that the pilot's trend predicts, which are more often too few than too many
_ILL_CONDITIONED_MASS = 100.0  # a condition number of M above which its solves may limit the polynomial iteration
_ASSUMED_TOL = 1e-10  # where only steps are given


class MatrixPlan:
    """The method for one problem. Making it and `start` are collective, and every rank holds the same choice.

    Attributes:
        choice: the method and why. `start` changes it if "auto" chose solves that then fail.
    """

    def __init__(
        self,
        problem: Problem,
        method: str,
        steps: int | None,
        target: Target | None,
        shifts: np.ndarray | None,
        checkpoint: PathName | None = None,
        interruptions: Interruptions | None = None,
    ) -> None:
        self._problem, self._target, self._shifts, self._checkpoint = problem, target, shifts, checkpoint
        self._tol = target.tol if target else _ASSUMED_TOL
        self._least: float | None = None  # the pilot's estimate of the least eigenvalue
        self._solves: RunInfo = {}
        settled = problem.comm.on_root(lambda: settled_choice(method, steps, checkpoint))
        self._may_change = settled is None
        self._pilot: Pilot | None = None
        try:
            self.choice: Choice = settled or problem.comm.broadcast(self._predict(interruptions or Interruptions()))
        except InputError:
            self.close()
            raise
        if self.choice.method == "rational" and not has_entries(problem):
            raise InputError(
                "the rational method solves with A + qM, so it needs the entries of A, not only its products; give A "
                "as a sparse matrix or an AIJ Mat, or use the polynomial method"
            )

    def start(self, problem: Problem, announce: Callable[[str], None] = lambda _: None) -> Iteration:
        """A `Method` for the driver."""
        if self.choice.method == "polynomial":
            pilot, self._pilot = self._pilot, None
            return pilot.iteration if pilot else Lanczos(problem)
        self.close()
        try:
            solvers = problem.comm.broadcast(self._one_pole_cost().solvers)
            pole = problem.comm.on_root(self._stored_pole) or choose_pole(problem, self._pencil, self._band, solvers)
            iteration = OnePole(problem, self._pencil, pole, solvers)
        except SolveFailed as error:
            if isinstance(error, NotDefinite) or not self._may_change:
                raise
            self.choice = Choice("polynomial", error.cause)
            announce(str(self.choice))
            return Lanczos(problem)
        self._solves = {"pole": iteration.reduced.pole, "solver": iteration.solver_name}
        announce("Solving with A + qM at the pole q = {pole:g}, by {solver}".format(**self._solves))
        return iteration

    def widen_band(self) -> np.ndarray | None:
        """Make a one-pole run converge at all larger shifts too, as a polynomial one would, if that costs little.

        Returns the shifts at which the run must then converge, or None if the band stays as it is.
        """
        if not self._may_change or self.choice.method != "rational" or self._shifts is None:
            return None
        narrow, seconds, norm = self._band, self._one_pole_cost().seconds, self._pencil.norm
        self._band = self._problem.comm.broadcast(Band(narrow.low, max(narrow.high, norm)))
        if self._mass_condition > _ILL_CONDITIONED_MASS or self._one_pole_cost().seconds > seconds + _QUICK:
            self._band = narrow
            return None
        largest = np.abs(self._shifts).max() or 1e-12 * norm  # the range below cannot start at 0
        return self._problem.comm.broadcast(np.append(self._shifts, 1j * np.geomspace(largest, max(norm, largest), 12)))

    def close(self) -> None:
        """Drop the pilot run. Only a plan that is never started needs this."""
        if self._pilot:
            self._pilot.iteration.close()
            self._pilot = None

    @property
    def info(self) -> RunInfo:
        info = RunInfo(method_reason=self.choice.reason) | self._solves
        if self._may_change:
            info["resumed_from"] = 0  # the driver takes a pilot's steps for resumed ones
        return info

    def advice(self, run: Run) -> str:
        """What to add to the message of a run that did not converge."""
        is_spoilt = self._mass_condition > _ILL_CONDITIONED_MASS
        if is_spoilt and self.choice.method == "polynomial" and run.stop_reason in ("rounding", "invariant"):
            return "M is ill-conditioned, which the rational method does not mind"
        return ""

    @property
    def _mass_condition(self) -> float:
        return self._problem.operator.condition if isinstance(self._problem.operator, MassOperator) else 1.0

    @cached_property
    def _pencil(self) -> MassPencil:
        return MassPencil(self._problem)

    @cached_property
    def _band(self) -> Band:
        return self._problem.comm.broadcast(Band.of(self._shifts, self._pencil.norm))

    @cached_property
    def _solvers(self) -> list[SolverCost]:
        return solver_costs(self._pencil.assemble([1, self._band.high or self._pencil.norm]), self._problem.width)

    def _stored_pole(self) -> float | None:
        head = None if self._checkpoint is None else read_head(self._checkpoint)
        return head.reduced.pole if head and isinstance(head.reduced, PoleRecurrence) else None

    def _one_pole_cost(self) -> OnePoleCost:
        cost = one_pole_cost(self._problem, self._pencil, self._band, self._tol, self._solvers, self._least)
        return self._problem.comm.broadcast(cost)

    def _predict(self, interruptions: Interruptions) -> Choice:
        problem = self._problem
        if self._target is None or not has_entries(problem):
            return Choice("polynomial", "A is known only by its products")
        condition = self._mass_condition
        is_spoilt = EPS * condition * self._pencil.norm > self._tol * self._band.low
        if problem.comm.broadcast(condition > _ILL_CONDITIONED_MASS and is_spoilt) and self._solvers:
            return Choice("rational", f"M has a condition number of about {condition:.0e}, which spoils solves with it")
        pace, steps = seconds_a_step(problem, self._pencil), self._steps_in_theory()
        if steps * pace > _QUICK:
            if not self._solvers:
                return Choice("polynomial", "the solves of the rational method do not fit in memory")
            if _SHORTEST_PILOT * pace < _LONGEST_PILOT * self._one_pole_cost().seconds or pace < _PILOT_SECONDS / 50:
                steps = self._try_polynomial(Pilot(problem, self._target, interruptions), pace)
        if steps * pace <= _QUICK:
            return Choice("polynomial", f"that should take under a second, for about {steps:,.0f} steps")
        rational = self._one_pole_cost()
        plain = f"about {steps:,.0f} polynomial steps in {_rough(steps * pace)} s"
        solved = f"about {rational.steps:,.0f} rational steps in {_rough(rational.seconds)} s"
        solved += f" with {rational.solvers[0].name}"
        if steps <= MOST_STEPS and steps * pace <= rational.seconds:
            return Choice("polynomial", f"{plain} are predicted, against {solved}")
        return Choice("rational", f"{solved} are predicted, against {plain}")

    def _steps_in_theory(self) -> float:
        steps = steps_in_theory(self._shifts, self._tol, self._least or 0.0, self._pencil.norm)
        return self._problem.comm.broadcast(steps)

    def _try_polynomial(self, pilot: Pilot, pace: float) -> float:
        """Predict the polynomial steps. The pilot's are doubled while its trend and theory disagree on the method."""
        self._pilot, steps = pilot, self._steps_in_theory()
        count = int(
            np.clip(
                max(_PILOT_SECONDS, _PILOT_SHARE * self._one_pole_cost().seconds) / pace,
                _SHORTEST_PILOT,
                MOST_STEPS / 8,
            )
        )
        while steps > (break_even := min(max(self._one_pole_cost().seconds, _QUICK) / pace, MOST_STEPS)):
            pilot.advance(count)
            if pilot.is_finished:
                return pilot.iteration.steps
            self._least = max(pilot.least, 1e-14 * self._pencil.norm)
            steps, count = max(self._steps_in_theory(), count), 2 * count
            if pilot.steps_by_trend > break_even or pilot.is_interrupted:
                break
            if count * pace > _LONGEST_PILOT * max(self._one_pole_cost().seconds, _PILOT_SECONDS):
                return min(steps, _TREND_DOUBT * pilot.steps_by_trend) if pilot.has_settled else steps
        return steps


def _rough(seconds: float) -> str:
    return f"{float(f'{seconds:.2g}'):,g}"
