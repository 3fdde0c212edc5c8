"""The second sweep of a Lanczos step over tiled blocks."""

from functools import cache
from typing import Any

import numpy as np

from pkn.kernels.compiling import compile_kernel, inlined
from pkn.kernels.simd import AHEAD, LANES, add_product, add_squares, load, prefetch, splat, stack, store, zeros
from pkn.kernels.tiles import accumulator, multiplier, padded, piece_triples

_DOUBLES_A_STRETCH = 1 << 16
_WIDEST_UNROLLED = 7  # up to here, holding a whole tile and most sums in registers is fastest


@cache
def combine_kernel(p: int) -> Any:
    stretch = 1 + _DOUBLES_A_STRETCH // (3 * p * LANES)
    combine_stretch = _unrolled(p) if p <= _WIDEST_UNROLLED else _in_patches(p)

    def combine(
        w: np.ndarray, s: np.ndarray, v: np.ndarray, minus_d: np.ndarray, sums: np.ndarray, start: int, stop: int
    ) -> None:
        """w ← w s - v d on triples of tiles start … stop - 1; `sums` gains the upper triangle of wᵀ w.

        Stretches go from last to first, since the stencil sweep leaves the last ones in the cache and needs the first
        ones next. Each stretch runs forward, which hardware prefetchers follow best.
        """
        for end in range(stop, start, -stretch):
            combine_stretch(w, s, v, minus_d, sums, max(end - stretch, start), end)

    return compile_kernel(combine, p)


def _unrolled(p: int) -> Any:
    tile, packed, span = p * LANES, p * (p + 1) // 2, padded(p)
    d_at, gram_at, room = p * tile, 2 * p * tile, 2 * p * p + packed

    def combine_stretch(
        w: np.ndarray, s: np.ndarray, v: np.ndarray, minus_d: np.ndarray, sums: np.ndarray, start: int, stop: int
    ) -> None:
        # With each entry in every lane, a multiply-add takes it straight from memory.
        spread = stack(room)
        for row in range(p):
            for column in range(p):
                store(spread, row * tile + column * LANES, splat(s[row, column]))
                store(spread, d_at + row * tile + column * LANES, splat(minus_d[row, column]))
        gram = zeros(packed)
        for at in range(3 * start * tile, 3 * stop * tile, tile):
            prefetch(w, at + AHEAD, p)
            prefetch(v, at + AHEAD, p)
            new = add_product(zeros(p), load(w, at, p), spread, 0, True)
            new = add_product(new, load(v, at, p), spread, d_at, False)
            store(w, at, new)
            gram = add_squares(gram, new)
        store(spread, gram_at, gram)
        source = gram_at
        for row in range(p):
            for at in range((row * span + row) * LANES, (row * span + p) * LANES, LANES):
                store(sums, at, load(sums, at, 1) + load(spread, source, 1))
                source += LANES

    return inlined(combine_stretch)


def _in_patches(p: int) -> Any:
    triple, piece = 3 * p * LANES, piece_triples(p)
    update, add_gram = multiplier(p, True), accumulator(p, True)

    def combine_stretch(
        w: np.ndarray, s: np.ndarray, v: np.ndarray, minus_d: np.ndarray, sums: np.ndarray, start: int, stop: int
    ) -> None:
        for first in range(start, stop, piece):
            count = min(piece, stop - first)
            update(w, first * triple, s, v, first * triple, minus_d, count)
            add_gram(sums, 0, w, first * triple, w, first * triple, count)

    return inlined(combine_stretch)
