"""Whole vectors from a finished run, as sums of its blocks.

Polynomial Lanczos has too many blocks to store, so a second pass recomputes them. The one-pole iteration stores its few
blocks, as its solves are costly and, in parallel, round differently each time.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import islice

import numpy as np

from pkn.errors import InputError
from pkn.krylov.iteration import Iteration
from pkn.krylov.lanczos import Lanczos
from pkn.krylov.one_pole import OnePole
from pkn.linalg.operator import Problem
from pkn.matrix.requests import Request
from pkn.parallel.interruptions import Interruptions
from pkn.parallel.memory import require_memory
from pkn.quadrature.reduced_model import ReducedModel
from pkn.results.run import Run, with_info

_BUFFERED_COLUMNS = 16  # blocks are added a few at a time, which saves passes through the answer
_SAME = 1e-14  # two passes made the same basis if their T differ by at most this, relative to the largest entry


@dataclass(frozen=True, eq=False)
class Vectors:
    """The result of `pkn.vectors`.

    Attributes:
        values: (shifts or times or 1, rows, p), with the rows that B had on this rank. Complex for shifts.
        errors: (shifts or times or 1, p): the error of each whole vector, in the norm √(eᴴMe).
        is_estimate: whether `errors` is an estimate, as for a function, and not a bound.
        converged: whether the tolerance was met; None if only steps were given.
        run: the run behind them, for F(s) and the rest.
    """

    values: np.ndarray = field(repr=False)
    errors: np.ndarray = field(repr=False)
    is_estimate: bool
    converged: bool | None
    run: Run = field(repr=False)


def require_room(problem: Problem, request: Request, copies: int = 2) -> None:
    """Refuse before the run if the answer will not fit. Collective."""
    count = len(request.labels) * problem.width
    size = (16 * copies * count + 16 * max(_BUFFERED_COLUMNS, problem.width)) * problem.operator.rows.local_size
    require_memory(size, problem.comm, f"holding {count:,} whole vector(s)")


def prepare(iteration: Iteration) -> None:
    """Make the one-pole iteration store its blocks. Call before the first step."""
    if isinstance(iteration, OnePole):
        iteration.kept_blocks = []


def form_vectors(
    problem: Problem, iteration: Iteration, run: Run, request: Request, interruptions: Interruptions | None = None
) -> Vectors | None:
    """This rank's rows of the vectors, or None if interrupted. Collective."""
    assert isinstance(iteration, Lanczos)
    form = _from_kept_blocks if isinstance(iteration, OnePole) else _from_second_pass
    try:
        values, model = form(iteration, request, run.reduced, interruptions or Interruptions())
    except _Interrupted:
        return None
    if problem.row_scale is not None:
        values *= problem.row_scale[:, None]
    comm, run = problem.comm, replace(run, reduced=model)
    if run.converged is not None:
        error = comm.on_root(lambda: request.judge(model))[0]
        run = replace(with_info(run, bound=error), converged=error <= request.tol)
    return Vectors(values, comm.on_root(lambda: request.errors(model).total), request.is_estimate, run.converged, run)


class _Interrupted(Exception):
    """A signal or the time limit ended a pass. It is raised on every rank."""


def _from_kept_blocks(
    iteration: Lanczos, request: Request, model: ReducedModel, interruptions: Interruptions
) -> tuple[np.ndarray, ReducedModel]:
    assert isinstance(iteration, OnePole) and iteration.kept_blocks is not None
    blocks, iteration.kept_blocks = iteration.kept_blocks, None
    if len(blocks) < iteration.steps:  # a checkpoint holds no basis
        blocks.clear()
        iteration.kept_blocks = blocks
        for _ in _repeat(iteration, model.steps, interruptions):
            pass
        model = iteration.comm.broadcast(iteration.reduced)
    return _add_up(iteration, request, model, blocks[: model.steps]), model


def _from_second_pass(
    iteration: Lanczos, request: Request, model: ReducedModel, interruptions: Interruptions
) -> tuple[np.ndarray, ReducedModel]:
    """Recompute the blocks. A run resumed on other ranks rounded differently, so it needs a third pass as well."""
    for _ in range(2):
        values = _add_up(iteration, request, model, _repeat(iteration, model.steps, interruptions))
        if iteration.comm.broadcast(_is_same(model, iteration.reduced)):
            return values, model
        del values
        model = iteration.comm.broadcast(iteration.reduced)
    raise InputError("the products with A round differently in each pass, so whole vectors need the rational method")


def _repeat(iteration: Lanczos, steps: int, interruptions: Interruptions) -> Iterator[np.ndarray]:
    """Take the steps again from the start, and yield the block of each."""
    iteration.restart()
    while iteration.steps < steps and not iteration.dead_end:
        block = iteration.newest_basis_block()
        if iteration.step((interruptions.is_signalled, interruptions.is_overdue)).any():
            raise _Interrupted
        yield block


def _add_up(iteration: Lanczos, request: Request, model: ReducedModel, blocks: Iterable[np.ndarray]) -> np.ndarray:
    coefficients = iteration.comm.on_root(lambda: request.coefficients(model))
    count, steps, p, _ = coefficients.shape
    weights = np.ascontiguousarray(coefficients.transpose(1, 2, 0, 3)).reshape(steps * p, count * p).view(float)
    total, remaining = np.zeros((iteration.rows.local_size, weights.shape[1])), iter(blocks)
    while stretch := list(islice(remaining, max(1, _BUFFERED_COLUMNS // p))):
        own, weights = np.split(weights, [p * len(stretch)])
        total += np.hstack(stretch) @ own
    return total.view(coefficients.dtype).reshape(len(total), count, p).swapaxes(0, 1)


def _is_same(model: ReducedModel, other: ReducedModel) -> bool:
    first, second = (np.array([arrays["alpha"], arrays["beta"]]) for arrays in (model.to_arrays(), other.to_arrays()))
    return first.shape == second.shape and bool(np.abs(first - second).max() <= _SAME * np.abs(first).max())
