"""Steps of the rational iteration, taken apart. Under mpiexec, it prints a step's mean times and counts as JSON:

    python -m studies.scaling.rational_probe MODEL.toml STEPS usual|distributed [PETSc options]

`distributed` takes the multigrid cycle of many ranks on two as well, so that a small machine can time it.
"""

import json
import sys
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from time import perf_counter
from typing import Any
from unittest.mock import patch

from pkn.parallel.threads import default_to_one_blas_thread

default_to_one_blas_thread()
import numpy as np

from pkn.earth.readers.describe import describe
from pkn.earth.response.convergence import pole_band
from pkn.earth.solve.simulation import Options, Simulation
from pkn.earth.solve.solution import solving
from pkn.krylov.multipole import Multipole
from pkn.linalg.columns import Columns
from pkn.linalg.layered import solvers as anomaly
from pkn.linalg.layered.gradients import SharedCorrection
from pkn.linalg.layered.window import Window
from pkn.linalg.stencil.grid import box_shape
from pkn.parallel.comm import Comm
from pkn.parallel.launch import start

comm = start(sys.argv[4:])
from pkn.linalg.layered.petsc_gradients import DistributedCorrection

seconds: dict[str, float] = defaultdict(float)
counts: dict[str, float] = defaultdict(float)


def written() -> np.ndarray:
    """This process's calls of write, and their bytes. Over TCP they are its messages, which hypre does not count."""
    path = Path("/proc/self/io")
    fields = dict(line.split(":") for line in path.read_text().splitlines()) if path.exists() else {}
    return np.array([int(fields.get(name, 0)) for name in ("syscw", "wchar")])


def watch(owner: type, method: str, section: str) -> None:
    """Count a method's calls, and time them without the watched calls inside."""
    original = getattr(owner, method)

    def watched(*arguments: Any) -> Any:
        before = written() if owner is DistributedCorrection else None
        inner, began = sum(seconds.values()), perf_counter()
        result = original(*arguments)
        elapsed = perf_counter() - began - (sum(seconds.values()) - inner)
        seconds[section] += elapsed
        counts[section] += 1
        if before is not None:
            for name, count in zip(("multigrid_messages", "multigrid_bytes"), written() - before, strict=True):
                counts[name] += int(count)
        return result

    setattr(owner, method, watched)


def take_steps(step: Callable[[], Any], timers: Any, steps: int) -> dict[str, dict[str, float]]:
    comm.barrier()
    for tally in (seconds, counts, timers.counts):
        tally.clear()
    began = perf_counter()
    for _ in range(steps):
        step()
    total = perf_counter() - began
    seconds.pop("basis_products")  # local work, but for one reduction each
    counts["reductions"] += counts["basis_products"]
    times = dict(seconds, step=total, local=total - sum(seconds.values()))
    tallies = {name: timers.counts[name] for name in ("inner_iterations", "messages", "halo_bytes", "reduction_bytes")}
    tallies |= {name: counts[name] for name in ("reductions", "broadcasts", "multigrid_messages", "multigrid_bytes")}
    tallies["all_to_alls"] = counts["exchanges"] * (comm.size > 1)
    every = comm.allgather((times, tallies))
    means = {name: np.mean([own[name] for own, _ in every]) / steps for name in times}
    return {
        "seconds": means | {"rank0": every[0][0]["rank0"] / steps},
        "counts": {name: max(own[name] for _, own in every) / steps for name in tallies},
    }


watch(Window, "to_spectra", "transforms")
watch(Window, "from_spectra", "transforms")
watch(Window, "_exchange", "exchanges")
watch(Comm, "_reduce", "reductions")
watch(Columns, "dot", "basis_products")
watch(Comm, "broadcast", "broadcasts")
watch(Comm, "on_root", "rank0")
for kind in (SharedCorrection, DistributedCorrection):
    for name in ("charges", "charges_of_field", "correct"):
        watch(kind, name, "multigrid")

plan = Simulation(comm.on_root(lambda: describe(sys.argv[1])), comm, Options(method="rational")).plan
sharing = 1 if sys.argv[3] == "distributed" else anomaly._MOST_SHARING_RANKS
with patch.object(anomaly, "_MOST_SHARING_RANKS", sharing), solving(plan, comm) as solution:
    pencil: Any = solution.discrete.problem
    with patch.object(anomaly, "MOST_ITERATIONS", 2):
        spare = Multipole(pencil, pole_band(plan.mesh.survey, plan.tol))
        spare.step()  # this short step loads the kernels and opens the connections
    found = take_steps(solution.iteration.step, pencil.timers, int(sys.argv[2]))
kinds: dict[type, str] = {SharedCorrection: "shared", DistributedCorrection: "distributed"}
cycle = kinds.get(type(pencil._anomaly._gradients), "none")
facts = {
    "ranks": comm.size,
    "unknowns": pencil.unknowns,
    "cells": plan.mesh.cells,
    "box": box_shape(pencil._window.box),
}
if comm.is_root:
    print(json.dumps(facts | found | {"cycle": cycle}))
