"""Distributed vectors in one shared file, in the order of their global numbers."""

import errno
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from pkn.errors import InputError
from pkn.parallel.comm import Comm
from pkn.parallel.ownership import Ownership


class VectorFile:
    """Vectors of doubles one after another from byte `offset`. Collective.

    A failure on one rank is kept until `close`, so that all ranks make the same calls and then raise the same error.
    """

    def __init__(self, path: Path, offset: int, comm: Comm, rows: Ownership, *, writing: bool) -> None:
        self._comm, self._offset, self._rows = comm, offset, rows
        self._failure = ""
        self._stream: Any = None
        with comm.sharing_errors():
            try:
                self._stream = path.open("r+b" if writing else "rb", buffering=0)
            except OSError as error:
                raise InputError(f"rank {comm.rank} cannot open it ({error.strerror}); all must see it") from None
        if comm.size > 1:
            self._stream.close()
            self._open_shared(path, writing)

    def _open_shared(self, path: Path, writing: bool) -> None:
        from mpi4py import MPI

        mode = MPI.MODE_RDWR if writing else MPI.MODE_RDONLY
        self._stream = MPI.File.Open(self._comm.mpi, os.fspath(path), mode)
        self._own_rows = MPI.DOUBLE.Create_hindexed(
            self._rows.lengths.tolist() or [1], (8 * self._rows.starts).tolist() or [0]
        ).Commit()

    def write(self, index: int, values: np.ndarray) -> None:
        self._transfer(index, values, os.pwritev, "Write_all")

    def read(self, index: int) -> np.ndarray:
        values = np.zeros(self._rows.local_size)
        self._transfer(index, values, os.preadv, "Read_all")
        return values

    def _transfer(self, index: int, values: np.ndarray, alone: Callable[..., int], together: str) -> None:
        start = self._offset + 8 * index * self._rows.size
        try:
            if self._comm.size > 1:
                from mpi4py import MPI

                self._stream.Set_view(start, MPI.DOUBLE, self._own_rows)
                getattr(self._stream, together)(values)
                return
            rest = values.view(np.uint8)
            while len(rest):
                done = alone(self._stream.fileno(), [rest], start)
                if not done:
                    raise OSError(errno.EIO, "the file ends early")
                rest, start = rest[done:], start + done
        except (OSError, RuntimeError) as error:  # MPI's errors are RuntimeErrors
            self._failure = self._failure or str(error)

    def flush(self) -> None:
        if self._comm.size > 1:
            try:
                self._stream.Sync()
            except RuntimeError as error:
                self._failure = self._failure or str(error)

    def close(self) -> None:
        with suppress(RuntimeError):
            self._stream.Close() if self._comm.size > 1 else self._stream.close()
        if self._comm.size > 1:
            self._own_rows.Free()
        with self._comm.sharing_errors():
            if self._failure:
                raise InputError(self._failure)
