"""Blocks as plain (rows, p) arrays, for operators without a grid. BLAS does the sweeps, piece by piece."""

from abc import abstractmethod
from collections.abc import Iterator

import numpy as np

from pkn.kernels.csr import padded_block
from pkn.linalg.space import BlockSpace
from pkn.linalg.sparse.sums import inner_product, tree_sum
from pkn.parallel.timers import Timers

_DOUBLES_A_PIECE = 16384  # 128 KiB of each block, so that a piece stays in the cache between BLAS calls


class RowMajorSpace(BlockSpace):
    column_stride = 1

    def __init__(self, local_size: int, width: int) -> None:
        self.width, self.timers = width, Timers()
        self._local_size = local_size
        self._piece_rows = max(64, _DOUBLES_A_PIECE // width)
        self._scratch = np.empty((2, self._piece_rows, width))

    @abstractmethod
    def products(self, v: np.ndarray) -> Iterator[np.ndarray]:
        """The rows of A v, one array for each of `pieces`."""

    def pieces(self) -> Iterator[slice]:
        step = self._piece_rows
        return (slice(start, min(start + step, self._local_size)) for start in range(0, self._local_size, step))

    def allocate(self) -> np.ndarray:
        return padded_block(self._local_size, self.width)

    def offsets(self, rows: np.ndarray) -> np.ndarray:
        return np.asarray(rows, np.int64) * self.width

    def column(self, block: np.ndarray, index: int) -> np.ndarray:
        return block[:, index].copy()

    def set_column(self, block: np.ndarray, index: int, values: np.ndarray) -> None:
        block[:, index] = values

    def _times(self, piece: np.ndarray, small: np.ndarray, scratch: int) -> np.ndarray:
        multiply = np.multiply if self.width == 1 else np.dot
        return multiply(piece, small, self._scratch[scratch, : len(piece)])

    def _total(self, sums: list[np.ndarray]) -> np.ndarray:
        return sums[0] if len(sums) == 1 else tree_sum(np.reshape(sums, (-1, self.width, self.width)))

    def advance(self, w: np.ndarray, v: np.ndarray, c: np.ndarray) -> np.ndarray:
        sums = []
        with self.timers("stencil"):
            for product, rows in zip(self.products(v), self.pieces(), strict=True):
                sums.append(inner_product(v[rows], np.subtract(product, self._times(w[rows], c, 0), w[rows])))
        return self._total(sums)

    def combine(self, w: np.ndarray, s: np.ndarray, v: np.ndarray, d: np.ndarray) -> np.ndarray:
        sums = []
        with self.timers("update"):
            for rows in self.pieces():
                new = self._times(w[rows], s, 0)
                new -= self._times(v[rows], d, 1)
                w[rows] = new
                sums.append(inner_product(new, w[rows]))  # two buffers: NumPy would pick syrk, which is slow here
        return self._total(sums)

    def transform(self, w: np.ndarray, s: np.ndarray) -> None:
        for rows in self.pieces():
            w[rows] = self._times(w[rows], s, 0)

    def inner(self, v: np.ndarray, w: np.ndarray) -> np.ndarray:
        return inner_product(v, w)
