"""The one solve of a plan. Simulations, linearisations and the checks of a grid all go through `solving`."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

from pkn.earth.concerns import Concern
from pkn.earth.formulation.maxwell import Discretisation
from pkn.earth.response.convergence import pole_band, survey_target
from pkn.earth.response.response import Response
from pkn.earth.scattering.levels import Level
from pkn.earth.solve.plan import Plan
from pkn.errors import ConvergenceWarning
from pkn.krylov.driver import Method, Safety, Solvable, Target, drive, shortfall, started
from pkn.krylov.iteration import Iteration
from pkn.krylov.lanczos import Lanczos
from pkn.krylov.multipole import Multipole
from pkn.parallel.comm import Comm
from pkn.results.run import Run, with_info


class Host:
    """How a simulation talks to its caller. This one serves the library; `pkn run` adds progress and files."""

    stacklevel = 4  # from `warn` to the user's own call

    def __init__(self, safety: Safety | None = None) -> None:
        self.safety = safety or Safety()

    def say(self, text: str) -> None:
        """Tell of the progress."""

    def warn(self, concern: Concern) -> None:
        warnings.warn(concern.text, stacklevel=self.stacklevel)

    def tick(self, done: int, total: int) -> None:
        """On rank 0: so many of a survey's stations are done, or of its groups if it has none. It is called often."""

    def drive(
        self, problem: Solvable, iteration: Iteration, steps: int, target: Target | None, expected_steps: int
    ) -> Run:
        return drive(problem, iteration, steps=steps, target=target, safety=self.safety)

    def solved(self, group: int, solution: "Solution", response: Response) -> None:
        """On the ranks that solved a group: take what else is needed of it, while its basis still exists."""

    def level_solved(self, group: int, level: Level, team: Comm) -> None:
        """Like `solved`, for each level of a tile's scattered field."""

    def keep(self, response: Response) -> None:
        """Take the whole response as soon as it stands, before the whole fields are computed."""
        if response.converged is False:
            warnings.warn(shortfall(response.record), ConvergenceWarning, stacklevel=self.stacklevel)


@dataclass(frozen=True)
class Solution:
    """A plan with its distributed problem and its started iteration. Every method is collective."""

    plan: Plan  # with its sensors' currents
    discrete: Discretisation
    iteration: Iteration

    def respond(self, host: Host, steps: int, tol: float | None, expected_steps: int = 0) -> Response:
        """Take at most so many steps, until the survey's values meet `tol`, and evaluate them."""
        plan, readout = self.plan, self.discrete.readout
        target = survey_target(readout, tol, plan.is_rational)
        # A sharp bound that falls steadily predicts the end of a run better than the plan does.
        expected_steps *= plan.is_rational or not readout.has_sharp_bound
        run = host.drive(self.discrete.problem, self.iteration, steps, target, expected_steps)
        run = replace(run, attachments={f"nodes_{a}": axis for a, axis in zip("xyz", plan.mesh.nodes, strict=True)})
        if reports := plan.mesh.description.reports:
            run = with_info(run, report=list(reports))
        return self.iteration.comm.on_root(lambda: Response(run, readout))


@contextmanager
def solving(plan: Plan, comm: Comm) -> Iterator[Solution]:
    """Discretise a plan and start its iteration. The parallel objects live until the block ends. Collective."""
    formulation, survey = plan.formulation.with_currents(comm), plan.mesh.survey
    method: Method = Lanczos
    if plan.is_rational:
        # Summed along the contour of a transient, the bounds at its shifts would say nothing.
        is_bounded = plan.needs_bound and not survey.signal.is_transient
        method = partial(Multipole, band=pole_band(survey, plan.tol), is_bounded=is_bounded)
    discrete = formulation.for_multipole(comm) if plan.is_rational else formulation.for_lanczos(comm)
    discrete.problem.description = dict(plan.facts())
    with started(discrete.problem, method) as iteration:
        yield Solution(replace(plan, formulation=formulation), discrete, iteration)
