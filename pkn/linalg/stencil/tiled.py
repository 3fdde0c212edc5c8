"""Blocks in the stencil kernels' layout: [i, j, chunk of k, component, column, lane].

The values of neighbouring cells are contiguous, so a sweep reads two sequential streams for any block size. Positions
without an unknown (the boundary, and the lanes that pad a row) hold zeros.
"""

from collections.abc import Callable, Iterator
from functools import partial
from math import prod
from typing import NamedTuple

import numpy as np

from pkn.kernels.combine import combine_kernel, stretch_triples
from pkn.kernels.compiling import load_together
from pkn.kernels.simd import LANES, aligned_zeros
from pkn.kernels.tiles import new_factors, new_sums
from pkn.linalg.faces import Faces, RemoteEntries
from pkn.linalg.space import BlockSpace
from pkn.linalg.stencil.grid import IndexBox, TensorGrid, box_shape, relative_to
from pkn.parallel.comm import Comm
from pkn.parallel.ownership import Ownership
from pkn.parallel.threads import Team, thread_count
from pkn.parallel.timers import Timers

_TILES_A_PIECE = 1024  # `transform` and `inner` work in pieces, to keep NumPy's temporary arrays small


def row_chunks(grid: TensorGrid, box: IndexBox) -> int:
    """How many registers hold one component along a row of the box. The kernels take a row's tiles in threes."""
    chunks = -(-box_shape(box)[-1] // LANES)
    return chunks + (-chunks % 3 if len(grid.components) % 3 else 0)


class StencilKernel(NamedTuple):
    """run(w, v, smalls, sums, leaps, start, stop, progress) sweeps part of range(extent); parts may run concurrently.

    `smalls` is (-c, s, -d). The sweep does w ← A v - w c, and sums[0] gains vᵀ w. If it `leaps`, it must get the whole
    range; it first does v ← v s - w d in the same pass, and sums[1] and sums[2] gain wᵀ w and vᵀ v. `progress()` polls
    MPI, and the sweep calls it at short intervals while it returns true.
    """

    run: Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray, bool, int, int, Callable[[], bool]], None]
    extent: int
    can_leap: bool = False


