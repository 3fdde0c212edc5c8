"""A model of a polynomial step on many ranks: the work of the busiest, timed on its real box, and a network."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from math import prod

from pkn.linalg.faces import EARLY_SHARE
from studies.scaling.launching import run_module
from studies.scaling.network import LARGE_CELLS, Network


@dataclass(frozen=True)
class Work:
    """A step of the busiest rank, had its messages taken no time."""

    ranks: int
    cells: int  # of its box
    seconds: float  # in all; the next three are parts of it
    stencil: float
    update: float
    halo: float
    messages: float
    halo_bytes: float
    reductions: float

    def transfer(self, network: Network) -> float:
        return network.transfer(self.messages, self.halo_bytes)

    def waiting(self, network: Network) -> float:
        """For messages. They travel during the sweeps, which call MPI often for that purpose.

        A step with two sweeps sends a fixed share during the second, and the reduction after it may queue behind that.
        """
        transfer, early = self.transfer(network), EARLY_SHARE if self.reductions > 1.5 else 0.0
        return max(0.0, early * transfer - self.update) + max(0.0, (1 - early) * transfer - self.stencil)

    def collectives(self, network: Network) -> float:
        """Rank 0 follows each reduction with a broadcast."""
        return network.collectives(2 * self.reductions, self.ranks)

    def step(self, network: Network) -> float:
        return self.seconds + self.waiting(network) + self.collectives(network)


def rehearse(cells: Sequence[int], sources: int, counts: Sequence[int], launcher: str) -> list[Work]:
    cases = json.dumps([(cells, sources, ranks) for ranks in counts])
    found = run_module("rehearsal", ["steps", cases], 2, launcher)["cases"]
    return [Work(ranks, **case) for ranks, case in zip(counts, found, strict=True)]


def project(works: list[Work], network: Network) -> tuple[list[str], list[list[str]]]:
    """The efficiency is against an even share of the cells, at what the sweeps alone cost in the largest box."""
    serial, rows = (works[0].stencil + works[0].update) * prod(LARGE_CELLS) / works[0].cells, []
    for work in works:
        step, waiting, ideal = work.step(network), work.waiting(network), serial / work.ranks
        times = (step, work.stencil + work.update, work.halo + waiting, work.collectives(network))
        row = [str(work.ranks), *(f"{1e3 * t:.2f}" for t in times), f"{work.halo_bytes:.0f}", f"{ideal / step:.2f}"]
        row += [f"{1e3 * t:.2f}" for t in (work.halo, work.transfer(network), work.stencil)]
        rows.append([*row, f"{ideal / (step - waiting + work.transfer(network)):.2f}"])
    header = ["ranks", "step_ms", "sweeps_ms", "halo_ms", "reductions_ms", "halo_bytes", "efficiency"]
    return [*header, "faces_ms", "transfer_ms", "stencil_ms", "without_overlap"], rows
