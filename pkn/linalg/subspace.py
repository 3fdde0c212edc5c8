"""A real basis that grows, with a pencil projected onto it. The multipole iteration and parametric models share it.

The stored vectors D need not be orthogonal. A triangular matrix T makes V = D T orthonormal, which saves passes over
the basis. New vectors are orthogonalised in memory only where T would amplify rounding too much.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from pkn.errors import InputError
from pkn.linalg.columns import Columns
from pkn.linalg.pencil import Pencil, split_complex
from pkn.parallel.memory import require_memory

_DEPENDENT = 1e-12  # a direction that holds no more than this share of its vector's energy is dropped
_BV_VALUES = 24_000_000  # the most in one BV of the basis, unless that leaves fewer than 4 columns

Solve = Callable[[Columns, Columns], object]  # (right sides, solutions)


class Subspace:
    """V is orthonormal in Σ norm[k] A_k, which must be positive definite. Every method is collective.

    The projection loses about the square of `amplification` in units of rounding.

    Attributes:
        terms: VᵀA_kV, as (terms, k, k).
        readings: Vᵀ[B, C].
        transform: T.
        block: `width` columns, an even number, in which callers form the vectors that they add.
    """

    def __init__(self, pencil: Pencil, norm: np.ndarray, width: int, amplification: float) -> None:
        self._pencil, self._comm, self._norm, self._amplification = pencil, pencil.comm, norm, amplification
        self._local_size, count = pencil.rows.local_size, len(pencil.terms)
        self._bv_width = int(np.clip(_BV_VALUES // pencil.rows.size, 4, 16))
        self._bvs: list[Columns] = []
        self.terms, self.transform = np.zeros((count, 0, 0)), np.zeros((0, 0))
        self.readings = np.zeros((0, pencil.width + (pencil.receivers.count if pencil.receivers else 0)))
        self.block = Columns(self._comm, self._local_size, width)
        self._products = Columns(self._comm, self._local_size, count * width)

    @property
    def size(self) -> int:
        return len(self.transform)

    def stored_vector(self, index: int) -> np.ndarray:
        """This rank's rows of one column of D."""
        return self._bvs[index // self._bv_width].array[:, index % self._bv_width]

    def restore(self, norm: np.ndarray, terms: np.ndarray, readings: np.ndarray, transform: np.ndarray) -> None:
        """Take up an earlier state. The caller then fills every `stored_vector`."""
        self._norm, self.terms, self.readings, self.transform = norm, terms, readings, transform
        self._allocate()

    def bytes_for(self, more: int) -> int:
        """The memory that this rank must still take for so many more vectors."""
        return 8 * self._local_size * self._bv_width * max(-(-(self.size + more) // self._bv_width) - len(self._bvs), 0)

    def has_room(self, more: int) -> bool:
        """Whether the memory of every node holds this many more vectors."""
        try:
            if self.size + more > len(self._bvs) * self._bv_width:
                require_memory(self.bytes_for(more), self._comm, "the basis")
        except InputError:
            return False
        return True

    def combine(self, weights: np.ndarray, out: Columns) -> None:
        """out ← V · weights, for real weights of the first vectors."""
        if not len(weights):
            out.array[...] = 0
        self._add_stored(self.transform[: len(weights), : len(weights)] @ weights, out, keep=False)

    def residuals(self, coefficients: np.ndarray, sources: np.ndarray, solutions: np.ndarray) -> Columns:
        """B · sources - Σ coefficients[k] A_k V · solutions, as complex vectors. The next call overwrites them."""
        count = 2 * sources.shape[1]
        self.combine(split_complex(solutions), self.block[:count])
        self._pencil.multiply(-coefficients, self.block[:count], self._products[:count])
        self._pencil.sources.add(split_complex(sources), self._products[:count].array.T)
        return self._products[:count]

    def extend(self, count: int, together: int = 1) -> int:
        """Add what is new in the first `count` columns of `block`, and return how many vectors that makes.

        Each run of `together` columns is measured against its joint energy, so that a part that is only rounding beside
        the other is dropped.
        """
        for may_subtract in (True, False):
            new = self.block[:count]
            overlaps, readings = self._project(new, self.size, [term.mult for term in self._pencil.terms])
            own = self._dot(new, self._products[: len(self.terms) * count]).reshape(count, -1, count).swapaxes(0, 1)
            choose = partial(self._orthonormaliser, overlaps, own, together if may_subtract else count)
            mixture, of_stored, lengths, is_safe = self._comm.on_root(choose)
            count = mixture.shape[1]
            if is_safe or not may_subtract:
                break
            self._pencil.timers.counts["careful_steps"] += 1
            padding = ((0, 0), (0, count % 2))  # pencils take complex vectors, which are pairs of columns
            count += count % 2
            self._products[:count].add_product(new, np.pad(mixture, padding), keep=False)
            self._add_stored(np.pad(of_stored, padding), self._products[:count])
            self.block[:count].array[...] = self._products[:count].array
        if count:
            self._grow(mixture, overlaps, own, readings)
            self.transform = np.block([[self.transform, of_stored], [np.zeros(of_stored.T.shape), np.diag(lengths)]])
            self._allocate()
            for columns, stored in self._stored_between(self.size - count, self.size):
                stored.add_product(new, (mixture / lengths)[:, columns], keep=False)
        return count

    def residual_gram(self, sums: np.ndarray, solve: Solve, known: np.ndarray | None = None) -> np.ndarray:
        """WᵀL⁻¹W for W = [B, S_1 v_1, …, S_t v_1, S_1 v_2, …], where S_j = Σ sums[j, k] A_k and `solve` applies L⁻¹.

        If the S_j span the terms, a residual at any shift is a combination of these columns, so this gives its norm.
        `known` is the result for fewer vectors, whose entries are not computed again.
        """
        pencil, p, t, width = self._pencil, self._pencil.width, len(sums), self.block.count
        gram, vectors = np.zeros((p + t * self.size,) * 2), Columns(self._comm, self._local_size, width)
        products = [partial(pencil.multiply, weights) for weights in sums]

        def measure(places: np.ndarray, right_sides: Columns, count: int) -> None:
            """By symmetry, a column need only meet those of B and of the first `count` vectors."""
            solve(right_sides, self.block[: right_sides.count])
            overlaps, readings = self._project(self.block[: right_sides.count], count, products)
            by_vector = overlaps.swapaxes(0, 1).reshape(-1, right_sides.count)
            columns = np.concatenate([readings[:p], by_vector])[:, : len(places)]
            gram[: len(columns), places], gram[places, : len(columns)] = columns, columns.T

        if known is not None:
            gram[: len(known), : len(known)] = known
        for indices, units in _batches_of_units(0, p if known is None else 0, width):
            right_sides = self._products[: units.shape[1]]
            right_sides.array[...] = 0
            pencil.sources.add(np.pad(units, ((0, p - len(units)), (0, 0))), right_sides.array.T)
            measure(indices, right_sides, 0)
        for indices, units in _batches_of_units(0 if known is None else (len(known) - p) // t, self.size, width):
            chosen, right_sides = vectors[: units.shape[1]], self._products[: units.shape[1]]
            self.combine(units, chosen)
            for j, multiply in enumerate(products):
                multiply(chosen, right_sides)
                measure(p + t * indices + j, right_sides, len(units))
        vectors.destroy()
        return (gram + gram.T) / 2

    def close(self) -> None:
        for columns in (*self._bvs, self.block, self._products):
            columns.destroy()

    def _project(
        self, x: Columns, count: int, products: Sequence[Callable[[Columns, Columns], None]]
    ) -> tuple[np.ndarray, np.ndarray]:
        """VᵀS x for the first `count` vectors and some matrices S, as (matrices, count, columns); and [B, C]ᵀ x.

        It leaves each S x in `_products`.
        """
        width, t = x.count, len(products)
        for k, multiply in enumerate(products):
            multiply(x, self._products[k * width : (k + 1) * width])
        of_stored = np.zeros((count, t * width))
        for rows, stored in self._stored_between(0, count):
            of_stored[rows] = self._dot(stored, self._products[: t * width])
        overlaps = (self.transform[:count, :count].T @ of_stored).reshape(count, t, width).swapaxes(0, 1)
        return overlaps, self._pencil.timers.sum(self._comm, self._pencil.read(x))

    def _dot(self, left: Columns, right: Columns) -> np.ndarray:
        products = left.dot(right)
        self._pencil.timers.count_reduction(products)
        return products

    def _orthonormaliser(
        self, overlaps: np.ndarray, own: np.ndarray, together: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, bool]:
        """The new orthonormal vectors, as weights of the new columns and of D.

        Also the norms of the former parts alone, and whether the weights are small enough to use as they are.
        """
        overlap, gram = np.tensordot(self._norm, overlaps, 1), np.tensordot(self._norm, own + own.swapaxes(1, 2), 1) / 2
        if not np.isfinite(gram).all():
            return np.empty((len(gram), 0)), np.empty((len(overlap), 0)), np.empty(0), True
        sizes = np.sqrt(np.abs(gram.diagonal()))
        joint = np.linalg.norm(sizes.reshape(-1, together), axis=1).repeat(together)
        scales = np.divide(1, joint, out=np.zeros_like(joint), where=joint > 0)
        squares, directions = np.linalg.eigh((gram - overlap.T @ overlap) * np.outer(scales, scales))
        kept = squares > _DEPENDENT
        mixture = scales[:, None] * (directions[:, kept] / np.sqrt(squares[kept]))[:, ::-1]
        of_stored = -self.transform @ (overlap @ mixture)
        amplification = max(np.abs(of_stored).max(initial=0), np.abs(mixture.T * sizes).max(initial=0))
        lengths = np.sqrt((mixture * (gram @ mixture)).sum(axis=0))
        return mixture, of_stored, lengths, amplification <= self._amplification

    def _grow(self, mixture: np.ndarray, overlaps: np.ndarray, own: np.ndarray, readings: np.ndarray) -> None:
        """Border the small matrices with the vectors X · mixture - V · overlap, for the new columns X."""
        across = overlaps @ mixture
        overlap = np.tensordot(self._norm, across, 1)
        side = across - self.terms @ overlap
        corner = mixture.T @ own @ mixture - overlap.T @ across - side.swapaxes(1, 2) @ overlap
        self.terms = np.block([[self.terms, side], [side.swapaxes(1, 2), (corner + corner.swapaxes(1, 2)) / 2]])
        self.readings = np.vstack([self.readings, (readings @ mixture).T - overlap.T @ self.readings])

    def _add_stored(self, weights: np.ndarray, out: Columns, keep: bool = True) -> None:
        """out ← D · weights, added to what it holds if `keep`."""
        for rows, stored in self._stored_between(0, len(weights)):
            out.add_product(stored, weights[rows], keep or rows.start > 0)

    def _allocate(self) -> None:
        while len(self._bvs) * self._bv_width < self.size:
            self._bvs.append(Columns(self._comm, self._local_size, self._bv_width))

    def _stored_between(self, start: int, stop: int) -> Iterator[tuple[slice, Columns]]:
        """These columns of D, BV by BV, each with its place among them."""
        for number, bv in enumerate(self._bvs):
            offset = number * self._bv_width
            low, high = max(start, offset), min(stop, offset + self._bv_width)
            if low < high:
                yield slice(low - start, high - start), bv[low - offset : high - offset]


def _batches_of_units(start: int, stop: int, width: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Indices, `width` at a time, with their unit vectors. A zero column makes the number even, as pencils need."""
    for first in range(start, stop, width):
        indices = np.arange(first, min(first + width, stop))
        yield indices, np.eye(indices[-1] + 1, len(indices) + len(indices) % 2, -first)
