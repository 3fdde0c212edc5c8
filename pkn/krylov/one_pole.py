"""The one-pole iteration: block Lanczos on A (A + qM)⁻¹, for one real pole q > 0.

That operator is symmetric in the inner product of (A + qM)⁻¹, and has the eigenvalues λ / (λ + q). So the loop, the
rules and the bound of the polynomial iteration carry over, and one factorisation serves the whole run.
"""

from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import issparse

from pkn.krylov.lanczos import Lanczos, PivotWatch
from pkn.linalg.columns import Columns
from pkn.linalg.fingerprint import Identity
from pkn.linalg.operator import Problem
from pkn.linalg.shifted.costs import SolverCost
from pkn.linalg.shifted.setup import TriedSolver, set_up
from pkn.linalg.shifted.solver import NotDefinite
from pkn.linalg.space import BlockSpace
from pkn.linalg.sparse.checks import NEGATIVITY
from pkn.linalg.sparse.mass_solver import mass_solver
from pkn.linalg.sparse.sums import inner_product, sum_error
from pkn.linalg.sparse_pencil import MassPencil
from pkn.parallel.interruptions import Interruptions
from pkn.parallel.memory import require_memory
from pkn.parallel.timers import Timers
from pkn.quadrature.elimination.pivots import EPS
from pkn.quadrature.one_pole import PoleRecurrence
from pkn.quadrature.reduced_model import ReducedModel

_ASYMMETRY_MARGIN = 16.0  # four times what the worst of 400 random ill-conditioned problems needed
_BLOCKS_HELD = 10  # two pairs and a spare, B, and the work space of the product with M and of the solver


@dataclass
class Pair:
    """A block holds both y and x = Py, where P = (A + qM)⁻¹."""

    y: Columns
    x: Columns


