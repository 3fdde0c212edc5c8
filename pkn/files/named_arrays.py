"""Named arrays for other programs to open, as a NumPy .npz or a MATLAB .mat file with a `format` and a `version`."""

import io
import os
import struct
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pkn.errors import InputError
from pkn.files.atomic import PathName, check_writable, replacing

_MATLAB_HEAD = 128  # the bytes before the first variable
_MATLAB_COMPRESSED = 15  # the type code of a compressed variable
# What a damaged file raises while it is unpacked, and then while its arrays are interpreted.
_DAMAGE = (zipfile.BadZipFile, zlib.error, struct.error, EOFError, OSError, RuntimeError)
_MISFIT = (KeyError, ValueError, TypeError, IndexError)


class Format(NamedTuple):
    name: str
    version: int
    contents: str  # for messages


def check_destination(path: PathName) -> None:
    """Raise InputError now if `write` is bound to fail later."""
    if Path(path).suffix.lower() not in (".mat", ".npz"):
        raise InputError(f"cannot write {os.fspath(path)}: end its name with .mat for MATLAB or with .npz for NumPy")
    check_writable(path)


def write(path: PathName, kind: Format, arrays: Mapping[str, Any]) -> None:
    check_destination(path)
    named = {"format": kind.name, "version": kind.version, **arrays}
    with replacing(path) as partial, partial.open("wb") as stream:
        if Path(path).suffix.lower() == ".npz":
            np.savez(stream, **named)
            return
        from scipy.io import savemat

        if max(np.asarray(array).nbytes for array in named.values()) >= 2**31:
            raise InputError(f"cannot write {os.fspath(path)}: a .mat file holds no array of 2 GB; use .npz")
        savemat(stream, named, do_compression=True, oned_as="column")  # compression brings a checksum


@contextmanager
def reading(path: PathName, kind: Format) -> Iterator[dict[str, np.ndarray]]:
    """Yield the arrays (from a .mat file, with at least two axes). Errors in using them are reported as damage."""
    name = os.fspath(path)
    try:
        image = Path(name).read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {name}: {error.strerror or error}") from None
    try:
        arrays = _numpy_arrays(image) if image[:2] == b"PK" else _matlab_arrays(image) if image[:6] == b"MATLAB" else {}
        if "format" not in arrays or arrays["format"].ravel().tolist() != [kind.name]:
            raise InputError(f"{name} is not a {kind.contents} that pkn wrote")
        if (version := arrays["version"].item()) > kind.version:
            raise InputError(
                f"{name} has format version {version}, and this pkn reads up to {kind.version}; upgrade pkn"
            )
        yield arrays
    except InputError:
        raise
    except _DAMAGE + _MISFIT as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{name} is damaged or cut short: {cause}") from None


def _numpy_arrays(image: bytes) -> dict[str, np.ndarray]:
    with zipfile.ZipFile(io.BytesIO(image)) as archive:  # reading a member whole checks its CRC before it is parsed
        return {name.removesuffix(".npy"): np.load(io.BytesIO(archive.read(name))) for name in archive.namelist()}


def _matlab_arrays(image: bytes) -> dict[str, np.ndarray]:
    """SciPy parses a variable before it reaches the checksum, and can crash on damage, so all are checked first."""
    from scipy.io import loadmat

    place = _MATLAB_HEAD
    if len(image) <= place:
        raise EOFError("it holds no variable")
    while place < len(image):
        element, length = struct.unpack_from("=II", image, place)
        if element != _MATLAB_COMPRESSED:
            return {}
        place += 8 + length
        zlib.decompress(image[place - length : place])
    return loadmat(io.BytesIO(image))
