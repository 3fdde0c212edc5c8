"""The runs of a scaling study of the rational iteration, on hills and random rock, and their table."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from studies import hills
from studies.scaling.launching import run_module

SECTIONS = ("transforms", "multigrid", "local", "exchanges", "reductions", "broadcasts", "rank0")
COUNTS = ("inner_iterations", "all_to_alls", "messages", "halo_bytes", "reductions", "reduction_bytes", "broadcasts")
MULTIGRID_COUNTS = ("multigrid_messages", "multigrid_bytes")
_FEWEST_CELLS = (24, 24, 32)
# The probe can count hypre's messages only on their way into sockets.
_OVER_TCP = {"OMPI_MCA_pml": "ob1", "OMPI_MCA_btl": "self,tcp", "OMPI_MCA_btl_tcp_if_include": "lo"}


@dataclass(frozen=True)
class Steps:
    """The mean step of one run. Times are means over the ranks, and counts are those of the busiest."""

    ranks: int
    unknowns: int
    cells: list[int]
    box: list[int]  # the cells in which the earth differs from its layers
    cycle: str  # of multigrid: shared, distributed or none
    seconds: dict[str, float]
    counts: dict[str, float]
    is_timed: bool

    @property
    def knows_multigrid_traffic(self) -> bool:
        return self.counts["multigrid_bytes"] > 0


def write_model(folder: Path, cells: Sequence[int]) -> Path:
    if any(n < least for n, least in zip(cells, _FEWEST_CELLS, strict=True)):
        sys.exit(
            f"error: the model of the rational iteration needs --cells {' '.join(map(str, _FEWEST_CELLS))} or more"
        )
    return hills.write_model(folder, fineness=hills.fineness_for(tuple(cells))).resolve()


def take_steps(
    model: Path,
    steps: int,
    ranks: int,
    launcher: str,
    petsc_options: Sequence[str],
    *,
    is_timed: bool = True,
    is_distributed: bool = False,
) -> Steps:
    arguments = [model, steps, "distributed" if is_distributed else "usual", *petsc_options]
    found = run_module("rational_probe", arguments, ranks, launcher, None if is_timed else _OVER_TCP)
    return Steps(**found, is_timed=is_timed)


def table(runs: list[Steps]) -> tuple[list[str], list[list[str]]]:
    timed, first, rows = ["step_ms", "efficiency", *(f"{name}_ms" for name in SECTIONS)], runs[0], []
    for run in runs:
        times = ["-"] * len(timed)
        if run.is_timed:
            ours, theirs = (one.seconds["step"] * one.ranks / one.unknowns for one in (run, first))
            times = [f"{1e3 * run.seconds['step']:.0f}", f"{theirs / ours:.2f}"]
            times += [f"{1e3 * run.seconds.get(name, 0):.1f}" for name in SECTIONS]
        is_known = run.knows_multigrid_traffic or run.cycle != "distributed"
        counts = [f"{run.counts[name]:.0f}" for name in COUNTS]
        counts += [f"{run.counts[name]:.0f}" if is_known else "-" for name in MULTIGRID_COUNTS]
        rows.append([str(run.ranks), str(run.unknowns), run.cycle, *times, *counts])
    return ["ranks", "unknowns", "cycle", *timed, *COUNTS, *MULTIGRID_COUNTS], rows