class PoleSpace(BlockSpace):
    """The operator y ↦ y - qMx, in the inner product yᵀPy'. `combine` makes the one solve of a step.

    Columns 0 … p - 1 of a block are those of y, and the next p are those of x.
    """

    safe_amplification = 30.0  # a careful step costs further solves

    def __init__(self, pencil: MassPencil, pole: float, solves: TriedSolver, width: int) -> None:
        self.width, self.timers, self.pole, self.solves, self._pencil = width, Timers(), pole, solves, pencil
        self._comm, self._local_size = pencil.comm, pencil.rows.local_size
        self.column_stride, self.noise = self._local_size, sum_error(pencil.rows.size, width)
        self._made: list[Columns] = []
        self._spare = self._columns()

    def allocate(self) -> Pair:
        return Pair(self._columns(), self._columns())

    def values(self, block: Pair) -> np.ndarray:
        return block.y.array.reshape(-1, order="F")

    def offsets(self, rows: np.ndarray) -> np.ndarray:
        return np.asarray(rows, np.int64)

    def column(self, block: Pair, index: int) -> np.ndarray:
        return (block.y, block.x)[index // self.width].array[:, index % self.width].copy()

    def set_column(self, block: Pair, index: int, values: np.ndarray) -> None:
        (block.y, block.x)[index // self.width].array[:, index % self.width] = values

    def advance(self, w: Pair, v: Pair, c: np.ndarray) -> np.ndarray:
        with self.timers("update"):
            self._pencil.terms[1].mult(v.x, self._spare)
            self._spare.array *= -self.pole
            self._spare.array += v.y.array
            self._spare.add_product(w.y, -c)
            w.y, self._spare = self._spare, w.y
            return self.inner(v, w)

    def combine(self, w: Pair, s: np.ndarray, v: Pair, d: np.ndarray) -> np.ndarray:
        with self.timers("update"):
            self._spare.add_product(w.y, s, keep=False)
            self._spare.add_product(v.y, -d)
            w.y, self._spare = self._spare, w.y
        # Solving afresh keeps x = Py. Carried through the recurrence, its errors would grow.
        with self.timers("stencil"):
            self.solves.solver.solve(w.y.array, w.x.array)
        gram = self.inner(w, w)
        if np.any(self._comm.sum(gram.diagonal()) < 0):
            raise NotDefinite
        return (gram + gram.T) / 2

    def transform(self, w: Pair, s: np.ndarray) -> None:
        """Only y is changed, as a `combine` always follows."""
        self._spare.add_product(w.y, s, keep=False)
        w.y, self._spare = self._spare, w.y

    def inner(self, v: Pair, w: Pair) -> np.ndarray:
        return inner_product(v.x.array, w.y.array)

    def close(self) -> None:
        for columns in self._made:
            columns.destroy()
        self._pencil.close()
        self.solves.solver.close()

    def _columns(self) -> Columns:
        self._made.append(Columns(self._comm, self._local_size, self.width))
        return self._made[-1]


class OnePole(Lanczos):
    method = "rational"
    steps_between_checks = 2
    space: PoleSpace
    kept_blocks: list[np.ndarray] | None = None  # if it is set to a list, each step adds its block of the basis
    _least_norm = 1.0  # y - qMx is rounded at the size of y, however small it comes out

    def __init__(self, problem: Problem, pencil: MassPencil, pole: float, costs: list[SolverCost]) -> None:
        """`costs` lists the ways to solve, in the order in which to try them."""
        self._pencil, self._pole, self._costs, self._given = pencil, pole, costs, problem
        size = 8 * _BLOCKS_HELD * problem.width * problem.operator.rows.local_size
        require_memory(size, problem.comm, f"the rational iteration with {problem.width} column(s)")
        sources = problem.sources.toarray() if issparse(problem.sources) else problem.sources
        super().__init__(replace(problem, sources=sources))
        self._gram = self._source_gram(sources)
        self._mass_rounding = 0.0 if pencil.mass is None else EPS * pencil.mass.largest_row_sum() / pencil.least_mass
        self._asymmetry, self._earlier_errors = 0.0, (0.0, 0.0)  # the latter of the solves and steps of a checkpoint
        self._ceiling = pencil.ceiling
        self._mirror_pivots = PivotWatch()

    @property
    def solver_name(self) -> str:
        return self.space.solves.solver.name

    @property
    def reduced(self) -> PoleRecurrence:
        solves = self.space.solves
        error = max(solves.error, self._earlier_errors[0])
        step_error = min(self._mass_rounding, solves.rounding) + self.recurrence.noise
        step_error = max(step_error + self._asymmetry, self._earlier_errors[1])
        return PoleRecurrence(
            self.recurrence, self._gram, self.space.pole, self._ceiling, error, step_error, self._mass_rounding
        )

    def step(self, votes: Any = ()) -> np.ndarray:
        """No two solves err alike, so the inner product is not quite symmetric. Each step measures by how much."""
        if self.kept_blocks is not None:
            what = f"keeping more than {len(self.kept_blocks)} blocks for the whole vectors"
            require_memory(16 * self.space.width * self.rows.local_size, self.comm, what)
            self.kept_blocks.append(self.newest_basis_block())
        scale, votes = self.scale, super().step(votes)
        space, previous, current = self.space, self.previous, self.current
        (skew,) = self._sum(space.inner(previous, current) - space.inner(current, previous).T)
        self._asymmetry = max(self._asymmetry, _ASYMMETRY_MARGIN * float(np.abs(scale.T @ skew @ self.scale).max()))
        return votes

    def check(self) -> None:
        """An eigenvalue between -q and 0 shows below 0 in the recurrence, and one below -q shows above 1."""
        model = self.reduced
        slack = NEGATIVITY + 16 * model.solve_error
        self._pivots.check(self.recurrence, slack + NEGATIVITY * self._pencil.norm / model.pole)
        self._mirror_pivots.check(model.mirrored(), slack)

    def solutions(self, reduced: ReducedModel, shifts: np.ndarray, interruptions: Interruptions) -> None:
        raise TypeError("whole fields belong to earth models, which take the multipole iteration")

    def identity(self) -> Identity:
        return self._given.identity()

    def restore(self, state: dict[str, np.ndarray]) -> None:
        """The stored pole holds, whatever shifts the resumed run asks for."""
        super().restore(state)
        self._earlier_errors = float(state["solve_error"]), float(state["step_error"])
        if (pole := float(state["pole"])) != self.space.pole:
            solves = set_up(self._pencil.assemble([1, pole]), self._costs)
            self.space.solves.solver.close()
            self.space.pole, self.space.solves = pole, solves

    @property
    def vector_count(self) -> int:
        """y of the previous block, and y and x of the current one."""
        return 3 * self.space.width

    @property
    def _first_basis_column(self) -> int:
        """Solutions lie in the span of x, not of y."""
        return self.space.width

    def _basis_values(self, block: Pair) -> np.ndarray:
        return block.x.array.reshape(-1, order="F")

    def _new_space(self) -> PoleSpace:
        """The pole is raised while A + qM is singular to rounding."""
        pencil, pole = self._pencil, self._pole
        while True:
            try:
                return PoleSpace(pencil, pole, set_up(pencil.assemble([1, pole]), self._costs), self._problem.width)
            except NotDefinite:
                if pole > 10 * NEGATIVITY * pencil.norm:
                    raise
            pole *= 1000

    def _safe_amplification(self) -> float:
        return self.space.safe_amplification

    def _source_gram(self, sources: np.ndarray) -> np.ndarray:
        """BᵀM⁻¹B, the limit of s F(s), which the recurrence only approaches."""
        solutions = np.array(sources, float)
        if self._pencil.mass is not None:
            with closing(mass_solver(self._pencil.mass)) as solver:
                solver.solve(solutions)
        gram = self.comm.sum(inner_product(sources, solutions))
        return (gram + gram.T) / 2
