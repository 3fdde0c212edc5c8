"""The first sweep of a Lanczos step for the Yee grid: stencil, recurrence and inner product in one pass."""

from functools import cache
from typing import Any

import numpy as np

from pkn.kernels.compiling import compile_kernel
from pkn.kernels.simd import LANES, add_outer, add_product, load, prefetch, splat, store, window, zeros

_BAND_BYTES = 300_000  # of one block in one plane of a band: long streams, with five of them in a core's share of L3
PREFETCH_DISTANCE = 768  # doubles


def band_rows(rows: int, row_size: int) -> int:
    """How many of a plane's rows the sweep takes through all planes at a time."""
    bands = -(-rows // max(4, _BAND_BYTES // (8 * row_size)))
    return -(-rows // bands)


@cache
def curl_curl_kernel(p: int, leaps: bool) -> Any:
    tile, square, last_lane = p * LANES, p * p, LANES - 1
    packed = p * (p + 1) // 2
    squares_at, gram_at, all_sums = square * LANES, (square + packed) * LANES, square + 2 * packed * leaps
    cell, scale_cell = 3 * tile, 3 * LANES
    x, y, z = 0, tile, 2 * tile
    scale_x, scale_y, scale_z = 0, LANES, 2 * LANES

    def curl_curl(
        w: np.ndarray,
        v: np.ndarray,
        smalls: tuple[np.ndarray, np.ndarray, np.ndarray],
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

        `smalls` is (-c, s, -d). A kernel that leaps must get all rows. It first does v ← v s - w d, a plane ahead of
        the stencil, and `sums` goes on with the upper triangles of wᵀ w and vᵀ v.
        """
        planes, rows, chunks = v.shape[:3]
        row_size, band = chunks * cell, flux.shape[0] - 2
        slot_size = row_size + cell
        along_x, along_y, along_z = metrics
        inverse_z = along_z.shape[1]
        minus_c, s, minus_d = smalls
        store(sums, 0, zeros(all_sums))

        def update(at: int) -> None:
            prefetch(v, at + PREFETCH_DISTANCE, p)
            prefetch(w, at + PREFETCH_DISTANCE, p)
            new = add_product(add_product(zeros(p), load(v, at, p), s, True), load(w, at, p), minus_d, False)
            store(v, at, new)
            store(sums, gram_at, add_outer(load(sums, gram_at, packed), new, new, True))

        for band_start in range(j_start, j_stop, band):
            band_stop = min(band_start + band, j_stop)
            # The ring has one slot more than a plane of the band fills, so the next holds row j of the plane before.
            last_slot = (band_stop - band_start + 1) * slot_size + cell
            here, back_i = last_slot, cell
            for i in range(-1, planes):
                for j in range(band_start - 1, band_stop):
                    back_j, here, back_i = here, back_i, cell if back_i == last_slot else back_i + slot_size
                    # The band before has updated this band's first row.
                    updates = leaps and i + 1 < planes and j + 1 < rows and (j >= band_start or j < 0)
                    diagonal = ((i + 1) * rows + j + 1) * row_size
                    if i < 0 or j < 0:
                        for offset in range(0, row_size, tile):
                            store(flux, here + offset, zeros(p))
                            if updates:
                                update(diagonal + offset)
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
                        dx, dy = load(scales, d + k + scale_x, 1), load(scales, d + k + scale_y, 1)
                        dz = load(scales, d + k + scale_z, 1)
                        prefetch(scales, d_i + k + PREFETCH_DISTANCE, 3)
                        # `scales` ends each row with a chunk of zeros, so the last chunk may read itself again.
                        ahead, d_ahead = row + (at + cell if chunk + 1 < chunks else at), d + k + scale_cell
                        inverse = load(along_z, inverse_z + chunk * LANES, 1)

                        if updates:
                            for component in range(3):
                                update(diagonal + at + component * tile)
                        if not leaps:
                            prefetch(v, row_i + at + x + PREFETCH_DISTANCE, p)
                        ex, ez = load(v, row + at + x, p) * dx, load(v, row + at + z, p) * dz
                        ex_k = window(ex, load(v, ahead + x, p) * load(scales, d_ahead + scale_x, 1), 1)
                        ez_i = load(v, row_i + at + z, p) * load(scales, d_i + k + scale_z, 1)
                        store(flux, here + at + y, (ex_k - ex + ez - ez_i) * (weight_y * inverse))
                        if not leaps:
                            prefetch(v, row_i + at + y + PREFETCH_DISTANCE, p)
                        ey = load(v, row + at + y, p) * dy
                        ey_k = window(ey, load(v, ahead + y, p) * load(scales, d_ahead + scale_y, 1), 1)
                        ez_j = load(v, row_j + at + z, p) * load(scales, d_j + k + scale_z, 1)
                        fx = (ey - ey_k - ez + ez_j) * (weight_x * inverse)
                        store(flux, here + at + x, fx)
                        ey_i = load(v, row_i + at + y, p) * load(scales, d_i + k + scale_y, 1)
                        ex_j = load(v, row_j + at + x, p) * load(scales, d_j + k + scale_x, 1)
                        fz = (ex - ey + ey_i - ex_j) * (weight_z * load(along_z, chunk * LANES, 1))
                        store(flux, here + at + z, fz)
                        if j < band_start:
                            continue

                        prefetch(w, row + at + x + PREFETCH_DISTANCE, p)
                        fy = load(flux, here + at + y, p)
                        fy_k = window(load(flux, here + at - cell + y, p), fy, last_lane)
                        new_x = (fz - load(flux, back_j + at + z, p) - fy + fy_k) * dx
                        fx_k = window(load(flux, here + at - cell + x, p), fx, last_lane)
                        new_y = (fx - fx_k - fz + load(flux, back_i + at + z, p)) * dy
                        new_z = (fy - load(flux, back_i + at + y, p) - fx + load(flux, back_j + at + x, p)) * dz

                        new_x = add_product(new_x, load(w, row + at + x, p), minus_c, False)
                        store(w, row + at + x, new_x)
                        prefetch(w, row + at + y + PREFETCH_DISTANCE, p)
                        new_y = add_product(new_y, load(w, row + at + y, p), minus_c, False)
                        store(w, row + at + y, new_y)
                        prefetch(w, row + at + z + PREFETCH_DISTANCE, p)
                        new_z = add_product(new_z, load(w, row + at + z, p), minus_c, False)
                        store(w, row + at + z, new_z)
                        if leaps:
                            squares = add_outer(load(sums, squares_at, packed), new_x, new_x, True)
                            squares = add_outer(add_outer(squares, new_y, new_y, True), new_z, new_z, True)
                            store(sums, squares_at, squares)
                        else:
                            prefetch(v, row_i + at + z + PREFETCH_DISTANCE, p)
                        for column in range(p):
                            source = row + at + column * LANES
                            inner = load(sums, column * tile, p) + new_x * load(v, source + x, 1)
                            inner = inner + new_y * load(v, source + y, 1) + new_z * load(v, source + z, 1)
                            store(sums, column * tile, inner)

    return compile_kernel(curl_curl, f"{p}{'_leaping' * leaps}")
