"""Time the busiest rank's own work in jobs of many ranks. Every real rank does the same, to load the memory as they do.

    python -m studies.scaling.rehearsal PART CASES

CASES is a JSON list of the part's arguments. The times and counts are printed as JSON.
"""

import json
import sys
from time import perf_counter

from pkn.parallel.threads import default_to_one_blas_thread

default_to_one_blas_thread()
import numpy as np

from pkn.operators.layered.space import ModeSpace
from pkn.operators.layered.window import Window
from pkn.operators.stencil.yee import YeeGrid
from pkn.parallel.launch import start

comm = start()
from studies.scaling.pretend import Pretend

_SECONDS = 0.5  # for which a case is repeated


def transforms(cells: list[int], box: list[int], ranks: int) -> dict[str, float]:
    """A box's currents into lateral modes and back, in single precision. The last rank has the largest share."""
    space = ModeSpace(YeeGrid([np.ones(n) for n in cells]), box[2], Pretend(ranks - 1, ranks))
    window = Window(space, tuple(slice(0, n) for n in box), np.float32)
    # Nothing arrives in these, and leftover bytes could be numbers on which a processor is slow.
    window._by_mode.fill(0)
    window._by_place.fill(0)
    values, times = window.allocate(), [0.0]
    while len(times) < 3 or comm.max(sum(times)) < _SECONDS:
        began = perf_counter()
        window.to_spectra(values)
        window.from_spectra(values)
        times.append(perf_counter() - began)
    return {"seconds": float(np.median(times[2:])), "bytes": space.timers.counts["halo_bytes"] / (len(times) - 1)}


found = [{"transforms": transforms}[sys.argv[1]](*case) for case in json.loads(sys.argv[2])]
if comm.is_root:
    print(json.dumps({"cases": found}))
