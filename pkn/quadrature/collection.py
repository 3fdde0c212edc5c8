"""The small models of a survey that was solved in groups."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pkn.quadrature.projection import Projection
from pkn.quadrature.recurrence import Recurrence
from pkn.quadrature.reduced_model import ReducedModel
from pkn.quadrature.spectrum import Spectrum

Arrays = dict[str, np.ndarray]

_PART_KINDS: dict[str, type[ReducedModel]] = {kind.kind: kind for kind in (Projection, Recurrence, Spectrum)}
_SHAPES = ".shapes"  # the suffix of the tables of shapes that `join` adds


@dataclass(frozen=True)
class Collection(ReducedModel):
    """One small model for each group. `steps` and `block_size` are the maxima over the groups."""

    kind = "collection"

    parts: tuple[ReducedModel, ...]

    @property
    def steps(self) -> int:
        return max((part.steps for part in self.parts), default=0)

    @property
    def block_size(self) -> int:
        return max((part.block_size for part in self.parts), default=0)

    @property
    def is_invariant(self) -> bool:
        return all(part.is_invariant for part in self.parts)

    def first(self, steps: int) -> "Collection":
        return Collection(tuple(part.first(min(steps, part.steps)) for part in self.parts))

    def to_arrays(self) -> Arrays:
        return join([part_to_arrays(part) for part in self.parts], "parts.")

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "Collection":
        return cls(tuple(map(part_from_arrays, separate(arrays, "parts."))))


def part_to_arrays(part: ReducedModel) -> Arrays:
    return part.to_arrays() | {"kind": np.frombuffer(part.kind.encode(), np.uint8)}


def part_from_arrays(arrays: Arrays) -> ReducedModel:
    return _PART_KINDS[arrays["kind"].tobytes().decode()].from_arrays(arrays)


def join(records: Sequence[Arrays], prefix: str) -> Arrays:
    """Pack many records of named arrays into one, as thousands of small data sets would make a file slow.

    Arrays of the same name are flattened and concatenated. A table of shapes has a row for each record: 1 and the
    shape, or zeros if the record lacks that name.
    """
    joined: Arrays = {}
    for name in dict.fromkeys(name for record in records for name in record):
        arrays = [record[name] for record in records if name in record]
        shapes = np.zeros((len(records), 1 + arrays[0].ndim), np.int64)
        shapes[[name in record for record in records]] = [(1, *array.shape) for array in arrays]
        joined |= {prefix + name: np.concatenate([array.ravel() for array in arrays]), prefix + name + _SHAPES: shapes}
    return joined


def separate(joined: Mapping[str, np.ndarray], prefix: str) -> list[Arrays]:
    """The inverse of `join`. Raises KeyError or ValueError if the arrays do not fit together."""
    tables = {key.removesuffix(_SHAPES): joined[key] for key in joined if key.startswith(prefix) and _SHAPES in key}
    records: list[Arrays] = [{} for _ in next(iter(tables.values()), ())]
    for key, shapes in tables.items():
        pieces = np.split(joined[key], np.cumsum(shapes.prod(axis=1))[:-1])
        for record, piece, (is_present, *shape) in zip(records, pieces, shapes, strict=True):
            if is_present:
                record[key.removeprefix(prefix)] = piece.reshape(shape)
    return records
