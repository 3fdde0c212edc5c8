"""An operator known only by its products."""

from collections.abc import Callable, Iterator

import numpy as np

from pkn.linalg.fingerprint import fingerprint, pseudo_random
from pkn.linalg.operator import Operator
from pkn.linalg.space import BlockSpace
from pkn.linalg.sparse.row_major import RowMajorSpace
from pkn.linalg.sparse.sums import sum_error
from pkn.parallel.comm import Comm
from pkn.parallel.ownership import Ownership


class OpaqueOperator(Operator):
    """`apply` maps this rank's rows of a block to its rows of A times the block, collectively."""

    def __init__(self, comm: Comm, rows: Ownership, apply: Callable[[np.ndarray], np.ndarray]) -> None:
        self.comm, self.rows, self.apply = comm, rows, apply

    def space(self, width: int) -> BlockSpace:
        return _OpaqueSpace(self, width)

    def scaled(self, scale: np.ndarray) -> "OpaqueOperator":
        """D A D, from this rank's part of the diagonal D."""
        column = scale[:, None]
        return OpaqueOperator(self.comm, self.rows, lambda block: column * self.apply(column * block))

    def fingerprint(self) -> np.ndarray:
        # Entries of A x suffer cancellation, which depends on the partition, so only xᵀA x is reproducible.
        probe = pseudo_random(self.rows.numbers(), 0)
        energy = self.comm.sum([probe @ self.apply(probe[:, None])[:, 0]])
        return fingerprint(np.zeros(1, np.int64), 0, energy) * self.comm.is_root


class _OpaqueSpace(RowMajorSpace):
    def __init__(self, operator: OpaqueOperator, width: int) -> None:
        super().__init__(operator.rows.local_size, width)
        self._apply, self.noise = operator.apply, sum_error(operator.rows.size, width)

    def products(self, v: np.ndarray) -> Iterator[np.ndarray]:
        product = self._apply(v)
        return (product[rows] for rows in self.pieces())
