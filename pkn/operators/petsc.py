"""Between pkn's operators and PETSc's Mat and Vec. Import it only where PETSc is installed."""

from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array

from pkn.errors import InputError
from pkn.operators.base import BlockSpace, Operator
from pkn.operators.checks import as_real
from pkn.operators.opaque import OpaqueOperator
from pkn.operators.sparse import SparseOperator
from pkn.parallel.comm import Comm
from pkn.parallel.ownership import Ownership


class _Shell:
    """The context of a shell Mat. PETSc and SLEPc call `mult`; block Lanczos takes `operator` and fuses its sweeps."""

    def __init__(self, operator: Operator) -> None:
        self.operator = operator
        self._space: BlockSpace | None = None

    def mult(self, _: Any, x: Any, y: Any) -> None:
        if self._space is None:
            self._space = self.operator.space(1)
            self._blocks = self._space.allocate(), self._space.allocate()
        product, factor = self._blocks
        self._space.set_column(factor, 0, x.array_r)
        product.fill(0)
        self._space.advance(product, factor, np.zeros((1, 1)))
        y.array[:] = self._space.column(product, 0)

    multTranspose = mult

    def destroy(self, _: Any) -> None:
        if self._space is not None:
            self._space.close()


def _sizes(operator: Operator) -> tuple[tuple[int, int], ...]:
    if operator.rows.size > np.iinfo(PETSc.IntType).max:
        raise InputError(f"{operator.rows.size:,} unknowns need a PETSc built with --with-64-bit-indices")
    return ((operator.rows.local_size, operator.rows.size),) * 2


def shell_matrix(operator: Operator) -> Any:
    """A matrix-free Mat. Each rank's part of a Vec holds its local rows. Collective; destroy it when done."""
    matrix = PETSc.Mat().createPython(_sizes(operator), _Shell(operator), comm=operator.comm.mpi or PETSc.COMM_SELF)
    matrix.setUp()
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return matrix


def aij_matrix(operator: SparseOperator) -> Any:
    """A preallocated AIJ Mat with the rows of `shell_matrix`. Collective; destroy it when done."""
    comm, local, sizes = operator.comm, operator.local, _sizes(operator)
    if comm.max(local.nnz + len(operator.remote[0])) > np.iinfo(PETSc.IntType).max:
        raise InputError("a rank has too many entries for PETSc's 32-bit indices; use more ranks")
    first = sum(comm.allgather(operator.rows.local_size)[: comm.rank])
    shape = (operator.rows.local_size, operator.rows.size)
    rows = csr_array((local.data, local.indices.astype(PETSc.IntType) + first, local.indptr), shape)
    if operator.coupling:
        away_rows, away_columns, values = operator.remote
        renumbered = operator.coupling.ghost_values(first + np.arange(shape[0])).astype(np.int64)
        columns = renumbered[np.searchsorted(operator.coupling.ghost_numbers, away_columns)]
        rows = rows + csr_array((values, (away_rows, columns)), shape)
    rows = rows.sorted_indices()
    csr = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
    matrix = PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm.mpi or PETSc.COMM_SELF)
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return matrix


def _require_assembled(matrix: Any, name: str) -> None:
    if not matrix or not (matrix.isAssembled() or matrix.getType() in ("shell", "python")):
        raise InputError(f"{name} is a PETSc Mat that is not assembled; call its assemble()")


def from_petsc(matrix: Any, comm: Comm, name: str = "A") -> Operator:
    """Collective. AIJ and dense matrices are copied into pkn's kernels; any other type is used through MatMult."""
    _require_assembled(matrix, name)
    kind = matrix.getType()
    (local_rows, rows), (local_columns, columns) = matrix.getSizes()
    if rows != columns or not rows:
        raise InputError(f"{name} must be square and not empty, but it is {rows} × {columns}")
    if comm.max(int(local_rows != local_columns)):
        raise InputError(f"{name} must split its rows and its columns over the ranks in the same way")
    if kind == "python" and isinstance(context := matrix.getPythonContext(), _Shell):
        return context.operator
    if kind in ("seqaij", "mpiaij", "seqdense", "mpidense"):
        with comm.sharing_errors():
            entries = csr_array(local_rows_of(matrix, name))
            entries.data = as_real(entries.data, name)
        return SparseOperator.from_rows(comm, entries)

    def apply(block: np.ndarray) -> np.ndarray:
        x, y = matrix.createVecs()
        product = np.empty(block.shape, PETSc.ScalarType)
        for index in range(block.shape[1]):
            x.array[:] = block[:, index]
            matrix.mult(x, y)
            product[:, index] = y.array_r
        x.destroy()
        y.destroy()
        if not np.iscomplexobj(product):
            return product
        with comm.sharing_errors():
            return as_real(product, name)

    return OpaqueOperator(comm, Ownership.contiguous(rows, *matrix.getOwnershipRange()), apply)


def local_rows_of(columns: Any, name: str) -> Any:
    """This rank's rows of a Vec, a list of Vecs, a Mat or a SLEPc BV, as an array or a sparse array."""
    if isinstance(columns, PETSc.Vec):
        return columns.array_r.copy()[:, None]
    if isinstance(columns, list | tuple):
        if not all(isinstance(vec, PETSc.Vec) and vec.getSizes() == columns[0].getSizes() for vec in columns):
            raise InputError(f"a list given as {name} must hold PETSc Vecs of one layout")
        return np.stack([vec.array_r for vec in columns], axis=1)
    if isinstance(columns, PETSc.Mat):
        _require_assembled(columns, name)
        if columns.getType().endswith("dense"):
            return np.array(columns.getDenseArray())
        if columns.getType() not in ("seqaij", "mpiaij"):
            raise InputError(f"{name} must be a dense or AIJ Mat, not {columns.getType()}")
        return csr_array(columns.getValuesCSR()[::-1], (columns.getLocalSize()[0], columns.getSize()[1]))
    if not hasattr(columns, "getColumn"):
        raise InputError(f"{name} cannot be a {type(columns).__name__}; give a Vec, a list of Vecs, a Mat or a BV")
    (rows, _), count = columns.getSizes()
    block = np.empty((rows, count), PETSc.ScalarType)
    for index in range(count):
        vec = columns.getColumn(index)
        block[:, index] = vec.array_r
        columns.restoreColumn(index, vec)
    return block
