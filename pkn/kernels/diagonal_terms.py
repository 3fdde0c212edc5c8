"""Cutting a CSR matrix into the terms that `pkn.kernels.diagonals` multiplies by."""

from typing import Any

import numpy as np
from numba import uint64

from pkn.kernels.compiling import compile_kernel
from pkn.kernels.diagonals import PANEL_ROWS
from pkn.kernels.simd import LANES

_SLOT_BITS = 14  # the values that may be shared are recent ones, which are then still in the cache
_MIXER = np.uint64(0x9E3779B97F4A7C15)
_NONE = np.iinfo(np.int64).max


def _list_terms(
    row_starts: np.ndarray,
    columns: np.ndarray,
    entries: np.ndarray,
    width: int,
    starts: np.ndarray,
    places: np.ndarray,
    values: np.ndarray,
) -> int:
    """Merge each LANES rows into terms starts[g] … starts[g + 1] - 1, for blocks of this width.

    `places` gets each term's offset in a block, and its offset in `values`. Terms with equal values share them, so
    a region of constant coefficients costs little memory traffic. Returns how many rows of `values` were filled, or
    -1 if `places` is too short.
    """
    rows, term, filled = len(row_starts) - 1, 0, 0
    heads, ends, keys = np.empty(LANES, np.int64), np.empty(LANES, np.int64), np.empty(LANES, np.int64)
    bits, recent = values.view(np.uint64), np.zeros(1 << _SLOT_BITS, np.int64)

    def source_of(lane: int) -> int:
        """Where a term starts that holds this row's next entry."""
        if heads[lane] == ends[lane]:
            return _NONE
        column = columns[heads[lane]]
        return column + (column - column % PANEL_ROWS) * (width - 1) - lane

    for group in range(len(starts) - 1):
        source = _NONE
        for lane in range(LANES):
            row = min(group * LANES + lane, rows)
            heads[lane], ends[lane] = row_starts[row], row_starts[min(row + 1, rows)]
            keys[lane] = source_of(lane)
            source = min(source, keys[lane])
        while source != _NONE:
            if term == len(places):
                return -1
            following, mixed = _NONE, uint64(0)
            for lane in range(LANES):
                values[filled, lane] = 0.0
                if keys[lane] == source:
                    values[filled, lane] = entries[heads[lane]]
                    heads[lane] += 1
                    keys[lane] = source_of(lane)
                following = min(following, keys[lane])
                mixed = ((mixed >> uint64(32)) ^ mixed ^ bits[filled, lane]) * _MIXER
            slot = mixed >> uint64(64 - _SLOT_BITS)
            is_new = filled == 0
            for lane in range(LANES):
                is_new |= bits[recent[slot], lane] != bits[filled, lane]
            if is_new:
                recent[slot] = filled
                filled += 1
            places[term, 0], places[term, 1] = source, recent[slot] * LANES
            source, term = following, term + 1
        starts[group + 1] = term
    return filled


list_terms: Any = compile_kernel(_list_terms, PANEL_ROWS)
