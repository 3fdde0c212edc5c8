"""`curl_curl` for a few columns, with the inner products and the neighbours along a row kept in registers.

It can also leap: do the second sweep of the previous Lanczos step in the same pass.
"""

from functools import cache
from typing import Any

import numpy as np

from pkn.kernels.compiling import compile_kernel, inlined
from pkn.kernels.simd import (
    LANES,
    add_outer,
    add_product,
    add_squares,
    align_stack,
    load,
    prefetch,
    splat,
    stack,
    store,
    window,
    zeros,
)
from pkn.kernels.tiles import new_sums, spreader, sum_adder


@cache
def curl_curl_narrow_kernel(p: int, leaps: bool) -> Any:
    tile, last_lane, square, packed = p * LANES, LANES - 1, p * p, p * (p + 1) // 2
    cell, scale_cell, registers, room, sums_size = 3 * tile, 3 * LANES, 3 * p, 3 * square, new_sums(p).size
    x, y, z = 0, tile, 2 * tile
    scale_x, scale_y, scale_z = 0, LANES, 2 * LANES
    finish = _finisher(p, leaps)
    s_at, d_at = p * tile, 2 * p * tile
    spread, add_full, add_upper = spreader(p), sum_adder(p, False), sum_adder(p, True)

    def curl_curl_narrow(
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
        """See `curl_curl`. `smalls` is (-c, s, -d). If the kernel leaps, the bands must be swept in order.

        A leap first does v ← v s - w d, one plane and one row ahead of the stencil, so a band's first row is updated
        with the previous band. sums[1] and sums[2] then gain the upper triangles of wᵀ w and vᵀ v.
        """
        align_stack()
        planes, rows, chunks = v.shape[:3]
        row_size, slot = chunks * cell, flux.shape[1]
        factors = stack(room)
        for index in range(3):
            spread(factors, index * s_at, smalls[index])
        for i in range(i_start, i_stop):
            for at in range(0, slot * (1 if i >= 0 else j_stop - j_start + 2), LANES):
                store(flux, at, zeros(1))
            inner, squares, gram = zeros(square), zeros(packed), zeros(packed)
            for j in range(j_start - 1, j_stop):
                is_own, row = j >= j_start, (i * rows + j) * row_size
                diagonal = row + (rows + 1) * row_size
                if leaps and i + 1 < planes and j + 1 < rows and (is_own or j < 0):
                    for start in range(diagonal, diagonal + row_size, cell):
                        for at in (start + x, start + y, start + z):
                            new = add_product(zeros(p), load(v, at, p), factors, s_at, True)
                            new = add_product(new, load(w, at, p), factors, d_at, False)
                            store(v, at, new)
                            gram = add_squares(gram, new)
                if i < 0 or j < 0:
                    continue
                row_i = row + rows * row_size if i + 1 < planes else row
                row_j = row + row_size if j + 1 < rows else row
                d, d_i, d_j = scale_rows[i, j], scale_rows[i + 1, j], scale_rows[i, j + 1]
                back_i, coming = (j - j_start + 2) * slot, diagonal + row_size if leaps else diagonal
                weight_x = splat(along_x[0, i] * along_y[1, j])
                weight_y = splat(along_x[1, i] * along_y[0, j])
                weight_z = splat(along_x[1, i] * along_y[1, j])
                ex, ey = (
                    load(v, row + x, p) * load(scales, d + scale_x, 1),
                    load(v, row + y, p) * load(scales, d + scale_y, 1),
                )
                fx_before, fy_before = zeros(p), zeros(p)
                for chunk in range(chunks):
                    at, k, face = chunk * cell, chunk * scale_cell, chunk * 2 * tile
                    prefetch(v, coming + at, registers)
                    prefetch(w, coming + at, registers)
                    # `scales` ends each row with a chunk of zeros, so the last chunk may read on into the next row.
                    ex_next = load(v, row + at + cell + x, p) * load(scales, d + k + scale_cell + scale_x, 1)
                    ey_next = load(v, row + at + cell + y, p) * load(scales, d + k + scale_cell + scale_y, 1)
                    ez = load(v, row + at + z, p) * load(scales, d + k + scale_z, 1)
                    ez_i = load(v, row_i + at + z, p) * load(scales, d_i + k + scale_z, 1)
                    ez_j = load(v, row_j + at + z, p) * load(scales, d_j + k + scale_z, 1)
                    ey_i = load(v, row_i + at + y, p) * load(scales, d_i + k + scale_y, 1)
                    ex_j = load(v, row_j + at + x, p) * load(scales, d_j + k + scale_x, 1)
                    inverse = load(along_z, (chunks + chunk) * LANES, 1)
                    fx = (ez_j - ez + ey - window(ey, ey_next, 1)) * (weight_x * inverse)
                    fy = (ez - ez_i - ex + window(ex, ex_next, 1)) * (weight_y * inverse)
                    fz = (ex - ey + ey_i - ex_j) * (weight_z * load(along_z, chunk * LANES, 1))
                    if is_own:
                        new = fz - load(flux, face + tile, p) - fy + window(fy_before, fy, last_lane)
                        inner, squares = finish(
                            w, v, row + at + x, new * load(scales, d + k + scale_x, 1), factors, inner, squares
                        )
                        new = load(flux, back_i + face + tile, p) - fz + fx - window(fx_before, fx, last_lane)
                        inner, squares = finish(
                            w, v, row + at + y, new * load(scales, d + k + scale_y, 1), factors, inner, squares
                        )
                        new = fy - load(flux, back_i + face, p) + (load(flux, face, p) - fx)
                        inner, squares = finish(
                            w, v, row + at + z, new * load(scales, d + k + scale_z, 1), factors, inner, squares
                        )
                        store(flux, back_i + face, fy)
                        store(flux, back_i + face + tile, fz)
                    store(flux, face, fx)
                    store(flux, face + tile, fz)
                    ex, ey, fx_before, fy_before = ex_next, ey_next, fx, fy
            add_full(sums, 0, inner)
            if leaps:
                add_upper(sums, sums_size, squares)
                add_upper(sums, 2 * sums_size, gram)

    return compile_kernel(curl_curl_narrow, f"{p}{'_leaping' * leaps}")


def _finisher(p: int, leaps: bool) -> Any:
    def finish(w: np.ndarray, v: np.ndarray, at: int, product: Any, minus_c: Any, inner: Any, squares: Any) -> Any:
        """w ← product - w c on one tile. Returns `inner` plus vᵀ w and, in a leap, `squares` plus wᵀ w."""
        new = add_product(product, load(w, at, p), minus_c, 0, False)
        inner = add_outer(inner, load(v, at, p), new)
        store(w, at, new)
        return inner, add_squares(squares, new) if leaps else squares

    return inlined(finish)
