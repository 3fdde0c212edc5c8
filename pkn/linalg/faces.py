"""The halo exchange for blocks in SIMD layouts (stencils, and matrices stored by diagonals), overlapped with the sweep.

A face is the set of a rank's rows that one neighbour needs; to the neighbour they are ghost rows. The local sweep
takes the ghosts as zero, and so omits a small sparse matrix, the coupling, which is applied afterwards. Faces and the
coupling are laid out in groups of LANES rows, so that their kernels also work on whole registers.
"""

from collections.abc import Callable
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from pkn.kernels.faces import GROUPS_A_PIECE, couple_kernel, multiply_face, pack_kernel
from pkn.kernels.simd import LANES, aligned_zeros
from pkn.linalg.space import BlockSpace
from pkn.parallel.comm import Comm
from pkn.parallel.ownership import Ownership

# The fraction of a face that is sent during the second sweep. More would delay the reduction that follows that sweep.
EARLY_SHARE = 0.375
# A neighbour sends products with the coupling instead of its rows if that shrinks the message to this fraction or less.
_PRODUCT_SHARE = 0.8


class RemoteEntries(NamedTuple):
    """The entries of a rank's coupling. Those in the rank's own columns must be on the diagonal."""

    rows: np.ndarray  # local
    columns: np.ndarray  # global
    values: np.ndarray
    owners: Callable[[np.ndarray], np.ndarray]  # maps global rows to their ranks


