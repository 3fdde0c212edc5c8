"""What the projections assume: a grid, rank counts, and the time that messages take."""

from dataclasses import dataclass
from math import ceil, log2

LARGE_CELLS = (696, 696, 696)  # 10⁹ unknowns
RANKS = (64, 256, 1024, 4096)
_EAGER_BYTES = 65536  # before a longer message, MPI asks the receiver and waits for its answer


@dataclass(frozen=True)
class Network:
    latency: float  # seconds
    bandwidth: float  # bytes a second, for each rank and direction

    def __str__(self) -> str:
        return f"{1e6 * self.latency:g} µs and {self.bandwidth / 1e9:g} GB/s a rank"

    def transfer(self, messages: float, size: float) -> float:
        """The seconds in which a rank sends `size` bytes in all, one message after another."""
        crossings = 3 if size > _EAGER_BYTES * messages else 1
        return crossings * messages * self.latency + size / self.bandwidth

    def collectives(self, count: float, ranks: int) -> float:
        """The seconds of small reductions and broadcasts, each of which doubles its reach with every message."""
        return count * ceil(log2(ranks)) * self.latency
