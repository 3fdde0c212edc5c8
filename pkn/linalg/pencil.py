"""A pencil A(s) = Σ c_k(s) A_k with sources b(s) = B C(s), whose transfer function is F(s) = b(s)ᵀ A(s)⁻¹ b(s).

Every term A_k is real and symmetric, so one real basis projects the pencil at all shifts. K + sM is the simplest
pencil; damping and parameters are further terms. A complex vector is two columns: its real and its imaginary part.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from pkn.kernels.vectors import add_multiple
from pkn.linalg.columns import Columns
from pkn.linalg.fingerprint import Identity
from pkn.linalg.shells import ShellMatrix, weakly
from pkn.parallel.comm import Comm
from pkn.parallel.ownership import Ownership
from pkn.parallel.timers import Timers
from pkn.shifts import LINEAR, Coefficients

_MOST_REDUCTION = 2e-5  # single precision reaches no further in one solve


@dataclass(frozen=True)
class SolveGoal:
    """How small the residual r of an iterative solve must get, as an energy |rᴴA(s)⁻¹r|.

    An error that a solve leaves must later be removed at every frequency, so it pays to reach the final accuracy at
    once. A residual that is already that small still falls by `reduction`, so that the step measures the error.
    """

    reduction: float  # of the norm, at least
    accuracy: float  # of the norm, relative to that of the source
    source_energy: float = 0.0  # 0 in the first step, whose residual is the source

    def energy(self, start: float, whole: float) -> float:
        """For an iteration that starts at this energy, in a solve whose right-hand side has the energy `whole`."""
        wanted = self.accuracy**2 * (self.source_energy or whole)
        return max(min(wanted, self.reduction**2 * start), _MOST_REDUCTION**2 * start)


class Sensors(Protocol):
    """The real columns of B, or of the receivers C. Vectors are (columns, this rank's rows) arrays."""

    count: int

    def add(self, weights: np.ndarray, vectors: np.ndarray) -> None:
        """Add B · weights to the vectors."""

    def read(self, vectors: np.ndarray) -> np.ndarray:
        """This rank's share of Bᵀ times the vectors."""


class Pencil(ABC):
    """The terms, B and the receivers C. A subclass adds the solves. Call every method on every rank.

    Attributes:
        terms: the A_k.
        coefficients: c_k(s) and C(s).
        unknowns: as users count them; `rows` may have padding.
        is_direct: whether `solve` is exact, and `solve_weaker` is the same solve.
        description: plain JSON values; it becomes run.info["problem"].
    """

    is_direct = False

    def __init__(
        self,
        comm: Comm,
        rows: Ownership,
        terms: Sequence[ShellMatrix],
        sources: Sensors,
        receivers: Sensors | None = None,
        coefficients: Coefficients = LINEAR,
    ) -> None:
        self.comm, self.rows, self.terms, self.coefficients = comm, rows, tuple(terms), coefficients
        self.sources, self.receivers = sources, receivers
        self.unknowns, self.width, self.timers = rows.size, sources.count, Timers()
        self.description: Any = {}
        self._weights, self._sum = np.zeros(len(terms)), ShellMatrix(weakly(self._sum_of_terms))

    def multiply(self, weights: np.ndarray, x: Columns, out: Columns) -> None:
        """out ← Σ weights[k] A_k x, for complex vectors."""
        self._weights = weights
        self._sum.mult(x, out)

    def read(self, x: Columns) -> np.ndarray:
        """This rank's share of [B, C]ᵀ x."""
        return np.concatenate([side.read(x.array.T) for side in (self.sources, self.receivers) if side])

    @abstractmethod
    def solve(self, weights: np.ndarray, right_sides: Columns, out: Columns, goals: Sequence[SolveGoal]) -> bool:
        """out ← about (Σ weights[k] A_k)⁻¹ right_sides, for complex vectors with a goal each.

        It may overwrite the right sides. Returns False if a solve stalled.
        """

    def solve_weaker(self, shift: float, right_sides: Columns, out: Columns) -> None:
        """out ← L⁻¹ right_sides exactly, for some L ⪯ A(shift). Only an error bound needs it."""
        raise NotImplementedError

    def identity(self) -> Identity:
        """What tells this problem from another. Only a checkpoint needs it."""
        raise NotImplementedError

    def coordinates(self) -> dict[str, np.ndarray]:
        """The arrays that define what the entries of a vector mean, for a checkpoint."""
        return {}

    def adopt(self, coordinates: dict[str, np.ndarray]) -> None:  # noqa: B027
        """Take over the coordinates of a checkpoint, which another machine may have chosen differently."""

    def close(self) -> None:
        """Destroy the parallel objects."""
        for matrix in (*self.terms, self._sum):
            matrix.close()

    def _sum_of_terms(self, x: np.ndarray, out: np.ndarray) -> None:
        """A subclass may have a kernel that does this in one pass."""
        out.fill(0)
        product = np.empty_like(out)
        for weight, term in zip(self._weights, self.terms, strict=True):
            if weight:
                term.product(x, product)
                for total, part in zip(in_pairs(out), in_pairs(product), strict=True):
                    add_multiple(total, complex(weight), part)


def in_pairs(vectors: np.ndarray) -> np.ndarray:
    """A view of (columns, rows) as (complex vectors, 2, rows)."""
    return vectors.reshape(len(vectors) // 2, 2, vectors.shape[1])


def split_complex(weights: np.ndarray) -> np.ndarray:
    """Complex columns as real ones: the real and the imaginary part of each in turn."""
    return np.array(weights, complex, order="C").view(float)
