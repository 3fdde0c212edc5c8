"""pkn's own products and solves as PETSc Mats and KSPs. Without PETSc, the same functions are called directly.

A block of vectors is one Vec, so a Mat here applies the same matrix to each of the block's columns.
"""

from collections.abc import Callable
from typing import Any
from weakref import WeakMethod

import numpy as np

from pkn.linalg.columns import Columns

Kernel = Callable[[np.ndarray, np.ndarray], None]  # (x, out), each (columns, this rank's rows); it overwrites out


def weakly(method: Callable[..., None]) -> Callable[..., None]:
    """A method as the kernel of a shell that its own object holds. A cycle would keep large arrays alive."""
    reference: Any = WeakMethod(method)
    return lambda *arguments: reference()(*arguments)


class _Context:
    """What PETSc calls back. PETSc would turn an exception into an error code, Ctrl-C included, so it is kept."""

    def __init__(self, kernel: Kernel, count: int) -> None:
        self._kernel, self._count = kernel, count
        self._error: BaseException | None = None

    def mult(self, _: Any, x: Any, y: Any) -> None:
        # A Vec's own view is read-only here, and Numba would compile every kernel once more for that.
        vectors = x.getAttr("vectors")
        vectors = x.array_r.reshape(self._count, -1).copy() if vectors is None else vectors
        try:
            self._kernel(vectors, y.array.reshape(vectors.shape))
        except BaseException as error:
            self._error = error

    def solve(self, ksp: Any, b: Any, x: Any) -> None:
        self.mult(ksp, b, x)
        ksp.setConvergedReason(ksp.ConvergedReason.CONVERGED_ITS)

    def raise_error(self) -> None:
        error, self._error = self._error, None
        if error:
            raise error


class ShellMatrix:
    """A matrix that is known by its product. Every method is collective."""

    def __init__(self, product: Kernel) -> None:
        self.product = product
        self._mats: dict[int, Any] = {}  # by the number of columns

    def mat(self, block: Columns) -> Any:
        """The PETSc Mat that acts on the Vec of such a block."""
        if block.count not in self._mats:
            from petsc4py import PETSc

            sizes, context = block.vec.getSizes(), _Context(self.product, block.count)
            self._mats[block.count] = PETSc.Mat().createPython((sizes, sizes), context, comm=block.comm.mpi).setUp()
        return self._mats[block.count]

    def mult(self, x: Columns, out: Columns) -> None:
        if x.bv is None:
            self.product(x.array.T, out.array.T)
        else:
            self.mat(x).mult(x.vec, out.vec)
            self.mat(x).getPythonContext().raise_error()

    def close(self) -> None:
        while self._mats:
            self._mats.popitem()[1].destroy()


class ShellSolver:
    """Solves with a matrix by a function that brings its own preconditioner. Every method is collective."""

    def __init__(self, matrix: ShellMatrix, solve: Kernel) -> None:
        self._matrix, self._solve = matrix, solve
        self._ksps: dict[int, Any] = {}  # by the number of columns

    def solve(self, right_sides: Columns, out: Columns) -> None:
        if out.bv is None:
            self._solve(right_sides.array.T, out.array.T)
            return
        if out.count not in self._ksps:
            from petsc4py import PETSc

            ksp = self._ksps[out.count] = PETSc.KSP().createPython(_Context(self._solve, out.count), out.comm.mpi)
            ksp.setOperators(self._matrix.mat(out))
            ksp.getPC().setType("none")
            ksp.setInitialGuessNonzero(True)  # spares PETSc zeroing what the function overwrites
        self._ksps[out.count].solve(right_sides.vec, out.vec)
        self._ksps[out.count].getPythonContext().raise_error()

    def close(self) -> None:
        while self._ksps:
            self._ksps.popitem()[1].destroy()
