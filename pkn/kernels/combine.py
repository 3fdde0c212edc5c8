"""The second sweep of a Lanczos step over tiled blocks."""

from functools import cache
from typing import Any

import numpy as np

from pkn.kernels.compiling import compile_kernel, inlined
from pkn.kernels.simd import AHEAD, LANES, add_product, add_squares, align_stack, load, prefetch, stack, store, zeros
from pkn.kernels.tiles import accumulator, multiplier, piece_triples, spreader, sum_adder


def stretch_triples(p: int) -> int:
    """The triples of tiles in one stretch of the sweep, about 512 KiB of a block.

    Splitting a sweep at a multiple of this distance from its end does not change its rounding.
    """
    return 1 + (1 << 16) // (3 * p * LANES)


@cache
def combine_kernel(p: int) -> Any:
    stretch = stretch_triples(p)
    # Up to 7 columns, it is fastest to hold a whole tile and most sums in registers.
    combine_stretch = _unrolled(p) if p <= 7 else _in_patches(p)

    def combine(
        w: np.ndarray, s: np.ndarray, v: np.ndarray, minus_d: np.ndarray, sums: np.ndarray, start: int, stop: int
    ) -> None:
        """w ← w s - v d on triples of tiles start … stop - 1; `sums` gains the upper triangle of wᵀ w.

        Stretches go from last to first, since the stencil sweep leaves the last ones in the cache and needs the first
        ones next. Each stretch runs forward, which hardware prefetchers follow best.
        """
        align_stack()
        for end in range(stop, start, -stretch):
            combine_stretch(w, s, v, minus_d, sums, max(end - stretch, start), end)

    return compile_kernel(combine, p)


def _unrolled(p: int) -> Any:
    tile, packed, room = p * LANES, p * (p + 1) // 2, 2 * p * p
    d_at, spread, add_upper = p * tile, spreader(p), sum_adder(p, True)

    def combine_stretch(
        w: np.ndarray, s: np.ndarray, v: np.ndarray, minus_d: np.ndarray, sums: np.ndarray, start: int, stop: int
    ) -> None:
        factors = stack(room)
        spread(factors, 0, s)
        spread(factors, d_at, minus_d)
        gram = zeros(packed)
        for at in range(3 * start * tile, 3 * stop * tile, tile):
            prefetch(w, at + AHEAD, p)
            prefetch(v, at + AHEAD, p)
            new = add_product(zeros(p), load(w, at, p), factors, 0, True)
            new = add_product(new, load(v, at, p), factors, d_at, False)
            store(w, at, new)
            gram = add_squares(gram, new)
        add_upper(sums, 0, gram)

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
