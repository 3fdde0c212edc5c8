"""Converting a user's A and B to a checked, distributed problem. The public functions are collective."""

from importlib.util import find_spec
from typing import Any

import numpy as np
from scipy.sparse import coo_array, csr_array, issparse

from pkn.errors import InputError
from pkn.linalg.operator import Operator, Problem
from pkn.linalg.sparse.checks import as_real, check_finite, check_operator
from pkn.linalg.sparse.matrix import SparseOperator
from pkn.linalg.sparse.opaque import OpaqueOperator
from pkn.parallel.comm import Comm
from pkn.parallel.ownership import Ownership


def ranks_of(matrix: Any, comm: Any) -> Comm:
    """The communicator of a PETSc Mat, or the user's `comm` for any other matrix. Not collective."""
    if _is_petsc(matrix) and matrix and hasattr(matrix, "getComm"):
        comm = matrix.getComm()
    if hasattr(comm, "tompi4py"):
        comm = comm.tompi4py() if comm.getSize() > 1 or find_spec("mpi4py") else None
    if comm is not None and not (hasattr(comm, "Allreduce") and comm):
        raise InputError(f"comm must be an mpi4py or PETSc communicator that holds this rank, not {comm!r:.60}")
    ranks = Comm(comm)
    if ranks.size > 1 and find_spec("petsc4py") is None:
        raise InputError("a run on several ranks needs petsc4py; install pkn[mpi]")
    return ranks


def as_problem(a: Any, b: Any, comm: Comm | None = None) -> Problem:
    operator = as_operator(a, comm)
    return Problem(operator, as_columns(b, operator), description={"kind": "matrix", "type": type(a).__name__})


def as_operator(matrix: Any, comm: Comm | None = None, name: str = "A") -> Operator:
    """A PETSc Mat keeps its own distribution. The rows of any other matrix are split evenly over `comm`."""
    comm = comm or Comm()
    if _is_petsc(matrix):
        from petsc4py import PETSc

        from pkn.linalg.sparse.conversion import from_petsc

        if not isinstance(matrix, PETSc.Mat):
            raise InputError(f"{name} must be a PETSc Mat, not a {type(matrix).__name__}")
        operator = from_petsc(matrix, ranks_of(matrix, None), name)
    elif hasattr(matrix, "matvec"):
        operator = _from_products(matrix, comm, name)
    else:
        with comm.sharing_errors():
            whole = _as_matrix(matrix, name)
            _require_square(whole.shape, name)
            share = _rows_of(whole, Ownership.even_share(whole.shape[0], comm.rank, comm.size))
        if len(set(comm.allgather(whole.shape))) > 1:
            raise InputError(f"every rank of comm must hold the whole of {name}, but its shape differs between them")
        operator = SparseOperator.from_rows(comm, csr_array(share))
    check_operator(operator, name)
    return operator


def as_columns(columns: Any, operator: Operator, name: str = "B") -> Any:
    """This rank's rows of B, given as PETSc or SLEPc objects, or as an array with all rows or only this rank's."""
    comm, rows = operator.comm, operator.rows
    with comm.sharing_errors():
        if _is_petsc(columns[0] if isinstance(columns, list | tuple) and columns else columns):
            from pkn.linalg.sparse.conversion import local_rows_of

            columns = local_rows_of(columns, name)
        matrix = _as_matrix(columns, name)
        matrix = matrix.reshape(-1, 1) if matrix.ndim == 1 else matrix
        if matrix.ndim != 2 or not matrix.shape[1]:
            raise InputError(
                f"{name} must be a vector or a matrix with at least one column, not of shape {matrix.shape}"
            )
    shapes = comm.allgather((matrix.shape, rows.local_size))
    if len({shape[1] for shape, _ in shapes}) > 1:
        raise InputError(f"{name} must have the same number of columns on every rank")
    if all(shape[0] == rows.size for shape, _ in shapes):
        matrix = _rows_of(matrix, rows)
    elif any(shape[0] != local_size for shape, local_size in shapes):
        raise InputError(f"the shapes do not match: A has {rows.size} rows, but {_mismatch(shapes, rows.size, name)}")
    with comm.sharing_errors():
        check_finite(matrix, name, rows.numbers)
    return matrix


