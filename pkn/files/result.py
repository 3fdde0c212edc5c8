"""The result file: HDF5, laid out as docs/files.md describes."""

import io
import json
import os
from typing import Any

import h5py
import numpy as np

from pkn.errors import InputError
from pkn.files.atomic import PathName, replacing
from pkn.recurrence import Recurrence
from pkn.run import Run

FORMAT, VERSION = "pkn-result", 1
_ARRAYS = ("alpha", "beta", "r", "widths", "observed")


def save(run: Run, path: PathName) -> None:
    # Built in memory: HDF5 does not recover from a full disk, and its file locks fail on some cluster file systems.
    image = io.BytesIO()
    with h5py.File(image, "w", libver=("v110", "v110")) as file:
        # Fixed-length strings: the others lie outside HDF5's checksums, and damage to them can hang its reader.
        file.attrs.update(format=np.bytes_(FORMAT), version=VERSION, stop_reason=np.bytes_(run.stop_reason))
        file.attrs["converged"] = -1 if run.converged is None else int(run.converged)
        arrays = {name: getattr(run.recurrence, name) for name in _ARRAYS}
        arrays["info"] = np.frombuffer(json.dumps(run.info, indent=1, default=_plain).encode(), np.uint8)
        arrays.update({f"attachments/{name}": array for name, array in run.attachments.items()})
        for name, array in arrays.items():
            if array is not None:
                file.create_dataset(name, data=array, fletcher32=np.ndim(array) > 0 and np.size(array) > 0)
    with replacing(path) as partial:
        partial.write_bytes(image.getbuffer())


def load(path: PathName) -> Run:
    """Open a result file. It needs neither MPI nor the operator."""
    name = os.fspath(path)
    try:
        with open(name, "rb") as stream:
            return _read(stream, name)
    except OSError as error:
        raise InputError(f"cannot read {name}: {error.strerror or error}") from None


def _read(stream: Any, name: str) -> Run:
    start = stream.read(8)
    if start == b"PKN-CKPT":
        raise InputError(f"{name} is a checkpoint, not a result file; give it to a solving command as --checkpoint")
    if not start.startswith(b"\x89HDF"):
        raise InputError(f"{name} is not a pkn result file: it is {'not HDF5' if start else 'empty'}")
    try:
        with h5py.File(stream, "r") as file:
            if _text(file.attrs.get("format")) != FORMAT:
                raise InputError(f"{name} is HDF5, but not a pkn result file")
            if (version := file.attrs["version"]) > VERSION:
                raise InputError(
                    f"{name} has format version {version}, and this pkn reads up to {VERSION}; upgrade pkn"
                )
            alpha, beta, r, widths = (file[key][()] for key in _ARRAYS[:4])
            recurrence = Recurrence(alpha, beta, r, widths, file["observed"][()] if "observed" in file else None)
            _check(recurrence)
            converged = int(file.attrs["converged"])
            return Run(
                recurrence,
                _text(file.attrs["stop_reason"]),
                None if converged < 0 else bool(converged),
                json.loads(file["info"][()].tobytes()),
                {key: dataset[()] for key, dataset in file.get("attachments", {}).items()},
            )
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, IndexError, RuntimeError, OverflowError) as error:
        raise InputError(f"{name} is damaged or cut short: {error}") from None


def _check(recurrence: Recurrence) -> None:
    m, p = recurrence.steps, recurrence.block_size
    blocks = (recurrence.alpha, recurrence.beta, recurrence.r)
    if not m or [a.shape for a in (*blocks, recurrence.widths)] != [(m, p, p), (m, p, p), (p, p), (m + 1,)]:
        raise ValueError("the shapes of its arrays do not fit together")
    if recurrence.observed is not None and recurrence.observed.shape[::2] != (m + 1, p):
        raise ValueError("the shape of its receivers' array does not fit")
    if (np.diff(recurrence.widths, prepend=p, append=0) > 0).any():
        raise ValueError("the widths of its blocks are impossible")
    if not all(np.isfinite(array).all() for array in blocks):
        raise ValueError("its recurrence holds NaN or infinite values")


def _text(attribute: Any) -> str:
    return attribute.decode(errors="replace") if isinstance(attribute, bytes) else str(attribute)


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else os.fspath(value)
