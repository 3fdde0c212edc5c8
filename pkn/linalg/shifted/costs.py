"""Predicting the time and memory of solves with A + qM from the pattern of its entries, without factorising it.

The constants are seconds on one core of a 2020s server. Only their ratios decide anything.
"""

import socket
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array, vstack

from pkn.linalg.sparse.matrix import SparseOperator
from pkn.parallel.memory import available_memory

_MOST_GATHERED = 100_000_000  # entries; a larger matrix is not factorised unless the user asks PETSc to


@dataclass(frozen=True)
class SolverCost:
    factorises: bool  # or else iterates with multigrid
    setup: float
    solve: float  # for one block
    memory: float  # bytes, on all ranks together

    @property
    def name(self) -> str:
        return "a factorisation" if self.factorises else "multigrid"


def ranked(costs: list[SolverCost], setups: float, solves: float) -> list[SolverCost]:
    """The most promising first. Multigrid's time counts double, as it may converge slowly."""
    return sorted(costs, key=lambda cost: (setups * cost.setup + solves * cost.solve) * (1 if cost.factorises else 2))


def solver_costs(matrix: SparseOperator, width: int) -> list[SolverCost]:
    """The ways to solve that fit in memory, the same on every rank. Collective."""
    comm, size, rows = matrix.comm, matrix.rows.size, matrix.own_rows()
    entries, trace, positive = comm.sum([rows.nnz, matrix.local.diagonal().sum(), rows.data.clip(0).sum()])
    cycle = (1.3e-8 if comm.has_petsc else 2e-8) * entries / comm.size + 1e-4
    # Multigrid converges fast if A + qM has, like a Laplacian, hardly any positive entries off its diagonal.
    iterations = 14 if positive <= 1.1 * trace else 150
    costs = [SolverCost(False, 10 * cycle + 0.2 * (not comm.has_petsc), width * iterations * cycle, 80 * entries)]
    if entries <= _MOST_GATHERED:
        parts = comm.gather(csr_array((np.ones(rows.nnz, np.int8), rows.indices, rows.indptr), rows.shape))
        front = comm.on_root(lambda: front_width(vstack(parts, "csr")))
        # Nested dissection, fitted to grids in two and three dimensions.
        fill = min(entries / 2 + 2 * size * np.log2(front + 1) + 10 * front**2, size**2 / 2)
        dense_work = min(front**3, size**3 / 50) * (7e-10 if comm.has_petsc else 2e-9)
        speed = np.sqrt(comm.size) / (1 if comm.size == 1 else 3)  # MUMPS is slower than CHOLMOD, and scales poorly
        solve = (1e-9 * fill + 2e-8 * size) * (1 + width)
        costs.append(SolverCost(True, (6e-8 * fill + dense_work) / speed, solve / speed, 40 * fill))
    room = sum(dict(comm.allgather((socket.gethostname(), available_memory()))).values())
    return comm.broadcast([cost for cost in costs if cost.memory <= 0.6 * room])


def front_width(pattern: Any) -> float:
    """How many unknowns it takes to cut the matrix's graph in two: the typical front of a breadth-first search."""
    from scipy.sparse.csgraph import breadth_first_order, connected_components

    # Orderings leave the few nearly full rows to the end, where they cause no fill.
    is_sparse = np.diff(pattern.indptr) <= max(10 * np.sqrt(pattern.shape[0]), 16)
    full_rows = np.count_nonzero(~is_sparse)
    if full_rows == len(is_sparse):
        return full_rows
    graph = (pattern[is_sparse][:, is_sparse] if full_rows else pattern).astype(float)
    labels = connected_components(graph, connection="strong")[1]
    order = breadth_first_order(graph, np.argmax(labels == np.bincount(labels).argmax()), return_predecessors=False)
    order, parents = breadth_first_order(graph, order[-1])
    places = np.zeros(graph.shape[0], np.int64)
    places[order] = np.arange(len(order))
    fronts = np.arange(1, len(order)) - places[parents[order[1:]]]
    return full_rows + float(np.percentile(fronts, 75) if len(fronts) else 0)
