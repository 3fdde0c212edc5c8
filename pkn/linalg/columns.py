"""A block of distributed vectors: a SLEPc BV under PETSc, and a NumPy array without it."""

from copy import copy
from importlib.util import find_spec
from typing import Any

import numpy as np

from pkn.errors import InputError
from pkn.parallel.comm import Comm

_NARROW = 2  # columns, for which products with one vector at a time are faster: BLAS then packs no operands


def has_slepc(comm: Comm) -> bool:
    return comm.has_petsc and find_spec("slepc4py") is not None


def require_indexable(count: int, what: str) -> None:
    """Raise InputError unless PETSc's integers reach `count`. `what` is the subject of the message."""
    from petsc4py import PETSc

    if count > np.iinfo(PETSc.IntType).max:
        raise InputError(f"{what} need a PETSc built with --with-64-bit-indices")


class Columns:
    """`count` columns of zeros, of which this rank holds `local_size` rows. Every method is collective.

    `columns[start:stop]` is a view of some of them, which is never destroyed by itself.

    Attributes:
        array: this rank's rows, as a column-major view of the BV's memory.
        bv: the SLEPc object, or None.
    """

    def __init__(self, comm: Comm, local_size: int, count: int) -> None:
        self.comm, self._first = comm, 0
        self.bv: Any = None
        self._vecs: dict[tuple[int, int], Any] = {}  # by first column and count; views share it
        if not has_slepc(comm):
            self.array = np.zeros((local_size, count), order="F")
            return
        from slepc4py import SLEPc

        self._size = int(comm.sum(local_size))
        require_indexable(self._size * count, f"blocks of {self._size * count:,} values")
        self.bv = SLEPc.BV().create(comm.mpi)
        if hasattr(self.bv, "setLeadingDimension"):  # newer SLEPc would leave gaps between the columns
            self.bv.setLeadingDimension(local_size)
        self.bv.setSizes((local_size, self._size), count)
        self.bv.setType("svec")
        matrix = self.bv.getMat()
        self.array = matrix.getDenseArray()  # it stays valid until the BV is destroyed
        self.bv.restoreMat(matrix)

    def __getitem__(self, columns: slice) -> "Columns":
        view = copy(self)
        view.array, view._first = self.array[:, columns], self._first + (columns.start or 0)
        return view

    @property
    def count(self) -> int:
        return self.array.shape[1]

    @property
    def vec(self) -> Any:
        """All columns as one PETSc Vec that shares their memory. Its attribute "vectors" is `array.T`."""
        key = self._first, self.count
        if key not in self._vecs:
            from petsc4py import PETSc

            sizes = self.array.size, self._size * self.count
            self._vecs[key] = PETSc.Vec().createWithArray(self.array.T.reshape(-1), sizes, comm=self.comm.mpi)
            self._vecs[key].setAttr("vectors", self.array.T)
        return self._vecs[key]

    def dot(self, other: "Columns") -> np.ndarray:
        """selfᵀ other, summed over the ranks. The two must not be views of the same block."""
        if self.count <= _NARROW:
            return self.comm.sum([other.array.T @ column for column in self.array.T])
        if self.bv is None:
            return self.comm.sum(self.array.T @ other.array)
        matrix = self._activated().dot(other._activated())
        products = matrix.getDenseArray()[other._first :, self._first :].T.copy()
        matrix.destroy()
        return products

    def add_product(self, other: "Columns", small: np.ndarray, keep: bool = True) -> None:
        """self ← other · small, added to what it holds if `keep`. The two must not be views of the same block."""
        if self.bv is None:
            if keep:
                self.array += (small.T @ other.array.T).T
            else:
                np.matmul(small.T, other.array.T, self.array.T)
            return
        if self.count <= _NARROW:
            for j, weights in enumerate(small.T):
                other._activated().multVec(1.0, float(keep), self[j : j + 1].vec, weights)
            return
        from petsc4py import PETSc

        padded = np.zeros((other._first + other.count, self._first + self.count), order="F")
        padded[other._first :, self._first :] = small
        matrix = PETSc.Mat().createDense(padded.shape, array=padded, comm=PETSc.COMM_SELF)
        self._activated().mult(1.0, float(keep), other._activated(), matrix)
        matrix.destroy()

    def _activated(self) -> Any:
        """The BV, with this view's columns as its active ones."""
        self.bv.setActiveColumns(self._first, self._first + self.count)
        return self.bv

    def destroy(self) -> None:
        del self.array
        for item in (*self._vecs.values(), self.bv):
            if item is not None:
                item.destroy()
