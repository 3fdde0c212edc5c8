"""An assembled sparse matrix whose rows are spread over the ranks."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from pkn.kernels.csr import multiply_rows, padded_block
from pkn.operators.base import BlockSpace, Operator
from pkn.operators.coupling import Coupling, CouplingSweep
from pkn.operators.fingerprint import fingerprint
from pkn.operators.row_major import RowMajorSpace
from pkn.parallel.comm import Comm
from pkn.parallel.ownership import Ownership

_ROWS_A_PIECE = 1 << 16


class SparseOperator(Operator):
    """Collective. `matrix` is CSR with this rank's rows and global columns; `owners` maps global rows to ranks.

    Attributes:
        local: the columns that this rank owns too, as CSR in local numbers.
        remote: the other entries, as (local rows, global columns, values).
    """

    def __init__(self, comm: Comm, rows: Ownership, matrix: Any, owners: Callable[[np.ndarray], np.ndarray]) -> None:
        self.comm, self.rows, self.owners = comm, rows, owners
        index_type = np.int32 if max(matrix.nnz, rows.local_size) < 2**31 else np.int64
        columns = matrix.indices if comm.size == 1 else rows.locate(matrix.indices)
        away = np.flatnonzero(columns < 0)
        away_rows = np.searchsorted(matrix.indptr, away, side="right") - 1
        self.remote = (away_rows, matrix.indices[away].astype(np.int64), matrix.data[away])
        values, columns = (np.delete(part, away) if len(away) else part for part in (matrix.data, columns))
        row_starts = matrix.indptr - np.searchsorted(away, matrix.indptr)
        self.local = csr_array(
            (values, columns.astype(index_type, copy=False), row_starts.astype(index_type)), (rows.local_size,) * 2
        )
        self.coupling = Coupling(comm, rows, self.remote, owners) if comm.size > 1 else None

    @classmethod
    def from_rows(cls, comm: Comm, matrix: Any) -> "SparseOperator":
        """From each rank's consecutive rows, in the order of the ranks."""
        starts = np.cumsum([0, *comm.allgather(matrix.shape[0])])
        rows = Ownership.contiguous(starts[-1], starts[comm.rank], starts[comm.rank + 1])
        return cls(comm, rows, matrix, lambda numbers: np.searchsorted(starts, numbers, side="right") - 1)

    def space(self, width: int) -> BlockSpace:
        return _SparseSpace(self, width)

    def entries(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """This rank's (global rows, global columns, values), in pieces of modest size."""
        for start in range(0, self.rows.local_size, _ROWS_A_PIECE):
            piece = self.local[start : start + _ROWS_A_PIECE].tocoo()
            yield self.rows.numbers(piece.row + start), self.rows.numbers(piece.col), piece.data
        yield self.rows.numbers(self.remote[0]), self.remote[1], self.remote[2]

    def fingerprint(self) -> np.ndarray:
        return np.sum([fingerprint(*piece) for piece in self.entries()], axis=0)


class _SparseSpace(RowMajorSpace):
    def __init__(self, operator: SparseOperator, width: int) -> None:
        super().__init__(operator.rows.local_size, width)
        self._csr = (operator.local.indptr, operator.local.indices, operator.local.data)
        self._product = padded_block(self._piece_rows, width)
        self._coupling = CouplingSweep(operator.coupling, self) if operator.coupling else None
        operator.comm.root_first(self._compile)

    def _compile(self) -> None:
        multiply_rows(*self._csr, self._product, self._product[:0], 0)
        if self._coupling:
            self._coupling.compile()

    def products(self, v: np.ndarray) -> Iterator[np.ndarray]:
        for rows in self.pieces():
            product = self._product[: rows.stop - rows.start]
            multiply_rows(*self._csr, v, product, rows.start)
            yield product

    def advance(self, w: np.ndarray, v: np.ndarray, c: np.ndarray) -> np.ndarray:
        if not self._coupling:
            return super().advance(w, v, c)
        self._coupling.begin(v)
        return super().advance(w, v, c) + self._coupling.finish(w)

    def close(self) -> None:
        if self._coupling:
            self._coupling.close()
