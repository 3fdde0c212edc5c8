"""The checkpoint file: the state of block Lanczos, in an order that does not depend on the ranks.

The layout is in docs/files.md. Rank 0 writes the head and the checksums, and all ranks write the vectors.
"""

import errno
import io
import os
import struct
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
from scipy.sparse import coo_array

from pkn.errors import InputError
from pkn.files.atomic import PathName, cannot_write, partial_name, put_in_place, remove_partials
from pkn.files.vectors import VectorFile
from pkn.krylov.lanczos import Lanczos, State
from pkn.operators.base import Problem
from pkn.operators.fingerprint import agree, fingerprint, scramble
from pkn.recurrence import Recurrence

MAGIC, VERSION = b"PKN-CKPT", 1
_PREFIX = struct.Struct("<8sIIQ")  # magic, version, CRC-32 of the head, length of the head
_PARTS = ("operator", "sources", "receivers")


class Checkpoint:
    """The checkpoint of one problem at one path. Every method is collective."""

    def __init__(self, path: PathName, problem: Problem) -> None:
        self.path = Path(path)
        self._comm, self._rows = problem.operator.comm, problem.operator.rows
        receivers = 0 if problem.receivers is None else problem.receivers.shape[1]
        self._sizes = np.array([self._rows.size, problem.sources.shape[1], receivers])
        parts = [problem.operator.fingerprint(), np.zeros(2), np.zeros(2)]
        for index, columns in ((1, problem.sources), (2, problem.receivers)):
            if columns is not None:
                entries = coo_array(columns, copy=True)
                entries.sum_duplicates()
                parts[index] = fingerprint(self._rows.numbers(entries.row), entries.col, entries.data)
        self._fingerprints = self._comm.sum(parts)

    def write(self, lanczos: Lanczos) -> None:
        """Replace the file, or raise InputError and leave the previous one whole."""
        partial, offset = self._comm.on_root(lambda: self._begin(lanczos.state))
        try:
            try:
                checksums = self._write_vectors(partial, offset, lanczos)
            except InputError as error:
                raise InputError(f"cannot write {self.path}: {error}") from None
            self._comm.on_root(lambda: self._finish(partial, checksums))
        finally:
            if self._comm.is_root:
                remove_partials(self.path)

    def restore(self, lanczos: Lanczos) -> bool:
        """Continue from the file; False if there is none."""
        found = self._comm.on_root(self._read_head)
        if found is None:
            return False
        state, offset, expected = found
        try:
            vectors, keys = VectorFile(self.path, offset, self._comm, self._rows, writing=False), self._keys()
            checksums = []
            for index, (block, column) in enumerate(_columns(lanczos)):
                values = vectors.read(index)
                lanczos.space.set_column(block, column, values)
                checksums.append(_checksum(values, keys))
            vectors.close()
        except InputError as error:
            raise InputError(f"cannot read the checkpoint {self.path}: {error}") from None
        if not np.array_equal(self._comm.sum(checksums), expected):
            raise self._damaged("its vectors do not match their checksums")
        lanczos.restore(state)
        return True

    def _keys(self) -> np.ndarray:
        return scramble(self._rows.numbers().view(np.uint64))

    def _length(self, offset: int) -> int:
        return offset + 16 * int(self._sizes[1]) * (self._rows.size + 1)

    def _begin(self, state: State) -> tuple[Path, int]:
        arrays = {key: value for key, value in {**vars(state.recurrence), **vars(state)}.items() if value is not None}
        del arrays["recurrence"]
        image = io.BytesIO()
        np.savez(image, sizes=self._sizes, fingerprints=self._fingerprints, **arrays)
        head, partial = image.getvalue(), partial_name(self.path)
        offset = _PREFIX.size + len(head)
        remove_partials(self.path)
        try:
            with partial.open("wb") as stream:
                stream.write(_PREFIX.pack(MAGIC, VERSION, zlib.crc32(head), len(head)) + head)
                stream.flush()
                _reserve(stream.fileno(), self._length(offset))
        except OSError as error:
            remove_partials(self.path)
            raise cannot_write(self.path, error) from None
        return partial, offset

    def _write_vectors(self, partial: Path, offset: int, lanczos: Lanczos) -> np.ndarray:
        vectors, keys = VectorFile(partial, offset, self._comm, self._rows, writing=True), self._keys()
        written = []
        for index, (block, column) in enumerate(_columns(lanczos)):
            values = lanczos.space.column(block, column)
            vectors.write(index, values)
            written.append(_checksum(values, keys))
        vectors.close()
        return self._comm.sum(written)

    def _finish(self, partial: Path, checksums: np.ndarray) -> None:
        try:
            with partial.open("r+b") as stream:
                stream.seek(-checksums.nbytes, os.SEEK_END)
                stream.write(checksums.tobytes())
            put_in_place(partial, self.path)
        except OSError as error:
            raise cannot_write(self.path, error) from None

    def _read_head(self) -> tuple[State, int, np.ndarray] | None:
        try:
            with self.path.open("rb") as stream:
                length = os.fstat(stream.fileno()).st_size
                head = self._checked_head(stream, length)
                offset = stream.tell()
                self._check_problem(head["sizes"], head["fingerprints"])
                if length != self._length(offset):
                    raise self._damaged(f"it has {length:,} bytes, not {self._length(offset):,}")
                stream.seek(-16 * int(self._sizes[1]), os.SEEK_END)
                checksums = np.frombuffer(stream.read(), np.uint64)
        except FileNotFoundError:
            return None
        except OSError as error:
            raise InputError(f"cannot read the checkpoint {self.path}: {error.strerror}") from None
        recurrence = Recurrence(head["alpha"], head["beta"], head["r"], head["widths"], head.get("observed"))
        return State(recurrence, head["scale"], head["carry"], float(head["norm"]), head["ahead"]), offset, checksums

    def _checked_head(self, stream: io.BufferedReader, length: int) -> dict[str, np.ndarray]:
        prefix = stream.read(_PREFIX.size)
        if len(prefix) < _PREFIX.size and MAGIC.startswith(prefix[: len(MAGIC)]):
            raise self._damaged(f"it has only {length} bytes")
        if not prefix.startswith(MAGIC):
            kind = "is HDF5, like a result file, and" if prefix.startswith(b"\x89HDF") else "is damaged, or is"
            raise InputError(f"{self.path} {kind} not a pkn checkpoint. It is left as it is; choose another path")
        _, version, checksum, head_length = _PREFIX.unpack(prefix)
        if version != VERSION:
            raise InputError(
                f"the checkpoint {self.path} has format version {version}, and this pkn reads {VERSION}: "
                "it is from a newer pkn, or damaged. It is left as it is"
            )
        head = stream.read(min(head_length, length))
        if zlib.crc32(head) != checksum:
            raise self._damaged("its recurrence does not match its checksum")
        return dict(np.load(io.BytesIO(head)))

    def _check_problem(self, sizes: np.ndarray, fingerprints: np.ndarray) -> None:
        if not np.array_equal(sizes, self._sizes):
            shape = "{:,} unknowns, {} source(s) and {} receiver(s)".format
            cause = f"it has {shape(*sizes)}, and this one {shape(*self._sizes)}"
        else:
            pairs = zip(_PARTS, fingerprints, self._fingerprints, strict=True)
            differing = [part for part, stored, ours in pairs if not agree(stored, ours)]
            cause = f"they differ in the {' and '.join(differing)}" if differing else ""
        if cause:
            raise InputError(
                f"the checkpoint {self.path} belongs to another problem: {cause}. "
                "It is left as it is; choose another path"
            )

    def _damaged(self, cause: str) -> InputError:
        return InputError(f"the checkpoint {self.path} is damaged: {cause}. Move it away to start afresh")


def _columns(lanczos: Lanczos) -> Iterator[tuple[np.ndarray, int]]:
    return ((block, column) for block in (lanczos.previous, lanczos.current) for column in range(lanczos.space.width))


def _checksum(values: np.ndarray, keys: np.ndarray) -> np.uint64:
    """A sum modulo 2⁶⁴, so the ranks' shares add up to the same whatever the split."""
    bits, piece = values.view(np.uint64), 1 << 14
    sums = [scramble(bits[at : at + piece] ^ keys[at : at + piece]).sum() for at in range(0, len(bits), piece)]
    return np.array(sums, np.uint64).sum()


def _reserve(descriptor: int, length: int) -> None:
    """Size the file, and claim its space where the system can, so that a full disk shows before the long write."""
    with suppress(AttributeError):  # macOS
        try:
            os.posix_fallocate(descriptor, 0, length)
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                raise
    os.ftruncate(descriptor, length)
