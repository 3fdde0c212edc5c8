"""The checkpoint file: the state of an iteration, in an order that does not depend on the ranks.

The layout is in docs/files.md. Rank 0 writes the head and the checksums, and all ranks write the vectors.
"""

import errno
import io
import json
import os
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from pkn.errors import InputError
from pkn.files.atomic import PathName, cannot_write, partial_name, put_in_place, remove_partials
from pkn.files.checkpoint_head import Head, damaged, pack_prefix, read_head
from pkn.files.vector_file import VectorFile
from pkn.krylov.iteration import Iteration
from pkn.linalg.fingerprint import Identity, agree, scramble, sketches_agree
from pkn.parallel.comm import Comm

_PARTS = ("operator", "sources", "receivers")


def unseen_by(path: PathName, comm: Comm) -> str:
    """The first rank, with its host, that does not see the folder of `path` as rank 0 does; else empty. Collective."""
    if comm.size == 1:
        return ""
    probe = comm.on_root(lambda: _make_probe(path))
    hosts = comm.allgather("" if os.access(probe, os.W_OK) else f"rank {comm.rank} on {os.uname().nodename}")
    if comm.is_root:
        with suppress(OSError):
            probe.unlink()
    return next(filter(None, hosts), "")


def _make_probe(path: PathName) -> Path:
    probe = partial_name(path)
    try:
        probe.touch()
    except OSError as error:
        raise cannot_write(path, error) from None
    return probe


