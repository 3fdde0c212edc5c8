"""Conversions between pkn's operators and PETSc's Mat and Vec."""

from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array

from pkn.errors import InputError
from pkn.linalg.columns import require_indexable
from pkn.linalg.operator import Operator
from pkn.linalg.sparse.checks import as_real
from pkn.linalg.sparse.matmult import MatMultOperator
from pkn.linalg.sparse.matrix import SparseOperator
from pkn.parallel.comm import Comm


def _sizes(operator: Operator) -> tuple[tuple[int, int], ...]:
    require_indexable(operator.rows.size, f"{operator.rows.size:,} unknowns")
    return ((operator.rows.local_size, operator.rows.size),) * 2


def aij_matrix(operator: SparseOperator) -> Any:
    """A preallocated AIJ Mat in which each rank holds its local rows. Collective; destroy it when done."""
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
    if kind in ("seqaij", "mpiaij", "seqdense", "mpidense"):
        with comm.sharing_errors():
            entries = csr_array(local_rows_of(matrix, name))
            entries.data = as_real(entries.data, name)
        return SparseOperator.from_rows(comm, entries)
    return MatMultOperator(matrix, comm, name)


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
