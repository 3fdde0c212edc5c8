"""`curl_curl` for a single column. Its sums, and the neighbours along a row, stay in registers."""

from functools import cache
from typing import Any

import numpy as np

from pkn.kernels.compiling import compile_kernel
from pkn.kernels.simd import LANES, load, part, prefetch, splat, splats, store, window, zeros

_CELL, _LAST_LANE = 3 * LANES, LANES - 1
_X, _Y, _Z = 0, LANES, 2 * LANES


@cache
def curl_curl_column_kernel(leaps: bool) -> Any:
    def curl_curl_column(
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
        planes, rows, chunks = v.shape[:3]
        row_size, slot = chunks * _CELL, flux.shape[1]
        minus_c, s, minus_d = splats(smalls, 0, 1), splats(smalls, 1, 1), splats(smalls, 2, 1)
        for i in range(i_start, i_stop):
            for at in range(0, slot * (1 if i >= 0 else j_stop - j_start + 2), LANES):
                store(flux, at, zeros(1))
            inner, squares, gram = zeros(1), zeros(1), zeros(1)
            for j in range(j_start - 1, j_stop):
                is_own, row = j >= j_start, (i * rows + j) * row_size
                diagonal = row + (rows + 1) * row_size
                if leaps and i + 1 < planes and j + 1 < rows and (is_own or j < 0):
                    for at in range(diagonal, diagonal + row_size, _CELL):
                        new = load(v, at, 3) * s + load(w, at, 3) * minus_d
                        store(v, at, new)
                        new = new * new
                        gram = gram + (part(new, 0, 1) + part(new, 1, 1) + part(new, 2, 1))
                if i < 0 or j < 0:
                    continue
                row_i = row + rows * row_size if i + 1 < planes else row
                row_j = row + row_size if j + 1 < rows else row
                d, d_i, d_j = scale_rows[i, j], scale_rows[i + 1, j], scale_rows[i, j + 1]
                back_i, coming = (j - j_start + 2) * slot, diagonal + row_size if leaps else diagonal
                weight_x = splat(along_x[0, i] * along_y[1, j])
                weight_y = splat(along_x[1, i] * along_y[0, j])
                weight_z = splat(along_x[1, i] * along_y[1, j])
                ex, ey = load(v, row + _X, 1) * load(scales, d + _X, 1), load(v, row + _Y, 1) * load(scales, d + _Y, 1)
                fx_before, fy_before = zeros(1), zeros(1)
                for chunk in range(chunks):
                    at, face = chunk * _CELL, chunk * 2 * LANES
                    prefetch(v, coming + at, 3)
                    prefetch(w, coming + at, 3)
                    # `scales` ends each row with a chunk of zeros, so the last chunk may read on into the next row.
                    ex_next = load(v, row + at + _CELL + _X, 1) * load(scales, d + at + _CELL + _X, 1)
                    ey_next = load(v, row + at + _CELL + _Y, 1) * load(scales, d + at + _CELL + _Y, 1)
                    ez = load(v, row + at + _Z, 1) * load(scales, d + at + _Z, 1)
                    ez_i = load(v, row_i + at + _Z, 1) * load(scales, d_i + at + _Z, 1)
                    ez_j = load(v, row_j + at + _Z, 1) * load(scales, d_j + at + _Z, 1)
                    ey_i = load(v, row_i + at + _Y, 1) * load(scales, d_i + at + _Y, 1)
                    ex_j = load(v, row_j + at + _X, 1) * load(scales, d_j + at + _X, 1)
                    inverse = load(along_z, (chunks + chunk) * LANES, 1)
                    fx = (ez_j - ez + ey - window(ey, ey_next, 1)) * (weight_x * inverse)
                    fy = (ez - ez_i - ex + window(ex, ex_next, 1)) * (weight_y * inverse)
                    fz = (ex - ey + ey_i - ex_j) * (weight_z * load(along_z, chunk * LANES, 1))
                    if is_own:
                        new_x = fz - load(flux, face + LANES, 1) - fy + window(fy_before, fy, _LAST_LANE)
                        new_y = load(flux, back_i + face + LANES, 1) - fz + fx - window(fx_before, fx, _LAST_LANE)
                        new_z = fy - load(flux, back_i + face, 1) + (load(flux, face, 1) - fx)
                        new_x = new_x * load(scales, d + at + _X, 1) + load(w, row + at + _X, 1) * minus_c
                        new_y = new_y * load(scales, d + at + _Y, 1) + load(w, row + at + _Y, 1) * minus_c
                        new_z = new_z * load(scales, d + at + _Z, 1) + load(w, row + at + _Z, 1) * minus_c
                        inner = inner + new_x * load(v, row + at + _X, 1) + new_y * load(v, row + at + _Y, 1)
                        inner = inner + new_z * load(v, row + at + _Z, 1)
                        if leaps:
                            squares = squares + new_x * new_x + new_y * new_y + new_z * new_z
                        store(w, row + at + _X, new_x)
                        store(w, row + at + _Y, new_y)
                        store(w, row + at + _Z, new_z)
                        store(flux, back_i + face, fy)
                        store(flux, back_i + face + LANES, fz)
                    store(flux, face, fx)
                    store(flux, face + LANES, fz)
                    ex, ey, fx_before, fy_before = ex_next, ey_next, fx, fy
            store(sums, 0, load(sums, 0, 1) + inner)
            if leaps:
                store(sums, LANES, load(sums, LANES, 1) + squares)
                store(sums, 2 * LANES, load(sums, 2 * LANES, 1) + gram)

    return compile_kernel(curl_curl_column, "leaping" * leaps)
