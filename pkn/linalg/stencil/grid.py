"""Staggered tensor grids: where the unknowns sit and how they are numbered.

Index (i, j, …) names a cell and the node at its low corner. The solution is zero on the outer boundary, so a component
that sits on the nodes of an axis starts at index 1 there, and no unknown has an index past the last cell.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from math import prod
from typing import Any, ClassVar

import numpy as np

from pkn.errors import InputError
from pkn.parallel.ownership import Ownership

IndexBox = tuple[slice, ...]


@dataclass(frozen=True)
class Difference:
    """One row of a discrete gradient or curl at each index, weighted by dual measure / primal measure."""

    terms: tuple[tuple[int, tuple[int, ...], int], ...]  # (component, index offset, sign)
    spans: tuple[bool, ...]  # for each axis, whether it spans a cell; otherwise it sits on a node


def box_shape(box: IndexBox) -> tuple[int, ...]:
    return tuple(max(0, part.stop - part.start) for part in box)


def relative_to(box: IndexBox, outer: IndexBox) -> IndexBox:
    return tuple(slice(part.start - base.start, part.stop - base.start) for part, base in zip(box, outer, strict=True))


class TensorGrid:
    """A staggered grid. Its unknowns are numbered component by component, each in C order."""

    components: ClassVar[tuple[tuple[bool, ...], ...]]  # like Difference.spans
    differences: ClassVar[tuple[Difference, ...]]

    def __init__(self, steps: Sequence[Any]) -> None:
        self.steps = tuple(np.asarray(axis, float) for axis in steps)
        if len(self.steps) != len(self.components[0]) or any(axis.ndim != 1 or len(axis) < 2 for axis in self.steps):
            raise InputError(f"the grid needs {len(self.components[0])} axes with at least 2 cells each")
        if not all(np.all(np.isfinite(axis) & (axis > 0)) for axis in self.steps):
            raise InputError("the grid's steps must be positive and finite")
        self.cells = tuple(len(axis) for axis in self.steps)
        self.dual_steps = tuple((axis + np.append(0, axis[:-1])) / 2 for axis in self.steps)
        whole = tuple(slice(0, n) for n in self.cells)
        self._boxes = [self.unknowns_in(component, whole) for component in range(len(self.components))]
        self._starts = np.cumsum([0] + [prod(box_shape(box)) for box in self._boxes])
        self.size = int(self._starts[-1])

    def unknowns_in(self, component: int, box: IndexBox) -> IndexBox:
        """The part of `box` where the component has unknowns."""
        return tuple(
            slice(max(part.start, 0 if spans else 1), min(part.stop, n))
            for part, spans, n in zip(box, self.components[component], self.cells, strict=True)
        )

    def numbers(self, component: int, *indices: Any) -> np.ndarray:
        """The global numbers at these (broadcast) indices; -1 on the boundary and beyond."""
        number, inside = np.int64(0), np.True_
        for index, part in zip(map(np.asarray, indices), self._boxes[component], strict=True):
            number = number * (part.stop - part.start) + (index.astype(np.int64) - part.start)
            inside = inside & (index >= part.start) & (index < part.stop)
        return np.where(inside, self._starts[component] + number, -1)

    def places(self, numbers: np.ndarray) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
        """The inverse of `numbers`: components and indices."""
        components = np.searchsorted(self._starts, numbers, side="right") - 1
        indices = np.empty((len(self.cells), len(numbers)), np.int64)
        for component, box in enumerate(self._boxes):
            chosen = components == component
            within = np.unravel_index(numbers[chosen] - self._starts[component], box_shape(box))
            indices[:, chosen] = [index + part.start for index, part in zip(within, box, strict=True)]
        return components, tuple(indices)

    def ownership(self, box: IndexBox) -> Ownership:
        starts, lengths = [], []
        for component in range(len(self.components)):
            *leading, last = self.unknowns_in(component, box)
            first = self.numbers(component, *np.ix_(*(np.arange(p.start, p.stop) for p in leading)), last.start).ravel()
            starts.append(first)
            lengths.append(np.full(len(first), last.stop - last.start))
        return Ownership(self.size, np.concatenate(starts), np.concatenate(lengths))

    def weights(self, spans: tuple[bool, ...], indices: Sequence[Any]) -> np.ndarray:
        """Dual measure / primal measure of edges, faces or nodes, at (broadcast) indices or ranges."""
        factors = zip(spans, self.steps, self.dual_steps, indices, strict=True)
        return reduce(np.multiply, (1 / step[at] if across else dual[at] for across, step, dual, at in factors))
