"""The record of how a run was made: inputs, versions, ranks, time, traffic and memory."""

import platform
import sys
from datetime import UTC, datetime
from typing import Any, TypedDict, cast

from pkn import __version__
from pkn.parallel.comm import Comm
from pkn.parallel.launch import mpi_library
from pkn.parallel.memory import peak_memory
from pkn.parallel.timers import Timers

SECTIONS = ("stencil", "update", "halo", "reductions", "bounds", "checkpoint")
SPLIT_METHODS = ("layers", "scattered", "integral")  # of a survey that did not need its total field
_TRAFFIC = ("messages", "halo_bytes", "reductions", "reduction_bytes")


class ProblemInfo(TypedDict, total=False):
    """What an earth model stores under "problem". The paper's cases and matrices have keys of their own."""

    kind: str
    version: int
    title: str
    band: list[float]  # the angular frequencies that the grid serves
    cells: list[int]
    block: str
    air_resistivity: float | None
    choice: str  # why the method was chosen
    accuracy: float | None  # this and the next are of an automatic grid
    budget: int | None
    stations: int | None
    groups: int


class CheckpointInfo(TypedDict):
    path: str
    steps: int


class RunInfo(TypedDict, total=False):
    """`Run.info`, which is a plain dictionary of JSON values to users. docs/files.md describes the keys."""

    command: str
    problem: dict[str, Any]
    unknowns: int
    shifts: list[list[float]]
    created: str
    versions: dict[str, str]
    ranks: int
    method: str
    method_reason: str
    pole: float
    solver: str
    tol: float
    bound: float
    estimate: float
    is_estimate: bool
    resumed_from: int
    steps_taken: int
    careful_steps: int
    inner_iterations: int
    checkpoint: CheckpointInfo
    teams: int
    solved_groups: int
    resumed_groups: int
    report: list[str]
    timings: dict[str, float]
    traffic: dict[str, float]
    memory: list[int]


def only(info: RunInfo, *keys: str) -> RunInfo:
    return cast(RunInfo, {key: value for key, value in info.items() if key in keys})


def without_steps(info: RunInfo) -> RunInfo:
    """With zeros for what describes the steps of a total field, as programs count on those keys."""
    counts = dict.fromkeys(("unknowns", "resumed_from", "steps_taken", "careful_steps", "inner_iterations"), 0)
    timings = dict.fromkeys((*SECTIONS, "small_matrices", "waiting"), 0.0) | info["timings"]
    return cast(RunInfo, {**counts, "traffic": dict.fromkeys(_TRAFFIC, 0.0), **info, "timings": timings})


def circumstances(comm: Comm) -> RunInfo:
    """When a run ended, with which libraries, and on how many ranks with how much memory. Collective."""
    created = datetime.now(UTC).isoformat(timespec="seconds")
    return {"created": created, "versions": versions(), "ranks": comm.size, "memory": comm.allgather(peak_memory())}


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


def measurements(comm: Comm, timers: Timers, steps_taken: int, seconds: float) -> RunInfo:
    """The `circumstances` of some steps, with their time and traffic. Collective."""
    means = comm.sum([seconds, *(timers.seconds.get(name, 0.0) for name in SECTIONS)]) / comm.size
    timings = dict(zip(("lanczos", *SECTIONS), means.tolist(), strict=True))
    timings["small_matrices"] = float(means[0] - means[1:].sum())
    timings["waiting"] = float(comm.sum(timers.seconds.get("waiting", 0.0))) / comm.size  # a part of "halo"
    counts = [timers.counts[name] / max(steps_taken, 1) for name in _TRAFFIC]
    return circumstances(comm) | {
        "steps_taken": steps_taken,
        "careful_steps": timers.counts["careful_steps"],
        "inner_iterations": timers.counts["inner_iterations"],
        "timings": timings,
        "traffic": dict(zip(_TRAFFIC, comm.max(counts).tolist(), strict=True)),
    }
