"""The memory at hand respects every limit that a cluster may set."""

import subprocess
import sys

import pytest

from pkn import InputError
from pkn.parallel import memory
from pkn.parallel.comm import Comm

GIB = 1 << 30


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Lay out the kernel's files for a node with 64 GiB free."""
    monkeypatch.setattr(memory, "_PROC", tmp_path / "proc")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path / "cgroup")
    for name in ("SLURM_MEM_PER_NODE", "SLURM_MEM_PER_CPU"):
        monkeypatch.delenv(name, raising=False)

    def lay_out(files):
        for name, content in {"proc/meminfo": f"MemAvailable: {64 << 20} kB", **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{content}\n")

    return lay_out


def test_a_limit_on_an_enclosing_cgroup_counts_and_cached_files_do_not(machine):
    machine(
        {
            "proc/self/cgroup": "0::/job/step",
            "cgroup/job/step/memory.max": "max",
            "cgroup/job/step/memory.current": GIB,
            "cgroup/job/memory.max": 8 * GIB,
            "cgroup/job/memory.current": 3 * GIB,
            "cgroup/job/memory.stat": f"inactive_file {GIB}",
        }
    )
    assert memory.available_memory() == 6 * GIB


def test_a_version_1_cgroup_counts(machine):
    group = "cgroup/memory/job/memory"
    machine({"proc/self/cgroup": "4:memory:/job", f"{group}.limit_in_bytes": 4 * GIB, f"{group}.usage_in_bytes": GIB})
    assert memory.available_memory() == 3 * GIB


def test_a_job_beyond_its_slurm_allowance_is_refused_with_both_figures(machine, monkeypatch):
    machine({})
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "1024")
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "4")
    memory.require_memory(3 * GIB, Comm(), "the grid")
    with pytest.raises(InputError, match="the grid needs about 5 GiB of memory, but only 4 GiB"):
        memory.require_memory(5 * GIB, Comm(), "the grid")


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces ulimit -v")
def test_ulimit_and_the_peak_are_seen():
    program = (
        "import resource; from pkn.parallel.memory import *; resource.setrlimit(resource.RLIMIT_AS, (1 << 30,) * 2);"
        "before = peak_memory(); len(b'x' * (100 << 20)); print(available_memory(), peak_memory() - before)"
    )
    available, growth = map(int, subprocess.check_output([sys.executable, "-c", program]).split())
    assert 0 < available < GIB
    assert growth == pytest.approx(100 << 20, rel=0.1)
