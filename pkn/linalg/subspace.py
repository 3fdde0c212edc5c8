"""A distributed basis that grows, kept in SLEPc BVs of a few columns each."""

from collections.abc import Iterator

import numpy as np

from pkn.errors import InputError
from pkn.kernels.vectors import add_combination, inner_products
from pkn.linalg.columns import Columns
from pkn.parallel.comm import Comm
from pkn.parallel.memory import require_memory

_CHUNK_VALUES, _CHUNK_COLUMNS = 12_000_000, (2, 16)  # a BV aims at this many values, within these numbers of columns


class Basis:
    """Vectors go in and come out as (2, local rows) pairs. `has_room`, `append` and `destroy` are collective."""

    def __init__(self, comm: Comm, local_size: int, size: int) -> None:
        self._comm, self._local_size = comm, local_size
        self._width = 2 * int(np.clip(_CHUNK_VALUES // size, *_CHUNK_COLUMNS) // 2)
        self._chunks: list[Columns] = []
        self.count = 0

    def __getitem__(self, index: int) -> np.ndarray:
        chunk, column = divmod(index, self._width)
        return self._chunks[chunk].array[:, column]

    def has_room(self, more: int) -> bool:
        """Whether the memory of every node holds this many more vectors."""
        chunks = -(-(self.count + more) // self._width) - len(self._chunks)
        try:
            if chunks > 0:
                require_memory(8 * chunks * self._width * self._local_size, self._comm, "the basis")
        except InputError:
            return False
        return True

    def append(self) -> np.ndarray:
        """A new vector for the caller to fill."""
        if self.count == len(self._chunks) * self._width:
            self._chunks.append(Columns(self._comm, self._local_size, self._width))
        self.count += 1
        return self[self.count - 1]

    def add_combination(self, weights: np.ndarray, out: np.ndarray) -> None:
        """out += V weights, for complex weights of the first vectors."""
        parts = np.column_stack([weights.real, weights.imag])
        for rows, vectors in self._stretches(len(weights)):
            add_combination(vectors, parts[rows], out)

    def inner_products(self, left: np.ndarray, right: np.ndarray, count: int) -> np.ndarray:
        """This rank's share of Vᵀ[left, right] for the first `count` vectors, as (count, 4)."""
        products = np.zeros((count, 4))
        for rows, vectors in self._stretches(count):
            inner_products(vectors, left, right, products[rows])
        return products

    def destroy(self) -> None:
        for chunk in self._chunks:
            chunk.destroy()

    def _stretches(self, count: int) -> Iterator[tuple[slice, np.ndarray]]:
        for start, chunk in zip(range(0, count, self._width), self._chunks, strict=False):
            stop = min(start + self._width, count)
            yield slice(start, stop), chunk.array.T[: stop - start]