def has_all_rows(columns: Any, operator: Operator) -> bool:
    """Whether every rank gave all rows of these columns, which `as_columns` has accepted."""
    is_distributed = _is_petsc(columns[0] if isinstance(columns, list | tuple) else columns)
    return not operator.comm.max(int(is_distributed or np.shape(columns)[0] != operator.rows.size))


def _mismatch(shapes: list[tuple[tuple[int, int], int]], size: int, name: str) -> str:
    (count, width), _ = shapes[0]
    if len(shapes) > 1 and sum(shape[0] for shape, _ in shapes) == size:
        rank, (shape, own) = next(item for item in enumerate(shapes) if item[1][0][0] != item[1][1])
        return f"{name} is partitioned differently: rank {rank} has {own} of A's rows and {shape[0]} of {name}'s"
    hint = "; transpose it" if width == size else "; give all rows or each rank's own" if len(shapes) > 1 else ""
    return f"{name} is {count} × {width}{hint}"


def _is_petsc(value: Any) -> bool:
    return any(kind.__module__.startswith(("petsc4py", "slepc4py")) for kind in type(value).__mro__)


def _as_matrix(value: Any, name: str) -> Any:
    """A real array, or real CSR without duplicate entries. The user's own is never changed."""
    if issparse(value):
        matrix = csr_array(value if value.ndim == 2 else coo_array(value).reshape(-1, 1))
        matrix = csr_array((as_real(matrix.data, name), matrix.indices, matrix.indptr), matrix.shape)
        if not matrix.has_canonical_format:
            matrix = matrix.copy()
            matrix.sum_duplicates()
        return matrix
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"the rows of {name} differ in length") from None
    if np.ma.is_masked(value):
        raise InputError(f"{name} has masked entries; fill them first")
    if array.ndim == 0:
        raise InputError(f"{name} must be a matrix, not a {type(value).__name__}")
    return as_real(array, name)


def _rows_of(matrix: Any, rows: Ownership) -> Any:
    return matrix if rows.local_size == rows.size else matrix[rows.numbers()]


def _require_square(shape: tuple[int, ...], name: str) -> None:
    if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
        raise InputError(f"{name} must be a square matrix and not empty, but its shape is {tuple(shape)}")


def _from_products(operator: Any, comm: Comm, name: str) -> Operator:
    from scipy.sparse.linalg import aslinearoperator

    if comm.size > 1:
        raise InputError(f"a LinearOperator cannot be spread over ranks; give {name} as a PETSc shell Mat")
    linear = aslinearoperator(operator)
    _require_square(linear.shape, name)
    is_blockwise = _has_block_product(linear)

    def apply(block: np.ndarray) -> np.ndarray:
        # Copy both: a product may overwrite its argument, and may return the same buffer every time.
        if is_blockwise:
            product = np.array(linear.matmat(block.copy()))
        else:
            product = np.column_stack([np.array(linear.matvec(column.copy())) for column in block.T])
        if product.shape != block.shape:
            raise InputError(f"{name} turns a block of shape {block.shape} into one of shape {product.shape}")
        if product.dtype.kind in "fc" and np.finfo(product.dtype).bits < 64:
            raise InputError(f"{name} returns {product.dtype} values; its products must be in double precision")
        return as_real(product, name)

    return OpaqueOperator(comm, Ownership.contiguous(linear.shape[0], 0, linear.shape[0]), apply)


def _has_block_product(linear: Any) -> bool:
    """Whether it defines matmat. SciPy's default passes (n, 1) columns, which breaks a matvec like `diagonal * x`."""
    from scipy.sparse.linalg import LinearOperator

    if hasattr(linear, "_CustomLinearOperator__matmat_impl"):
        return linear._CustomLinearOperator__matmat_impl is not None
    parts = [part for part in getattr(linear, "args", ()) if isinstance(part, LinearOperator)]
    return type(linear)._matmat is not LinearOperator._matmat and all(map(_has_block_product, parts))
