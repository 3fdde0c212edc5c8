"""What the solving commands share. Each makes a `Job`, builds its problem, and calls `solve` and then `finish`."""

import argparse
import os
import sys
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from time import perf_counter

import numpy as np

from pkn.cli import STARTED, status
from pkn.cli.arguments import duration, positive_integer, tolerance
from pkn.cli.terminal.progress import ProgressLines, format_duration, say, warn
from pkn.cli.terminal.streams import discard
from pkn.cli.terminal.tables import transfer_matrices
from pkn.errors import InputError
from pkn.files.atomic import PathName, check_writable, is_stream, require_other_file
from pkn.kernels.compiling import before_first_compile
from pkn.krylov.checkpoint import unseen_by
from pkn.krylov.choice import METHODS
from pkn.krylov.driver import (
    INTERRUPTED,
    MOST_STEPS,
    Method,
    Safety,
    Solvable,
    Target,
    drive,
    error_name,
    shortfall,
    started,
)
from pkn.krylov.iteration import Iteration
from pkn.krylov.lanczos import Lanczos
from pkn.parallel.comm import Comm
from pkn.parallel.interruptions import Interruptions
from pkn.parallel.timers import stage
from pkn.quadrature.targets.estimate import STOP_ON
from pkn.results.info import SPLIT_METHODS
from pkn.results.run import Run, with_info, with_timing
from pkn.shifts import as_pairs

_CHECKPOINT_EVERY = 600.0  # seconds, without --checkpoint-every


def add_solver_options(parser: argparse.ArgumentParser, *, steps_help: str, tol_help: str, out_help: str) -> None:
    parser.add_argument("--steps", type=positive_integer, metavar="M", help=steps_help)
    parser.add_argument("--tol", type=tolerance, metavar="T", help=tol_help)
    parser.add_argument("--out", metavar="RUN.h5", help=out_help)
    parser.add_argument("--no-plot", action="store_true", help="draw no plot beside the result file")
    long_runs = parser.add_argument_group("long runs")
    long_runs.add_argument(
        "--checkpoint", metavar="PATH", help="resume from this file if it exists, and keep it current"
    )
    long_runs.add_argument(
        "--checkpoint-every",
        type=duration,
        metavar="SECONDS",
        help=f"between checkpoints (default {_CHECKPOINT_EVERY:g})",
    )
    long_runs.add_argument(
        "--time-limit", type=duration, metavar="SECONDS", help="checkpoint and stop after this wall time; also HH:MM:SS"
    )
    parser.epilog = "PETSc options such as -log_view pass through; put them last."


def add_method_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--method",
        type=str.lower,
        choices=METHODS,
        default="auto",
        help="the Krylov iteration; auto (default) picks by predicted time and memory, or polynomial with --steps",
    )


def add_refine_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--refine", type=float, default=1.0, metavar="R", help="R times as many cells along each axis")


def add_stop_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--stop-on",
        type=str.lower,
        choices=STOP_ON,
        default="bound",
        help="what must meet --tol: the error bound (default), or an estimate of kn's error, which takes fewer steps",
    )


def add_shifts_option(parser: argparse.ArgumentParser, default: str) -> None:
    parser.add_argument(
        "--shifts",
        nargs="+",
        action="extend",
        metavar="S",
        help=f"such as 0.06 0.0152j 1e-3+2e-3i, or FIRST:LAST:COUNT for a log-spaced range (default: {default})",
    )


def announce_compiling(comm: Comm) -> None:
    before_first_compile(lambda notice: say(comm, notice))


