"""Cutting a grid into one box a rank."""

from collections.abc import Iterator
from math import ceil, prod

import numpy as np

from pkn.errors import InputError

MIN_CELLS = 2  # of a box, along each axis
_CUT_COST = 6  # a cell next to a cut costs about this many interior ones


def _factorisations(number: int, limits: tuple[int, ...]) -> Iterator[tuple[int, ...]]:
    if len(limits) == 1:
        if number <= limits[0]:
            yield (number,)
        return
    for factor in range(min(number, limits[0]), 0, -1):
        if number % factor == 0:
            yield from ((factor, *rest) for rest in _factorisations(number // factor, limits[1:]))


def _work(cells: tuple[int, ...], parts: tuple[int, ...], lanes: int) -> float:
    """Of the largest box. Its last axis is padded to whole vectors, and a cut across it touches a vector a row."""
    box = [ceil(n / count) for n, count in zip(cells, parts, strict=True)]
    cuts = [min(count - 1, 2) * prod(box) / side for side, count in zip(box, parts, strict=True)]
    return prod(box[:-1]) * ceil(box[-1] / lanes) * lanes + _CUT_COST * (sum(cuts) + cuts[-1] / 2)


class Boxes:
    """A Cartesian split of `cells` over `ranks`, numbered in C order, that leaves the busiest rank the least work."""

    def __init__(self, cells: tuple[int, ...], ranks: int, lanes: int = 8) -> None:
        limits = tuple(max(1, n // MIN_CELLS) for n in cells)
        choices = list(_factorisations(ranks, limits))
        if not choices:
            usable = next(n for n in range(min(ranks, prod(limits)), 0, -1) if any(_factorisations(n, limits)))
            raise InputError(
                f"too many ranks: {' × '.join(map(str, cells))} cells cannot be cut into {ranks} boxes at least "
                f"{MIN_CELLS} cells wide; use {usable} ranks or a larger grid"
            )
        self.parts = min(choices, key=lambda parts: _work(cells, parts, lanes))
        self._cuts = [np.arange(count + 1) * n // count for n, count in zip(cells, self.parts, strict=True)]

    def box(self, rank: int) -> tuple[slice, ...]:
        place = np.unravel_index(rank, self.parts)
        return tuple(slice(int(cuts[i]), int(cuts[i + 1])) for cuts, i in zip(self._cuts, place, strict=True))

    def owners(self, indices: tuple[np.ndarray, ...]) -> np.ndarray:
        """The rank that holds each cell."""
        place = [
            np.searchsorted(cuts, index, side="right") - 1 for cuts, index in zip(self._cuts, indices, strict=True)
        ]
        return np.asarray(np.ravel_multi_index(place, self.parts))
