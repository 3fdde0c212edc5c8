"""Products of tiled blocks with p × p matrices and with each other, on pieces that fit in the L1 cache.

A tile of a block holds LANES rows, with one register for each column. The loops work on patches of three tiles (a
triple) by up to four columns. A patch's sums stay in registers, and the code size does not depend on the width p.
"""

from functools import cache
from typing import Any

import numpy as np

from pkn.kernels.compiling import inlined
from pkn.kernels.simd import (
    LANES,
    add_outer,
    aligned_zeros,
    load,
    load_spaced,
    part,
    splat,
    splats,
    stack,
    store,
    zeros,
)


def _group(p: int, sizes: tuple[int, ...]) -> int:
    """The columns in a group: p if it fits in one, or else the first of `sizes` that needs the least padding."""
    return p if p <= max(sizes) else min(sizes, key=lambda size: -p % size)


def padded(p: int) -> int:
    """p rounded up to whole groups of columns: the row length of `new_factors` and `new_sums`."""
    return p + -p % _group(p, (4, 3))


def new_factors(p: int, count: int) -> np.ndarray:
    """`count` zero p × p matrices, with rows padded for the kernels."""
    return np.zeros((count, p, padded(p)))


def new_sums(p: int, *leading: int) -> np.ndarray:
    """Zeroed accumulators for p × p inner products, with a partial sum for each lane."""
    return aligned_zeros((*leading, p + -p % _group(p, (3, 2)), padded(p), LANES))


def piece_triples(p: int) -> int:
    """How many triples of tiles a kernel takes through all its stages at a time."""
    return max(4, 96 // (p * LANES))


@cache
def multiplier(p: int, updates: bool) -> Any:
    tile, group, span = p * LANES, _group(p, (4, 3)), padded(p)
    patch, second, third, last_group = 3 * group, group, 2 * group, group - (span - p)

    def multiply(
        out: np.ndarray, out_at: int, s: np.ndarray, v: np.ndarray, v_at: int, d: np.ndarray, triples: int
    ) -> None:
        """out ← v d, plus out s if it `updates`. As s is upper triangular, the last columns are replaced first.

        Terms are added in the order of `add_product`, so that a face sent ahead equals the updated block bit for bit.
        """
        for triple in range(triples):
            target, source = out_at + 3 * triple * tile, v_at + 3 * triple * tile
            for first in range(span - group, -1, -group):
                total = zeros(patch)
                for row in range(min(first + group, p) if updates else 0):
                    factors = splats(s, row * span + first, group)
                    total = add_outer(total, load_spaced(out, target + row * LANES, 3, tile), factors)
                for row in range(p):
                    factors = splats(d, row * span + first, group)
                    total = add_outer(total, load_spaced(v, source + row * LANES, 3, tile), factors)
                at = target + first * LANES
                if first + group <= p:
                    store(out, at, part(total, 0, group))
                    store(out, at + tile, part(total, second, group))
                    store(out, at + 2 * tile, part(total, third, group))
                else:
                    store(out, at, part(total, 0, last_group))
                    store(out, at + tile, part(total, second, last_group))
                    store(out, at + 2 * tile, part(total, third, last_group))

    return inlined(multiply)


@cache
def accumulator(p: int, symmetric: bool) -> Any:
    tile, height, group, span = p * LANES, _group(p, (3, 2)), _group(p, (4, 3)), padded(p)
    patch, second, third = height * group, min(1, height - 1) * group, (height - 1) * group

    def accumulate(
        sums: np.ndarray, sums_at: int, left: np.ndarray, left_at: int, right: np.ndarray, right_at: int, triples: int
    ) -> None:
        """`sums` gains leftᵀ right; if `symmetric`, only the upper triangle is valid."""
        for top in range(0, p, height):
            for first in range(top // group * group if symmetric else 0, p, group):
                total = zeros(patch)
                for triple in range(triples):
                    for at in (3 * triple * tile, (3 * triple + 1) * tile, (3 * triple + 2) * tile):
                        rows = load(left, left_at + at + top * LANES, height)
                        total = add_outer(total, rows, load(right, right_at + at + first * LANES, group))
                at = sums_at + (top * span + first) * LANES
                store(sums, at, load(sums, at, group) + part(total, 0, group))
                if height > 1:
                    at += span * LANES
                    store(sums, at, load(sums, at, group) + part(total, second, group))
                if height > 2:
                    at += span * LANES
                    store(sums, at, load(sums, at, group) + part(total, third, group))

    return inlined(accumulate)


@cache
def spreader(p: int) -> Any:
    def spread(room: Any, at: int, small: np.ndarray) -> None:
        """Broadcast each entry of a p × p matrix to a register in `room`, the layout that `add_product` reads."""
        for row in range(p):
            for column in range(p):
                store(room, at + (row * p + column) * LANES, splat(small[row, column]))

    return inlined(spread)


@cache
def sum_adder(p: int, packed: bool) -> Any:
    span, square = padded(p), p * p

    def add_sums(sums: np.ndarray, sums_at: int, total: Any) -> None:
        """`sums` gains a result of `add_outer`, or a `packed` one of `add_squares`."""
        room, source = stack(square), 0
        store(room, 0, total)
        for row in range(p):
            for column in range(row if packed else 0, p):
                at = sums_at + (row * span + column) * LANES
                store(sums, at, load(sums, at, 1) + load(room, source, 1))
                source += LANES

    return inlined(add_sums)
