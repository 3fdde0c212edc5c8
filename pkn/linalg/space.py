"""The operations on n × p blocks that block Lanczos needs from an operator."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from pkn.parallel.timers import Timers

Block = Any  # a PETSc Vec or a SLEPc BV under PETSc, and a NumPy array inside the kernels and without PETSc


class BlockSpace(ABC):
    """n × p blocks in the layout that suits one operator, and the two sweeps of a Lanczos step over them.

    A block holds this rank's rows. Inner products cover only those rows: the caller sums them over the ranks.
    """

    width: int
    column_stride: int  # entry (row, c) of a block is values(block)[offsets(row) + c * column_stride]
    timers: Timers
    can_leap = False  # whether `leap` takes one pass through memory, and so saves time; the same on all ranks
    noise = 0.0  # the relative error of its products and inner products, where that is more than a few eps
    safe_amplification = 10.0  # if Cholesky QR would amplify rounding errors more, the rank-revealing QR is used

    @abstractmethod
    def allocate(self) -> Block:
        """A block of zeros."""

    def values(self, block: Block) -> np.ndarray:
        """This rank's entries of a block, as a flat view."""
        return block.reshape(-1)

    @abstractmethod
    def offsets(self, rows: np.ndarray) -> np.ndarray:
        """The positions in `values(block)` of column 0 of these local rows."""

    @abstractmethod
    def column(self, block: Block, index: int) -> np.ndarray:
        """A copy of one column, in the order of the local rows."""

    @abstractmethod
    def set_column(self, block: Block, index: int, values: np.ndarray) -> None:
        """The inverse of `column`."""

    @abstractmethod
    def advance(self, w: Block, v: Block, c: np.ndarray) -> np.ndarray:
        """w ← A v - w c; returns vᵀ w. Collective."""

    @abstractmethod
    def combine(self, w: Block, s: np.ndarray, v: Block, d: np.ndarray) -> np.ndarray:
        """w ← w s - v d, where s is upper triangular; returns wᵀ w. Collective."""

    @abstractmethod
    def transform(self, w: Block, s: np.ndarray) -> None:
        """w ← w s, for any s. Only the first block and nearly dependent ones need it."""

    @abstractmethod
    def inner(self, v: Block, w: Block) -> np.ndarray:
        """vᵀ w. Collective. Only the first block and nearly dependent ones need it."""

    def combine_next(self, w: Block, s: np.ndarray, v: Block, d: np.ndarray) -> np.ndarray:
        """`combine`, when A will probably multiply w next, so that the halo exchange of w may start early."""
        return self.combine(w, s, v, d)

    def leap(self, w: Block, s: np.ndarray, v: Block, d: np.ndarray, c: np.ndarray) -> np.ndarray:
        """`combine(w, s, v, d)` and then `advance(v, w, c)`; returns wᵀ v, vᵀ v and wᵀ w, stacked. Collective."""
        gram = self.combine(w, s, v, d)
        return np.array([self.advance(v, w, c), self.inner(v, v), gram])

    def prepare_start(self, block: Block) -> None:  # noqa: B027
        """Turn B into the first Krylov block, in place. Only a space with its own inner product changes it."""

    def close(self) -> None:  # noqa: B027
        """Destroy the parallel objects that the space holds. Collective."""
