"""A distributed operator A, and a transfer-function problem: A with its sources B and receivers C."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.sparse import coo_array

from pkn.linalg.fingerprint import Identity, fingerprint, sketch
from pkn.linalg.space import BlockSpace
from pkn.parallel.comm import Comm
from pkn.parallel.ownership import Ownership


class Operator(ABC):
    """A symmetric positive semi-definite matrix whose rows are spread over the ranks."""

    comm: Comm
    rows: Ownership

    @abstractmethod
    def space(self, width: int) -> BlockSpace:
        """The kernels for blocks of `width` columns, which are NumPy arrays. Collective."""

    def row_major_space(self, width: int) -> BlockSpace:
        """A `space` whose blocks are plain (rows, width) arrays. An operator with a layout of its own overrides it."""
        return self.space(width)

    def distributed_space(self, width: int) -> BlockSpace:
        """The space that Lanczos uses: a Mat and its Vecs under PETSc, and otherwise `space` itself. Collective."""
        if not self.comm.has_petsc:
            return self.space(width)
        from pkn.linalg.vec_space import VecSpace

        return VecSpace(self.space(width), self.comm)

    @abstractmethod
    def fingerprint(self) -> np.ndarray:
        """This rank's part of the operator's checksum; see `pkn.linalg.fingerprint`. Collective."""


@dataclass
class Problem:
    """F(s) = Bᵀ(A + sI)⁻¹B, and optionally Cᵀ(A + sI)⁻¹B for receivers C, which do not enter the Krylov space.

    `operator.rows.take` extracts this rank's rows from a global sparse B or C.
    """

    operator: Operator
    sources: Any  # this rank's rows of B: an ndarray or a SciPy sparse array
    receivers: Any = None  # this rank's rows of C: a SciPy sparse array
    description: dict[str, Any] = field(default_factory=dict)  # plain JSON values; becomes run.info["problem"]
    row_scale: np.ndarray | None = None  # this rank's part of the diagonal D, if the user's A and B became DAD and DB

    @property
    def comm(self) -> Comm:
        return self.operator.comm

    @property
    def width(self) -> int:
        return int(self.sources.shape[1])

    @property
    def unknowns(self) -> int:
        return self.operator.rows.size

    def identity(self) -> Identity:
        """The sizes and checksums by which a checkpoint recognises this problem. Collective."""
        rows, parts = self.operator.rows, [self.operator.fingerprint(), np.zeros(2), np.zeros(2)]
        sketches = []
        for index, columns in ((1, self.sources), (2, self.receivers)):
            if columns is not None:
                entries = coo_array(columns, copy=True)
                entries.sum_duplicates()
                numbers = rows.numbers(entries.row)
                parts[index] = fingerprint(numbers, entries.col, entries.data)
                sketches.append(sketch(numbers, entries))
        receivers = 0 if self.receivers is None else self.receivers.shape[1]
        sizes = np.array([rows.size, self.width, receivers])
        return Identity(sizes, self.comm.sum(parts), self.comm.sum(np.vstack(sketches, dtype=float)))
