"""What two neighbours send each other, and where it lies: the set-up of `pkn.operators.faces`."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pkn.kernels.simd import LANES, aligned_zeros

_PRODUCT_SHARE = 0.8  # products are sent if they are at most this part of the rows that they are formed from


class Groups(NamedTuple):
    """Rows of a block as the kernels of `pkn.kernels.faces` take them."""

    whole: np.ndarray
    scattered: np.ndarray

    @property
    def size(self) -> int:
        return LANES * (len(self.whole) + len(self.scattered))


def grouped(offsets: np.ndarray, row_size: int) -> tuple[Groups, np.ndarray]:
    """Groups that hold these distinct offsets of a block, and the place of each in them.

    A face across the grid's rows has one unknown in a tile. Those are ordered by their place in a row, and then from
    row to row, so that neighbours on the face are neighbours in a group.
    """
    tiles, tile_of, counts = np.unique(offsets - offsets % LANES, return_inverse=True, return_counts=True)
    is_whole = counts > 1
    places = (np.cumsum(is_whole) - 1)[tile_of] * LANES + offsets % LANES
    apart = np.flatnonzero(~is_whole[tile_of])
    apart = apart[np.lexsort((offsets[apart], offsets[apart] % row_size))]
    whole_size = LANES * is_whole.sum()
    places[apart] = whole_size + np.arange(len(apart))
    spare = np.full(-(whole_size + len(apart)) % (3 * LANES), offsets.max(initial=0))
    return Groups(tiles[is_whole], np.append(offsets[apart], spare).reshape(-1, LANES)), places


class Request(NamedTuple):
    """What a rank asks of one neighbour: some of its rows, or else their products with the coupling.

    Across a cut of the Yee grid, three components on one side act on only two on the other.
    """

    numbers: np.ndarray  # of the neighbour's rows
    size: int = 0  # of a column of products, if those are asked for
    entries: tuple[np.ndarray, ...] = ()  # the coupling, as (place among the products, index into `numbers`, value)


def request(
    offsets: np.ndarray, columns: np.ndarray, values: np.ndarray, row_size: int, allows_products: bool
) -> Request:
    """For the entries that join a rank to one neighbour; `offsets` are those of their rows in a block."""
    (numbers, column_of), (targets, target_of) = (np.unique(part, return_inverse=True) for part in (columns, offsets))
    if not allows_products or len(targets) > _PRODUCT_SHARE * len(numbers):
        return Request(numbers)
    groups, places = grouped(targets, row_size)
    return Request(numbers, groups.size, (places[target_of], column_of, values))


class Outgoing:
    """The answer to a request. `packed` is the face, and `message` either that or its product with `terms`."""

    def __init__(self, asked: Request, offsets: Callable[[np.ndarray], np.ndarray], row_size: int, width: int) -> None:
        self.face, self.places = grouped(offsets(asked.numbers), row_size)
        self.room = aligned_zeros((LANES + self.face.size * width,))  # a term may start a register before its rows
        self.packed = self.message = self.room[LANES:]
        self.terms: tuple[np.ndarray, ...] = ()
        if asked.size:
            targets, columns, values = asked.entries
            sources = np.column_stack([LANES + self.places[columns], np.full(len(columns), self.face.size)])
            self.terms = terms(targets, sources, values, asked.size // LANES)
            self.message = aligned_zeros((asked.size * width,))


def terms(
    places: np.ndarray, sources: np.ndarray, values: np.ndarray, groups: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Gather entries into the terms of `couple_kernel`. A source of (0, 0) stands for the row itself."""
    group, lane = np.divmod(places, LANES)
    # Entries of one group share a term if their ghosts lie as far apart as their lanes, with the same column stride.
    first_ghost = np.where(sources[:, 0] > 0, sources[:, 0] - lane, 0)
    strides, stride_of = np.unique(sources[:, 1], return_inverse=True)
    shape = (groups, int(first_ghost.max(initial=0)) + 1, len(strides))
    own_terms = np.arange(groups) * shape[1] * shape[2]
    keys = np.append(np.ravel_multi_index((group, first_ghost, stride_of * (first_ghost > 0)), shape), own_terms)
    keys, term_of = np.unique(keys, return_inverse=True)
    term_values = aligned_zeros((len(keys), LANES))
    np.add.at(term_values, (term_of[: len(values)], lane), values)
    term_group, term_ghost, term_stride = np.unravel_index(keys, shape)
    starts = np.searchsorted(term_group, np.arange(groups + 1))
    return starts.astype(np.int32), np.column_stack([term_ghost, strides[term_stride]]).astype(np.int32), term_values
