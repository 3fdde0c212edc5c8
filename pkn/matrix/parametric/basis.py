"""The distributed basis of a parametric model, with the small matrices that grow along with it."""

from dataclasses import replace
from functools import partial

import numpy as np

from pkn.linalg.columns import Columns
from pkn.linalg.shifted.setup import PoleSolver
from pkn.matrix.parametric.affine import AffineProjection
from pkn.matrix.parametric.family import Family
from pkn.parallel.memory import require_memory

_REFERENCE_SOLVES = 100  # blocks; a guess, to choose the solver by
_LEAST_SOLVE_ERROR = 1e-14
_DEPENDENT = 1e-12  # the share of a vector's energy that must be new


class ReducedBasis:
    """Vectors V that are orthonormal in the middle reference matrix, and their products W. Every method is collective.

    Attributes:
        projection: the small matrices, the same on every rank.
    """

    def __init__(self, family: Family, references: np.ndarray) -> None:
        self._family, self._comm, self._norm = family, family.comm, references[len(references) // 2]
        self._vectors: list[Columns] = []
        self._products: list[Columns] = []
        self._solvers: list[PoleSolver] = []
        count, (terms, p) = len(references), (references.shape[1], family.sources.shape[1])
        self.projection = AffineProjection(
            np.zeros((terms, 0, 0)), np.zeros((0, p)), references, np.zeros((count, 0, 0)), np.zeros(count)
        )

    def start(self) -> None:
        """Set up the solves with the reference matrices. Call `close` whether or not this succeeds."""
        for reference in self.projection.references:
            self._solvers.append(self._family.solver(reference[:-1], reference[-1], _REFERENCE_SOLVES))
        self._add_products(self._family.sources)

    def combine_products(self, weights: np.ndarray) -> np.ndarray:
        """W · weights, for real weights."""
        return _combine(self._products, weights)

    def extend(self, candidates: np.ndarray) -> int:
        """Add what is new in these vectors, and return how many that makes."""
        family, comm, old = self._family, self._comm, self.projection
        count, p = len(old.terms), old.sources.shape[1]
        what = f"the basis of the parametric model, to grow beyond {old.order} vectors,"
        small = 4 * old.grams.nbytes
        require_memory(3 * (count + 1) * candidates.nbytes + small, comm, what)
        for _ in range(2):
            overlaps = self._norm @ self._inner(self._products, candidates)[p:].reshape(-1, count, candidates.shape[1])
            candidates = candidates - _combine(self._vectors, overlaps)
            products = family.products(candidates)
            by_term = comm.sum(candidates.T @ products).reshape(candidates.shape[1], -1, count)
            rotation = comm.on_root(partial(_orthonormaliser, by_term @ self._norm, (overlaps**2).sum(axis=0)))
            if not rotation.shape[1]:
                return 0
            candidates = candidates @ rotation
        self._vectors.append(self._stored(candidates))
        self._add_products(family.products(candidates))
        inner = self._inner(self._products, candidates)
        columns = inner[p:].reshape(-1, count, candidates.shape[1]).swapaxes(0, 1)
        sources = np.concatenate([old.sources, inner[:p].T])
        self.projection = replace(self.projection, terms=_bordered(old.terms, columns), sources=sources)
        return candidates.shape[1]

    def close(self) -> None:
        for columns in self._vectors + self._products:
            columns.destroy()
        for solves in self._solvers:
            solves.solver.close()

    def _add_products(self, products: np.ndarray) -> None:
        self._products.append(self._stored(products))
        solutions, columns = np.empty(products.shape, order="F"), []
        for solves in self._solvers:
            solves.solver.solve(products, solutions)
            columns.append(self._inner(self._products, solutions))
        errors = self._comm.max([max(solves.error, _LEAST_SOLVE_ERROR) for solves in self._solvers])
        grams = _bordered(self.projection.grams, np.array(columns))
        self.projection = replace(self.projection, grams=grams, solve_errors=errors)

    def _stored(self, vectors: np.ndarray) -> Columns:
        columns = Columns(self._comm, *vectors.shape)
        columns.array[...] = vectors
        return columns

    def _inner(self, chunks: list[Columns], vectors: np.ndarray) -> np.ndarray:
        return self._comm.sum(np.concatenate([chunk.array.T @ vectors for chunk in chunks]))


def _combine(chunks: list[Columns], weights: np.ndarray) -> np.ndarray:
    ends = np.cumsum([chunk.array.shape[1] for chunk in chunks], dtype=int)
    return np.asarray(sum(chunk.array @ part for chunk, part in zip(chunks, np.split(weights, ends), strict=False)))


def _orthonormaliser(gram: np.ndarray, removed: np.ndarray) -> np.ndarray:
    """What makes vectors with this Gram matrix orthonormal. `removed` is the energy that each has already lost."""
    energies = np.abs(gram.diagonal()) + removed
    scales = np.divide(1, np.sqrt(energies), out=np.zeros_like(energies), where=energies > 0)
    squares, directions = np.linalg.eigh(gram * scales * scales[:, None])
    kept = squares > _DEPENDENT
    return scales[:, None] * directions[:, kept] / np.sqrt(squares[kept])


def _bordered(matrices: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """A stack of symmetric matrices, grown by these whole last columns."""
    known, (count, size, _) = matrices.shape[1], columns.shape
    grown = np.empty((count, size, size))
    grown[:, :known, :known] = matrices
    grown[:, :, known:], grown[:, known:] = columns, columns.swapaxes(1, 2)
    grown[:, known:, known:] = (columns[:, known:] + columns[:, known:].swapaxes(1, 2)) / 2
    return grown
