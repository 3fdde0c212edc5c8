"""A tensor lattice of points in a box, and the interpolation of smooth fields from it."""

from dataclasses import dataclass

import numpy as np

from pkn.earth.model.cut_cells import lattice

_STENCIL = 6  # samples in an interpolation


@dataclass(frozen=True)
class Lattice:
    """Along each axis, it has an array of coordinates for each stretch in which the fields are smooth."""

    box: np.ndarray
    stretches: tuple[list[np.ndarray], ...]

    @property
    def axes(self) -> list[np.ndarray]:
        return [np.concatenate(axis) for axis in self.stretches]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes))

    @property
    def points(self) -> np.ndarray:
        return lattice(self.axes).reshape(-1, 3)

    @property
    def volumes(self) -> np.ndarray:
        """Roughly that which each point stands for."""
        return lattice(list(map(np.gradient, self.axes))).prod(axis=-1).ravel()

    def interpolation(self, axis: int, x: np.ndarray) -> np.ndarray:
        """(x, samples). A point between two stretches takes the lower one, or the upper: the field is the same."""
        samples, ends = self.axes[axis], np.cumsum([0, *map(len, self.stretches[axis])])
        stretches = np.searchsorted(samples[ends[1:-1]], x)
        matrix = np.zeros((len(x), len(samples)))
        for stretch in np.unique(stretches):
            rows, (low, high) = np.flatnonzero(stretches == stretch), ends[stretch : stretch + 2]
            count = min(_STENCIL, high - low)
            firsts = np.clip(np.searchsorted(samples, x[rows]) - count // 2, low, high - count)
            columns = firsts[:, None] + np.arange(count)
            at, is_own = samples[columns], np.eye(count, dtype=bool)
            factors = (x[rows, None, None] - at[:, None]) / np.where(is_own, 1, at[:, :, None] - at[:, None])
            matrix[rows[:, None], columns] = np.where(is_own, 1, factors).prod(axis=2)
        return matrix
