"""The result file: HDF5, laid out as docs/files.md describes."""

import io
import json
import os
from collections.abc import Mapping
from typing import Any

import h5py
import numpy as np

from pkn.errors import InputError
from pkn.files.atomic import PathName, replacing
from pkn.files.checkpoint_head import JOURNAL_MAGIC, MAGIC, read_head
from pkn.quadrature.collection import Collection
from pkn.quadrature.kinds import KINDS
from pkn.quadrature.recurrence import Recurrence
from pkn.quadrature.reduced_model import ReducedModel

FORMAT, VERSION = "pkn-result", 3

Contents = tuple[ReducedModel, str, bool | None, dict[str, Any], dict[str, np.ndarray]]  # the fields of a Run


def write(
    path: PathName,
    reduced: ReducedModel,
    stop_reason: str,
    converged: bool | None,
    info: Mapping[str, Any],
    attachments: dict[str, np.ndarray],
) -> None:
    # Built in memory: HDF5 does not recover from a full disk, and its file locks fail on some cluster file systems.
    image = io.BytesIO()
    with h5py.File(image, "w", libver=("v110", "v110")) as file:
        # Fixed-length strings: the others lie outside HDF5's checksums, and damage to them can hang its reader.
        file.attrs.update(format=np.bytes_(FORMAT), kind=np.bytes_(reduced.kind), stop_reason=np.bytes_(stop_reason))
        # Later versions only add kinds of model, so each kind stays readable by every release that knows it.
        parts = reduced.parts if isinstance(reduced, Collection) else ()
        file.attrs["version"] = max(model.file_version for model in (reduced, *parts))
        file.attrs["converged"] = -1 if converged is None else int(converged)
        arrays = reduced.to_arrays()
        arrays["info"] = np.frombuffer(json.dumps(info, indent=1, default=_plain).encode(), np.uint8)
        arrays.update({f"attachments/{name}": array for name, array in attachments.items()})
        for name, array in arrays.items():
            file.create_dataset(name, data=array, fletcher32=np.ndim(array) > 0 and np.size(array) > 0)
    with replacing(path) as partial:
        partial.write_bytes(image.getbuffer())


def read(path: PathName) -> Contents:
    name = os.fspath(path)
    try:
        with open(name, "rb") as stream:
            return _read(stream, name)
    except OSError as error:
        raise InputError(f"cannot read {name}: {error.strerror or error}") from None


def _read(stream: Any, name: str) -> Contents:
    start = stream.read(8)
    if start in (MAGIC, JOURNAL_MAGIC) and (head := read_head(name)):
        info = {"unknowns": int(head.arrays["sizes"][0]), "problem": head.problem or {}}
        return head.reduced, "steps", None, info | {"checkpoint": {"path": name, "steps": head.reduced.steps}}, {}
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
            arrays = {key: item[()] for key, item in file.items() if isinstance(item, h5py.Dataset)}
            reduced = KINDS[_text(file.attrs.get("kind", Recurrence.kind))].from_arrays(arrays)
            converged = int(file.attrs["converged"])
            return (
                reduced,
                _text(file.attrs["stop_reason"]),
                None if converged < 0 else bool(converged),
                json.loads(file["info"][()].tobytes()),
                {key: dataset[()] for key, dataset in file.get("attachments", {}).items()},
            )
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, IndexError, RuntimeError, OverflowError) as error:
        raise InputError(f"{name} is damaged or cut short: {error}") from None


def _text(attribute: Any) -> str:
    return attribute.decode(errors="replace") if isinstance(attribute, bytes) else str(attribute)


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else os.fspath(value)