class Checkpoint:
    """The checkpoint of one iteration at one path. Every method is collective."""

    def __init__(self, path: PathName, iteration: Iteration, description: dict[str, Any]) -> None:
        self.path, self._iteration, self._description = Path(path), iteration, description
        self._comm, self._rows = iteration.comm, iteration.rows

    def write(self) -> None:
        """Replace the file, or raise InputError and leave the previous one whole."""
        identity = self._identity
        partial, offset = self._comm.on_root(lambda: self._begin(identity))
        try:
            try:
                checksums = self._write_vectors(partial, offset)
            except InputError as error:
                raise InputError(f"cannot write {self.path}: {error}") from None
            self._comm.on_root(lambda: self._finish(partial, checksums))
        finally:
            if self._comm.is_root:
                remove_partials(self.path)

    def restore(self) -> bool:
        """Continue from the file; False if there is none."""
        head = self._comm.on_root(lambda: read_head(self.path))
        if head is None:
            return False
        identity = self._identity
        # The ranks of other hosts may start in other folders.
        place = self._comm.on_root(lambda: self._check_problem(head, identity))
        self._comm.on_root(lambda: self._check_state(head))
        self._iteration.restore(head.arrays)
        if self._iteration.vector_count != len(head.checksums):
            raise damaged(self.path, f"it has {len(head.checksums)} vectors, not {self._iteration.vector_count}")
        try:
            vectors, keys = VectorFile(place, head.offset, self._comm, self._rows, writing=False), self._keys()
            checksums = []
            for index in range(self._iteration.vector_count):
                values = vectors.read(index)
                self._iteration.set_vector(index, values)
                checksums.append(_checksum(values, keys))
            vectors.close()
        except InputError as error:
            raise InputError(f"cannot read the checkpoint {self.path}: {error}") from None
        if not np.array_equal(self._comm.sum(checksums), head.checksums):
            raise damaged(self.path, "its vectors do not match their checksums")
        return True

    @cached_property
    def _identity(self) -> Identity:
        return self._iteration.identity()

    def _keys(self) -> np.ndarray:
        return scramble(self._rows.numbers().view(np.uint64))

    def _begin(self, identity: Identity) -> tuple[Path, int]:
        iteration, image = self._iteration, io.BytesIO()
        kind, count = iteration.reduced.kind, iteration.vector_count
        about = {"kind": kind, "vectors": count, "rows": self._rows.size, "problem": self._description}
        arrays: dict[str, Any] = identity._asdict() | {"about": json.dumps(about)}
        np.savez(image, **arrays, **iteration.state())
        start, partial = pack_prefix(kind, image.getvalue()) + image.getvalue(), partial_name(self.path)
        remove_partials(self.path)
        try:
            with partial.open("wb") as stream:
                stream.write(start)
                stream.flush()
                _reserve(stream.fileno(), len(start) + 8 * count * (self._rows.size + 1))
        except OSError as error:
            remove_partials(self.path)
            raise cannot_write(self.path, error) from None
        return partial, len(start)

    def _write_vectors(self, partial: Path, offset: int) -> np.ndarray:
        vectors, keys = VectorFile(partial, offset, self._comm, self._rows, writing=True), self._keys()
        written = []
        for index in range(self._iteration.vector_count):
            values = self._iteration.vector(index)
            vectors.write(index, values)
            written.append(_checksum(values, keys))
        vectors.close()
        return self._comm.sum(np.array(written, np.uint64))

    def _finish(self, partial: Path, checksums: np.ndarray) -> None:
        try:
            with partial.open("r+b") as stream:
                stream.seek(-checksums.nbytes, os.SEEK_END)
                stream.write(checksums.tobytes())
            put_in_place(partial, self.path)
        except OSError as error:
            raise cannot_write(self.path, error) from None

    def _check_problem(self, head: Head, identity: Identity) -> Path:
        """Refuse the checkpoint of another problem or method. Returns the file's absolute path."""
        if head.kind != self._iteration.reduced.kind:
            raise InputError(
                f"the checkpoint {self.path} was made by another method than {self._iteration.method}. It is left as "
                "it is; drop --method to continue it, or choose another path"
            )
        is_earth, differing = self._description.get("kind") == "earth", list(_PARTS)
        if not np.array_equal(head.arrays["sizes"], identity.sizes):
            shape = "{:,} unknowns, {} source(s) and {} receiver(s)".format
            cause = f"it has {shape(*head.arrays['sizes'])}, and this one {shape(*identity.sizes)}"
        else:
            pairs = zip(_PARTS, head.arrays["fingerprints"], identity.fingerprints, strict=True)
            differing = [part for part, stored, ours in pairs if not agree(stored, ours)]
            # Sensor weights that pkn computes may differ by rounding. In a user's own B, every entry must match.
            if is_earth and "sketches" in head.arrays and sketches_agree(head.arrays["sketches"], identity.sketches):
                differing = [part for part in differing if part == "operator"]
            if not differing:
                return Path(os.path.realpath(self.path))
            cause = f"they differ in the {' and '.join(differing)}"
        if is_earth and "operator" in differing:
            cause += (
                ". If it is of this model, an earlier pkn made it on a grid that has since been corrected, so its "
                f"{head.reduced.steps:,} steps cannot be continued; pkn info and pkn eval still open them"
            )
        elif is_earth and "sketches" not in head.arrays:
            cause += (
                ". If it is of this model, an earlier pkn made it with other weights for the sensors, or with another "
                f"processor or NumPy, which rounds them differently. Its {head.reduced.steps:,} steps cannot be "
                "continued here; pkn info and pkn eval still open them"
            )
        raise InputError(
            f"the checkpoint {self.path} belongs to another problem: {cause}. It is left as it is; choose another path"
        )

    def _check_state(self, head: Head) -> None:
        """Kernels do not check their arguments, so the stored state must have the form of the iteration's own."""
        grows = head.reduced.to_arrays()
        for name, fresh in self._iteration.state().items():
            if (stored := head.arrays.get(name)) is None:
                if name in head.reduced.optional_arrays:
                    continue
                raise damaged(self.path, f"it lacks the array {name}")
            if stored.dtype != fresh.dtype or (fresh.size and name not in grows and stored.shape != fresh.shape):
                raise damaged(self.path, f"its array {name} has the wrong type or shape")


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
