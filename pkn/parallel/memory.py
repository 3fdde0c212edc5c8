"""How much memory there is, so that a job too large for it is refused before it starts."""

import os
import re
import resource
import socket
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from pkn.errors import InputError

if TYPE_CHECKING:
    from pkn.parallel.comm import Comm

# Where Linux reports memory use and limits. Tests point these at mock folders.
_PROC = Path("/proc")
_CGROUPS = Path("/sys/fs/cgroup")
_NO_LIMIT = 1 << 62  # cgroup v1 writes a number above this for none
_NEGLIGIBLE = 1 << 22  # bytes; asking the system for its limits takes longer than filling so few


def available_memory() -> int:
    """The bytes that this process can still allocate, within the node's memory and cgroup, SLURM and ulimit limits."""
    return min(_node_room(_resident()), _process_room())


def room_per_rank(comm: "Comm") -> float:
    """The bytes of memory that every rank can take at the same time. Collective."""
    hosts = comm.allgather(socket.gethostname())
    return -float(comm.max(-available_memory() / hosts.count(hosts[comm.rank])))


def peak_memory() -> int:
    """The largest resident size of this process so far, in bytes."""
    # On Linux, getrusage also counts the parent's size at the time of the fork.
    high_water = _field(_PROC / "self/status", "VmHWM")
    return high_water or resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def require_memory(bytes_per_rank: float, comm: "Comm", what: str) -> None:
    """Raise InputError on all ranks unless every rank and node has room for `bytes_per_rank` more. Collective.

    Ranks may ask for different amounts. `what` is the subject of the message, such as "a grid of 9 × 9 × 9 cells".
    """
    if not comm.max(bytes_per_rank):
        return
    node = socket.gethostname()
    demands = [demand for demand in comm.allgather((node, bytes_per_rank, _resident())) if demand[0] == node]
    needed, room = sum(demand[1] for demand in demands), _node_room(sum(demand[2] for demand in demands))
    with comm.sharing_errors():
        if needed > room:
            place = f" for the {len(demands)} rank(s) on node {node}" if comm.size > 1 else ""
            raise _shortage(what, needed, room, place)
        if bytes_per_rank > _process_room():
            raise _shortage(what, bytes_per_rank, _process_room(), " in one process (see ulimit -v and -d)")


def require_own_memory(size: float, what: str) -> None:
    """Raise InputError unless this process can allocate `size` more bytes. Not collective."""
    if size > _NEGLIGIBLE and size > (room := available_memory()):
        raise _shortage(what, size, room, "")


def format_bytes(size: float) -> str:
    """A size in binary units, such as "1.5 GiB"."""
    for unit in ("B", "KiB", "MiB", "GiB", "TiB", "PiB"):
        if size < 999.5 or unit == "PiB":
            break
        size /= 1024
    return f"{size:.3g} {unit}"


def _shortage(what: str, needed: float, room: int, place: str) -> InputError:
    return InputError(
        f"{what} needs about {format_bytes(needed)} of memory{place}, but only {format_bytes(room)} is available"
    )


def _node_room(held_by_job: int) -> int:
    """The bytes that this node's ranks can still allocate together, if they hold `held_by_job` bytes now."""
    free = _field(_PROC / "meminfo", "MemAvailable")
    if free is None:
        free = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return max(0, min(free, _slurm_allowance() - held_by_job, *_cgroup_rooms()))


def _process_room() -> int:
    room = sys.maxsize
    for kind, used in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            room = min(room, limit - (_field(_PROC / "self/status", used) or 0))
    return max(0, room)


def _slurm_allowance() -> int:
    """SLURM's memory limit on this node, which not every site enforces with a cgroup. A setting of 0 means no limit."""

    def setting(name: str) -> int:
        value = os.environ.get(name, "")
        return int(value) if value.isdecimal() else 0

    mebibytes = setting("SLURM_MEM_PER_NODE") or setting("SLURM_MEM_PER_CPU") * setting("SLURM_CPUS_ON_NODE")
    return mebibytes << 20 or sys.maxsize


def _cgroup_rooms() -> Iterator[int]:
    """The bytes left under the limit of this process's control group and of each ancestor, in cgroup v1 or v2."""
    for line in _text(_PROC / "self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers:
            root, limit_file, usage_file, prefix = _CGROUPS, "memory.max", "memory.current", ""
        elif "memory" in controllers.split(","):
            root, limit_file, usage_file = _CGROUPS / "memory", "memory.limit_in_bytes", "memory.usage_in_bytes"
            prefix = "total_"
        else:
            continue
        leaf = Path(group.lstrip("/"))
        for folder in (root / part for part in (leaf, *leaf.parents)):
            limit = _text(folder / limit_file)
            is_limited = limit.isdecimal() and int(limit) < _NO_LIMIT
            if is_limited and (usage := _text(folder / usage_file)).isdecimal():
                # Usage includes cached files, which the kernel drops on demand.
                cached = sum(_field(folder / "memory.stat", f"{prefix}{kind}active_file") or 0 for kind in ("in", ""))
                yield int(limit) - int(usage) + cached


def _resident() -> int:
    """This process's resident bytes, without shared libraries, which a node holds once for all ranks."""
    return _field(_PROC / "self/status", "RssAnon") or 0


def _field(path: Path, name: str) -> int | None:
    """From the line "name[:] number [kB]" of a kernel file."""
    found = re.search(rf"\n{name}:?[ \t]+(\d+)( kB)?", "\n" + _text(path))
    return int(found[1]) * (1024 if found[2] else 1) if found else None


def _text(path: Path) -> str:
    try:
        return path.read_bytes().decode(errors="replace").strip()
    except OSError:
        return ""