class TiledSpace(BlockSpace):
    column_stride = LANES
    # Nearby sources make a few early blocks ill conditioned, and a rank-revealing QR costs twenty steps here.
    safe_amplification = 500.0
    # An optional further term E of A. extra_term(v, w) does w += E v, and returns the changes of vᵀ w and wᵀ w.
    extra_term: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]] | None = None

    def __init__(
        self,
        comm: Comm,
        grid: TensorGrid,
        box: IndexBox,
        rows: Ownership,
        width: int,
        sweep: StencilKernel,
        coupling: RemoteEntries | None,
    ) -> None:
        self.width, self.timers = width, Timers()
        self._grid, self._box, self._rows, self._sweep = grid, box, rows, sweep
        self._shape = (*box_shape(box)[:-1], row_chunks(grid, box), len(grid.components), width, LANES)
        with comm.sharing_errors():
            self._team = Team(thread_count(prod(self._shape)))
        self._combine = combine_kernel(width)
        self._smalls, self._is_upper = new_factors(width, 3), np.tri(width, dtype=bool).T
        # Three sums for each thread, and the same for the coupling.
        self._sums = new_sums(width, self._team.size + 1, 3)
        self.can_leap = not comm.max(int(not sweep.can_leap or self._team.size > 1))
        row_size = prod(self._shape[-4:])
        # A leap is so fast that multiplying the faces by the coupling before sending would slow it noticeably.
        self._faces = Faces(comm, rows, coupling, self, row_size, not self.can_leap) if coupling else None
        load_together(comm, self._compile)

    def _compile(self) -> None:
        empty, smalls, sums, leaps = np.zeros((0,) * len(self._shape)), self._smalls, self._sums[0], bool(self.can_leap)
        self._sweep.run(empty, empty, smalls, sums, leaps, 0, 0, lambda: False)
        self._combine(empty.reshape(-1), smalls[1], empty.reshape(-1), smalls[2], sums, 0, 0)
        if self._faces:
            self._faces.compile(smalls, sums, leaps, sends_early=not leaps)

    def allocate(self) -> np.ndarray:
        return aligned_zeros(self._shape)

    def offsets(self, rows: np.ndarray) -> np.ndarray:
        components, indices = self._grid.places(self._rows.numbers(rows))
        *leading, last = (index - part.start for index, part in zip(indices, self._box, strict=True))
        return np.asarray(np.ravel_multi_index((*leading, last // LANES, components, 0, last % LANES), self._shape))

    def _unknowns(self) -> Iterator[tuple[int, IndexBox]]:
        for component in range(len(self._grid.components)):
            yield component, relative_to(self._grid.unknowns_in(component, self._box), self._box)

    def column(self, block: np.ndarray, index: int) -> np.ndarray:
        flat_rows = (*self._shape[:-4], -1)
        return np.concatenate([block[..., c, index, :].reshape(flat_rows)[box].ravel() for c, box in self._unknowns()])

    def set_column(self, block: np.ndarray, index: int, values: np.ndarray) -> None:
        self._forget_early_faces()
        start = 0
        for component, box in self._unknowns():
            target, stop = block[..., component, index, :], start + prod(box_shape(box))
            padded = np.zeros(target.shape)
            padded.reshape(*target.shape[:-2], -1)[box] = values[start:stop].reshape(box_shape(box))
            target[:], start = padded, stop

    def advance(self, w: np.ndarray, v: np.ndarray, c: np.ndarray) -> np.ndarray:
        self._smalls[0, :, : self.width] = -c
        inner = self._first_sweep(w, v, False)[:, 0].sum(axis=0)
        return inner + self.extra_term(v, w)[0] if self.extra_term else inner

    def combine(self, w: np.ndarray, s: np.ndarray, v: np.ndarray, d: np.ndarray) -> np.ndarray:
        return self._second_sweep(w, s, v, d, False)

    def combine_next(self, w: np.ndarray, s: np.ndarray, v: np.ndarray, d: np.ndarray) -> np.ndarray:
        return self._second_sweep(w, s, v, d, not self.can_leap)

    def leap(self, w: np.ndarray, s: np.ndarray, v: np.ndarray, d: np.ndarray, c: np.ndarray) -> np.ndarray:
        if not self.can_leap:
            return super().leap(w, s, v, d, c)
        self._smalls[:, :, : self.width] = -c, s * self._is_upper, -d
        swept, coupled = self._first_sweep(v, w, True)
        swept[1:] = self._symmetric(swept[1:])
        swept[0] += coupled[0]
        swept[1] += coupled[1] + coupled[1].T
        if self.extra_term:
            swept[:2] += self.extra_term(w, v)
        return swept

    def _first_sweep(self, w: np.ndarray, v: np.ndarray, leaps: bool) -> np.ndarray:
        """Returns the three sums of each thread, and then those of the coupling."""
        smalls, sums, run, progress = self._smalls, self._sums, self._sweep.run, partial(self._progress, "stencil")
        if self._faces:
            self._faces.begin(w, v, smalls, leaps)
        with self.timers("stencil"):
            sums.fill(0)
            self._team.run(
                lambda member, start, stop: run(w, v, smalls, sums[member], leaps, start, stop, progress),
                self._sweep.extent,
            )
        if self._faces:
            self._faces.finish(w, v, sums[-1], leaps)
        return sums[:, :, : self.width, : self.width].sum(axis=4)

    def _second_sweep(self, w: np.ndarray, s: np.ndarray, v: np.ndarray, d: np.ndarray, sends: bool) -> np.ndarray:
        smalls, sums, triple = self._smalls, self._sums, 3 * self.width * LANES
        smalls[1:, :, : self.width] = s * self._is_upper, -d
        self._forget_early_faces()
        if sends and self._faces:
            self._faces.send_early(v, w, smalls)

        def run(member: int, start: int, stop: int) -> None:
            operands = w.reshape(-1), smalls[1], v.reshape(-1), smalls[2], sums[member]
            while stop > start:
                first = max(stop - stretch_triples(self.width), start) if self._progress("update") else start
                self._combine(*operands, first, stop)
                stop = first

        with self.timers("update"):
            sums.fill(0)
            self._team.run(run, w.size // triple)
            return self._symmetric(sums[:, 0, : self.width, : self.width].sum(axis=(0, 3)))

    def _progress(self, section: str) -> bool:
        """Poll the halo exchange. MPI is called from one thread only, so a threaded sweep does not poll."""
        return bool(self._faces and self._team.size == 1 and self._faces.progress(section))

    def _forget_early_faces(self) -> None:
        if self._faces:
            self._faces.sent_early = None

    def _symmetric(self, upper: np.ndarray) -> np.ndarray:
        return np.where(self._is_upper, upper, upper.swapaxes(-1, -2))

    def _pieces(self, block: np.ndarray) -> Iterator[np.ndarray]:
        tiles = block.reshape(-1, self.width, LANES)
        return (tiles[start : start + _TILES_A_PIECE] for start in range(0, len(tiles), _TILES_A_PIECE))

    def transform(self, w: np.ndarray, s: np.ndarray) -> None:
        self._forget_early_faces()
        for piece in self._pieces(w):
            piece[:] = s.T @ piece

    def inner(self, v: np.ndarray, w: np.ndarray) -> np.ndarray:
        return np.sum(
            [np.tensordot(a, b, ((0, 2), (0, 2))) for a, b in zip(self._pieces(v), self._pieces(w), strict=True)], 0
        )

    def close(self) -> None:
        self._team.close()
        if self._faces:
            self._faces.close()
