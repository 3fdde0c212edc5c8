"""Starting pkn as users do: in a process of its own, alone or under mpiexec, and never without a time-out."""

import os
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
HAS_PETSC = all(find_spec(name) for name in ("mpi4py", "petsc4py", "slepc4py"))
# In CI a missing PETSc must fail these tests.
needs_petsc = pytest.mark.skipif(not HAS_PETSC and not os.environ.get("CI"), reason="needs pkn[mpi]")

_SEARCH_PATH = [str(ROOT / folder) for folder in (".", "scripts", "tests")]
# Taken before any test starts MPI in this process, which would leave variables that confuse a new mpiexec.
_ENVIRONMENT = {
    **os.environ,
    "PYTHONPATH": os.pathsep.join(filter(None, [*_SEARCH_PATH, os.environ.get("PYTHONPATH")])),
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


def start(*arguments, ranks=None, cwd=None, env=None):
    """Start `python ARGUMENTS`, under mpiexec if `ranks` is given."""
    launcher = [] if ranks is None else ["mpiexec", "-n", str(ranks)]
    return subprocess.Popen(
        [*launcher, sys.executable, *map(str, arguments)],
        cwd=cwd,
        env=_ENVIRONMENT | (env or {}),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )


def wait(process, timeout=180):
    try:
        stdout, stderr = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        for ending in (signal.SIGTERM, signal.SIGKILL):  # mpiexec ends its ranks on the first
            with suppress(ProcessLookupError, subprocess.TimeoutExpired):
                os.killpg(process.pid, ending)
                process.wait(5)
        pytest.fail(f"no end within {timeout} s: {process.args}")
    return subprocess.CompletedProcess(process.args, process.returncode, stdout, stderr)


def python(*arguments, status=0, timeout=180, **options):
    """Run `python ARGUMENTS` to its end and check its exit status (None accepts any)."""
    done = wait(start(*arguments, **options), timeout)
    assert status in (None, done.returncode), f"exit status {done.returncode}\n{done.stdout}\n{done.stderr}"
    return done


def pkn(*arguments, **options):
    return python("-m", "pkn", *arguments, **options)


def refusal(*arguments, **options):
    """The one message with which `pkn ARGUMENTS` refuses bad input."""
    done = pkn(*arguments, status=2, **options)
    messages = [line for line in done.stderr.splitlines() if line.startswith("pkn: error: ")]
    assert len(messages) == 1, done.stderr
    assert "Traceback" not in done.stderr
    return messages[0]


def has_open_mpi(version=""):
    """Whether mpiexec is Open MPI's, in a version that starts so."""
    if not shutil.which("mpiexec"):
        return False
    banner = subprocess.run(["mpiexec", "--version"], capture_output=True, text=True, check=False).stdout
    return any(f"({name}) {version}" in banner for name in ("OpenRTE", "Open MPI"))
