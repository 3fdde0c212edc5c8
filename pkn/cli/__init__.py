"""The `pkn` command. A command is a module with `add_arguments(parser)` and `execute(args, comm) -> exit status`."""

import atexit
import gc
import io
import signal
import sys
import time
import traceback
from collections.abc import Sequence
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

from pkn import __version__
from pkn.cli import status
from pkn.cli.arguments import Parser, split_petsc_options
from pkn.cli.terminal.streams import discard, write_line
from pkn.errors import InputError
from pkn.parallel.interruptions import Interruptions
from pkn.parallel.threads import default_to_one_blas_thread

if TYPE_CHECKING:
    from pkn.parallel.comm import Comm
    from pkn.parallel.failures import TimedBarrier

STARTED = time.perf_counter()


class Command(NamedTuple):
    module: str
    uses_mpi: bool
    summary: str


COMMANDS = {
    "maxwell3d": Command("maxwell3d", True, "solve the paper's 3D Maxwell case"),
    "diffusion2d": Command("diffusion2d", True, "solve the paper's 2D diffusion case"),
    "run": Command("run", True, "solve an earth model and survey from a TOML file"),
    "sensitivity": Command("sensitivity", True, "show what a survey can see, and differentiate by layers and boxes"),
    "matrix": Command("matrix", True, "solve for matrices A and B from files"),
    "parametric": Command("parametric", True, "build a small model for matrices that depend on parameters"),
    "eval": Command("evaluate", False, "evaluate a result file at new shifts or times"),
    "state-space": Command("state_space", False, "write a small state-space model of a result file"),
    "plot": Command("plot", False, "draw a result file"),
    "info": Command("info", True, "say which MPI and PETSc are in use, or how a result file was made"),
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status, which is the same on every rank."""
    default_to_one_blas_thread()
    gc.set_threshold(100_000)  # new objects between garbage collections; fewer collections shorten the start-up
    atexit.register(gc.freeze)  # skip the garbage collection at exit, which only costs time
    words, petsc_options = split_petsc_options(sys.argv[1:] if arguments is None else arguments)
    command = COMMANDS.get(words[0]) if words else None
    interruptions = Interruptions()
    if command and command.uses_mpi:
        interruptions.listen((signal.SIGUSR1,))  # on a cluster's file system the imports alone can take minutes
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # not every locale has × and ᵀ
    from pkn.parallel.comm import Comm
    from pkn.parallel.failures import TimedBarrier
    from pkn.parallel.launch import launched_as, start

    comm = Comm()
    barrier = TimedBarrier(comm)
    try:
        if command and command.uses_mpi:
            comm = start(petsc_options)
            signal.signal(signal.SIGPIPE, signal.SIG_IGN)  # PETSc would abort once a reader such as `head` has gone
            barrier = TimedBarrier(comm)
        elif command and launched_as()[0] > 0:
            return status.DONE  # the work is serial, and copies of it would write the same files
        elif petsc_options:
            raise InputError(f"unrecognized arguments: {' '.join(petsc_options)}")
        code = _execute(words, comm, interruptions)
    except InputError as error:
        return _refuse(error, comm, barrier)
    except BrokenPipeError:
        discard(sys.stdout)
        return _abort(comm, status.FAILED)
    except KeyboardInterrupt:
        return _abort(comm, status.CANCELLED)
    except MemoryError as error:
        write_line(sys.stderr, f"pkn: error: rank {comm.rank} ran out of memory: {error}")
        return _abort(comm, status.FAILED)
    except Exception:
        write_line(sys.stderr, f"pkn: rank {comm.rank} failed:\n{traceback.format_exc()}")
        return _abort(comm, status.FAILED)
    comm.barrier()  # a launcher kills all ranks once one exits with an error, so none leaves before rank 0 is done
    return code


def _execute(words: list[str], comm: "Comm", interruptions: Interruptions | None = None) -> int:
    parser = Parser(prog="pkn", description="Transfer functions Bᵀ(A + sI)⁻¹B for all shifts from one Lanczos run.")
    parser.add_argument("--version", action="version", version=f"pkn {__version__}")
    choices = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, command in COMMANDS.items():
        subparser = choices.add_parser(name, help=command.summary, description=command.summary)
        if words[:1] == [name]:  # import only the chosen command
            module = _import_command(command)
            module.add_arguments(subparser)
    comm.barrier()  # import times differ widely between ranks, and after an InputError they wait only briefly
    args = parser.parse_or_print_help(words, _prints_messages(comm))
    if args is None:
        return status.DONE
    args.command_line = ["pkn", *(word.strip() for word in words)]
    args.interruptions = interruptions or Interruptions()
    return int(module.execute(args, comm))


def _import_command(command: Command) -> ModuleType:
    """Import a command, and exempt the many long-lived objects that this creates from garbage collection."""
    gc.disable()
    try:
        return import_module(f"pkn.cli.commands.{command.module}")
    finally:
        gc.freeze()
        gc.enable()


def _prints_messages(comm: "Comm") -> bool:
    """Whether this is rank 0, or the first of the copies that a launcher started without MPI."""
    from pkn.parallel.launch import launched_as

    return comm.is_root and (comm.size > 1 or launched_as()[0] == 0)


def _refuse(error: InputError, comm: "Comm", barrier: "TimedBarrier") -> int:
    if _prints_messages(comm):
        write_line(sys.stderr, f"pkn: error: {error}")
    elif comm.size == 1:
        time.sleep(5)  # no MPI barrier here: let the first copy print, as the launcher kills all once one exits
    if barrier.all_arrive():
        return status.BAD_INPUT
    if not comm.is_root:
        write_line(sys.stderr, f"pkn: error: on rank {comm.rank}: {error}")
    return _abort(comm, status.BAD_INPUT)


def _abort(comm: "Comm", code: int) -> int:
    """Abort all ranks, as the others may be waiting for this one in a collective call."""
    if comm.size > 1:
        comm.mpi.Abort(code)
    return code
