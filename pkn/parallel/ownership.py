"""The partition of a problem over the ranks: the matrix rows that each owns, and its box of a grid.

Global row numbers do not depend on the number of ranks.
"""

from collections.abc import Iterator
from math import ceil, prod
from typing import Any

import numpy as np

from pkn.errors import InputError

MIN_CELLS = 2  # the least width of a rank's box along each axis
_CUT_COST = 6  # a cell next to another rank's box costs about this many interior cells


class Ownership:
    """A rank's rows, as ascending runs of consecutive global numbers. Local rows are numbered through the runs."""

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


def _factorisations(number: int, limits: tuple[int, ...]) -> Iterator[tuple[int, ...]]:
    if len(limits) == 1:
        if number <= limits[0]:
            yield (number,)
        return
    for factor in range(min(number, limits[0]), 0, -1):
        if number % factor == 0:
            yield from ((factor, *rest) for rest in _factorisations(number // factor, limits[1:]))


def _work(cells: tuple[int, ...], parts: tuple[int, ...], lanes: int) -> float:
    """The cost of the largest box, in interior cells.

    Its last axis is padded to whole SIMD registers. A cut across that axis costs more: it touches a register a row.
    """
    box = [ceil(n / count) for n, count in zip(cells, parts, strict=True)]
    cuts = [min(count - 1, 2) * prod(box) / side for side, count in zip(box, parts, strict=True)]
    return prod(box[:-1]) * ceil(box[-1] / lanes) * lanes + _CUT_COST * (sum(cuts) + cuts[-1] / 2)


class Boxes:
    """The Cartesian split of `cells` over `ranks` that minimises the largest box's work. Ranks are in C order."""

    def __init__(self, cells: tuple[int, ...], ranks: int, lanes: int = 8) -> None:
        limits = tuple(max(1, n // MIN_CELLS) for n in cells)
        choices = list(_factorisations(ranks, limits))
        if not choices:
            usable = next(n for n in range(min(ranks, prod(limits)), 0, -1) if any(_factorisations(n, limits)))
            raise InputError(
                f"too many ranks: {' × '.join(map(str, cells))} cells cannot be cut into {ranks} boxes at least "
                f"{MIN_CELLS} cells wide; use {usable} ranks or a larger grid"
            )
        self.parts = min(choices, key=lambda parts: _work(cells, parts, lanes))
        self._cuts = [np.arange(count + 1) * n // count for n, count in zip(cells, self.parts, strict=True)]

    def box(self, rank: int) -> tuple[slice, ...]:
        place = np.unravel_index(rank, self.parts)
        return tuple(slice(int(cuts[i]), int(cuts[i + 1])) for cuts, i in zip(self._cuts, place, strict=True))

    def owners(self, indices: tuple[np.ndarray, ...]) -> np.ndarray:
        """The rank that holds each cell."""
        place = [
            np.searchsorted(cuts, index, side="right") - 1 for cuts, index in zip(self._cuts, indices, strict=True)
        ]
        return np.asarray(np.ravel_multi_index(place, self.parts))