class Job:
    """One solving command on all ranks. Making it checks the output paths and starts to listen for signals."""

    def __init__(
        self,
        args: argparse.Namespace,
        comm: Comm,
        default_out: PathName,
        *,
        inputs: Sequence[PathName | None] = (),
        outputs: Sequence[PathName | None] = (),
    ) -> None:
        self.args, self.comm, self._has_ended = args, comm, False
        self.interruptions: Interruptions = args.interruptions
        self.interruptions.listen()
        announce_compiling(comm)
        if args.time_limit is not None:
            self.interruptions.deadline = STARTED + args.time_limit
        if args.checkpoint_every is not None and args.checkpoint is None:
            raise InputError("--checkpoint-every needs --checkpoint PATH")
        self.out = os.fspath(default_out if args.out is None else args.out)
        self.plot_path = comm.on_root(lambda: self._check_paths(inputs, outputs))
        self._rescue_path = None if args.checkpoint else comm.on_root(lambda: self._name_rescue(default_out))
        self._require_shared_folder()
        every = _CHECKPOINT_EVERY if args.checkpoint_every is None else args.checkpoint_every
        self.safety = Safety(args.checkpoint, every, self.interruptions, self._rescue_path)

    def _require_shared_folder(self) -> None:
        """Check before any work that all ranks see the checkpoint's folder, as all of them write to it."""
        path = str(self.args.checkpoint or self._rescue_path)
        try:
            rank = unseen_by(path, self.comm)
        except InputError:  # only the automatic checkpoint of a result sent to a pipe can be unwritable here
            return
        if not rank:
            return
        problem = f"{rank} does not see the folder of {path}; give --checkpoint on a file system that all nodes share"
        if self.args.checkpoint or self.args.time_limit is not None:
            raise InputError(f"cannot keep a checkpoint: {problem}")
        warn(self.comm, f"an interrupted run could not be resumed: {problem}")

    def _check_paths(self, inputs: Sequence[PathName | None], outputs: Sequence[PathName | None]) -> Path | None:
        check_writable(self.out)
        if self.args.checkpoint is not None and is_stream(self.args.checkpoint):
            raise InputError(f"the checkpoint {self.args.checkpoint} must be a regular file")
        plot_path = None if self.args.no_plot or is_stream(self.out) else Path(self.out).with_suffix(".png")
        taken = list(inputs)
        for path in (self.out, plot_path, self.args.checkpoint, *outputs):
            if path is not None:
                check_writable(path)
                require_other_file(path, taken)
                taken.append(path)
        return plot_path

    def _name_rescue(self, default_out: PathName) -> str:
        """Where an interrupted run without --checkpoint saves its work. Earlier runs' checkpoints stay."""
        stem = os.fspath(default_out) if is_stream(self.out) else self.out
        path, number = f"{stem}.ckpt", 1
        while os.path.lexists(path):
            earlier, number = path, number + 1
            path = f"{stem}.{number}.ckpt"
        if number > 1:
            warn(self.comm, f"starting from step 0; to resume an interrupted run instead, add --checkpoint {earlier}")
        return path

    def solve(self, problem: Solvable, method: Method = Lanczos, *, steps: int | None, target: Target | None) -> Run:
        """Start an iteration and `drive` it."""
        with started(problem, method) as iteration:
            return self.drive(problem, iteration, steps, target)

    def drive(
        self, problem: Solvable, iteration: Iteration, steps: int | None, target: Target | None, expected_steps: int = 0
    ) -> Run:
        """Take the steps, with progress lines, checkpoints and signals."""
        args, comm = self.args, self.comm
        ranks = "one process, without MPI" if comm.mpi is None else f"{comm.size} MPI rank{'s' * (comm.size > 1)}"
        say(comm, f"{problem.unknowns:,} unknowns, block size {problem.width}, on {ranks}")
        progress = ProgressLines(comm, steps or MOST_STEPS, target, expected_steps)
        run = drive(problem, iteration, steps=steps, target=target, safety=self.safety, progress=progress)
        return with_timing(with_info(run, command=args.command_line), "startup", progress.start_time - STARTED)

    def say_ending(self, run: Run) -> None:
        """Print why the iteration stopped, once. A command may call it before further solves; else `finish` does."""
        is_routine = run.info.get("method") in SPLIT_METHODS and run.stop_reason == "tolerance"
        if not self._has_ended and not is_routine:
            say(self.comm, _ending(run))
        self._has_ended = True

    def finish(self, run: Run, report: Callable[[], None], draw: Callable[[Path], None] | None = None) -> int:
        """On rank 0, `report` the answers, save the run and `draw` it. Returns the exit status."""
        self.say_ending(run)
        with stage("results"):
            self.comm.on_root(lambda: self._write(run, report, draw))
        if run.stop_reason in INTERRUPTED:
            saved = run.info["checkpoint"]
            if saved["steps"] < run.steps:
                raise InputError(f"stopped at step {run.steps}, but could not write its checkpoint {saved['path']}")
            again = "the same command" + ("" if self.args.checkpoint else f" with --checkpoint {saved['path']}")
            warn(self.comm, f"the run is not finished, and {self.out} holds the result so far; {again} resumes it")
            return status.INTERRUPTED
        if run.converged is False:
            warn(self.comm, shortfall(run))
            return status.NOT_CONVERGED
        return status.DONE

    def finish_with_table(self, run: Run, shifts: np.ndarray) -> int:
        """`finish` with the table and the plot of F(s)."""

        def draw(path: Path) -> None:
            from pkn.plots.transfer import plot_run

            plot_run(run, path)

        run = with_info(run, shifts=as_pairs(shifts))
        return self.finish(run, lambda: transfer_matrices(run, shifts).summarise(f"pkn eval {self.out}"), draw)

    def _write(self, run: Run, report: Callable[[], None], draw: Callable[[Path], None] | None) -> None:
        start_time = perf_counter()
        if run.stop_reason in INTERRUPTED:
            self._save(run)  # the scheduler's kill may come at any moment
        try:
            report()
        except OSError as error:  # the answers are in the result file too
            discard(sys.stdout)
            if not isinstance(error, BrokenPipeError):
                warn(self.comm, f"cannot print the answers: {error.strerror or error}")
        finally:
            self._save(with_timing(run, "rank0", perf_counter() - start_time))
        say(self.comm, f"Result written to {self.out}")
        if draw and self.plot_path and run.stop_reason not in INTERRUPTED:
            draw(self.plot_path)
            say(self.comm, f"Plot written to {self.plot_path}")

    def _save(self, run: Run) -> None:
        try:
            run.save(self.out)
        except InputError as error:
            try:
                elsewhere = Path(tempfile.gettempdir(), f"pkn-{os.urandom(8).hex()}.h5")
                run.save(elsewhere)
            except (OSError, InputError):
                raise error from None
            raise InputError(f"{error}; the result is in {elsewhere} instead") from None


def _ending(run: Run) -> str:
    cause = {
        "steps": "the steps asked for",
        "tolerance": f"the {error_name(run)} meets the tolerance {run.info.get('tol')}",
        "invariant": "the Krylov space is invariant, so the answer is exact but for rounding",
        "rounding": f"the {error_name(run)} has reached its rounding floor",
        "memory": "the basis has filled the memory",
        "stalled": "the solves have stalled",
        "signal": "a signal arrived",
        "time-limit": "the time limit",
    }[run.stop_reason]
    ending = f"Stopped after {run.steps} steps and {format_duration(run.info['timings']['lanczos'])}: {cause}"
    if run.info.get("is_estimate") and "estimate" in run.info:
        ending += f". The estimate for kn is {run.info['estimate']:.1e}; the error bound is {run.info['bound']:.1e}"
    return ending + (". NOT CONVERGED" if run.converged is False else "")
