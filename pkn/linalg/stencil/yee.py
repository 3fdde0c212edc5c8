"""Maxwell's curl curl on a Yee grid, with a conductivity on each edge."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pkn.kernels.curl_curl import curl_curl_kernel
from pkn.kernels.curl_curl_narrow import curl_curl_narrow_kernel
from pkn.kernels.simd import LANES, aligned_zeros
from pkn.linalg.stencil.grid import Difference, IndexBox, TensorGrid, box_shape
from pkn.linalg.stencil.operator import Conductivity, StencilOperator
from pkn.linalg.stencil.tiled import StencilKernel, row_chunks

# A leap saves memory traffic but needs more registers, and wider blocks are limited by arithmetic and registers.
# AVX-512 has twice as many. The kernel also reads two tiles past a block, which `aligned_zeros` pads for 4 columns.
WIDEST_LEAP = 4 if LANES == 8 else 3
_BAND_BYTES = 450_000  # of one block in one plane of a band: long streams, yet five fit in a core's share of L3
_MOST_BAND_ROWS = 34  # limits a band where the rows are short
_DOUBLES_BETWEEN_POLLS = 50_000  # about 0.1 ms of a sweep between calls that let MPI move the halo


def band_rows(rows: int, row_size: int) -> int:
    """The rows in a band. The sweep is blocked for the cache: it takes one band through all planes, then the next."""
    bands = -(-rows // min(_MOST_BAND_ROWS, max(4, _BAND_BYTES // (8 * row_size))))
    return -(-rows // bands)


def _circulation(normal: int) -> Difference:
    """The right-handed loop round a face."""
    first, second = (normal + 1) % 3, (normal + 2) % 3
    here, along_first, along_second = (tuple(int(a == axis) for a in range(3)) for axis in (-1, first, second))
    terms = ((first, here, 1), (second, along_first, 1), (first, along_second, -1), (second, here, -1))
    return Difference(terms, tuple(axis != normal for axis in range(3)))


class YeeGrid(TensorGrid):
    """The unknowns are the interior edges. Edge (axis, i, j, k) leaves node (i, j, k) along `axis`."""

    components = tuple(tuple(a == axis for a in range(3)) for axis in range(3))
    differences = tuple(map(_circulation, range(3)))

    @classmethod
    def between(cls, nodes: Sequence[np.ndarray], centres: Sequence[np.ndarray]) -> "YeeGrid":
        """From its nodes and its dual nodes, which need not be the midpoints."""
        grid = cls([np.diff(axis) for axis in nodes])
        grid.dual_steps = tuple(np.diff(dual, prepend=axis[0]) for axis, dual in zip(nodes, centres, strict=True))
        return grid

    def loop(self, normal: int, node: tuple[int, int, int]) -> tuple[np.ndarray, np.ndarray]:
        """Edge numbers and currents of a unit loop round the face whose low corner is `node`."""
        terms = self.differences[normal].terms
        numbers = np.array([self.numbers(axis, *np.add(node, offset)) for axis, offset, _ in terms])
        return numbers[numbers >= 0], np.array([float(sign) for *_, sign in terms])[numbers >= 0]


def edge_mean(grid: YeeGrid, of_cells: Callable[[int, IndexBox], Any]) -> Conductivity:
    """Give each edge the volume-weighted mean of its four cells; `of_cells(axis, box)` is σ along `axis` in cells."""

    def of_edges(axis: int, edges: IndexBox) -> np.ndarray:
        cells = tuple(slice(part.start - (a != axis), part.stop) for a, part in enumerate(edges))
        mean = np.broadcast_to(of_cells(axis, cells), box_shape(cells))
        for across in {0, 1, 2} - {axis}:
            steps = grid.steps[across][cells[across]]
            weighted = np.moveaxis(mean, across, -1) * steps
            mean = np.moveaxis((weighted[..., :-1] + weighted[..., 1:]) / (steps[:-1] + steps[1:]), -1, across)
        return mean

    return of_edges


class YeeOperator(StencilOperator):
    """σ^(-1/2) curl curl σ^(-1/2), symmetrised with the edge volumes. Pass μσ as the conductivity for SI units."""

    def _sweep(
        self, width: int, scales: np.ndarray, scale_rows: np.ndarray, metrics: tuple[np.ndarray, ...]
    ) -> StencilKernel:
        rows, chunks, tile = box_shape(self.box)[1], row_chunks(self.grid, self.box), width * LANES
        band = band_rows(rows, chunks * 3 * tile)
        planes_between_polls = 1 + _DOUBLES_BETWEEN_POLLS // (band * chunks * 3 * tile)
        fluxes: dict[int, np.ndarray] = {}  # one for each thread

        def run(
            w: np.ndarray,
            v: np.ndarray,
            smalls: np.ndarray,
            sums: np.ndarray,
            leaps: bool,
            start: int,
            stop: int,
            progress: Callable[[], bool],
        ) -> None:
            if start not in fluxes:
                fluxes[start] = aligned_zeros((band + 2, (chunks + 2) * 2 * tile))
            kernel = curl_curl_narrow_kernel(width, leaps) if leaps or width == 1 else curl_curl_kernel(width)
            operands = w, v, smalls, scales, scale_rows, *metrics, fluxes[start], sums
            for first in range(start, max(stop, start + 1), band):  # an empty range still loads the kernel
                plane = -1
                while plane < len(v):
                    last = min(plane + planes_between_polls, len(v)) if progress() else len(v)
                    kernel(*operands, plane, last, first, min(first + band, stop))
                    plane = last

        return StencilKernel(run, rows, width <= WIDEST_LEAP)
