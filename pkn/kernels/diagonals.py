"""A sparse matrix stored by pieces of diagonals, which suits grids: conversion from CSR, and both Lanczos sweeps.

A term is the piece of one diagonal in LANES consecutive rows. It has two offsets: of its LANES values, and of the
block rows that they multiply. A product therefore loads whole registers and needs no gather instructions.

A block is indexed [panel, column, row in the panel]. A term that would cross a panel boundary is split in two.
"""

from functools import cache
from typing import Any

import numpy as np
from numba import uint64

from pkn.kernels.compiling import compile_kernel
from pkn.kernels.simd import (
    AHEAD,
    LANES,
    add_product,
    add_squares,
    align_stack,
    load,
    load_spaced,
    prefetch,
    stack,
    store,
    store_spaced,
    zeros,
)
from pkn.kernels.tiles import spreader

PANEL_ROWS = 4 * LANES  # longer panels split fewer terms, but scatter the reads of one
_PANELS_A_SUM = 32 * LANES // PANEL_ROWS  # 32 products a lane; short sums limit an inner product's rounding error
PARTIAL_SUMS = 8  # accumulators that take those short sums in turn, for the same reason
_GROUPS_A_LINE = 8 // LANES  # groups of LANES rows in a cache line; they divide the columns' prefetches among them
_SLOT_BITS = 14  # of the hash table of terms' values; it is small, so that only recent, cached values are shared
_MIXER = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ / golden ratio, the multiplier of Fibonacci hashing
_NONE = np.iinfo(np.int64).max  # marks a row with no entries left; it sorts after every offset


@cache
def diagonal_advance_kernel(p: int) -> Any:
    panel, square, spread = p * PANEL_ROWS, p * p, spreader(p)
    requests = -(-p // _GROUPS_A_LINE) * (p > 1)  # the hardware prefetcher suffices for one column
    are_factors_spilled = p > 3

    def diagonal_advance(
        starts: np.ndarray,
        places: np.ndarray,
        values: np.ndarray,
        w: np.ndarray,
        v: np.ndarray,
        minus_c: np.ndarray,
        sums: np.ndarray,
        start: int,
        stop: int,
    ) -> None:
        """w ← A v - w c on panels start … stop - 1, and the partial `sums` gain vᵀ w, lane by lane."""
        if are_factors_spilled:
            align_stack()
        factors = stack(square)
        spread(factors, 0, minus_c)
        for first in range(start, stop, _PANELS_A_SUM):
            last = min(first + _PANELS_A_SUM, stop)
            for index in range(first, last):
                for row in range(0, PANEL_ROWS, LANES):
                    at, group = index * panel + row, uint64((index * PANEL_ROWS + row) // LANES)
                    prefetch(w, index * panel + row * p + AHEAD, p)
                    ahead = 2 * panel + row // LANES % _GROUPS_A_LINE * (p - requests) * PANEL_ROWS
                    new = add_product(zeros(p), load_spaced(w, at, p, PANEL_ROWS), factors, 0, False)
                    for term in range(uint64(starts[group]), uint64(starts[group + uint64(1)])):
                        source, place = places[term, 0], places[term, 1]
                        for column in range(requests):
                            prefetch(v, source + ahead + column * PANEL_ROWS, 1)
                        new = new + load(values, place, 1) * load_spaced(v, source, p, PANEL_ROWS)
                    store_spaced(w, at, new, PANEL_ROWS)
            for column in range(p):
                inner = zeros(p)
                for index in range(first, last):
                    for at in range(index * panel, index * panel + PANEL_ROWS, LANES):
                        inner = inner + load(v, at + column * PANEL_ROWS, 1) * load_spaced(w, at, p, PANEL_ROWS)
                at = (first // _PANELS_A_SUM % PARTIAL_SUMS * p + column) * p * LANES
                store(sums, at, load(sums, at, p) + inner)

    return compile_kernel(diagonal_advance, p)


@cache
def panel_combine_kernel(p: int) -> Any:
    panel, squares, d_at, packed, spread = p * PANEL_ROWS, 2 * p * p, p * p * LANES, p * (p + 1) // 2, spreader(p)

    def panel_combine(
        w: np.ndarray, s: np.ndarray, v: np.ndarray, minus_d: np.ndarray, sums: np.ndarray, start: int, stop: int
    ) -> None:
        """w ← w s - v d on panels start … stop - 1, and the partial `sums` gain the packed upper triangle of wᵀ w."""
        align_stack()
        factors = stack(squares)
        spread(factors, 0, s)
        spread(factors, d_at, minus_d)
        for first in range(start, stop, _PANELS_A_SUM):
            gram = zeros(packed)
            for index in range(first, min(first + _PANELS_A_SUM, stop)):
                for row in range(0, PANEL_ROWS, LANES):
                    at, coming = index * panel + row, index * panel + row * p + AHEAD
                    prefetch(w, coming, p)
                    prefetch(v, coming, p)
                    new = add_product(zeros(p), load_spaced(w, at, p, PANEL_ROWS), factors, 0, True)
                    new = add_product(new, load_spaced(v, at, p, PANEL_ROWS), factors, d_at, False)
                    store_spaced(w, at, new, PANEL_ROWS)
                    gram = add_squares(gram, new)
            at = first // _PANELS_A_SUM % PARTIAL_SUMS * packed * LANES
            store(sums, at, load(sums, at, packed) + gram)

    return compile_kernel(panel_combine, p)


def _list_terms(
    row_starts: np.ndarray,
    columns: np.ndarray,
    entries: np.ndarray,
    width: int,
    starts: np.ndarray,
    places: np.ndarray,
    values: np.ndarray,
) -> int:
    """Convert CSR to terms for blocks of this width. Group g of LANES rows gets terms starts[g] … starts[g + 1] - 1.

    `places` gets each term's offset in a block, and its offset in `values`. Terms with equal values share them, so
    a region of constant coefficients costs little memory traffic. Returns how many rows of `values` were filled, or
    -1 if `places` is too short.
    """
    rows, term, filled = len(row_starts) - 1, 0, 0
    heads, ends, keys = np.empty(LANES, np.int64), np.empty(LANES, np.int64), np.empty(LANES, np.int64)
    bits, recent = values.view(np.uint64), np.zeros(1 << _SLOT_BITS, np.int64)

    def source_of(lane: int) -> int:
        """The block offset of the term that holds this row's next entry."""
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
