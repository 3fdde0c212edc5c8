"""What the projection iteration asks of a problem F(s) = Bᵀ(K + sM)⁻¹B."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from pkn.linalg.fingerprint import Identity
from pkn.parallel.comm import Comm
from pkn.parallel.ownership import Ownership
from pkn.parallel.timers import Timers

_MOST_REDUCTION = 2e-5  # single precision reaches no further in one solve


@dataclass(frozen=True)
class SolveGoal:
    """How small the residual r of a solve must get, as an energy |rᴴ(K + sM)⁻¹r|.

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


class Pencil(ABC):
    """K, M, B and the receivers C, with approximate solves. Call every method on every rank.

    A vector is a (2, local rows) array: the real and the imaginary part of a complex vector, or two real vectors.
    """

    comm: Comm
    rows: Ownership
    timers: Timers
    unknowns: int  # as users count them; `rows` may have padding
    width: int  # the columns of B
    receivers: int  # the columns of C
    is_direct: bool  # whether a solve is exact, and `solve_weaker` has M₀ = M
    description: dict[str, Any]  # plain JSON values; becomes run.info["problem"]

    @abstractmethod
    def multiply(self, x: np.ndarray, stiff: float, shift: complex, out: np.ndarray) -> None:
        """out ← (stiff · K + shift · M) x."""

    @abstractmethod
    def add_source(self, column: int, x: np.ndarray) -> None:
        """Add a column of B to the real part of x."""

    @abstractmethod
    def read(self, x: np.ndarray) -> np.ndarray:
        """This rank's share of [B, C]ᵀ x, as (width + receivers, 2)."""

    @abstractmethod
    def solve(self, shift: complex, x: np.ndarray, goal: SolveGoal) -> bool:
        """x ← (K + sM)⁻¹ x, as exactly as the goal asks. Returns False if the solve stalled."""

    @abstractmethod
    def solve_weaker(self, shift: float, x: np.ndarray) -> None:
        """x ← (K + sM₀)⁻¹ x exactly, for some M₀ ⪯ M. It bounds (K + sM)⁻¹ from above."""

    @abstractmethod
    def identity(self) -> Identity:
        """What tells this problem from another, for a checkpoint."""

    @abstractmethod
    def coordinates(self) -> dict[str, np.ndarray]:
        """The arrays that define what the entries of a vector mean, for a checkpoint."""

    @abstractmethod
    def adopt(self, coordinates: dict[str, np.ndarray]) -> None:
        """Take over the coordinates of a checkpoint, which another machine may have chosen differently."""

    @abstractmethod
    def close(self) -> None:
        """Destroy the parallel objects."""
