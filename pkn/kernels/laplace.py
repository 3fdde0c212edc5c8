"""The first sweep of a Lanczos step for the five-point Laplacian."""

from functools import cache
from typing import Any

import numpy as np

from pkn.kernels.compiling import compile_kernel
from pkn.kernels.simd import LANES, load, splat, store, window, zeros
from pkn.kernels.tiles import accumulator, multiplier


@cache
def laplace_kernel(p: int) -> Any:
    tile, last_lane = p * LANES, LANES - 1
    n = next(n for n in (4, 3, 2, 1) if p % n == 0)  # columns at a time; they share the coefficients
    multiply, add_inner = multiplier(p, False), accumulator(p, False)

    def laplace(
        w: np.ndarray,
        v: np.ndarray,
        minus_c: np.ndarray,
        scales: np.ndarray,
        scale_rows: np.ndarray,
        along_x: np.ndarray,
        along_y: np.ndarray,
        carried: np.ndarray,
        sums: np.ndarray,
        i_start: int,
        i_stop: int,
    ) -> None:
        """w ← D Gᵀ W G D v - w c on rows i_start … i_stop - 1; `sums` gains vᵀ w.

        The layout is that of `curl_curl`. `carried` is scratch space for one row.
        """
        rows, chunks = v.shape[:2]
        row_size = chunks * tile
        for i in range(i_start, i_stop):
            row, below, above = i * row_size, max(i - 1, 0), min(i + 1, rows - 1)
            d, d_below, d_above = scale_rows[i], scale_rows[below], scale_rows[i + 1]
            weight_below, weight_above = splat(along_x[1, below] if i else 0.0), splat(along_x[1, i])
            multiply(carried, 0, minus_c, w, row, minus_c, chunks // 3)
            for column in range(0, tile, n * LANES):
                u, flux_behind = load(v, row + column, n) * load(scales, d, 1), zeros(n)
                for chunk in range(chunks):
                    at, k = chunk * tile + column, chunk * LANES
                    following = row + (at + tile if chunk + 1 < chunks else at)
                    u_next = load(v, following, n) * load(scales, d + k + LANES, 1)
                    flux = (u - window(u, u_next, 1)) * (splat(along_x[0, i]) * load(along_y, chunks * LANES + k, 1))
                    down = u - load(v, below * row_size + at, n) * load(scales, d_below + k, 1)
                    up = u - load(v, above * row_size + at, n) * load(scales, d_above + k, 1)
                    new = (down * weight_below + up * weight_above) * load(along_y, k, 1)
                    new = new + flux - window(flux_behind, flux, last_lane)
                    store(w, row + at, new * load(scales, d + k, 1) + load(carried, at, n))
                    u, flux_behind = u_next, flux
            add_inner(sums, 0, v, row, w, row, chunks // 3)

    return compile_kernel(laplace, p)
