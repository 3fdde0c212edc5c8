"""A model of a rational step on many ranks, from measured costs and counts and an assumed network.

A rank holds a slab of whole planes, and nothing travels while it computes. The transforms are dense, so their cost
outgrows the grid, and they are timed at the real size. Multigrid's traffic grows with a plane, whatever the ranks.
"""

import json
from dataclasses import dataclass
from math import ceil, log, prod

from studies.scaling.launching import run_module
from studies.scaling.network import LARGE_CELLS, RANKS, Network
from studies.scaling.rational import Steps


@dataclass(frozen=True)
class Job:
    cells: list[int]
    box: list[int]
    ranks: int
    pair_seconds: float  # of a transform and its inverse in single precision, on the busiest rank
    pair_bytes: float

    @property
    def planes(self) -> int:
        """Of the busiest rank."""
        return ceil(self.box[1] / self.ranks)


def rehearse(timed: Steps, sizes: list[tuple[list[int], int]], launcher: str) -> list[Job]:
    """The model of `timed` on these cells and ranks."""
    cases = [
        (cells, [round(n * part / whole) for n, part, whole in zip(cells, timed.box, timed.cells, strict=True)], ranks)
        for cells, ranks in sizes
    ]
    found = run_module("rehearsal", ["transforms", json.dumps(cases)], 2, launcher)["cases"]
    return [Job(*case, pair["seconds"], pair["halo_bytes"]) for case, pair in zip(cases, found, strict=True)]


def _pairs(timed: Steps, small: Job) -> float:
    """A step's transforms, as pairs in single precision. Those in double or on a smaller box count by their bytes."""
    return timed.counts["halo_bytes"] / small.pair_bytes


def predict(job: Job, timed: Steps, small: Job, counted: Steps, network: Network) -> dict[str, float]:
    """The seconds of a step's parts. `timed` has the distributed cycle, and `small` is its rehearsal."""
    seconds, counts = timed.seconds, counted.counts
    longer = counts["inner_iterations"] / timed.counts["inner_iterations"]
    pairs, plane = longer * _pairs(timed, small), job.box[0] * job.box[2]
    work = longer * job.planes * plane / (prod(timed.box) / timed.ranks)
    waiting = sum(seconds[name] for name in ("exchanges", "reductions", "broadcasts"))
    multigrid_bytes = counts["multigrid_bytes"] * plane / (counted.box[0] * counted.box[2])
    return {
        "transforms": pairs * job.pair_seconds,
        "multigrid": work * seconds["multigrid"],
        "other_work": work * (seconds["local"] + waiting) + seconds["rank0"],
        "all_to_alls": network.transfer(counts["all_to_alls"] * (job.ranks - 1), pairs * job.pair_bytes),
        "multigrid_traffic": network.transfer(counts["multigrid_messages"], multigrid_bytes),
        "reductions": network.collectives(counts["reductions"] + counts["broadcasts"], job.ranks),
    }


def project(
    alone: Steps, timed: Steps, counted: list[Steps], network: Network, launcher: str
) -> tuple[list[str], list[list[str]]]:
    """The efficiency is against one rank with its own, faster cycle. Counts come from the most alike slabs."""
    small, *jobs = rehearse(
        timed, [(timed.cells, timed.ranks), *((list(LARGE_CELLS), ranks) for ranks in RANKS)], launcher
    )
    whole_pair = min(job.pair_seconds * job.box[1] / job.planes for job in jobs)
    serial = _pairs(timed, small) * alone.counts["inner_iterations"] / timed.counts["inner_iterations"] * whole_pair
    serial += (alone.seconds["local"] + alone.seconds["multigrid"]) * prod(jobs[0].box) / prod(alone.box)
    rows = []
    for job in jobs:
        alike = min(counted, key=lambda run: abs(log(ceil(run.box[1] / run.ranks) / job.planes)))
        parts = predict(job, timed, small, alike, network)
        step = sum(parts.values())
        times = [f"{seconds:.2f}" for seconds in (step, *parts.values())]
        rows.append([str(job.ranks), str(min(job.ranks, job.box[1])), *times, f"{serial / job.ranks / step:.3f}"])
    return ["ranks", "working_ranks", "step_s", *(f"{name}_s" for name in parts), "efficiency"], rows
