"""An assembled sparse matrix whose rows are spread over the ranks."""

from collections.abc import Callable, Iterator
from copy import copy
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from pkn.kernels.compiling import load_together
from pkn.kernels.csr import multiply_rows, padded_block
from pkn.kernels.csr_step import PARTIAL_SUMS, csr_advance_kernel, padded_width, row_combine_kernel
from pkn.kernels.simd import aligned_zeros
from pkn.linalg.coupling import Coupling, CouplingSweep
from pkn.linalg.faces import RemoteEntries
from pkn.linalg.fingerprint import fingerprint
from pkn.linalg.operator import Operator
from pkn.linalg.space import BlockSpace
from pkn.linalg.sparse.panels import WIDEST_PANEL, PanelSpace, diagonal_terms
from pkn.linalg.sparse.row_major import RowMajorSpace
from pkn.linalg.sparse.sums import sum_error, tree_sum
from pkn.parallel.comm import Comm
from pkn.parallel.ownership import Ownership
from pkn.parallel.threads import Team, thread_count

_ROWS_A_PIECE = 1 << 16  # rows that `entries` converts at a time, to keep the temporary arrays small
_WIDEST_COMPILED = 16  # on wider blocks BLAS is as fast as the compiled sweeps
_FEWEST_COMPILED_ROWS = 20_000  # on fewer rows, compiling the sweeps would take longer than the run
_ROWS_A_CALL = 16384  # each call of a kernel has its own partial sums, which limits their rounding error


class SparseOperator(Operator):
    """Collective. `matrix` is CSR with this rank's rows and global columns; `owners` maps global rows to ranks.

    Attributes:
        local: the diagonal block (this rank's rows and columns), as CSR with local indices.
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
        fits_panels = width <= WIDEST_PANEL and self.rows.size >= _FEWEST_COMPILED_ROWS
        if not (fits_panels and (terms := diagonal_terms(self.local, width, self.comm))):
            return self.row_major_space(width)
        space = PanelSpace(self.comm, terms, self.rows, RemoteEntries(*self.remote, self.owners), width)
        space.noise = self.noise(width)
        return space

    def row_major_space(self, width: int) -> RowMajorSpace:
        is_worth_compiling = width <= _WIDEST_COMPILED and self.rows.size >= _FEWEST_COMPILED_ROWS
        return (_CompiledSpace if is_worth_compiling else _SparseSpace)(self, width)

    def noise(self, width: int) -> float:
        """See `BlockSpace.noise`. Collective."""
        lengths = np.diff(self.local.indptr) + np.bincount(self.remote[0], minlength=self.rows.local_size)
        longest = int(self.comm.max(lengths.max(initial=0)))
        # The usual few eps cover rows of up to 100 entries; the rounding error of longer rows grows with their length.
        return float(np.finfo(float).eps) * max(longest - 100, 0) / 16 + sum_error(self.rows.size, width)

    def entries(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """This rank's (global rows, global columns, values), in pieces of modest size."""
        for start in range(0, self.rows.local_size, _ROWS_A_PIECE):
            piece = self.local[start : start + _ROWS_A_PIECE].tocoo()
            yield self.rows.numbers(piece.row + start), self.rows.numbers(piece.col), piece.data
        yield self.rows.numbers(self.remote[0]), self.remote[1], self.remote[2]

    def own_rows(self) -> Any:
        """This rank's rows as CSR with global columns."""
        if self.comm.size == 1:
            return self.local
        rows, columns, values = map(np.concatenate, zip(*self.entries(), strict=True))
        return csr_array((values, (self.rows.locate(rows), columns)), (self.rows.local_size, self.rows.size))

    def largest_row_sum(self) -> float:
        """The infinity norm, which bounds every eigenvalue. Collective."""
        size, (away_rows, _, away_values) = self.rows.local_size, self.remote
        sums = abs(self.local) @ np.ones(size) + np.bincount(away_rows, abs(away_values), size)
        return float(self.comm.max(sums.max(initial=0.0)))

    def scaled(self, scale: np.ndarray) -> "SparseOperator":
        """D A D, from this rank's part of the diagonal D. Collective."""
        scaled, local = copy(self), self.local
        factors = np.repeat(scale, np.diff(local.indptr)) * scale[local.indices]
        scaled.local = csr_array((local.data * factors, local.indices, local.indptr), local.shape)
        if self.coupling:
            rows, columns, values = self.remote
            ghosts = self.coupling.ghost_values(scale)[np.searchsorted(self.coupling.ghost_numbers, columns)]
            scaled.remote = rows, columns, values * (scale[rows] * ghosts)
            scaled.coupling = Coupling(self.comm, self.rows, scaled.remote, self.owners)
        return scaled

    def fingerprint(self) -> np.ndarray:
        return np.sum([fingerprint(*piece) for piece in self.entries()], axis=0)


class _SparseSpace(RowMajorSpace):
    def __init__(self, operator: SparseOperator, width: int) -> None:
        super().__init__(operator.rows.local_size, width)
        self._csr = (operator.local.indptr, operator.local.indices, operator.local.data)
        self._product = padded_block(self._piece_rows, width)
        self._coupling = CouplingSweep(operator.coupling, self) if operator.coupling else None
        self.noise = operator.noise(width)
        load_together(operator.comm, self._compile)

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
            return self._advance_locally(w, v, c)
        self._coupling.begin(v)
        return self._advance_locally(w, v, c) + self._coupling.finish(w)

    def _advance_locally(self, w: np.ndarray, v: np.ndarray, c: np.ndarray) -> np.ndarray:
        return super().advance(w, v, c)

    def close(self) -> None:
        if self._coupling:
            self._coupling.close()


class _CompiledSpace(_SparseSpace):
    def __init__(self, operator: SparseOperator, width: int) -> None:
        self._advance, self._combine = csr_advance_kernel(width), row_combine_kernel(width)
        with operator.comm.sharing_errors():
            self._team = Team(thread_count(operator.local.nnz))
        super().__init__(operator, width)

    def _compile(self) -> None:
        small = self._padded(np.eye(self.width))
        sums = small[None]
        self._advance(*self._csr, self._product, self._product, small, sums, 0, 0)
        self._combine(self._product, small, self._product, small, sums, 0, 0)
        if self._coupling:
            self._coupling.compile()

    def _padded(self, small: np.ndarray) -> np.ndarray:
        padded = aligned_zeros((self.width, padded_width(self.width)))
        padded[:, : self.width] = small
        return padded

    def _sweep(self, kernel: Any, *operands: np.ndarray) -> np.ndarray:
        starts, shape = range(0, self._local_size, _ROWS_A_CALL), (self.width, padded_width(self.width))
        sums = aligned_zeros((len(starts), PARTIAL_SUMS, *shape))

        def work(_: int, first: int, last: int) -> None:
            for piece in range(first, last):
                kernel(*operands, sums[piece], starts[piece], min(starts[piece] + _ROWS_A_CALL, self._local_size))

        self._team.run(work, len(starts))
        return tree_sum(sums.reshape(-1, *shape))[:, : self.width]

    def _advance_locally(self, w: np.ndarray, v: np.ndarray, c: np.ndarray) -> np.ndarray:
        with self.timers("stencil"):
            return self._sweep(self._advance, *self._csr, w, v, self._padded(-c))

    def combine(self, w: np.ndarray, s: np.ndarray, v: np.ndarray, d: np.ndarray) -> np.ndarray:
        with self.timers("update"):
            return self._sweep(self._combine, w, self._padded(s), v, self._padded(-d))

    def close(self) -> None:
        self._team.close()
        super().close()
