"""An operator with fused sweeps as a distributed PETSc Mat, whose Vecs are the Lanczos blocks.

One Vec holds a whole n × p block, in the layout that the operator's kernels need. The Mat applies A to every column.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc

from pkn.linalg.columns import require_indexable
from pkn.linalg.space import BlockSpace
from pkn.parallel.comm import Comm

Sweep = Callable[[np.ndarray, np.ndarray], np.ndarray]  # (x, y) → inner products; y ← A x - y c, for a p × p c


class FusedProduct:
    """The context of the shell Mat.

    MatMult is y = A x, and MatMultAdd is z = A x + y. If a Lanczos step has set `sweep`, MatMultAdd runs that
    instead: in one pass it adds y times a p × p matrix to A x, and leaves the step's inner products in `outcome`.
    """

    def __init__(self, kernels: BlockSpace) -> None:
        self._kernels = kernels
        self._arrays: dict[int, np.ndarray] = {}  # the memory of each block, by the handle of its Vec
        self.sweep: Sweep | None = None
        self.outcome: Any = None

    def register(self, vec: Any, array: np.ndarray) -> None:
        self._arrays[vec.handle] = array

    def array(self, vec: Any) -> np.ndarray:
        return self._arrays[vec.handle]

    def mult(self, _: Any, x: Any, y: Any) -> None:
        # The kernels need aligned and padded memory, which the Vecs of other callers lack.
        factor, product = self._kernels.allocate(), self._kernels.allocate()
        factor.reshape(-1)[:] = x.array_r
        self._kernels.advance(product, factor, np.zeros((self._kernels.width,) * 2))
        y.array[:] = product.reshape(-1)

    multTranspose = mult

    def multAdd(self, matrix: Any, x: Any, y: Any, z: Any) -> None:
        if self.sweep is None:
            added = y.array_r.copy()
            self.mult(matrix, x, z)
            z.array[:] += added
            return
        try:
            self.outcome = self.sweep(self.array(x), self.array(z))
        except BaseException as error:  # PETSc would turn it into an error code, Ctrl-C included
            self.outcome = error


class VecSpace(BlockSpace):
    """Blocks are Vecs, and every product with A goes through `matrix`. Collective."""

    def __init__(self, kernels: BlockSpace, comm: Comm) -> None:
        self._kernels, self._comm = kernels, comm
        self.width, self.column_stride, self.timers = kernels.width, kernels.column_stride, kernels.timers
        self.can_leap, self.safe_amplification = kernels.can_leap, kernels.safe_amplification
        self.noise = kernels.noise
        self._context = FusedProduct(kernels)
        self._vecs: list[Any] = []
        self.matrix: Any = None  # made with the first block, whose size it takes

    def allocate(self) -> Any:
        array = self._kernels.allocate()
        sizes = array.size, int(self._comm.sum(array.size))
        require_indexable(sizes[1], f"blocks of {sizes[1]:,} values")
        if self.matrix is None:
            self.matrix = PETSc.Mat().createPython((sizes, sizes), self._context, comm=self._comm.mpi)
            self.matrix.setUp()
        vec = PETSc.Vec().createWithArray(array.reshape(-1), sizes, comm=self._comm.mpi)
        self._context.register(vec, array)
        self._vecs.append(vec)
        return vec

    def values(self, block: Any) -> np.ndarray:
        return self._context.array(block).reshape(-1)

    def offsets(self, rows: np.ndarray) -> np.ndarray:
        return self._kernels.offsets(rows)

    def column(self, block: Any, index: int) -> np.ndarray:
        return self._kernels.column(self._context.array(block), index)

    def set_column(self, block: Any, index: int, values: np.ndarray) -> None:
        self._kernels.set_column(self._context.array(block), index, values)

    def advance(self, w: Any, v: Any, c: np.ndarray) -> np.ndarray:
        return self._multiply_add(v, w, lambda x, y: self._kernels.advance(y, x, c))

    def leap(self, w: Any, s: np.ndarray, v: Any, d: np.ndarray, c: np.ndarray) -> np.ndarray:
        """One MatMultAdd, which also updates its input w, one plane ahead of the stencil."""
        return self._multiply_add(w, v, lambda x, y: self._kernels.leap(x, s, y, d, c))

    def combine(self, w: Any, s: np.ndarray, v: Any, d: np.ndarray) -> np.ndarray:
        return self._kernels.combine(self._context.array(w), s, self._context.array(v), d)

    def combine_next(self, w: Any, s: np.ndarray, v: Any, d: np.ndarray) -> np.ndarray:
        return self._kernels.combine_next(self._context.array(w), s, self._context.array(v), d)

    def transform(self, w: Any, s: np.ndarray) -> None:
        self._kernels.transform(self._context.array(w), s)

    def inner(self, v: Any, w: Any) -> np.ndarray:
        return self._kernels.inner(self._context.array(v), self._context.array(w))

    def prepare_start(self, block: Any) -> None:
        self._kernels.prepare_start(self._context.array(block))

    def close(self) -> None:
        for item in (*self._vecs, self.matrix):
            item.destroy()
        self._kernels.close()

    def _multiply_add(self, x: Any, y: Any, sweep: Sweep) -> np.ndarray:
        self._context.sweep = sweep
        self.matrix.multAdd(x, y, y)
        self._context.sweep = None
        if isinstance(self._context.outcome, BaseException):
            raise self._context.outcome
        return self._context.outcome
