"""The head of a checkpoint: all that it holds but the distributed vectors. One process can read it alone."""

import io
import json
import os
import struct
import zlib
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from pkn.errors import InputError
from pkn.files.atomic import PathName
from pkn.printable import printable
from pkn.quadrature.kinds import KINDS
from pkn.quadrature.recurrence import Recurrence
from pkn.quadrature.reduced_model import ReducedModel

MAGIC, VERSION = b"PKN-CKPT", 2
JOURNAL_MAGIC = b"PKN-STNS"
_PREFIX = struct.Struct("<8sIIQ")  # magic, version, CRC-32 of the head, length of the head
_TYPES = {
    **dict.fromkeys(("sizes", "widths", "counts", "stalled"), np.int64),
    **dict.fromkeys(("fingerprints", "sketches", "alpha", "beta", "r", "observed", "gram"), np.float64),
    **dict.fromkeys(("centre", "mass", "sources", "receivers", "residuals"), np.float64),
    "poles": np.complex128,
}
# No run comes near these, as A and B are limited in size. Larger entries would overflow when they are used.
_USUALLY_LARGEST = 1e150
_LARGEST = {
    **dict.fromkeys(("alpha", "beta", "norm"), 1e75),
    **dict.fromkeys(("carry", "ahead", "gram", "residuals"), 1e300),  # these hold squares
}


@dataclass(frozen=True)
class Head:
    arrays: dict[str, np.ndarray]  # the iteration's state, with the arrays of the problem's `Identity`
    reduced: ReducedModel
    problem: dict[str, Any] | None  # as in `Run.info`; the first release stored none
    offset: int  # of the vectors in the file
    checksums: np.ndarray

    @property
    def kind(self) -> str:
        return self.reduced.kind


def pack_prefix(kind: str, head: bytes) -> bytes:
    """Version 2 only adds other kinds of model, so a recurrence stays readable by every release."""
    return _PREFIX.pack(MAGIC, 1 if kind == Recurrence.kind else VERSION, zlib.crc32(head), len(head))


def damaged(path: PathName, cause: str) -> InputError:
    return InputError(f"the checkpoint {path} is damaged: {cause}. Move it away to start afresh")


def _unreadable(path: PathName, error: Exception) -> InputError:
    cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error) or type(error).__name__
    return damaged(path, f"its head cannot be read ({printable(cause)[:200]})")


def is_journal(path: PathName) -> bool:
    with suppress(OSError), open(path, "rb") as stream:
        return stream.read(len(JOURNAL_MAGIC)) == JOURNAL_MAGIC
    return False


def read_head(path: PathName) -> Head | None:
    """None if there is no such file."""
    try:
        with open(path, "rb") as stream:
            length = os.fstat(stream.fileno()).st_size
            image = _checked_image(path, stream, length)
            try:
                arrays, about = _decode(image)
                reduced = KINDS[about["kind"]].from_arrays(arrays)
                _check_fit(arrays, about, reduced)
            except Exception as error:  # zipfile and NumPy raise many kinds for bad bytes
                raise _unreadable(path, error) from None
            offset, count, rows = stream.tell(), about["vectors"], about["rows"]
            if length != (expected := offset + 8 * count * (rows + 1)):
                raise damaged(path, f"it has {length:,} bytes, not {expected:,}")
            stream.seek(-8 * count, os.SEEK_END)
            return Head(arrays, reduced, about.get("problem"), offset, np.frombuffer(stream.read(), np.uint64))
    except FileNotFoundError:
        return None
    except OSError as error:
        raise InputError(f"cannot read the checkpoint {path}: {error.strerror}") from None


def _decode(image: bytes) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """The arrays and the JSON metadata, validated: a correct checksum does not prove that pkn wrote them."""
    arrays = {name: np.asarray(array) for name, array in np.load(io.BytesIO(image)).items()}
    facts = json.loads(str(arrays.pop("about", "{}")))
    for name, array in arrays.items():
        if array.dtype.kind not in "biufc" or array.dtype != _TYPES.get(name, array.dtype):
            raise ValueError(f"{name} is of type {array.dtype}")
        if not float(np.abs(array).max(initial=0)) <= _LARGEST.get(name, _USUALLY_LARGEST):
            raise ValueError(f"{name} holds NaN or far too large values")
        if name in ("pole", "poles", "centre") and np.any((array != 0) & (np.abs(array) < 1 / _USUALLY_LARGEST)):
            raise ValueError(f"{name} is too small to divide by")
    if (arrays["sizes"].shape, arrays["fingerprints"].shape) != ((3,), (3, 2)) or (
        arrays["fingerprints"][:, 1] < 0
    ).any():
        raise ValueError("its sizes or fingerprints are impossible")
    unknowns, sources, _ = arrays["sizes"].tolist()
    return arrays, {"kind": Recurrence.kind, "vectors": 2 * sources, "rows": unknowns} | facts


def _check_fit(arrays: dict[str, np.ndarray], about: dict[str, Any], reduced: ReducedModel) -> None:
    """Raise ValueError unless the metadata, the sizes and the arrays that grow during a run agree."""
    count, (_, sources, receivers) = about["vectors"], arrays["sizes"]
    if not all(type(number) is int and number >= 0 for number in (count, about["rows"])):
        raise ValueError("its numbers of vectors and rows are impossible")
    if not isinstance(about.get("problem"), dict | None):
        raise ValueError("it does not describe a problem")
    square = (sources, sources)
    allowed: dict[str, list[tuple[int, ...]]] = {
        "observed": [(reduced.steps + 1, receivers, sources)],
        "ahead": [(0,), (0, *square), (2, *square)],
        "scale": [square],
        "sketches": [(sources + receivers, 2)],
        "receivers": [(count, receivers)],
        "transform": [(count, count)],
    }
    if reduced.block_size != sources or any(
        arrays[name].shape not in allowed[name] for name in allowed.keys() & arrays
    ):
        raise ValueError("the shapes of its arrays do not fit together")
    if "scale" in arrays and np.linalg.matrix_rank(arrays["scale"]) < arrays["widths"][-1]:
        raise ValueError("the scale of its last block is singular")


def _checked_image(path: PathName, stream: io.BufferedReader, length: int) -> bytes:
    prefix = stream.read(_PREFIX.size)
    if len(prefix) < _PREFIX.size and MAGIC.startswith(prefix[: len(MAGIC)]):
        raise damaged(path, f"it has only {length} bytes")
    if prefix.startswith(JOURNAL_MAGIC):
        raise InputError(
            f"the checkpoint {path} holds no steps, only finished parts of a survey: stations, exact layers or a "
            "scattered field. Only the pkn run that wrote it can use it. It is left as it is"
        )
    if not prefix.startswith(MAGIC):
        kind = "is HDF5, like a result file, and" if prefix.startswith(b"\x89HDF") else "is damaged, or is"
        raise InputError(f"{path} {kind} not a pkn checkpoint. It is left as it is; choose another path")
    _, version, checksum, head_length = _PREFIX.unpack(prefix)
    if not 1 <= version <= VERSION:
        raise InputError(
            f"the checkpoint {path} has format version {version}, and this pkn reads up to {VERSION}: "
            "it is from a newer pkn, or damaged. It is left as it is"
        )
    image = stream.read(min(head_length, length))
    if zlib.crc32(image) != checksum:
        raise damaged(path, "its recurrence does not match its checksum")
    return image
