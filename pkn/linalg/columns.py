"""Distributed columns of one length: a SLEPc BV under PETSc, and a NumPy array without it."""

from importlib.util import find_spec
from typing import Any

import numpy as np

from pkn.parallel.comm import Comm


def has_slepc(comm: Comm) -> bool:
    return comm.has_petsc and find_spec("slepc4py") is not None


class Columns:
    """`count` columns of zeros, of which this rank holds `local_size` rows. Every method is collective.

    Attributes:
        array: this rank's rows, as a column-major view of the BV's memory.
        bv: the SLEPc object, or None.
    """

    def __init__(self, comm: Comm, local_size: int, count: int) -> None:
        self.bv: Any = None
        if not has_slepc(comm):
            self.array = np.zeros((local_size, count), order="F")
            return
        from slepc4py import SLEPc

        self.bv = SLEPc.BV().create(comm.mpi)
        self.bv.setSizes((local_size, int(comm.sum(local_size))), count)
        self.bv.setType("svec")
        matrix = self.bv.getMat()
        self.array = matrix.getDenseArray()  # it stays valid until the BV is destroyed
        self.bv.restoreMat(matrix)
        self.array[...] = 0

    def add_product(self, other: "Columns", small: np.ndarray, keep: float = 1.0) -> None:
        """self ← keep · self + other · small, where `small` has a row for each of the first columns of `other`."""
        if self.bv is None:
            product = (small.T @ other.array[:, : len(small)].T).T
            self.array[...] = keep * self.array + product if keep else product
            return
        from petsc4py import PETSc

        matrix = PETSc.Mat().createDense(small.shape, array=np.asfortranarray(small, float), comm=PETSc.COMM_SELF)
        other.bv.setActiveColumns(0, len(small))
        self.bv.mult(1.0, keep, other.bv, matrix)
        other.bv.setActiveColumns(0, other.array.shape[1])
        matrix.destroy()

    def destroy(self) -> None:
        del self.array
        if self.bv is not None:
            self.bv.destroy()
