"""Refusing a matrix that is not real, finite, symmetric and positive semi-definite, before any long work.

Messages count rows and columns from 1, and say so.
"""

from typing import Any

import numpy as np
from scipy.sparse import coo_array, csc_array, csr_array

from pkn.errors import InputError
from pkn.linalg.fingerprint import pseudo_random
from pkn.linalg.operator import Operator, Problem
from pkn.linalg.sparse.matrix import SparseOperator
from pkn.linalg.sparse.opaque import OpaqueOperator

_ASYMMETRY = 1e-11  # relative to a row's absolute sum; less asymmetry is accepted as rounding
NEGATIVITY = 1e-11  # relative to ‖A‖; an eigenvalue up to this far below 0 is accepted as rounding
_ROUNDING = 1e-15  # relative to the largest entry; smaller values count as zero
_INPUT_ERROR = 1e-5  # relative to the largest entry; single precision or a few printed digits explain smaller defects
_SOURCE_RANGE = (1e-140, 1e140)  # BᵀB must neither underflow nor overflow
_FACTORISED_UP_TO = 2000  # rows for a dense Cholesky test; for larger matrices Lanczos checks the pivots of T


def as_real(values: Any, name: str) -> np.ndarray:
    """The values as doubles. A complex type is accepted if every imaginary part is zero."""
    if values.dtype.kind not in "biufc":
        raise InputError(f"{name} must hold numbers, not values of type {values.dtype}")
    if values.dtype.kind == "c" and values.imag.any():
        raise InputError(f"{name} is complex; pkn needs real matrices (only the shifts may be complex)")
    return np.asarray(values.real, float, order="C")


def place(row: int, column: int) -> str:
    return f"row {row + 1}, column {column + 1}"


def check_finite(entries: Any, name: str, row_numbers: Any, column_numbers: Any = int) -> None:
    """Refuse NaN and infinity in a dense or sparse array. The two functions map its indices to global numbers."""
    if not np.isfinite(entries if isinstance(entries, np.ndarray) else entries.data).all():
        listed = coo_array(entries)
        bad = np.flatnonzero(~np.isfinite(listed.data))[0]
        where = place(row_numbers(listed.row[bad]), column_numbers(listed.col[bad]))
        kind = "NaN" if np.isnan(listed.data[bad]) else "an infinite value"
        raise InputError(f"{name} has {kind} at {where} (counted from 1); every entry must be finite")


def check_operator(operator: Operator, name: str = "A") -> None:
    """Refuse a user's operator that is not finite, symmetric and semi-definite. Stencils need no check. Collective."""
    if isinstance(operator, SparseOperator):
        _check_entries(operator, name)
    elif isinstance(operator, OpaqueOperator):
        _check_products(operator, name)


def check_source_sizes(problem: Problem) -> None:
    """Refuse a column of B whose square would overflow, or underflow and be taken for zero. Collective."""
    sources, largest = problem.sources, np.zeros(problem.sources.shape[1])
    if isinstance(sources, np.ndarray):
        largest = np.maximum(sources.max(axis=0, initial=0), -sources.min(axis=0, initial=0))
    else:
        entries = coo_array(sources)
        np.maximum.at(largest, entries.col, abs(entries.data))
    for column, size in enumerate(problem.operator.comm.max(largest.astype(float)), 1):
        if size and not _SOURCE_RANGE[0] <= size <= _SOURCE_RANGE[1]:
            raise InputError(
                f"column {column} of B (counted from 1) has magnitude {size:.1e}; scale it to between "
                f"{_SOURCE_RANGE[0]} and {_SOURCE_RANGE[1]}"
            )


def _check_entries(operator: SparseOperator, name: str) -> None:
    comm, rows, local = operator.comm, operator.rows, operator.local
    away_rows, away_columns, away_values = operator.remote
    remote = coo_array((away_values, (away_rows, away_columns)), (rows.local_size, rows.size))
    with comm.sharing_errors():
        check_finite(local, name, rows.numbers, rows.numbers)
        check_finite(remote, name, rows.numbers)
    largest = float(
        comm.max(max(local.data.max(initial=0), -local.data.min(initial=0), abs(away_values).max(initial=0)))
    )
    _check_symmetry(operator, name, largest)
    diagonal = local.diagonal()
    highest, deepest = comm.max([diagonal.max(initial=0), -diagonal.min(initial=0)])
    if deepest > _ROUNDING * largest >= highest:
        raise _negative(name, "no entry of its diagonal is positive")
    with comm.sharing_errors():
        if diagonal.min(initial=0) < -_ROUNDING * largest:
            row = rows.numbers()[diagonal.argmin()]
            raise _indefinite(name, f"its diagonal has {diagonal.min():.6g} at {place(row, row)} (counted from 1)")
    if rows.size <= _FACTORISED_UP_TO and largest:
        pieces = comm.gather(list(operator.entries()))
        comm.on_root(lambda: _check_factorisation([p for part in pieces for p in part], rows.size, name, largest))


