"""The link of hpc/two-hosts: two TUN devices, whose packets cross with a delay and at a set rate in each direction.

    link_relay.py MICROSECONDS GB_A_SECOND DEVICE DEVICE

tc's netem would do this, but the kernels of many virtual machines lack it.
"""

import fcntl
import os
import select
import struct
import sys
from collections import deque
from contextlib import suppress
from time import perf_counter

_TUNSETIFF, _BARE_IP_PACKETS = 0x400454CA, 0x1001
_LARGEST_PACKET = 65536


def open_device(name: str) -> int:
    device = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
    fcntl.ioctl(device, _TUNSETIFF, struct.pack("16sH22x", name.encode(), _BARE_IP_PACKETS))
    return device


class Direction:
    """A packet waits until the wire is free, occupies it for its length, and arrives `delay` seconds later."""

    def __init__(self, source: int, target: int, delay: float, bandwidth: float) -> None:
        self.source, self._target, self._delay, self._bandwidth = source, target, delay, bandwidth
        self.under_way: deque[tuple[float, bytes]] = deque()
        self._free_at = 0.0

    def accept(self) -> None:
        packet = os.read(self.source, _LARGEST_PACKET)
        self._free_at = max(self._free_at, perf_counter()) + len(packet) / self._bandwidth
        self.under_way.append((self._free_at + self._delay, packet))

    def deliver(self) -> None:
        while self.under_way and self.under_way[0][0] <= perf_counter():
            with suppress(OSError):  # the other end is not up yet
                os.write(self._target, self.under_way.popleft()[1])


def relay(directions: list[Direction]) -> None:
    while True:
        arrivals = [direction.under_way[0][0] for direction in directions if direction.under_way]
        wait = max(0, min(arrivals) - perf_counter()) if arrivals else None
        ready = select.select([direction.source for direction in directions], [], [], wait)[0]
        for direction in directions:
            if direction.source in ready:
                with suppress(OSError):  # a device that is moving to its host
                    direction.accept()
            direction.deliver()


if __name__ == "__main__":
    link = float(sys.argv[1]) * 1e-6, float(sys.argv[2]) * 1e9
    a, b = map(open_device, sys.argv[3:])
    # Ranks spin while they wait, so on a machine without a spare core only this priority gets a packet through in time.
    try:
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(1))
    except PermissionError:
        print("warning: the link has no real-time priority, so its delay will vary", file=sys.stderr)
    print("ready", flush=True)
    relay([Direction(a, b, *link), Direction(b, a, *link)])
