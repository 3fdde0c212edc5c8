"""The first sweep of a Lanczos step for the Yee grid: stencil, recurrence and inner product in one pass."""

from functools import cache
from typing import Any

import numpy as np

from pkn.kernels.compiling import compile_kernel
from pkn.kernels.simd import AHEAD, LANES, load, prefetch, splat, store, window, zeros
from pkn.kernels.tiles import accumulator, multiplier, piece_triples

_NEAR = 224  # prefetch distance, in doubles, for data that the previous plane left in the outer caches


@cache
def curl_curl_kernel(p: int) -> Any:
    tile, last_lane, piece = p * LANES, LANES - 1, piece_triples(p)
    cell, pair, scale_cell = 3 * tile, 2 * tile, 3 * LANES
    x, y, z = 0, tile, 2 * tile
    scale_x, scale_y, scale_z = 0, LANES, 2 * LANES
    n = 1 if p % 2 else 2  # columns at a time; more would not fit in the registers
    edges, faces = 3 * n, 2 * n
    multiply, add_inner = multiplier(p, False), accumulator(p, False)

    def curl_curl(
        w: np.ndarray,
        v: np.ndarray,
        smalls: np.ndarray,
        scales: np.ndarray,
        scale_rows: np.ndarray,
        along_x: np.ndarray,
        along_y: np.ndarray,
        along_z: np.ndarray,
        flux: np.ndarray,
        sums: np.ndarray,
        i_start: int,
        i_stop: int,
        j_start: int,
        j_stop: int,
    ) -> None:
        """w ← D Cᵀ W C D v - w c on a band of rows, with zeros outside the box; `sums` gains vᵀ w.

        Blocks are [i, j, chunk of k, component, column, lane]. The diagonal D of row (i, j) starts at
        scales[scale_rows[i, j]]; rows just outside the box point to zeros. `along_x`, `along_y` and `along_z`
        hold the dual steps and the inverse steps. The calls for a band must go through the planes in order, from -1.

        `flux` keeps W C D v between calls, so that each face is computed once. Each of its slots starts with a chunk
        of zeros. Slot 0 has the x and z faces of the previous row, and slot 1 is scratch. Then each row of the band
        has a slot for the y and z faces of the previous plane.
        """
        planes, rows, chunks = v.shape[:3]
        row_size, slot = chunks * cell, flux.shape[1]
        minus_c = smalls[0]
        for i in range(i_start, i_stop):
            for at in range(0, slot * (1 if i >= 0 else j_stop - j_start + 2), LANES):
                store(flux, at, zeros(1))
            for j in range(max(j_start - 1, 0), j_stop if i >= 0 else 0):
                is_own = j >= j_start  # the row before the band only supplies its faces
                row = (i * rows + j) * row_size
                row_i = row + rows * row_size if i + 1 < planes else row
                row_j = row + row_size if j + 1 < rows else row
                d, d_i, d_j = scale_rows[i, j], scale_rows[i + 1, j], scale_rows[i, j + 1]
                back_j, back_i = pair, (j - j_start + 2) * slot + pair
                weight_x = splat(along_x[0, i] * along_y[1, j])
                weight_y = splat(along_x[1, i] * along_y[0, j])
                weight_z = splat(along_x[1, i] * along_y[1, j])
                for first in range(0, chunks, piece):
                    count, start = min(piece, chunks - first), first * cell
                    for chunk in range(first, first + count):
                        at, k = chunk * cell, chunk * scale_cell
                        if is_own:
                            multiply(flux, slot + pair, minus_c, w, row + at, minus_c, 1)
                        dx, dy = load(scales, d + k + scale_x, 1), load(scales, d + k + scale_y, 1)
                        dz, inverse = load(scales, d + k + scale_z, 1), load(along_z, (chunks + chunk) * LANES, 1)
                        wx, wy, wz = weight_x * inverse, weight_y * inverse, weight_z * load(along_z, chunk * LANES, 1)
                        # `scales` ends each row with a chunk of zeros, which cancels the last chunk's dummy read.
                        next_k, d_k = row + (at + cell if chunk + 1 < chunks else at), d + k + scale_cell
                        for column in range(0, tile, n * LANES):
                            here, face = at + column, chunk * pair + column
                            prefetch(v, row_i + at + 3 * column + AHEAD, edges)
                            prefetch(w, row + at + 3 * column + AHEAD, edges)
                            prefetch(v, row_j + at + 3 * column + _NEAR, edges)
                            prefetch(flux, back_i + chunk * pair + 2 * column + _NEAR, faces)
                            ex, ey = load(v, row + here + x, n) * dx, load(v, row + here + y, n) * dy
                            ez = load(v, row + here + z, n) * dz
                            ex_k = window(ex, load(v, next_k + column + x, n) * load(scales, d_k + scale_x, 1), 1)
                            ey_k = window(ey, load(v, next_k + column + y, n) * load(scales, d_k + scale_y, 1), 1)
                            ez_i = load(v, row_i + here + z, n) * load(scales, d_i + k + scale_z, 1)
                            ez_j = load(v, row_j + here + z, n) * load(scales, d_j + k + scale_z, 1)
                            ey_i = load(v, row_i + here + y, n) * load(scales, d_i + k + scale_y, 1)
                            ex_j = load(v, row_j + here + x, n) * load(scales, d_j + k + scale_x, 1)
                            fx, fy = (ez_j - ez + ey - ey_k) * wx, (ez - ez_i - ex + ex_k) * wy
                            fz = (ex - ey + ey_i - ex_j) * wz
                            if is_own:
                                fx_k = window(load(flux, back_j + face - pair, n), fx, last_lane)
                                fy_k = window(load(flux, back_i + face - pair, n), fy, last_lane)
                                new_x = (fz - load(flux, back_j + face + tile, n) - fy + fy_k) * dx
                                new_y = (load(flux, back_i + face + tile, n) - fz + fx - fx_k) * dy
                                new_z = (fy - load(flux, back_i + face, n) + (load(flux, back_j + face, n) - fx)) * dz
                                carried = slot + pair + column
                                store(w, row + here + x, new_x + load(flux, carried + x, n))
                                store(w, row + here + y, new_y + load(flux, carried + y, n))
                                store(w, row + here + z, new_z + load(flux, carried + z, n))
                                store(flux, back_i + face, fy)
                                store(flux, back_i + face + tile, fz)
                            store(flux, back_j + face, fx)
                            store(flux, back_j + face + tile, fz)
                    if is_own:
                        add_inner(sums, 0, v, row + start, w, row + start, count)

    return compile_kernel(curl_curl, p)
