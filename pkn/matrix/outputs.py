"""The columns C of the outputs Cᵀ(A + sM)⁻¹B. They stay outside the block, and each step records Cᵀ times its block."""

from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import csc_array, csr_array

from pkn.linalg.operator import Problem
from pkn.linalg.sparse.adapt import as_columns
from pkn.linalg.sparse.mass_operator import MassOperator
from pkn.linalg.sparse.mass_solver import mass_solver
from pkn.results.run import OUTPUT_NORMS, Run


def with_outputs(problem: Problem, outputs: Any) -> Problem:
    """C may take any form that B may, and is scaled as B has been. Collective."""
    columns = csr_array(as_columns(outputs, problem.operator, "C"), copy=True)
    if problem.row_scale is not None:
        columns.data *= np.repeat(problem.row_scale, np.diff(columns.indptr))
    return replace(problem, receivers=columns)


def output_norms(problem: Problem) -> np.ndarray | None:
    """√(cᵀM⁻¹c) for each column of C, if there is one. Collective."""
    if problem.receivers is None:
        return None
    comm, columns = problem.comm, csc_array(problem.receivers)
    squares, sizes = np.zeros((2, columns.shape[1]))
    np.maximum.at(sizes, np.repeat(np.arange(len(sizes)), np.diff(columns.indptr)), np.abs(columns.data))
    sizes = comm.max(sizes)
    columns = columns.copy()  # scaled to entries of size 1, so that no square overflows or underflows
    columns.data /= np.repeat(np.where(sizes > 0, sizes, 1), np.diff(columns.indptr))
    if not isinstance(problem.operator, MassOperator):
        return sizes * np.sqrt(comm.sum(np.ravel(columns.power(2).sum(axis=0))))
    with closing(mass_solver(problem.operator.mass)) as solver:
        for index in np.flatnonzero(sizes):
            column = columns[:, [index]].toarray()
            solution = column.copy()
            solver.solve(solution)
            squares[index] = np.vdot(column, solution)
    return sizes * np.sqrt(comm.sum(squares))


def with_output_norms(run: Run, norms: np.ndarray | None) -> Run:
    return run if norms is None else replace(run, attachments=run.attachments | {OUTPUT_NORMS: norms})
