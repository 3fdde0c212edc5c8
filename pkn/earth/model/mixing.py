"""The tensor of a cell that holds several materials: that of thin, parallel beds (Backus, 1962).

Conductances add along the beds, and resistances across them. Air only scales the result by the ground's share of the
cell: adding its resistance would cut the paths by which current follows a slope.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pkn.earth.model.symmetric import squared, times


@dataclass(frozen=True)
class Mixture:
    """Parts of cells. A cell with a single part keeps its tensor, whatever its normal."""

    cells: np.ndarray  # (parts,): the cell of each; every cell has one
    shares: np.ndarray  # of its cell's volume
    normals: np.ndarray  # (3, cells): of the beds, in any length

    def mean(self, values: np.ndarray) -> np.ndarray:
        """From (parts,) to (cells,)."""
        return np.bincount(self.cells, self.shares * values, self.normals.shape[1])

    @cached_property
    def split(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The cells that have several parts, those parts, and the place of each one's cell among these cells."""
        has_several = np.bincount(self.cells) > 1
        parts = np.flatnonzero(has_several[self.cells])
        return np.flatnonzero(has_several), parts, (np.cumsum(has_several) - 1)[self.cells[parts]]


class Beds:
    """One property of a mixture.

    Attributes:
        tensors: (6, cells).
    """

    def __init__(self, mixture: Mixture, tensors: np.ndarray, is_air: np.ndarray | None = None) -> None:
        self._mixture, (mixed, parts, owners) = mixture, mixture.split
        if not len(parts):
            self.tensors = tensors
            return
        self.tensors, shares = np.empty((6, mixture.normals.shape[1])), mixture.shares[parts]
        self.tensors[:, mixture.cells], tensors = tensors, tensors[:, parts]
        if is_air is not None:
            shares = shares * ~(is_air[parts] & (np.bincount(owners, ~is_air[parts]) > 0)[owners])

        def total(values: np.ndarray) -> np.ndarray:
            return np.array([np.bincount(owners, shares * row) for row in values])

        self._normals = mixture.normals[:, mixed][:, owners]
        currents = times(tensors, self._normals)
        resistances = 1 / (currents * self._normals).sum(axis=0)
        slants = currents * resistances
        slant, (resistance,) = total(slants), total(resistances[None])
        self.tensors[:, mixed] = total(tensors - squared(currents) * resistances) + squared(slant) / resistance
        self._bends = resistances * (slant / resistance)[:, owners] - slants

    def spread(self, vectors: np.ndarray, parts: np.ndarray) -> np.ndarray:
        """For a change v vᵀ of the tensor in each of some parts: the w whose w wᵀ, times its share, is its cell's."""
        mixed = self._mixture.split[1]
        if not len(mixed):
            return vectors
        slots = np.searchsorted(mixed, parts).clip(max=len(mixed) - 1)
        across = (vectors * self._normals[:, slots]).sum(axis=0) * (mixed[slots] == parts)
        return vectors + across * self._bends[:, slots]
