"""hpc/two-hosts, and its link."""

import os
import runpy
import shutil
import socket
import subprocess
from contextlib import ExitStack

import pytest
from launch import ROOT, has_open_mpi, needs_petsc, python

TOOL = ROOT / "hpc" / "two-hosts"


def can_make_hosts():
    if not (os.access("/dev/net/tun", os.W_OK) and shutil.which("unshare") and shutil.which("ip")):
        return False
    return subprocess.run(["unshare", "--net", "true"], capture_output=True, check=False).returncode == 0


def test_a_packet_waits_for_the_wire_and_then_for_the_delay():
    direction_type, now = runpy.run_path(str(ROOT / "hpc" / "link_relay.py"))["Direction"], 0.0
    direction_type.accept.__globals__["perf_counter"] = lambda: now
    with ExitStack() as stack:
        sender, source, target, receiver = (
            stack.enter_context(end) for _ in range(2) for end in socket.socketpair(type=socket.SOCK_DGRAM)
        )
        direction = direction_type(source.fileno(), target.fileno(), delay=10, bandwidth=100)
        for now, size in ((0.0, 200), (1.0, 300), (8.0, 100)):  # noqa: B007
            sender.send(bytes(size))
            direction.accept()
        assert [arrival for arrival, _ in direction.under_way] == [12, 15, 19]
        now = 15.0
        direction.deliver()
        assert [len(receiver.recv(999)) for _ in range(2)] == [200, 300]
        assert len(direction.under_way) == 1


@needs_petsc
@pytest.mark.skipif(not (can_make_hosts() and has_open_mpi("4")), reason="needs root, iproute2 and Open MPI 4")
def test_two_ranks_meet_across_the_link_and_nothing_is_left():
    ranks = """
import os, sys
from mpi4py import MPI
places = MPI.COMM_WORLD.allgather((MPI.Get_processor_name(), os.readlink("/proc/self/ns/net")))
if MPI.COMM_WORLD.rank == 0:
    print(*(word for place in places for word in place), flush=True)
MPI.Finalize()
sys.exit(7)
"""
    before = socket.if_nameindex(), socket.gethostname(), subprocess.check_output(["ip", "netns"])
    launch = "import os, sys; os.execv(sys.argv[1], sys.argv[1:])"
    done = python("-c", launch, TOOL, 100, 0.1, "-n", 2, "python", "-c", ranks, status=7)
    first, first_network, second, second_network = done.stdout.split()[:4]
    assert (first, second) == ("host-a", "host-b")
    assert len({first_network, second_network, os.readlink("/proc/self/ns/net")}) == 3
    assert before == (socket.if_nameindex(), socket.gethostname(), subprocess.check_output(["ip", "netns"]))


@pytest.mark.parametrize(
    ("link", "cause"), [(("100", "0"), "usage"), (("soon", "1"), "usage"), (("100", "1"), "need root|is missing")]
)
def test_a_bad_link_or_a_plain_user_gets_one_error(link, cause):
    # The script comes on standard input, as that user may not be able to read the repository.
    user = 65534 if os.geteuid() == 0 else None
    command = ["bash", "-s", *link, "-n", "2", "true"]
    done = subprocess.run(
        command, input=TOOL.read_text(), user=user, cwd="/", capture_output=True, text=True, timeout=60, check=False
    )
    (message,) = done.stderr.splitlines()
    assert done.returncode == 2
    assert message.startswith("error: ")
    assert any(words in message for words in cause.split("|"))
