"""The checkpoint of a survey in groups: each group's result, appended as soon as it is known.

A record names its group by a digest of what was solved. So the file does not depend on the ranks, and a model that has
gained stations keeps the ones that it had. A record that a kill has cut short is dropped.
"""

import glob
import hashlib
import io
import os
import struct
import zlib
from collections.abc import Iterable, Sequence

import numpy as np

from pkn.earth.model.description import DEFAULT_ACCURACY, Description
from pkn.earth.response.stored import pack_json
from pkn.errors import InputError
from pkn.files.atomic import PathName, cannot_write, replacing
from pkn.files.checkpoint_head import JOURNAL_MAGIC
from pkn.quadrature.collection import Arrays

MAGIC, VERSION = JOURNAL_MAGIC, 2  # 2 added tiles
_HEAD, _RECORD = struct.Struct("<8sI"), struct.Struct("<QI")  # the latter has the length and the CRC-32 of an .npz


def digests(descriptions: Sequence[Description], refine: float) -> list[str]:
    """One for each group. Numbers are rounded, as processors differ in the last digits of a sine or a power."""
    earths: dict[int, bytes] = {}
    found = []
    for description in descriptions:
        earth, survey, signal = description.overview, description.survey, description.survey.signal
        if id(earth) not in earths:
            geology = [] if description.earth.is_level and not description.earth.plates else description.earth.numbers()
            earths[id(earth)] = _digest([*earth.planes, earth.materials.logarithms, *geology])
        geometry = [array for s in survey.sensors for array in (s.points, s.direction)] + list(
            description.grid.nodes or ()
        )
        geometry += [stations.positions, stations.rotations] if (stations := description.stations) else []
        timing = [signal.samples, signal.gates, signal.base_frequency]
        timing += [] if isinstance(signal.waveform, str | None) else vars(signal.waveform).values()
        grid = description.grid
        settings = [refine * grid.refine, grid.min_offset, grid.air_resistivity]
        if grid.budget or grid.accuracy != DEFAULT_ACCURACY:  # the digests of other models stay as they were stored
            settings += [grid.budget, grid.accuracy]
        words = [
            [[f"{number:.9g}" for number in np.ravel(0 if item is None else item)] for item in timing + settings],
            [[(s.name, s.kind.name, s.strength) for s in side] for side in survey.sides],
            signal.waveform if isinstance(signal.waveform, str) else "",
        ]
        found.append(hashlib.sha256(earths[id(earth)] + _digest(geometry) + pack_json(words).tobytes()).hexdigest())
    return found


def holds_total_fields(checkpoint: PathName) -> bool:
    """Whether a checkpoint, of one run or of groups, has work on the total field to continue."""
    try:
        with open(checkpoint, "rb") as stream:
            start = stream.read(len(MAGIC))
    except OSError:
        return False
    if start != MAGIC:
        return bool(start)
    records = Journal(checkpoint).read(most=1)
    return (
        "layer_levels" not in records[0]
        if records
        else bool(glob.glob(f"{glob.escape(os.fspath(checkpoint))}.{'[0-9a-f]' * 12}"))
    )


def _digest(arrays: Iterable[np.ndarray]) -> bytes:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(repr(array.shape).encode() + (np.round(array, 7) + 0.0).tobytes())
    return digest.digest()


class Journal:
    """Only rank 0 uses it. Records wait in memory until `write` has put them into the file."""

    def __init__(self, path: PathName) -> None:
        self.path, self._waiting = path, list[bytes]()
        self._length = 0  # of the file's whole records

    def read(self, most: float = float("inf")) -> list[Arrays]:
        """The records of an earlier run, if there was one."""
        try:
            with open(self.path, "rb") as stream:
                self._check_head(stream.read(_HEAD.size))
                records, size, self._length = list[Arrays](), os.fstat(stream.fileno()).st_size, _HEAD.size
                while len(records) < most and len(prefix := stream.read(_RECORD.size)) == _RECORD.size:
                    length, checksum = _RECORD.unpack(prefix)
                    if not 0 < length <= size or zlib.crc32(image := stream.read(length)) != checksum:
                        break
                    records.append(dict(np.load(io.BytesIO(image))))
                    self._length = stream.tell()
                return records
        except FileNotFoundError:
            return []
        except OSError as error:
            raise InputError(f"cannot read the checkpoint {self.path}: {error.strerror}") from None

    def _check_head(self, head: bytes) -> None:
        if len(head) < _HEAD.size or not head.startswith(MAGIC):
            raise InputError(f"{self.path} is not a checkpoint of stations. It is left as it is; choose another path")
        if (version := _HEAD.unpack(head)[1]) > VERSION:
            raise InputError(
                f"the checkpoint {self.path} has format version {version}, and this pkn reads up to {VERSION}"
            )

    def add(self, record: Arrays) -> None:
        image = io.BytesIO()
        np.savez(image, **record)
        self._waiting.append(_RECORD.pack(image.tell(), zlib.crc32(image.getvalue())) + image.getvalue())

    def write(self, *, to_disk: bool) -> None:
        """Append the waiting records. They then survive a kill and, with `to_disk`, a crash of the node."""
        if not self._length:
            with replacing(self.path) as partial:
                partial.write_bytes(_HEAD.pack(MAGIC, VERSION))
            self._length = _HEAD.size
        try:
            with open(self.path, "r+b") as stream:
                stream.truncate(stream.seek(self._length))
                stream.writelines(self._waiting)
                stream.flush()
                if to_disk:
                    os.fsync(stream.fileno())
                length = stream.tell()
        except OSError as error:
            raise cannot_write(self.path, error) from None
        self._length, self._waiting = length, []
