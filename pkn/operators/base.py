"""What block Lanczos asks of an operator."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pkn.parallel.comm import Comm
from pkn.parallel.ownership import Ownership
from pkn.parallel.timers import Timers


class BlockSpace(ABC):
    """n × p blocks in the layout that suits one operator, and the two sweeps of a Lanczos step over them.

    A block is a C-contiguous array holding this rank's rows. Inner products are this rank's share: the caller sums
    them over the ranks.
    """

    width: int
    column_stride: int  # entry (row, c) of a block is block.flat[offsets(row) + c * column_stride]
    timers: Timers
    can_leap = False  # whether `leap` takes one pass through memory, and so saves time; the same on all ranks
    safe_amplification = 10.0  # of rounding, that Cholesky QR may cause before a slower QR takes over

    @abstractmethod
    def allocate(self) -> np.ndarray:
        """A block of zeros."""

    @abstractmethod
    def offsets(self, rows: np.ndarray) -> np.ndarray:
        """Where column 0 of these local rows lies in a flattened block."""

    @abstractmethod
    def column(self, block: np.ndarray, index: int) -> np.ndarray:
        """A copy of one column, in the order of the local rows."""

    @abstractmethod
    def set_column(self, block: np.ndarray, index: int, values: np.ndarray) -> None:
        """The inverse of `column`."""

    @abstractmethod
    def advance(self, w: np.ndarray, v: np.ndarray, c: np.ndarray) -> np.ndarray:
        """w ← A v - w c; returns vᵀ w. Collective."""

    @abstractmethod
    def combine(self, w: np.ndarray, s: np.ndarray, v: np.ndarray, d: np.ndarray) -> np.ndarray:
        """w ← w s - v d, where s is upper triangular; returns wᵀ w. Collective."""

    @abstractmethod
    def transform(self, w: np.ndarray, s: np.ndarray) -> None:
        """w ← w s, for any s. Only the first block and nearly dependent ones need it."""

    @abstractmethod
    def inner(self, v: np.ndarray, w: np.ndarray) -> np.ndarray:
        """vᵀ w. Collective. Only the first block and nearly dependent ones need it."""

    def leap(self, w: np.ndarray, s: np.ndarray, v: np.ndarray, d: np.ndarray, c: np.ndarray) -> np.ndarray:
        """`combine(w, s, v, d)` and then `advance(v, w, c)`; returns wᵀ v, vᵀ v and wᵀ w, stacked. Collective."""
        gram = self.combine(w, s, v, d)
        return np.array([self.advance(v, w, c), self.inner(v, v), gram])

    def prepare_start(self, block: np.ndarray) -> None:  # noqa: B027
        """Turn B into the first Krylov block, in place. Only a space with its own inner product changes it."""

    def close(self) -> None:  # noqa: B027
        """Destroy the parallel objects that the space holds. Collective."""


class Operator(ABC):
    """A symmetric positive semi-definite matrix whose rows are spread over the ranks."""

    comm: Comm
    rows: Ownership

    @abstractmethod
    def space(self, width: int) -> BlockSpace:
        """Set up for blocks of `width` columns. Collective."""

    @abstractmethod
    def fingerprint(self) -> np.ndarray:
        """This rank's share of a sum that tells operators apart; see `pkn.operators.fingerprint`. Collective."""


@dataclass
class Problem:
    """F(s) = Bᵀ(A + sI)⁻¹B, and optionally Cᵀ(A + sI)⁻¹B for receivers C that stay outside the block.

    `operator.rows.take` cuts this rank's rows out of a global sparse B or C.
    """

    operator: Operator
    sources: Any  # this rank's rows of B: an ndarray or a SciPy sparse array
    receivers: Any = None  # this rank's rows of C: a SciPy sparse array
    description: dict[str, Any] = field(default_factory=dict)  # plain JSON values; becomes run.info["problem"]
