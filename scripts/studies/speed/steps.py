"""The time of a Lanczos step, beside plain PETSc and beside the machine's limits. Every function is collective."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

from pkn.krylov.lanczos import Lanczos
from pkn.linalg.operator import Operator, Problem
from pkn.linalg.space import BlockSpace
from pkn.linalg.sparse.adapt import as_problem
from pkn.linalg.sparse.conversion import aij_matrix
from pkn.linalg.stencil.assembled import assembled
from pkn.linalg.stencil.operator import StencilOperator
from pkn.parallel.comm import Comm
from pkn.problems import maxwell3d
from studies.speed.limits import measure_limits
from studies.speed.plain import BlockLanczos, VecLanczos
from studies.speed.release import released_lanczos

_ROUNDS, _SECONDS_A_TURN = 25, 0.15
_FILLING_STEPS = 40  # past the first steps, where the six Krylov spaces nearly overlap
_STENCIL_FLOPS = 11  # an unknown and column: scaling in and out, a curl, its weight and the transposed curl


def median_times(work: Mapping[str, Callable[[], Any]], comm: Comm) -> dict[str, float]:
    """Seconds a call. The contestants take turns, so that a machine whose speed drifts treats them alike."""

    def turn(call: Callable[[], Any], count: int) -> float:
        comm.barrier()
        start = perf_counter()
        for _ in range(count):
            call()
        return float(comm.max(perf_counter() - start)) / count

    counts = {name: max(2, round(_SECONDS_A_TURN / turn(call, 3))) for name, call in work.items()}
    times = [[turn(call, counts[name]) for name, call in work.items()] for _ in range(_ROUNDS)]
    return dict(zip(work, np.median(times, axis=0).tolist(), strict=True))


class _ByRows(Operator):
    """A sparse matrix kept on the kernels for those that have no structure."""

    def __init__(self, matrix: Operator) -> None:
        self.comm, self.rows, self._matrix = matrix.comm, matrix.rows, matrix

    def space(self, width: int) -> BlockSpace:
        return self._matrix.row_major_space(width)

    def fingerprint(self) -> np.ndarray:
        return self._matrix.fingerprint()


def _rough_problem(cells: tuple[int, ...], width: int, comm: Comm) -> Problem:
    """The same pattern of entries, with another conductivity in every cell."""
    sigma = 10 ** np.random.default_rng(0).uniform(-1, 1, cells)
    return assembled(maxwell3d.build(cells, width, comm, sigma.__getitem__))


def measure_steps(cells: tuple[int, ...], width: int, comm: Comm, release: Path | None) -> dict[str, Any]:
    """Seconds a step: of the stencil, of pkn on the same matrix as a user's AIJ Mat, and of each plain route."""
    problem = maxwell3d.build(cells, width, comm)
    assert isinstance(problem.operator, StencilOperator)
    matrix, start = aij_matrix(problem.operator.assemble()), problem.sources.toarray()
    routes = BlockLanczos.PRODUCTS if width > 1 else ("Vec",)
    plain = {name: BlockLanczos(matrix, start, name) if width > 1 else VecLanczos(matrix, start) for name in routes}
    with ExitStack() as stack:
        users = as_problem(matrix, start)
        ours = {"stencil": Lanczos(problem), "assembled": Lanczos(users)}
        ours["by_rows"] = Lanczos(replace(users, operator=_ByRows(users.operator)))
        if release:
            ours["release"] = released_lanczos(release, cells, width, comm)
        alike = list(ours)
        ours["rough"] = Lanczos(_rough_problem(cells, width, comm))
        for lanczos in ours.values():
            stack.enter_context(lanczos)
            for _ in range(_FILLING_STEPS):
                lanczos.step()
            lanczos.timers.reset()
        times = median_times({name: solver.step for name, solver in {**ours, **plain}.items()}, comm)
        # The blocks of two codes differ by rotations, which keep the trace.
        alphas = {name: ours[name].recurrence.alpha for name in alike} | {name: plain[name].alphas for name in plain}
        traces = {name: [np.trace(alpha) for alpha in found[:8]] for name, found in alphas.items()}
        for name, found in traces.items():
            if not np.allclose(found, traces["stencil"], rtol=1e-8):
                raise ArithmeticError(f"the step {name!r} does not compute the stencil's recurrence")
        seconds = ours["stencil"].timers.seconds
        shares = {name: float(comm.sum(seconds[name])) for name in ("stencil", "update", "halo", "reductions")}
    for item in (*plain.values(), matrix):
        item.destroy()
    best = min(plain, key=times.__getitem__)
    values = problem.operator.rows.size * width
    bandwidth, flops = measure_limits(problem.operator.rows.local_size * width, comm, median_times)
    return times | {
        "plain": times[best],
        "plain_route": best,
        "shares": shares,
        "bandwidth": bandwidth,
        "flops": flops,
        # Any step reads two blocks and writes one. It multiplies by two full small matrices and one triangle, and
        # forms one full inner product and one symmetric one.
        "memory_limit": 3 * 8 * values / bandwidth,
        "arithmetic_limit": values * (_STENCIL_FLOPS + 8 * width + 2) / flops,
    }
