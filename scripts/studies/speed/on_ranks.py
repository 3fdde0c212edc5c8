"""Measurements under mpiexec: `python -m studies.speed.on_ranks PART NX NY NZ [RELEASE]` prints one as JSON."""

import json
import sys
from collections.abc import Callable
from pathlib import Path
from time import perf_counter
from typing import Any

from pkn.parallel.threads import default_to_one_blas_thread

default_to_one_blas_thread()
import numpy as np

from pkn.krylov.driver import solve
from pkn.krylov.lanczos import Lanczos
from pkn.linalg.sparse.conversion import aij_matrix
from pkn.parallel.launch import start
from pkn.problems import maxwell3d
from pkn.quadrature.targets.bound import ShiftTarget
from studies.gain import mean_gain, relative_errors
from studies.speed import task
from studies.speed.plain import column_by_ksp, exponential_by_mfn
from studies.speed.steps import measure_steps, median_times

comm, cells = start(), tuple(map(int, sys.argv[2:5]))


def timed(work: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    comm.barrier()
    started = perf_counter()
    return work(*arguments, **options), float(comm.max(perf_counter() - started))


def steps() -> Any:
    release = Path(sys.argv[5]) if sys.argv[5:] else None
    return [measure_steps(cells, width, comm, release) for width in (1, 6)]


def size() -> Any:
    problems = {"small": maxwell3d.build(cells, 6, comm), "large": maxwell3d.build(task.tenfold(cells), 6, comm)}
    with Lanczos(problems["small"]) as small, Lanczos(problems["large"]) as large:
        return median_times({"small": small.step, "large": large.step}, comm)


def krylov() -> Any:
    """PETSc with real scalars has no complex shifts, so KSP gets their sizes, at which pkn is faster too."""
    problem: Any = maxwell3d.build(cells, 6, comm)
    matrix, sources = aij_matrix(problem.operator.assemble()), problem.sources.toarray()
    shifts = abs(task.SHIFTS)
    run, seconds = timed(solve, problem, target=ShiftTarget(shifts, task.TOLERANCE))
    exact = run.evaluate(shifts).real

    def by_ksp(shift: int, source: int, preconditioner: str) -> float:
        def is_done(share: np.ndarray) -> bool:
            column = exact[shift, source]
            return bool(abs(comm.sum(share) - column).max() <= task.TOLERANCE * column[source])

        return timed(column_by_ksp, matrix, sources, shifts[shift], source, preconditioner, is_done)[1]

    best = min(("jacobi", "bjacobi"), key=lambda name: by_ksp(*task.SAMPLE[1], name))
    found = {"pkn": seconds, "ksp": np.mean([by_ksp(*sample, best) for sample in task.SAMPLE]), "preconditioner": best}

    def is_bounded(m: int) -> bool:
        sizes = np.einsum("tii->ti", run.exponential(task.TIMES, steps=m))
        return bool(np.all(np.einsum("tii->ti", run.exponential_bound(task.TIMES, m)) <= task.TOLERANCE * sizes))

    count = next(m for m in range(10, run.steps, 10) if is_bounded(m))
    ours, found["pkn_exp"] = timed(lambda: solve(problem, steps=count).exponential(task.TIMES))
    theirs, found["mfn"] = timed(exponential_by_mfn, matrix, sources[:, 3:4], task.TIMES, task.TOLERANCE, comm)
    found["mfn_difference"] = abs(theirs.ravel() / ours[:, 3, 3] - 1).max()
    late, counts = np.geomspace(1, 10, 8), range(40, run.steps // 2, 10)
    gauss, kn = (
        relative_errors(np.array([run.exponential(late, rule, m) for m in counts]), run.exponential(late))
        for rule in ("gauss", "kn")
    )
    matrix.destroy()
    return found | {"exp_gain": mean_gain(gauss, kn)}


def hard() -> Any:
    found = []
    for inclusions, shift in task.HARD_CASES:
        problem = maxwell3d.build(cells, 1, comm, task.paper_model(cells, inclusions).__getitem__)
        solve(problem, steps=5, target=ShiftTarget(shift, task.TOLERANCE))  # loads the kernels
        run, seconds = timed(solve, problem, target=ShiftTarget(shift, task.TOLERANCE))
        found.append({"steps": run.steps, "seconds": seconds, "value": str(run.evaluate(shift).item())})
    return found


result = {"steps": steps, "size": size, "krylov": krylov, "hard": hard}[sys.argv[1]]()
if comm.is_root:
    print(json.dumps(result))
