"""The first sweep of a Lanczos step for the Yee grid: stencil, recurrence and inner product in one pass."""

from functools import cache
from typing import Any

import numpy as np

from pkn.kernels.compiling import compile_kernel
from pkn.kernels.simd import LANES, add_outer, add_product, load, prefetch, splat, store, window, zeros

_BAND_BYTES = 160_000  # of one block, in one plane of a band; five such pieces are live, and should fit L2


def band_rows(row_size: int) -> int:
    """How many grid rows the sweep takes through all planes at a time."""
    return max(4, _BAND_BYTES // (8 * row_size))


@cache
def curl_curl_kernel(p: int) -> Any:
    tile, square, last_lane = p * LANES, p * p, LANES - 1
    cell, scale_cell = 3 * tile, 3 * LANES
    x, y, z = 0, tile, 2 * tile
    scale_x, scale_y, scale_z = 0, LANES, 2 * LANES

    def curl_curl(
        w: np.ndarray,
        v: np.ndarray,
        minus_c: np.ndarray,
        scales: np.ndarray,
        scale_rows: np.ndarray,
        metrics: tuple[np.ndarray, np.ndarray, np.ndarray],
        flux: np.ndarray,
        sums: np.ndarray,
        j_start: int,
        j_stop: int,
    ) -> None:
        """w ← D Cᵀ W C D v - w c on rows j_start … j_stop - 1, with zeros outside the box; `sums` gets vᵀ w.

        Blocks are [i, j, chunk of k, component, column, lane]. The diagonal D of row (i, j) starts at
        scales[scale_rows[i, j]]; rows just outside the box point to zeros. metrics[axis] holds the dual steps and the
        inverse steps. `flux` is a ring of rows of W C D v, each led by a chunk of zeros, so a face is computed once.
        """
        planes, rows, chunks = v.shape[:3]
        row_size, slots = chunks * cell, flux.shape[0]
        slot_size = row_size + cell
        along_x, along_y, along_z = metrics
        inverse_z = along_z.shape[1]
        gram = zeros(square)
        for band_start in range(j_start, j_stop, slots - 2):
            band_stop = min(band_start + slots - 2, j_stop)
            slot = 0
            for i in range(-1, planes):
                for j in range(band_start - 1, band_stop):
                    slot += 1
                    here = (slot % slots) * slot_size + cell
                    if i < 0 or j < 0:
                        for offset in range(0, row_size, tile):
                            store(flux, here + offset, zeros(p))
                        continue
                    row = (i * rows + j) * row_size
                    row_i = row + rows * row_size if i + 1 < planes else row
                    row_j = row + row_size if j + 1 < rows else row
                    d, d_i, d_j = scale_rows[i, j], scale_rows[i + 1, j], scale_rows[i, j + 1]
                    weight_x = splat(along_x[0, i] * along_y[1, j])
                    weight_y = splat(along_x[1, i] * along_y[0, j])
                    weight_z = splat(along_x[1, i] * along_y[1, j])
                    for chunk in range(chunks):
                        at, k = chunk * cell, chunk * scale_cell
                        # `scales` ends each row with a chunk of zeros, so the last chunk may read itself again.
                        ahead, k_ahead = row + (at + cell if chunk + 1 < chunks else at), d + k + scale_cell
                        inverse = load(along_z, inverse_z + chunk * LANES, 1)
                        ex = load(v, row + at + x, p) * load(scales, d + k + scale_x, 1)
                        ez = load(v, row + at + z, p) * load(scales, d + k + scale_z, 1)
                        ex_k = window(ex, load(v, ahead + x, p) * load(scales, k_ahead + scale_x, 1), 1)
                        ez_i = load(v, row_i + at + z, p) * load(scales, d_i + k + scale_z, 1)
                        store(flux, here + at + y, (ex_k - ex + ez - ez_i) * (weight_y * inverse))
                        ey = load(v, row + at + y, p) * load(scales, d + k + scale_y, 1)
                        ey_k = window(ey, load(v, ahead + y, p) * load(scales, k_ahead + scale_y, 1), 1)
                        ez_j = load(v, row_j + at + z, p) * load(scales, d_j + k + scale_z, 1)
                        store(flux, here + at + x, (ey - ey_k - ez + ez_j) * (weight_x * inverse))
                        ey_i = load(v, row_i + at + y, p) * load(scales, d_i + k + scale_y, 1)
                        ex_j = load(v, row_j + at + x, p) * load(scales, d_j + k + scale_x, 1)
                        store(
                            flux, here + at + z, (ex - ey + ey_i - ex_j) * (weight_z * load(along_z, chunk * LANES, 1))
                        )
                    if j < band_start:
                        continue
                    back_j = ((slot - 1) % slots) * slot_size + cell
                    back_i = ((slot - 1 - band_stop + band_start) % slots) * slot_size + cell
                    for chunk in range(chunks):
                        at, k = chunk * cell, d + chunk * scale_cell
                        fy, fz = load(flux, here + at + y, p), load(flux, here + at + z, p)
                        fy_k = window(load(flux, here + at - cell + y, p), fy, last_lane)
                        new = (fz - load(flux, back_j + at + z, p) - fy + fy_k) * load(scales, k + scale_x, 1)
                        store(w, row + at + x, add_product(new, load(w, row + at + x, p), minus_c, False))
                        prefetch(w, row + row_size + at + x, p)
                        fx = load(flux, here + at + x, p)
                        fx_k = window(load(flux, here + at - cell + x, p), fx, last_lane)
                        new = (fx - fx_k - fz + load(flux, back_i + at + z, p)) * load(scales, k + scale_y, 1)
                        store(w, row + at + y, add_product(new, load(w, row + at + y, p), minus_c, False))
                        prefetch(w, row + row_size + at + y, p)
                        new = fy - load(flux, back_i + at + y, p) - fx + load(flux, back_j + at + x, p)
                        new = new * load(scales, k + scale_z, 1)
                        store(w, row + at + z, add_product(new, load(w, row + at + z, p), minus_c, False))
                        prefetch(w, row + row_size + at + z, p)
                    for at in range(0, row_size, tile):
                        prefetch(v, row_i + row_size + at, p)
                        gram = add_outer(gram, load(v, row + at, p), load(w, row + at, p), False)
        store(sums, 0, gram)

    return compile_kernel(curl_curl, p)
