"""The rows of the table, by the names that select them."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path

from studies.peers import flight, gradient, log, marine, sweep, transient
from studies.peers.timing import HEADER, Machine

JOBS = {
    "sweep": sweep.row,
    "csem": marine.row,
    "transient": transient.over_a_body,
    "log": log.across_a_fault,
    "flight": flight.over_a_conductor,
    "gradient": gradient.row,
    "transient-1d": transient.over_layers,
    "log-1d": log.through_beds,
    "flight-1d": flight.over_layers,
}


def lines(names: Sequence[str], cores: int, folder: Path, cells: tuple[int, ...]) -> Iterator[str]:
    """In Markdown, each as soon as it is measured."""
    os.environ["PKN_THREADS"] = "1"  # so that a rank is a core
    yield f"| {' | '.join(HEADER)} |\n{'|---' * len(HEADER)}|"
    for name in names:
        yield f"| {' | '.join(JOBS[name](Machine(cores, folder, cells)).cells())} |"
