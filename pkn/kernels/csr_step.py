"""Both sweeps of a Lanczos step for a CSR matrix and row-major blocks.

A row of a block fills one or more SIMD registers. A load may run into the next row; those lanes are never stored.
The rows of the p × p matrices are padded to whole registers. Blocks of one column have separate kernels.
"""

from functools import cache
from typing import Any

import numpy as np
from numba import njit, uint64

from pkn.kernels.compiling import compile_kernel
from pkn.kernels.simd import LANES, load, prefetch, splat, store, store_first, zeros

ROWS_A_SUM = 32  # rows summed in sequence; short sums limit the rounding error of a long inner product
PARTIAL_SUMS = 32  # accumulators that take those short sums in turn, for the same reason
_COLUMN_ROWS_A_SUM = 128  # ROWS_A_SUM for one column, whose sum is also split over the lanes
_AHEAD = 256  # prefetch distance, in doubles


def padded_width(p: int) -> int:
    return -(-p // LANES) * LANES


@njit(inline="always")
def _keep_rows(
    new: np.ndarray, w: np.ndarray, left: np.ndarray, sums: np.ndarray, first: int, count: int, p: int, registers: int
) -> None:
    """Copy `count` new rows into w from row `first` on, and add leftᵀ new to one of the partial `sums`."""
    span = registers * LANES
    for r in range(count):
        store_first(w, (first + r) * p, load(new, r * span, registers), p)
    if count % 2:
        store(new, count * span, zeros(registers))
    for j in range(p):
        even, odd = zeros(registers), zeros(registers)
        for r in range(0, count, 2):
            after = uint64(first + min(r + 1, count - 1))
            even = even + splat(left[uint64(first + r), j]) * load(new, r * span, registers)
            odd = odd + splat(left[after, j]) * load(new, (r + 1) * span, registers)
        at = (first // ROWS_A_SUM % PARTIAL_SUMS * p + j) * span
        store(sums, at, load(sums, at, registers) + (even + odd))


@cache
def csr_advance_kernel(p: int) -> Any:
    if p == 1:
        return compile_kernel(_advance_column)
    span = padded_width(p)
    registers = span // LANES

    def csr_advance(
        row_starts: np.ndarray,
        columns: np.ndarray,
        values: np.ndarray,
        w: np.ndarray,
        v: np.ndarray,
        minus_c: np.ndarray,
        sums: np.ndarray,
        start: int,
        stop: int,
    ) -> None:
        """w ← A v - w c on rows start … stop - 1, and the partial `sums` gain vᵀ w."""
        rows = np.empty((ROWS_A_SUM, span))
        for first in range(start, stop, ROWS_A_SUM):
            count = min(ROWS_A_SUM, stop - first)
            for row in range(first, first + count):
                prefetch(values, row_starts[row] + _AHEAD, 2)
                prefetch(columns, row_starts[row] + 2 * _AHEAD, 1)
                prefetch(w, row * p + _AHEAD, registers)
                new, old = zeros(registers), zeros(registers)
                for entry in range(uint64(row_starts[row]), uint64(row_starts[row + 1])):
                    new = new + splat(values[entry]) * load(v, columns[entry] * p, registers)
                for j in range(p):
                    old = old + splat(w[uint64(row), j]) * load(minus_c, j * span, registers)
                store(rows, (row - first) * span, new + old)
            _keep_rows(rows, w, v, sums, first, count, p, registers)

    return compile_kernel(csr_advance, p)


@cache
def row_combine_kernel(p: int) -> Any:
    if p == 1:
        return compile_kernel(_combine_column)
    span = padded_width(p)
    registers = span // LANES

    def row_combine(
        w: np.ndarray, s: np.ndarray, v: np.ndarray, minus_d: np.ndarray, sums: np.ndarray, start: int, stop: int
    ) -> None:
        """w ← w s - v d on rows start … stop - 1, and the partial `sums` gain wᵀ w."""
        rows = np.empty((ROWS_A_SUM, span))
        for first in range(start, stop, ROWS_A_SUM):
            count = min(ROWS_A_SUM, stop - first)
            for row in range(first, first + count):
                prefetch(w, row * p + _AHEAD, registers)
                prefetch(v, row * p + _AHEAD, registers)
                new, taken = zeros(registers), zeros(registers)
                for j in range(p):
                    new = new + splat(w[uint64(row), j]) * load(s, j * span, registers)
                    taken = taken + splat(v[uint64(row), j]) * load(minus_d, j * span, registers)
                store(rows, (row - first) * span, new + taken)
            _keep_rows(rows, w, w, sums, first, count, p, registers)

    return compile_kernel(row_combine, p)


@njit(fastmath={"contract", "reassoc", "nsz"})
def _add_inner_product(left: np.ndarray, right: np.ndarray, sums: np.ndarray, first: int, last: int) -> None:
    total = 0.0
    for row in range(uint64(first), uint64(last)):
        total += left[row] * right[row]
    sums[first // _COLUMN_ROWS_A_SUM % PARTIAL_SUMS, 0, 0] += total


def _advance_column(
    row_starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    w: np.ndarray,
    v: np.ndarray,
    minus_c: np.ndarray,
    sums: np.ndarray,
    start: int,
    stop: int,
) -> None:
    new, known, factor, one = w.reshape(-1), v.reshape(-1), minus_c[0, 0], uint64(1)
    for first in range(start, stop, _COLUMN_ROWS_A_SUM):
        last = min(first + _COLUMN_ROWS_A_SUM, stop)
        for row in range(uint64(first), uint64(last)):
            prefetch(values, row_starts[row] + _AHEAD, 2)
            prefetch(columns, row_starts[row] + 2 * _AHEAD, 1)
            entry, end, even, odd = uint64(row_starts[row]), uint64(row_starts[row + one]), 0.0, 0.0
            while entry + one < end:
                even += values[entry] * known[uint64(columns[entry])]
                odd += values[entry + one] * known[uint64(columns[entry + one])]
                entry += one + one
            if entry < end:
                even += values[entry] * known[uint64(columns[entry])]
            new[row] = even + odd + factor * new[row]
        _add_inner_product(known, new, sums, first, last)


def _combine_column(
    w: np.ndarray, s: np.ndarray, v: np.ndarray, minus_d: np.ndarray, sums: np.ndarray, start: int, stop: int
) -> None:
    new, known, kept, taken = w.reshape(-1), v.reshape(-1), s[0, 0], minus_d[0, 0]
    for first in range(start, stop, _COLUMN_ROWS_A_SUM):
        last = min(first + _COLUMN_ROWS_A_SUM, stop)
        for row in range(uint64(first), uint64(last)):
            new[row] = new[row] * kept + known[row] * taken
        _add_inner_product(new, new, sums, first, last)
