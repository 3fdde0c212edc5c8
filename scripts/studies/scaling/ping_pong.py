"""On two ranks, print the latency and the bandwidth between them as JSON, in seconds and bytes a second."""

import json
from time import perf_counter

import numpy as np
from mpi4py import MPI

_SHORTER, _LONGER = 400_000, 1_200_000  # bytes; both need MPI's handshake, so it drops out of the difference
world = MPI.COMM_WORLD


def one_way(size: int, trips: int) -> float:
    message, times = np.zeros(size, np.uint8), []
    for _ in range(trips):
        began = perf_counter()
        for call in (world.Recv, world.Send) if world.rank else (world.Send, world.Recv):
            call(message, 1 - world.rank)
        times.append(perf_counter() - began)
    return float(np.median(times)) / 2


latency, shorter, longer = one_way(8, 101), one_way(_SHORTER, 5), one_way(_LONGER, 5)
if world.rank == 0:
    print(json.dumps({"latency": latency, "bandwidth": (_LONGER - _SHORTER) / (longer - shorter)}))
