"""How a run was made: versions, ranks, time, traffic and memory."""

import platform
import sys
from datetime import UTC, datetime
from typing import Any

from pkn import __version__
from pkn.parallel.comm import Comm
from pkn.parallel.launch import mpi_library
from pkn.parallel.memory import peak_memory
from pkn.parallel.timers import Timers

SECTIONS = ("stencil", "update", "halo", "reductions", "bounds", "checkpoint")
_TRAFFIC = ("messages", "halo_bytes", "reductions", "reduction_bytes")


def versions() -> dict[str, str]:
    """Of what is loaded in this process."""
    found = {"pkn": __version__, "python": platform.python_version()}
    packages = ("numpy", "scipy", "numba", "mpi4py", "petsc4py")
    found |= {name: sys.modules[name].__version__ for name in packages if sys.modules.get(name)}
    if sys.modules.get("mpi4py.MPI"):
        found["mpi"] = mpi_library()
    if sys.modules.get("petsc4py.PETSc"):
        found["petsc"] = ".".join(map(str, sys.modules["petsc4py.PETSc"].Sys.getVersion()))
    return found


def measurements(comm: Comm, timers: Timers, steps_taken: int, seconds: float) -> dict[str, Any]:
    """The entries of `Run.info` that docs/files.md describes. Collective."""
    means = comm.sum([seconds, *(timers.seconds.get(name, 0.0) for name in SECTIONS)]) / comm.size
    timings = dict(zip(("lanczos", *SECTIONS), means.tolist(), strict=True))
    timings["small_matrices"] = float(means[0] - means[1:].sum())
    timings["waiting"] = float(comm.sum(timers.seconds.get("waiting", 0.0))) / comm.size  # a part of "halo"
    counts = [timers.counts[name] / max(steps_taken, 1) for name in _TRAFFIC]
    return {
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "versions": versions(),
        "ranks": comm.size,
        "steps_taken": steps_taken,
        "careful_steps": timers.counts["careful_steps"],
        "inner_iterations": timers.counts["inner_iterations"],
        "timings": timings,
        "traffic": dict(zip(_TRAFFIC, comm.max(counts).tolist(), strict=True)),
        "memory": comm.allgather(peak_memory()),
    }
