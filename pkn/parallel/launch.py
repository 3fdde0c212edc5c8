"""Starting MPI and PETSc, and refusing a launcher that does not belong to the MPI library."""

import os
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

from pkn.errors import InputError
from pkn.parallel.comm import Comm

# Each launcher's variables for (rank, size). SLURM is last: an mpiexec inside a job starts its daemons with srun.
_LAUNCHER_VARIABLES = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("PMI_RANK", "PMI_SIZE"),
    ("MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE"),
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
)
# Prefixes of the variables that show a batch job or a user's choice of transport, which pkn must not override.
_OWN_TRANSPORT = ("OMPI_MCA_pml", "OMPI_MCA_mtl", "OMPI_MCA_btl", "SLURM_JOB_ID", "PBS_JOBID", "LSB_JOBID")


def launched_as(environment: Mapping[str, str] = os.environ) -> tuple[int, int]:
    """This process's rank and the number of ranks, according to whatever launched it."""
    for rank, size in _LAUNCHER_VARIABLES:
        if size.startswith("SLURM") and _is_in_interactive_shell(environment):
            break  # that shell inherits a task count, but its commands run as single processes
        if environment.get(size, "").isdecimal():
            return int(environment.get(rank, "0")), int(environment[size])
    return 0, 1


def _is_in_interactive_shell(environment: Mapping[str, str]) -> bool:
    """Whether the shell of `srun --pty` started this process, rather than an srun that was typed into that shell.

    Both pass on SLURM_PTY_PORT. But SLURM_TASK_PID names the nearest task, and only that shell has a terminal.
    """
    task = environment.get("SLURM_TASK_PID", "")
    if "SLURM_PTY_PORT" not in environment or environment.get("SLURM_PROCID", "0") != "0" or task == str(os.getpid()):
        return False
    try:
        after_name = Path("/proc", task or "none", "stat").read_bytes().rpartition(b")")[2]
    except OSError:  # the task has ended and left its variables behind, as in tmux
        return True
    return int(after_name.split()[4]) != 0  # tty_nr, the task's controlling terminal


def start(petsc_options: Sequence[str] = ()) -> Comm:
    """All ranks of the job if mpi4py and petsc4py can be imported, and otherwise this process alone."""
    try:
        import mpi4py
        import petsc4py

        mpi4py.rc(initialize=False, finalize=True)
        from mpi4py import MPI

        library = mpi_library()
        # Under Open MPI's launcher, MPICH and its relatives may abort as they start.
        is_mpich = any(name in library for name in ("MPICH", "MVAPICH", "Intel"))
        is_foreign = "OMPI_COMM_WORLD_SIZE" in os.environ and is_mpich
        if not is_foreign and not MPI.Is_initialized():
            with _without_probing_networks():
                MPI.Init_thread()
        if is_foreign or (launched_as()[1] > 1 and MPI.COMM_WORLD.Get_size() == 1):
            raise InputError(
                f"the launcher does not match the MPI library, so its {launched_as()[1]} process(es) cannot join. "
                f"mpi4py uses {library}; use that library's mpiexec, or srun with the matching --mpi"
            )
        petsc4py.init(["pkn", *petsc_options])
        from petsc4py import PETSc
    except InputError:
        raise
    except (ImportError, OSError, RuntimeError, ValueError) as error:  # a missing library, or a mismatched binary
        return _start_alone(error, petsc_options)
    if PETSc.COMM_WORLD.getSize() != MPI.COMM_WORLD.Get_size():
        raise InputError("PETSc was built without MPI, or with another MPI library than mpi4py; rebuild it")
    return Comm(MPI.COMM_WORLD)


@contextmanager
def _without_probing_networks() -> Iterator[None]:
    """On a workstation, skip Open MPI's search for fast networks and its daemon, which take a third of a second.

    Nothing changes for jobs on several hosts, for batch jobs, or if the user has chosen a transport.
    """
    environment, shortcuts = os.environ, {}
    is_on_one_host = environment.get("OMPI_COMM_WORLD_SIZE") == environment.get("OMPI_COMM_WORLD_LOCAL_SIZE")
    if is_on_one_host and not any(name.startswith(_OWN_TRANSPORT) for name in environment):
        shortcuts["OMPI_MCA_pml"] = "ob1"
        if not any(name.startswith(("PMI", "OMPI_COMM", "OMPI_MCA_ess")) for name in environment):
            shortcuts["OMPI_MCA_ess_singleton_isolated"] = "1"
    environment.update(shortcuts)
    try:
        yield
    finally:
        for name in shortcuts:
            environment.pop(name, None)


def _start_alone(error: Exception, petsc_options: Sequence[str]) -> Comm:
    reason = " ".join(str(error).split())
    cause = f"mpi4py and petsc4py cannot both be imported ({reason}); run through scripts/run or install pkn[mpi]"
    if (launched := launched_as()[1]) > 1:
        raise InputError(f"launched on {launched} ranks, but {cause}")
    if petsc_options:
        raise InputError(f"{petsc_options[0]} looks like a PETSc option, but {cause}")
    if not (isinstance(error, ModuleNotFoundError) and error.name in ("mpi4py", "petsc4py")):
        print(f"pkn: warning: running in one process, as {cause}", file=sys.stderr, flush=True)
    return Comm()


def mpi_library() -> str:
    from mpi4py import MPI

    return " ".join(MPI.Get_library_version().strip("\0").splitlines()[0].split(",")[0].split())