def _check_symmetry(operator: SparseOperator, name: str, largest: float) -> None:
    """Compare A x with Aᵀ x for a pseudo-random x, row by row: no transpose is stored."""
    comm, rows, local = operator.comm, operator.rows, operator.local
    away_rows, away_columns, away_values = operator.remote
    owners = operator.owners(away_columns)
    order = np.argsort(owners, kind="stable")
    parcels = np.split(order, np.searchsorted(owners[order], np.arange(1, comm.size)))
    arrived = comm.alltoall([(away_columns[at], rows.numbers(away_rows[at]), -away_values[at]) for at in parcels])
    mirror_rows, mirror_columns, mirror_values = map(np.concatenate, zip(*arrived, strict=True))
    skew_rows = np.append(away_rows, rows.locate(mirror_rows))
    skew_columns, skew_values = np.append(away_columns, mirror_columns), np.append(away_values, mirror_values)
    probe, size = pseudo_random(rows.numbers(), 0), rows.local_size
    gap = local @ probe - local.T @ probe + np.bincount(skew_rows, skew_values * pseudo_random(skew_columns, 0), size)
    sums = csr_array((abs(local.data), local.indices, local.indptr), local.shape) @ np.ones(size)
    excess = abs(gap) - _ASYMMETRY * (sums + np.bincount(skew_rows, abs(skew_values), size)) - _ROUNDING * largest
    with comm.sharing_errors():
        if excess.max(initial=0) > 0:
            row = int(excess.argmax())
            near = (local[[row]] - local[:, [row]].T).tocoo()
            columns = np.append(rows.numbers(near.col), skew_columns[skew_rows == row])
            columns, which = np.unique(columns, return_inverse=True)
            gaps = abs(np.bincount(which, np.append(near.data, skew_values[skew_rows == row])))
            i, j = rows.numbers()[row], columns[gaps.argmax()]
            raise InputError(
                f"{name} is not symmetric: the entries at {place(i, j)} and at {place(j, i)} (counted from 1) "
                f"differ by {gaps.max():.3g}"
                + (f"; if that is rounding, give ({name} + {name}ᵀ)/2" if gaps.max() < _INPUT_ERROR * largest else "")
            )


def _check_factorisation(pieces: list[tuple[np.ndarray, ...]], size: int, name: str, largest: float) -> None:
    rows, columns, values = map(np.concatenate, zip(*pieces, strict=True))
    dense = coo_array((values, (rows, columns)), (size, size)).toarray()
    try:
        np.linalg.cholesky(dense / largest + NEGATIVITY * np.eye(size))
    except np.linalg.LinAlgError:
        lowest = np.linalg.eigvalsh(dense)[0]
        hint = " (if that is rounding, add as much to its diagonal)" if -lowest < _INPUT_ERROR * largest else ""
        raise _indefinite(name, f"its lowest eigenvalue is {lowest:.3g}{hint}") from None


def _check_products(operator: OpaqueOperator, name: str) -> None:
    probes = pseudo_random(operator.rows.numbers()[:, None], np.arange(3))
    products = operator.apply(probes)
    if operator.comm.max(int(not np.isfinite(products).all())):
        raise InputError(f"{name} gives NaN or infinite values when applied to a finite vector")
    products = products / (operator.comm.max(abs(products).max(initial=0)) or 1.0)  # squares must not overflow
    inner, squares = operator.comm.sum([probes.T @ products, products.T @ products])
    scale = np.sqrt(squares.max())
    # The first term is the typical effect of a relative asymmetry of 1e-9; the second is the rounding of the sums.
    if abs(inner - inner.T).max() > 1e-9 * scale + 1e-13 * abs(inner).max():
        raise InputError(
            f"{name} is not symmetric: xᵀ{name}y and yᵀ{name}x differ by {abs(inner - inner.T).max() / scale:.1e} "
            f"of ‖{name}x‖ for random x and y"
        )
    if inner.diagonal().max() < -NEGATIVITY * scale:
        raise _negative(name, f"xᵀ{name}x is negative for every random x tried")
    if inner.diagonal().min() < -NEGATIVITY * scale:
        raise _indefinite(name, f"xᵀ{name}x is negative for a random x")


def _negative(name: str, evidence: str) -> InputError:
    advice = "drop --negate" if name == "-A" else f"give -{name}"
    if name == "A":
        advice = (
            "model-reduction benchmarks write their system as M x' = A x + B u; for its transfer function "
            "Bᵀ(sM - A)⁻¹B, add --negate to pkn matrix, or give -A"
        )
    return InputError(f"{name} seems negative definite, as {evidence}, and pkn needs the opposite sign: {advice}")


def _indefinite(name: str, evidence: str) -> InputError:
    return InputError(f"{name} is indefinite: {evidence}; pkn needs a positive semi-definite matrix")


def definite_factors(matrix: Any) -> Any:
    """SuperLU's factors of a symmetric matrix, or None if it is not positive definite.

    With diagonal pivoting, LU is an LDLᵀ factorisation, so the matrix is definite if all pivots are positive.
    """
    from scipy.sparse.linalg import splu

    matrix = csc_array(matrix)
    matrix.indices, matrix.indptr = matrix.indices.astype(np.intc), matrix.indptr.astype(np.intc)
    try:
        factors = splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:
        return None
    return factors if factors.U.diagonal().min() > 0 and np.array_equal(factors.perm_r, factors.perm_c) else None
