"""The second sweep of a Lanczos step over tiled blocks."""

from functools import cache
from typing import Any

import numpy as np

from pkn.kernels.compiling import compile_kernel
from pkn.kernels.simd import LANES, add_outer, add_product, load, prefetch, store, zeros

PREFETCH_DISTANCE = 384  # doubles


@cache
def combine_kernel(p: int) -> Any:
    tile, packed = p * LANES, p * (p + 1) // 2

    def combine(
        w: np.ndarray, s: np.ndarray, v: np.ndarray, minus_d: np.ndarray, sums: np.ndarray, start: int, stop: int
    ) -> None:
        """w ← w s - v d on tiles start … stop - 1; `sums` gets the upper triangle of wᵀ w, lane by lane.

        It runs backward: the stencil sweep ends at the far end and starts at the near one, so both find a warm cache.
        """
        gram = zeros(packed)
        for index in range(stop - 1, start - 1, -1):
            at = index * tile
            prefetch(w, at - PREFETCH_DISTANCE, p)
            prefetch(v, at - PREFETCH_DISTANCE, p)
            new = add_product(add_product(zeros(p), load(w, at, p), s, True), load(v, at, p), minus_d, False)
            store(w, at, new)
            gram = add_outer(gram, new, new, True)
        store(sums, 0, gram)

    return compile_kernel(combine, p)
