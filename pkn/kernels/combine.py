"""The second sweep of a Lanczos step over tiled blocks."""

from functools import cache
from typing import Any

import numpy as np

from pkn.kernels.compiling import compile_kernel
from pkn.kernels.simd import LANES, add_outer, add_product, load, store, zeros

_DOUBLES_A_PIECE = 1 << 16


@cache
def combine_kernel(p: int) -> Any:
    tile, packed = p * LANES, p * (p + 1) // 2
    piece = 1 + _DOUBLES_A_PIECE // tile

    def combine(
        w: np.ndarray, s: np.ndarray, v: np.ndarray, minus_d: np.ndarray, sums: np.ndarray, start: int, stop: int
    ) -> None:
        """w ← w s - v d on tiles start … stop - 1; `sums` gets the upper triangle of wᵀ w, lane by lane.

        Pieces go from last to first, since the stencil sweep leaves the last ones in the cache and needs the first
        ones next. Each piece runs forward, which hardware prefetchers follow best.
        """
        gram = zeros(packed)
        for end in range(stop, start, -piece):
            for at in range(max(end - piece, start) * tile, end * tile, tile):
                new = add_product(add_product(zeros(p), load(w, at, p), s, True), load(v, at, p), minus_d, False)
                store(w, at, new)
                gram = add_outer(gram, new, new, True)
        store(sums, 0, gram)

    return compile_kernel(combine, p)
