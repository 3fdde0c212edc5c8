"""Kernels of the halo exchange: packing a face to send, and applying the coupling to the faces received.

Rows are handled in groups of LANES. The first groups are contiguous in the block, at the offsets in `whole`. Each
later group is a row of `scattered`, which has an offset for each lane. The number of groups is a multiple of three.
A block's columns lie `stride` doubles apart. The kernels copy a few groups at a time into `stage`, as tiles.
"""

from functools import cache
from typing import Any

import numpy as np
from numba import uint64

from pkn.kernels.compiling import compile_kernel, inlined
from pkn.kernels.simd import AHEAD, LANES, load, prefetch, splat, store, zeros
from pkn.kernels.tiles import accumulator, multiplier, new_sums

GROUPS_A_PIECE = 24  # groups in `stage` at a time; a multiple of three, as `pkn.kernels.tiles` requires
_GROUPS_AHEAD = 12  # prefetch distance; the hardware cannot predict the jumps between rows


@cache
def _gatherer(p: int, stride: int) -> Any:
    tile = p * LANES

    def gather(
        stage: np.ndarray, at: int, block: np.ndarray, whole: np.ndarray, scattered: np.ndarray, first: int, last: int
    ) -> None:
        """Copy groups first … last - 1 of a block to consecutive tiles."""
        for group in range(first, min(last, len(whole))):
            offset, coming = whole[uint64(group)], whole[uint64(min(group + _GROUPS_AHEAD, len(whole) - 1))]
            for column in range(p):
                prefetch(block, coming + column * stride, 1)
                store(stage, at + column * LANES, load(block, offset + column * stride, 1))
            at += tile
        for group in range(max(first - len(whole), 0), last - len(whole)):
            ahead = uint64(min(group + _GROUPS_AHEAD // 2, len(scattered) - 1))
            for lane in range(LANES):
                offset, coming = scattered[uint64(group), lane], scattered[ahead, lane]
                for column in range(p):
                    prefetch(block, coming + column * stride, 1)
                    stage[uint64(at + column * LANES + lane)] = block[uint64(offset + column * stride)]
            at += tile

    return inlined(gather)


@cache
def pack_kernel(p: int, stride: int, updates: bool) -> Any:
    tile, other = p * LANES, GROUPS_A_PIECE * p * LANES
    gather, update = _gatherer(p, stride), multiplier(p, True)

    def pack(
        message: np.ndarray,
        v: np.ndarray,
        w: np.ndarray,
        smalls: np.ndarray,
        whole: np.ndarray,
        scattered: np.ndarray,
        stage: np.ndarray,
    ) -> None:
        """message[column] ← the groups of v. If it `updates`, they are those of v s - w d; `smalls` is (-c, s, -d)."""
        groups = len(whole) + len(scattered)
        for first in range(0, groups, GROUPS_A_PIECE):
            count = min(GROUPS_A_PIECE, groups - first)
            gather(stage, 0, v, whole, scattered, first, first + count)
            if updates:
                gather(stage, other, w, whole, scattered, first, first + count)
                update(stage, 0, smalls[1], stage, other, smalls[2], count // 3)
            for column in range(p):
                for group in range(count):
                    values = load(stage, group * tile + column * LANES, 1)
                    store(message, (column * groups + first + group) * LANES, values)

    return compile_kernel(pack, f"{p}_{stride}{'_updating' * updates}")


def _multiply_face(
    message: np.ndarray, packed: np.ndarray, starts: np.ndarray, sources: np.ndarray, values: np.ndarray, p: int
) -> None:
    """message[column] ← terms · packed face. The terms are as in `couple_kernel`; each group's first is skipped."""
    groups = len(starts) - 1
    for group in range(groups):
        start, stop = uint64(starts[uint64(group)] + 1), uint64(starts[uint64(group + 1)])
        for column in range(p):
            total = zeros(1)
            for term in range(start, stop):
                source = sources[term, 0] + column * sources[term, 1]
                total = total + load(values, np.int64(term) * LANES, 1) * load(packed, source, 1)
            store(message, (column * groups + group) * LANES, total)


multiply_face: Any = compile_kernel(_multiply_face)


@cache
def couple_kernel(p: int, stride: int, with_squares: bool) -> Any:
    tile, sums_size = p * LANES, new_sums(p).size
    change_at, mean_at = GROUPS_A_PIECE * tile, 2 * GROUPS_A_PIECE * tile
    gather, add_inner = _gatherer(p, stride), accumulator(p, False)

    def couple(
        w: np.ndarray,
        v: np.ndarray,
        ghosts: np.ndarray,
        whole: np.ndarray,
        scattered: np.ndarray,
        starts: np.ndarray,
        sources: np.ndarray,
        values: np.ndarray,
        stage: np.ndarray,
        sums: np.ndarray,
    ) -> None:
        """w += Δ, the coupling times v. sums[0] gains vᵀ Δ, and `with_squares` sums[1] gains (old w + Δ/2)ᵀ Δ.

        The latter plus its transpose is the change of wᵀ w.

        The terms of group g are rows starts[g] … starts[g + 1] - 1 of `values`. The first multiplies the group's own
        rows. Each other multiplies LANES consecutive ghosts; `sources` has their offset and their column stride.
        """
        groups = len(whole) + len(scattered)
        for first in range(0, groups, GROUPS_A_PIECE):
            count = min(GROUPS_A_PIECE, groups - first)
            gather(stage, 0, v, whole, scattered, first, first + count)
            for group in range(first, first + count):
                at, start, stop = (group - first) * tile, starts[uint64(group)], starts[uint64(group + 1)]
                is_whole = group < len(whole)
                offset = whole[uint64(group)] if is_whole else 0
                coming = whole[uint64(group + _GROUPS_AHEAD)] if group + _GROUPS_AHEAD < len(whole) else 0
                prefetch(values, start * LANES + AHEAD, 4)
                for column in range(p):
                    place = column * LANES
                    change = load(values, start * LANES, 1) * load(stage, at + place, 1)
                    for term in range(uint64(start + 1), uint64(stop)):
                        source = sources[term, 0] + column * sources[term, 1]
                        change = change + load(values, np.int64(term) * LANES, 1) * load(ghosts, source, 1)
                    store(stage, change_at + at + place, change)
                    if is_whole:
                        prefetch(w, coming + column * stride, 1)
                        old = load(w, offset + column * stride, 1)
                        store(w, offset + column * stride, old + change)
                        if with_squares:
                            store(stage, mean_at + at + place, old + splat(0.5) * change)
            for group in range(max(first, len(whole)), first + count):
                at, row = (group - first) * tile, uint64(group - len(whole))
                ahead = uint64(min(group - len(whole) + _GROUPS_AHEAD // 2, len(scattered) - 1))
                for lane in range(LANES):
                    offset, coming = scattered[row, lane], scattered[ahead, lane]
                    for column in range(p):
                        prefetch(w, coming + column * stride, 1)
                        target, place = uint64(offset + column * stride), at + column * LANES + lane
                        before, added = w[target], stage[uint64(change_at + place)]
                        w[target] = before + added
                        if with_squares:
                            stage[uint64(mean_at + place)] = before + added / 2
            add_inner(sums, 0, stage, 0, stage, change_at, count // 3)
            if with_squares:
                add_inner(sums, sums_size, stage, mean_at, stage, change_at, count // 3)

    return compile_kernel(couple, f"{p}_{stride}{'_with_squares' * with_squares}")
