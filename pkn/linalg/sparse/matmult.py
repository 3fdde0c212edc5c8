"""A user's PETSc Mat that is only applied through MatMult. Its Lanczos blocks are SLEPc BVs."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from pkn.linalg.columns import Columns, has_slepc
from pkn.linalg.space import BlockSpace
from pkn.linalg.sparse.checks import as_real
from pkn.linalg.sparse.opaque import OpaqueOperator
from pkn.linalg.sparse.sums import inner_product, sum_error
from pkn.parallel.comm import Comm
from pkn.parallel.ownership import Ownership
from pkn.parallel.timers import Timers


class MatMultOperator(OpaqueOperator):
    """D A D for a Mat A and a diagonal D, which is I or the scaling by a mass matrix's diagonal."""

    def __init__(self, matrix: Any, comm: Comm, name: str, scale: np.ndarray | None = None) -> None:
        super().__init__(comm, Ownership.contiguous(matrix.getSize()[0], *matrix.getOwnershipRange()), self._products)
        self.matrix, self.scale, self._name = matrix, scale, name

    def scaled(self, scale: np.ndarray) -> "MatMultOperator":
        return MatMultOperator(self.matrix, self.comm, self._name, scale)

    def distributed_space(self, width: int) -> BlockSpace:
        return BVSpace(self, width) if has_slepc(self.comm) else self.space(width)

    def _products(self, block: np.ndarray) -> np.ndarray:
        scale = 1.0 if self.scale is None else self.scale
        x, y = self.matrix.createVecs()
        product = np.empty(block.shape, PETSc.ScalarType)
        for index in range(block.shape[1]):
            x.array[:] = scale * block[:, index]
            self.matrix.mult(x, y)
            product[:, index] = scale * y.array_r
        x.destroy()
        y.destroy()
        if not np.iscomplexobj(product):
            return product
        with self.comm.sharing_errors():
            return as_real(product, self._name)


class BVSpace(BlockSpace):
    """Blocks are `Columns`. SLEPc does the products. Inner products are local, so a step can merge its reductions."""

    def __init__(self, operator: MatMultOperator, width: int) -> None:
        self._operator, self.width, self.timers = operator, width, Timers()
        self.noise = sum_error(operator.rows.size, width)
        self._blocks: list[Columns] = []
        self._spare = self.allocate()
        self._scaled = None if operator.scale is None else self.allocate()
        array = self._spare.array
        self.column_stride = array.strides[1] // array.itemsize if width > 1 and len(array) > 1 else len(array)

    def allocate(self) -> Columns:
        self._blocks.append(Columns(self._operator.comm, self._operator.rows.local_size, self.width))
        return self._blocks[-1]

    def values(self, block: Columns) -> np.ndarray:
        length = (self.width - 1) * self.column_stride + len(block.array) if len(block.array) else 0
        return np.lib.stride_tricks.as_strided(block.array, (length,), (block.array.itemsize,))

    def offsets(self, rows: np.ndarray) -> np.ndarray:
        return np.asarray(rows, np.int64)

    def column(self, block: Columns, index: int) -> np.ndarray:
        return block.array[:, index].copy()

    def set_column(self, block: Columns, index: int, values: np.ndarray) -> None:
        block.array[:, index] = values

    def advance(self, w: Columns, v: Columns, c: np.ndarray) -> np.ndarray:
        scale, factor = self._operator.scale, self._scaled or v
        with self.timers("stencil"):
            if scale is not None:
                np.multiply(scale[:, None], v.array, factor.array)
            factor.bv.setMatMultMethod(factor.bv.MatMultType.VECS)  # a shell Mat has no product with a dense one
            factor.bv.matMult(self._operator.matrix, self._spare.bv)
            if scale is not None:
                self._spare.array *= scale[:, None]
            self._spare.add_product(w, -c)
            self._spare.bv.copy(w.bv)
            return self.inner(v, w)

    def combine(self, w: Columns, s: np.ndarray, v: Columns, d: np.ndarray) -> np.ndarray:
        with self.timers("update"):
            self._spare.add_product(w, s, keep=False)
            self._spare.add_product(v, -d)
            self._spare.bv.copy(w.bv)
            return self.inner(w, self._spare)

    def transform(self, w: Columns, s: np.ndarray) -> None:
        self._spare.add_product(w, s, keep=False)
        self._spare.bv.copy(w.bv)

    def inner(self, v: Columns, w: Columns) -> np.ndarray:
        return inner_product(v.array, w.array)

    def close(self) -> None:
        for block in self._blocks:
            block.destroy()