class Faces:
    """Exchanges faces and applies the coupling: call `begin`, the local sweep, then `finish`. Collective.

    `row_size` is the number of doubles in one grid row of a block, if there is a grid. `allows_products` trades a
    little work for shorter messages; see `FaceRequest`. The time goes to the timer "halo", and the part of it in MPI's
    tests and waits also to "waiting".
    """

    def __init__(
        self,
        comm: Comm,
        rows: Ownership,
        remote: RemoteEntries,
        space: BlockSpace,
        row_size: int = 1,
        allows_products: bool = False,
    ) -> None:
        from mpi4py import MPI

        self._width, self._stride = space.width, space.column_stride
        self._timers, self._requests = space.timers, MPI.Request
        self._stage = aligned_zeros((3 * GROUPS_A_PIECE * space.width * LANES,))
        self._allows_products = allows_products
        self._plan_messages(comm, rows, remote, space, row_size)
        self._mpi = comm.mpi.Dup()
        self._sends: list[Any] = []
        self._receives: list[Any] = []
        self._is_in_flight = False
        # The block that `send_early` began to send. If it changes before its sweep, reset this on all ranks.
        self.sent_early: np.ndarray | None = None

    def _plan_messages(
        self, comm: Comm, rows: Ownership, remote: RemoteEntries, space: BlockSpace, row_size: int
    ) -> None:
        """Lay out the messages, and turn the coupling into terms that act on them."""
        offsets, owners = space.offsets(remote.rows), remote.owners(remote.columns)
        shares = {int(rank): np.flatnonzero(owners == rank) for rank in np.unique(owners) if rank != comm.rank}
        wanted = {
            rank: request(offsets[share], remote.columns[share], remote.values[share], row_size, self._allows_products)
            for rank, share in shares.items()
        }
        self._outgoing = {
            rank: Outgoing(asked, lambda numbers: space.offsets(rows.locate(numbers)), row_size, self._width)
            for rank, asked in enumerate(comm.alltoall([wanted.get(rank) for rank in range(comm.size)]))
            if asked is not None
        }
        own_layouts = {rank: (answer.face.size, answer.places) for rank, answer in self._outgoing.items()}
        layouts: list[Any] = comm.alltoall([own_layouts.get(rank) for rank in range(comm.size)])
        sizes = {rank: asked.size or layouts[rank][0] for rank, asked in wanted.items()}
        start = LANES  # a term may start a register before its first ghost
        self._ghosts, self._incoming = aligned_zeros((start + sum(sizes.values()) * self._width,)), {}
        own = np.flatnonzero(owners == comm.rank)
        entries = [(offsets[own], np.zeros((len(own), 2), np.int64), remote.values[own])]
        for rank, asked in wanted.items():
            targets, values = offsets[shares[rank]], remote.values[shares[rank]]
            if asked.size:
                places, first = np.unique(asked.entries[0], return_index=True)
                targets, values = targets[first], np.ones(len(first))
            else:
                places = layouts[rank][1][np.searchsorted(asked.numbers, remote.columns[shares[rank]])]
            entries.append((targets, np.column_stack([start + places, np.full(len(places), sizes[rank])]), values))
            self._incoming[rank] = self._ghosts[start : start + sizes[rank] * self._width]
            start += sizes[rank] * self._width
        targets, sources, values = map(np.concatenate, zip(*entries, strict=True))
        distinct, target_of = np.unique(targets, return_inverse=True)
        self._targets, places = grouped(distinct, row_size)
        self._terms = terms(places[target_of], sources, values, self._targets.size // LANES)

    def compile(self, smalls: np.ndarray, sums: np.ndarray, leaps: bool, sends_early: bool = False) -> None:
        """Load the kernels, by calling them on empty arrays."""
        nothing, none = self._stage[:0], Groups(self._targets.whole[:0], self._targets.scattered[:0])
        for updates in {leaps, leaps or sends_early}:
            pack_kernel(self._width, self._stride, updates)(nothing, nothing, nothing, smalls, *none, self._stage)
        if self._allows_products:
            multiply_face(nothing, nothing, *self._terms, 0)
        couple = couple_kernel(self._width, self._stride, leaps)
        couple(nothing, nothing, nothing, *none, *self._terms, self._stage, sums)

    def send_early(self, w: np.ndarray, v: np.ndarray, smalls: np.ndarray) -> None:
        """Send the first part of the faces of v s - w d, before the second sweep forms it. `begin` sends the rest."""
        with self._timers("halo"):
            self._pack(w, v, smalls, True)
            self._post(0, EARLY_SHARE)
            self.sent_early = v

    def begin(self, w: np.ndarray, v: np.ndarray, smalls: np.ndarray, leaps: bool) -> None:
        """Start sending the faces of v or, if the sweep `leaps`, those of its updated value v s - w d."""
        with self._timers("halo"):
            if self.sent_early is not v:
                self._pack(w, v, smalls, leaps)
            self._post(EARLY_SHARE if self.sent_early is v else 0, 1)
            self.sent_early = None

    def _pack(self, w: np.ndarray, v: np.ndarray, smalls: np.ndarray, updates: bool) -> None:
        self._wait_for_all()
        pack = pack_kernel(self._width, self._stride, updates)
        for answer in self._outgoing.values():
            pack(answer.packed, v.reshape(-1), w.reshape(-1), smalls, *answer.face, self._stage)
            if answer.terms:
                multiply_face(answer.message, answer.room, *answer.terms, self._width)

    def _post(self, start: float, stop: float) -> None:
        """Exchange the part of each message between these two fractions of its length."""
        for rank, whole in self._incoming.items():
            self._receives.append(self._mpi.Irecv(whole[int(start * len(whole)) : int(stop * len(whole))], rank))
        for rank, answer in self._outgoing.items():
            message = answer.message[int(start * len(answer.message)) : int(stop * len(answer.message))]
            self._sends.append(self._mpi.Isend(message, rank))
            self._timers.counts["halo_bytes"] += message.nbytes
        self._timers.counts["messages"] += len(self._outgoing)
        self._is_in_flight = True

    def _wait_for_all(self) -> None:
        self._requests.Waitall(self._receives + self._sends)
        self._receives, self._sends = [], []

    def progress(self, section: str) -> bool:
        """Poll MPI, and return whether messages are pending. Most libraries move large ones only inside MPI calls.

        The time is subtracted from `section`, the timer that is running.
        """
        if self._is_in_flight:
            started = perf_counter()
            self._is_in_flight = not self._requests.Testall(self._receives + self._sends)
            seconds, spent = self._timers.seconds, perf_counter() - started
            seconds[section] -= spent
            seconds["halo"] += spent
            seconds["waiting"] += spent
        return self._is_in_flight

    def finish(self, w: np.ndarray, v: np.ndarray, sums: np.ndarray, leaps: bool) -> None:
        """Add the coupling times v to w. See `couple_kernel` for `sums`."""
        with self._timers("halo"):
            started = perf_counter()
            self._requests.Waitall(self._receives)
            self._is_in_flight = False
            self._timers.seconds["waiting"] += perf_counter() - started
            blocks = w.reshape(-1), v.reshape(-1), self._ghosts
            couple_kernel(self._width, self._stride, leaps)(*blocks, *self._targets, *self._terms, self._stage, sums)

    def close(self) -> None:
        self._wait_for_all()
        self._mpi.Free()


class Groups(NamedTuple):
    """Rows of a block in groups of LANES; `pkn.kernels.faces` describes the two arrays."""

    whole: np.ndarray
    scattered: np.ndarray

    @property
    def size(self) -> int:
        return LANES * (len(self.whole) + len(self.scattered))


def grouped(offsets: np.ndarray, row_size: int) -> tuple[Groups, np.ndarray]:
    """Arrange distinct offsets of a block in groups. Returns the groups, and each offset's position in them.

    A face normal to the grid's rows has only one unknown in each tile. Such unknowns are sorted by their position in a
    row and then by row, so that neighbours on the face are neighbours in a group.
    """
    tiles, tile_of, counts = np.unique(offsets - offsets % LANES, return_inverse=True, return_counts=True)
    is_whole = counts > 1
    places = (np.cumsum(is_whole) - 1)[tile_of] * LANES + offsets % LANES
    apart = np.flatnonzero(~is_whole[tile_of])
    apart = apart[np.lexsort((offsets[apart], offsets[apart] % row_size))]
    whole_size = LANES * is_whole.sum()
    places[apart] = whole_size + np.arange(len(apart))
    spare = np.full(-(whole_size + len(apart)) % (3 * LANES), offsets.max(initial=0))
    return Groups(tiles[is_whole], np.append(offsets[apart], spare).reshape(-1, LANES)), places


class FaceRequest(NamedTuple):
    """What a rank asks of one neighbour: some of its rows, or else their products with the coupling.

    Products can be fewer: across a cut of the Yee grid, three components on one side act on only two on the other.
    """

    numbers: np.ndarray  # the global numbers of the neighbour's rows
    size: int = 0  # the length of a column of products, or 0 if the rows themselves are wanted
    entries: tuple[np.ndarray, ...] = ()  # the coupling, as (place among the products, index into `numbers`, value)


def request(
    offsets: np.ndarray, columns: np.ndarray, values: np.ndarray, row_size: int, allows_products: bool
) -> FaceRequest:
    """The request for the entries that couple a rank to one neighbour. `offsets` locates their rows in a block."""
    (numbers, column_of), (targets, target_of) = (np.unique(part, return_inverse=True) for part in (columns, offsets))
    if not allows_products or len(targets) > _PRODUCT_SHARE * len(numbers):
        return FaceRequest(numbers)
    groups, places = grouped(targets, row_size)
    return FaceRequest(numbers, groups.size, (places[target_of], column_of, values))


class Outgoing:
    """The send buffers for one request. `packed` is the face, and `message` is it or its product with `terms`."""

    def __init__(
        self, asked: FaceRequest, offsets: Callable[[np.ndarray], np.ndarray], row_size: int, width: int
    ) -> None:
        self.face, self.places = grouped(offsets(asked.numbers), row_size)
        self.room = aligned_zeros((LANES + self.face.size * width,))  # a term may start a register before its rows
        self.packed = self.message = self.room[LANES:]
        self.terms: tuple[np.ndarray, ...] = ()
        if asked.size:
            targets, columns, values = asked.entries
            sources = np.column_stack([LANES + self.places[columns], np.full(len(columns), self.face.size)])
            self.terms = terms(targets, sources, values, asked.size // LANES)
            self.message = aligned_zeros((asked.size * width,))


def terms(
    places: np.ndarray, sources: np.ndarray, values: np.ndarray, groups: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Merge entries into the terms of `couple_kernel`. A source of (0, 0) marks a diagonal entry."""
    group, lane = np.divmod(places, LANES)
    # Entries of one group share a term if their ghosts lie as far apart as their lanes, with the same column stride.
    first_ghost = np.where(sources[:, 0] > 0, sources[:, 0] - lane, 0)
    strides, stride_of = np.unique(sources[:, 1], return_inverse=True)
    shape = (groups, int(first_ghost.max(initial=0)) + 1, len(strides))
    own_terms = np.arange(groups) * shape[1] * shape[2]
    keys = np.append(np.ravel_multi_index((group, first_ghost, stride_of * (first_ghost > 0)), shape), own_terms)
    keys, term_of = np.unique(keys, return_inverse=True)
    term_values = aligned_zeros((len(keys), LANES))
    np.add.at(term_values, (term_of[: len(values)], lane), values)
    term_group, term_ghost, term_stride = np.unravel_index(keys, shape)
    starts = np.searchsorted(term_group, np.arange(groups + 1))
    return starts.astype(np.int32), np.column_stack([term_ghost, strides[term_stride]]).astype(np.int32), term_values
