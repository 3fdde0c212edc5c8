"""Sparse products with row-major blocks, and moving single rows in and out of any block."""

from typing import Any

import numpy as np
from numba import uint64

from pkn.kernels.compiling import compile_kernel
from pkn.kernels.simd import LANES, load, splat, store, zeros


def padded_block(rows: int, width: int) -> np.ndarray:
    """Zeros with the slack behind them that `multiply_rows` reads and writes."""
    return np.full(rows * width + LANES, 0.0)[: rows * width].reshape(rows, width)


def _multiply_rows(
    row_starts: np.ndarray, columns: np.ndarray, values: np.ndarray, v: np.ndarray, out: np.ndarray, first: int
) -> None:
    """out ← rows first … of (CSR matrix) · v. Both blocks come from `padded_block`.

    A row of v fills one register or more. Spare lanes spill into the next row of `out`, which is written later.
    """
    width = v.shape[1]
    for row in range(out.shape[0]):
        start, stop = uint64(row_starts[first + row]), uint64(row_starts[first + row + 1])
        if width == 1:
            total = 0.0
            for entry in range(start, stop):
                total += values[entry] * v[uint64(columns[entry]), 0]
            out[row, 0] = total
            continue
        for lane in range(0, width, LANES):
            sums = zeros(1)
            for entry in range(start, stop):
                sums = sums + splat(values[entry]) * load(v, columns[entry] * width + lane, 1)
            store(out, row * width + lane, sums)


def _gather_rows(flat: np.ndarray, places: np.ndarray, column_stride: int, out: np.ndarray) -> None:
    """`places` holds pairs of a row of `out` and its offset in `flat`."""
    for n in range(len(places)):
        row, offset = uint64(places[n, 0]), places[n, 1]
        for column in range(out.shape[1]):
            out[row, column] = flat[uint64(offset + column * column_stride)]


def _add_rows(flat: np.ndarray, places: np.ndarray, column_stride: int, rows: np.ndarray) -> None:
    for n in range(len(places)):
        row, offset = uint64(places[n, 0]), places[n, 1]
        for column in range(rows.shape[1]):
            flat[uint64(offset + column * column_stride)] += rows[row, column]


multiply_rows: Any = compile_kernel(_multiply_rows)
gather_rows: Any = compile_kernel(_gather_rows)
add_rows: Any = compile_kernel(_add_rows)
