"""Which rows a rank owns, in a numbering that does not depend on the ranks."""

from typing import Any

import numpy as np


class Ownership:
    """Ascending runs of global row numbers. Local rows count through the runs in order."""

    def __init__(self, size: int, starts: Any, lengths: Any) -> None:
        starts, lengths = np.asarray(starts, np.int64).ravel(), np.asarray(lengths, np.int64).ravel()
        starts, lengths = starts[lengths > 0], lengths[lengths > 0]
        begins_run = np.ones(len(starts), bool)
        begins_run[1:] = starts[1:] != (starts + lengths)[:-1]
        self.size = int(size)
        self.local_size = int(lengths.sum())
        self.starts = starts[begins_run]
        self._first_rows = (np.cumsum(lengths) - lengths)[begins_run]
        self.lengths = np.diff(self._first_rows, append=self.local_size)

    @classmethod
    def contiguous(cls, size: int, start: int, stop: int) -> "Ownership":
        return cls(size, [start], [stop - start])

    @classmethod
    def even_share(cls, size: int, rank: int, ranks: int) -> "Ownership":
        """PETSc's default split: the first `size % ranks` ranks own one row more."""
        share, extra = divmod(size, ranks)
        return cls(size, [rank * share + min(rank, extra)], [share + (rank < extra)])

    def numbers(self, rows: np.ndarray | None = None) -> np.ndarray:
        """The global numbers of some local rows, or of all."""
        shift = self.starts - self._first_rows
        if rows is None:
            return np.arange(self.local_size) + np.repeat(shift, self.lengths)
        return rows + shift[np.searchsorted(self._first_rows, rows, side="right") - 1]

    def locate(self, numbers: np.ndarray) -> np.ndarray:
        """The local row of each global number, or -1 where another rank owns it."""
        if not self.local_size:
            return np.full(np.shape(numbers), -1)
        run = np.searchsorted(self.starts, numbers, side="right") - 1
        within = numbers - self.starts[run]
        return np.where((run >= 0) & (within < self.lengths[run]), self._first_rows[run] + within, -1)

    def take(self, matrix: Any) -> Any:
        """This rank's rows of a global sparse matrix, as COO. Given COO, nothing of the global size is allocated."""
        from scipy.sparse import coo_array

        entries = coo_array(matrix)
        rows = self.locate(entries.row)
        mine = rows >= 0
        return coo_array((entries.data[mine], (rows[mine], entries.col[mine])), (self.local_size, entries.shape[1]))
