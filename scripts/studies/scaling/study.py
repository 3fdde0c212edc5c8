"""The runs of a scaling study, and their table."""

from dataclasses import dataclass

import numpy as np

from pkn.results.info import RunInfo

SECTIONS = ("stencil", "update", "halo", "reductions", "small_matrices")


@dataclass(frozen=True)
class Point:
    """One run. An oversubscribed one gives counts and memory, but no times."""

    info: RunInfo
    is_timed: bool

    @property
    def ranks(self) -> int:
        return int(self.info["ranks"])

    def step_seconds(self, section: str = "lanczos") -> float:
        return float(self.info["timings"][section] / self.info["steps_taken"])

    def speed_up(self, first: "Point") -> float:
        """In unknowns a second, so that it serves both kinds of study."""
        return float(self.info["unknowns"] / first.info["unknowns"] * first.step_seconds() / self.step_seconds())

    def efficiency(self, first: "Point") -> float:
        return self.speed_up(first) * first.ranks / self.ranks


def grown(cells: tuple[int, ...], factor: int) -> tuple[int, ...]:
    """`factor` times the cells. Its prime factors stretch the shortest axis in turn."""
    sizes, prime = list(cells), 2
    while factor > 1:
        if factor % prime:
            prime += 1
        else:
            sizes[int(np.argmin(sizes))] *= prime
            factor //= prime
    return tuple(sizes)


def table(points: list[Point], idle_bytes: float) -> tuple[list[str], list[list[str]]]:
    """Times and counts are for one step, except rank 0's work after the last. `idle_bytes` is a rank with no grid."""
    timed = ["step_ms", "speed_up", "efficiency", *(f"{name}_ms" for name in SECTIONS), "rank0_s"]
    rows = []
    for point in points:
        info, times = point.info, ["-"] * len(timed)
        if point.is_timed:
            times = [f"{1e3 * point.step_seconds():.2f}", f"{point.speed_up(points[0]):.2f}"]
            times += [f"{point.efficiency(points[0]):.2f}", *(f"{1e3 * point.step_seconds(s):.2f}" for s in SECTIONS)]
            times += [f"{info['timings']['rank0']:.2f}"]
        counts = [f"{info['traffic'][name]:.0f}" for name in ("messages", "halo_bytes")]
        counts += [
            f"{info['traffic']['reductions']:.2f}",
            f"{max(float(np.median(info['memory'])) - idle_bytes, 0) / 1e6:.0f}",
        ]
        rows.append([str(point.ranks), str(info["unknowns"]), *times, *counts])
    return ["ranks", "unknowns", *timed, "messages", "halo_bytes", "reductions", "rank_MB"], rows
