"""The first sweep of a Lanczos step for the five-point Laplacian."""

from functools import cache
from typing import Any

import numpy as np

from pkn.kernels.compiling import compile_kernel
from pkn.kernels.simd import LANES, add_outer, add_product, load, splat, store, window, zeros


@cache
def laplace_kernel(p: int) -> Any:
    tile, square, last_lane = p * LANES, p * p, LANES - 1

    def laplace(
        w: np.ndarray,
        v: np.ndarray,
        minus_c: np.ndarray,
        scales: np.ndarray,
        scale_rows: np.ndarray,
        metrics: tuple[np.ndarray, np.ndarray],
        sums: np.ndarray,
        i_start: int,
        i_stop: int,
    ) -> None:
        """w ← D Gᵀ W G D v - w c on rows i_start … i_stop - 1; `sums` gets vᵀ w. The layout is that of `curl_curl`."""
        rows, chunks = v.shape[:2]
        row_size = chunks * tile
        along_x, along_y = metrics
        gram = zeros(square)
        for i in range(i_start, i_stop):
            below, above = max(i - 1, 0), min(i + 1, rows - 1)
            d, d_below, d_above = scale_rows[i], scale_rows[below], scale_rows[i + 1]
            weight_below, weight_above = splat(along_x[1, below] if i else 0.0), splat(along_x[1, i])
            flux_behind = zeros(p)
            for chunk in range(chunks):
                at, k = chunk * tile, chunk * LANES
                here = i * row_size + at
                ahead = here + tile if chunk + 1 < chunks else here
                u = load(v, here, p) * load(scales, d + k, 1)
                u_ahead = window(u, load(v, ahead, p) * load(scales, d + k + LANES, 1), 1)
                flux = (u - u_ahead) * (splat(along_x[0, i]) * load(along_y, along_y.shape[1] + k, 1))
                across = (u - load(v, below * row_size + at, p) * load(scales, d_below + k, 1)) * weight_below
                across = across + (u - load(v, above * row_size + at, p) * load(scales, d_above + k, 1)) * weight_above
                new = across * load(along_y, k, 1) + flux - window(flux_behind, flux, last_lane)
                new = add_product(new * load(scales, d + k, 1), load(w, here, p), minus_c, False)
                store(w, here, new)
                gram = add_outer(gram, load(v, here, p), new, False)
                flux_behind = flux
        store(sums, 0, gram)

    return compile_kernel(laplace, p)
