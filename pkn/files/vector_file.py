"""Distributed vectors in one shared file, in the order of their global numbers.

The ranks exchange entries so that each holds a contiguous range, which it reads or writes with plain system calls.
MPI-IO would do the same, but Open MPI's reports success on a full disk and overflows a buffer on a long path.
"""

import errno
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from pkn.errors import InputError
from pkn.parallel.comm import Comm
from pkn.parallel.ownership import Ownership


class VectorFile:
    """Vectors of doubles one after another from byte `offset`. Collective.

    A failure on one rank is kept until `close`, so that all ranks make the same calls and then raise the same error.
    """

    def __init__(self, path: Path, offset: int, comm: Comm, rows: Ownership, *, writing: bool) -> None:
        self._comm, self._size, self._writing = comm, rows.size, writing
        cuts = np.arange(comm.size + 1) * rows.size // comm.size
        self._offset = offset + 8 * int(cuts[comm.rank])
        numbers = rows.numbers()
        self._own_counts = np.diff(np.searchsorted(numbers, cuts))
        self._stretch_counts = np.array(comm.alltoall(self._own_counts.tolist()))
        self._places = comm.swap(numbers, self._own_counts, self._stretch_counts) - cuts[comm.rank]
        self._failure, self._descriptor = "", -1
        with self._keeping_failure():
            self._descriptor = os.open(path, os.O_WRONLY if writing else os.O_RDONLY)

    def write(self, index: int, values: np.ndarray) -> None:
        stretch = np.empty(len(self._places))
        stretch[self._places] = self._comm.swap(values, self._own_counts, self._stretch_counts)
        self._transfer(index, stretch, os.pwritev)

    def read(self, index: int) -> np.ndarray:
        stretch = np.zeros(len(self._places))
        self._transfer(index, stretch, os.preadv)
        return self._comm.swap(stretch[self._places], self._stretch_counts, self._own_counts)

    def close(self) -> None:
        if self._descriptor >= 0:
            with self._keeping_failure():
                try:
                    if self._writing:
                        os.fsync(self._descriptor)  # a network file system may report a full disk only now
                finally:
                    os.close(self._descriptor)
        with self._comm.sharing_errors():
            if self._failure:
                raise InputError(self._failure)

    def _transfer(self, index: int, stretch: np.ndarray, move: Callable[..., int]) -> None:
        rest, start = stretch.view(np.uint8), self._offset + 8 * index * self._size
        with self._keeping_failure():
            while len(rest) and not self._failure:
                done = move(self._descriptor, [rest], start)
                if not done:
                    raise OSError(errno.EIO, "the file ends early")
                rest, start = rest[done:], start + done

    @contextmanager
    def _keeping_failure(self) -> Iterator[None]:
        try:
            yield
        except FileNotFoundError:
            self._failure = f"rank {self._comm.rank} does not see it; it must be on a file system that all nodes share"
        except OSError as error:
            self._failure = self._failure or error.strerror or str(error)
