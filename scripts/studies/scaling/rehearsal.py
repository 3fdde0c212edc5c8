"""Time the busiest rank's own work in jobs of many ranks. Every real rank does the same, to load the memory as they do.

    python -m studies.scaling.rehearsal steps|transforms CASES

CASES is a JSON list of the arguments of `Steps` or `Transforms`. The times and counts are printed as JSON.
"""

import json
import sys
from math import prod
from time import perf_counter

from pkn.parallel.threads import default_to_one_blas_thread

default_to_one_blas_thread()
import numpy as np
from scipy.sparse import coo_array

from pkn.krylov.lanczos import Lanczos
from pkn.linalg.layered.modes import ModeSpace
from pkn.linalg.layered.window import Window
from pkn.linalg.operator import Problem
from pkn.linalg.stencil.grid import box_shape
from pkn.linalg.stencil.operator import StencilOperator
from pkn.linalg.stencil.yee import YeeGrid
from pkn.parallel.launch import start
from pkn.problems import maxwell3d

comm = start()
from studies.scaling.pretend import Pretend, busiest_rank, neighbours_answers

_COUNTS = ("messages", "halo_bytes", "reductions")
_TURN = 0.1  # seconds, at least


class Steps:
    """Polynomial steps of the Maxwell job. The neighbours' faces stay zero."""

    rounds = 9

    def __init__(self, cells: list[int], sources: int, ranks: int) -> None:
        pretend = Pretend(busiest_rank(tuple(cells), ranks), ranks)
        operator = maxwell3d.build(cells, sources, pretend).operator
        assert isinstance(operator, StencilOperator)
        pretend.answers = neighbours_answers(operator, sources)
        size, columns = operator.rows.local_size, np.arange(sources)
        block = coo_array((np.ones(sources), ((columns + 1) * size // (sources + 1), columns)), (size, sources))
        iteration = Lanczos(Problem(operator, block))
        self.work, self.timers = iteration.step, iteration.timers
        # The first step has a sweep more, and a careful one sends its faces twice, so the counts are a median.
        counts = []
        for _ in range(7):
            self.timers.reset()
            iteration.step()
            counts.append([self.timers.counts[name] for name in _COUNTS])
        usual = np.median(counts, axis=0).tolist()
        self.facts = dict(zip(_COUNTS, usual, strict=True), cells=prod(box_shape(operator.box)))


class Transforms:
    """A box's currents into lateral modes and back, in single precision. The last rank has the largest share."""

    rounds = 3

    def __init__(self, cells: list[int], box: list[int], ranks: int) -> None:
        space = ModeSpace(YeeGrid([np.ones(n) for n in cells]), box[2], Pretend(ranks - 1, ranks))
        self._window = window = Window(space, tuple(slice(0, n) for n in box), np.float32)
        # Nothing arrives in these, and leftover bytes could be numbers on which a processor is slow.
        window._by_mode.fill(0)
        window._by_place.fill(0)
        self._values, self.timers = window.allocate(), space.timers
        self.facts: dict[str, int] = {}

    def work(self) -> None:
        self._window.to_spectra(self._values)
        self._window.from_spectra(self._values)


def turn(case: Steps | Transforms) -> dict[str, float]:
    """The means of a few calls."""
    case.timers.reset()
    comm.barrier()
    calls, elapsed, began = 0, 0.0, perf_counter()
    while elapsed < _TURN:
        case.work()
        calls, elapsed = calls + 1, float(comm.max(perf_counter() - began))
    sections = comm.sum([case.timers.seconds[name] for name in ("stencil", "update", "halo")]) / comm.size
    totals = dict(zip(("stencil", "update", "halo"), sections.tolist(), strict=True), seconds=elapsed)
    totals |= {name: case.timers.counts[name] for name in _COUNTS}
    return {name: total / calls for name, total in totals.items()}


def typical(turns: tuple[dict[str, float], ...]) -> dict[str, float]:
    return sorted(turns, key=lambda one: one["seconds"])[len(turns) // 2]


cases = [(Steps if sys.argv[1] == "steps" else Transforms)(*arguments) for arguments in json.loads(sys.argv[2])]
for case in cases:
    case.work()
# The cases take turns, so that a drift in the machine's speed meets them all.
rounds = [[turn(case) for case in cases] for _ in range(cases[0].rounds)]
found = [typical(turns) | case.facts for case, turns in zip(cases, zip(*rounds, strict=True), strict=True)]
if comm.is_root:
    print(json.dumps({"cases": found}))
