"""An earth from one file: arrays in .npz or HDF5, or a model that emg3d has saved."""

import re
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from math import prod
from pathlib import Path
from typing import IO, Any

import numpy as np

from pkn.earth.model.materials import VACUUM_PERMEABILITY
from pkn.earth.model.tensor import Axes, TensorEarth
from pkn.earth.readers.cell_arrays import from_arrays, from_emg3d
from pkn.errors import InputError
from pkn.files.signatures import container_kind, foreign_kind, head_text, read_head
from pkn.files.text import open_bytes
from pkn.matrix.readers.matrix_file import MatrixFile
from pkn.parallel.memory import require_own_memory
from pkn.printable import printable

_COMPONENT = re.compile(
    r"(resistivity|conductivity|res|rho|sigma)[ _-]?([xyzhv]|xx|yy|zz|horizontal|vertical)|anisotropy", re.IGNORECASE
)
# Names of magnetic properties, with the values that they have in a vacuum.
_MAGNETIC = {
    r"mu_?r?|(relative_?|magnetic_?)?permeability": VACUUM_PERMEABILITY,
    r"chi|(magnetic_?)?susceptibility": (0,),
}
_COPIES = 12  # of one value a cell: three components, and their copies while air is capped and the grid designed
_CHOICES = (
    "'file' takes a .npz or HDF5 file with the arrays x, y, z and resistivity, or a model saved by emg3d. A UBC-GIF "
    "mesh goes in 'mesh', with its model file in 'conductivity' or 'resistivity', and heights go under [surface]"
)


def read_earth_file(path: Path, concerns: list[str]) -> tuple[TensorEarth, Axes]:
    """The earth and the nodes of its mesh. Adds to `concerns`."""
    head = read_head(path)
    kind = foreign_kind(head)
    if not head:
        raise InputError(f"{path}: the file is empty")
    if not kind and not container_kind(head) and re.fullmatch(r"[^\0-\x08\x0e-\x19]*", head_text(head)):
        kind = "a text file"
    if kind:
        raise InputError(f"{path}: this is {kind}, which pkn does not read here; {_CHOICES}")
    if head_text(head).startswith("{"):
        return _read_emg3d(path, ".json")
    is_zip = head.startswith(b"PK")
    with (
        open_bytes(path) as stream,
        MatrixFile(str(path), "resistivity").decoding(".npz" if is_zip else "HDF5 or .npz"),
    ):
        if not is_zip and not container_kind(head) and path.suffix.lower() not in (".npz", ".h5", ".hdf5", ".hdf"):
            raise InputError(f"{path}: this is a binary file of a kind that pkn does not know; {_CHOICES}")
        arrays = (_read_npz if is_zip else _read_hdf5)(stream, path)
    if "_format" in arrays and "_version" in arrays:
        return _read_emg3d(path, ".npz" if is_zip else ".h5")
    concerns += _about_unused(arrays, str(path))
    return from_arrays({name: value for name, value in arrays.items() if not _is_vacuum(name, value)}, str(path))


def _is_vacuum(name: str, value: Any) -> bool:
    """Whether this is a magnetic property that changes nothing."""
    return np.asarray(value).dtype.kind in "fiu" and any(np.allclose(value, v, 1e-6, 0) for v in _in_vacuum(name))


def _in_vacuum(name: str) -> tuple[float, ...]:
    """The values that an array of this name has in a vacuum, if it is a magnetic property."""
    return next((values for names, values in _MAGNETIC.items() if re.fullmatch(names, name.strip().lower())), ())


def _is_wanted(name: str) -> bool:
    return name.strip().lower() in ("x", "y", "z", "resistivity", "conductivity") or bool(_in_vacuum(name))


def _read_npz(stream: IO[bytes], path: Path) -> dict[str, Any]:
    """Every array by its name. Those that pkn does not use are left unread, as None."""
    members = zipfile.ZipFile(stream).infolist()
    if not any(member.filename.endswith(".npy") for member in members):
        raise InputError(f"{path}: this is a ZIP archive of other files, so unpack it; {_CHOICES}")
    require_own_memory(_COPIES * sum(member.file_size for member in members), f"{path}: the model")
    stream.seek(0)
    with np.load(stream, allow_pickle=False) as archive:
        return {name: archive[name] if _is_wanted(name) else None for name in archive.files}


def _read_hdf5(stream: IO[bytes], path: Path) -> dict[str, Any]:
    import h5py

    with h5py.File(stream, "r") as file:
        wanted = {name: file[name] for name in file if _is_wanted(name) and isinstance(file[name], h5py.Dataset)}
        require_own_memory(_COPIES * 8 * sum(prod(data.shape) for data in wanted.values()), f"{path}: the model")
        return {name: wanted[name][()] if name in wanted else None for name in file}


def _about_unused(named: Mapping[str, Any], place: str) -> list[str]:
    """A warning that names the unread arrays. One that would make the earth anisotropic or magnetic is refused."""
    for name, value in named.items():
        is_read = name.strip().lower() == "mu_r" and value is not None
        if _in_vacuum(name) and not is_read and not _is_vacuum(name, value):
            raise InputError(
                f"{place}: pkn does not use {printable(name)}. Give a magnetic earth as one array 'mu_r', the relative "
                "permeability or 1 + the susceptibility, and remove the others"
            )
    unused = [name for name, value in named.items() if value is None]
    names = printable(", ".join(unused))
    if any(_COMPONENT.fullmatch(name.strip()) for name in unused):
        raise InputError(
            f"{place}: pkn does not use {names}. Give an anisotropic earth as one array 'resistivity' or "
            "'conductivity', whose first axis is [horizontal, vertical] or [x, y, z], and remove the others"
        )
    return [f"{place}: pkn does not use {names}; it reads x, y, z, resistivity or conductivity, mu_r"] if unused else []


def _read_emg3d(path: Path, suffix: str) -> tuple[TensorEarth, Axes]:
    if path.suffix != suffix:
        raise InputError(f"{path}: emg3d reads this file only uncompressed, and with a name that ends in {suffix}")
    try:
        import emg3d
    except ImportError:
        raise InputError(f"{path}: reading emg3d's files needs emg3d, which is pkn's extra of that name") from None
    with MatrixFile(str(path), "resistivity").decoding(f"emg3d {suffix}"), warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        models = dict(_models_in(emg3d.load(str(path), verb=0)))
    if len(models) > 1:
        raise InputError(f"{path}: the file holds several models ({printable(', '.join(models))}); save one alone")
    if not models:
        cause = f" ({printable(str(said[0].message))})" if said else ""
        raise InputError(f"{path}: the file holds no emg3d model{cause}; {_CHOICES}")
    return from_emg3d(models.popitem()[1], str(path))


def _models_in(entries: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """The emg3d models in a loaded file, with their names. A saved simulation holds one too."""
    for name, value in entries.items():
        if isinstance(value, Mapping):
            yield from ((f"{name}/{inner}", model) for inner, model in _models_in(value))
        elif hasattr(model := getattr(value, "model", value), "property_x"):
            yield name, model
