"""Sparse products with row-major blocks."""

from typing import Any

import numpy as np
from numba import uint64

from pkn.kernels.compiling import compile_kernel
from pkn.kernels.simd import LANES, load, splat, store, zeros


def padded_block(rows: int, width: int) -> np.ndarray:
    """A block of zeros, followed by the padding that `multiply_rows` reads and writes."""
    return np.full(rows * width + LANES, 0.0)[: rows * width].reshape(rows, width)


def _multiply_rows(
    row_starts: np.ndarray, columns: np.ndarray, values: np.ndarray, v: np.ndarray, out: np.ndarray, first: int
) -> None:
    """out ← (the rows of a CSR matrix from `first` on) · v. Both blocks come from `padded_block`.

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


def _add_rows(block: np.ndarray, rows: np.ndarray, values: np.ndarray) -> None:
    """block[rows] += values"""
    for n in range(len(rows)):
        for column in range(values.shape[1]):
            block[uint64(rows[n]), column] += values[n, column]


multiply_rows: Any = compile_kernel(_multiply_rows)
add_rows: Any = compile_kernel(_add_rows)
