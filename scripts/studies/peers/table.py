"""The rows of the table, by the names that select them."""

import os
from collections.abc import Iterator, Sequence

from studies.peers import cells, flight, gradient, large, log, marine, release, sweep, transient
from studies.peers.timing import HEADER, Machine

AGAINST_RELEASE = {
    "line": release.row_of("helicopter_line"),
    "line-transient": release.transient_line,
    "line-gradient": cells.row,
    "land-tem": release.row_of("land_tem", ranks=1),
    "csem-block": release.row_of("csem_block"),
    "towed": release.row_of("towed_csem"),
    "well-log": release.row_of("well_log"),
}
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
    "plate": large.over_a_plate,
    "area": large.many_lines,
    **AGAINST_RELEASE,
}


def lines(names: Sequence[str], machine: Machine) -> Iterator[str]:
    """In Markdown, each as soon as it is measured."""
    os.environ["PKN_THREADS"] = "1"  # so that a rank is a core
    yield f"| {' | '.join(HEADER)} |\n{'|---' * len(HEADER)}|"
    for name in names:
        yield f"| {' | '.join(JOBS[name](machine).cells())} |"
