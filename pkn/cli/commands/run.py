"""`pkn run`."""

import argparse
from functools import partial
from pathlib import Path
from typing import Any

from pkn.cli import status
from pkn.cli.job import Job, add_method_option, add_refine_option, add_solver_options
from pkn.cli.terminal.progress import GroupProgress, format_duration, say, warn
from pkn.cli.terminal.survey_table import print_response
from pkn.cli.typed_values import parse_numbers
from pkn.earth import Response
from pkn.earth.concerns import Concern
from pkn.earth.mesh.site import Site
from pkn.earth.readers.describe import describe
from pkn.earth.response.las import NEEDS_STATIONS
from pkn.earth.response.response import stored_run
from pkn.earth.solve.choice import AnySimulation, prepare
from pkn.earth.solve.scheduler import GroupedSimulation
from pkn.earth.solve.simulation import Options, Simulation
from pkn.earth.solve.solution import Host
from pkn.errors import InputError
from pkn.files.atomic import require_other_file
from pkn.krylov.driver import Solvable, Target
from pkn.krylov.iteration import Iteration
from pkn.parallel.comm import Comm
from pkn.parallel.memory import format_bytes
from pkn.results.run import Run, with_info

_INTERPRETER_BYTES = 300e6  # Python with its libraries, on each rank


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL.toml", help="the earth, the survey, and its frequencies or times")
    parser.add_argument("--csv", metavar="FILE", help="write every value, with its error, as a table")
    parser.add_argument("--las", metavar="FILE", help="write the stations as a log in LAS 2.0")
    parser.add_argument("--draw", metavar="FILE", help="before solving, draw the model with its grid and sensors")
    parser.add_argument("--dry-run", action="store_true", help="print the grid and the expected cost, and stop")
    add_refine_option(parser)
    parser.add_argument("--grid-error", action="store_true", help="estimate each value's error from the grid")
    parser.add_argument(
        "--fields",
        nargs="+",
        metavar="HZ",
        help="write the whole fields at these frequencies, for ParaView and as slices",
    )
    add_method_option(parser)
    add_solver_options(
        parser,
        steps_help="block steps; with --tol, their limit",
        tol_help="stop once the relative error, the grid's apart, is at most T (without --steps, default 1e-3)",
        out_help="the result file (default MODEL.h5, in the current folder)",
    )


def execute(args: argparse.Namespace, comm: Comm) -> int:
    fields = parse_numbers(args.fields, "frequencies") if args.fields else None
    options = Options(
        args.refine, args.tol, args.steps, args.method, fields, args.grid_error, args.checkpoint, may_be_stopped=True
    )
    description = comm.on_root(lambda: describe(args.model))
    simulation = prepare(description, comm, options)
    if args.las is not None and not description.stations:
        raise InputError(f"{args.model}: {NEEDS_STATIONS}")
    out = Path(args.out or f"{Path(args.model).stem}.h5")
    field_paths = [out.parent / f"{out.stem}-fields{suffix}" for suffix in (".vtr", ".png")] if fields else []
    inputs = [args.model, *description.files]
    outputs = [args.csv, args.las, args.draw, *field_paths]
    job = None if args.dry_run else Job(args, comm, out, inputs=inputs, outputs=outputs)
    if comm.is_root:
        say(comm, "\n".join([f"pkn run: {description.title}", *_announcement(simulation, comm.size)]))
    if args.draw is not None:
        comm.on_root(lambda: _draw_model(simulation, args.draw, inputs))
    if job is None:
        simulation.review(_Terminal(comm))
        if isinstance(simulation, GroupedSimulation):
            for concern in simulation.sample.concerns():
                warn(comm, "in that group, " * (len(simulation.groups) > 1) + concern.text)
        return status.DONE

    host = _JobHost(job, "stations" if description.stations and not description.stations.fixed else "groups")
    simulation.review(host)
    response = simulation.run(host)
    if not simulation.is_cut_short:
        if isinstance(simulation, Simulation):
            comm.on_root(lambda: _write_fields(response, simulation.plan.mesh.site, field_paths, args.no_plot))
    elif host.status != status.INTERRUPTED:
        warn(
            comm, f"{job.out} holds the result, but the run was stopped before the grid's error or the fields were done"
        )
        return status.INTERRUPTED
    return host.status


class _Terminal(Host):
    """A host that prints messages and warnings from rank 0."""

    def __init__(self, comm: Comm) -> None:
        super().__init__()
        self._comm = comm

    def say(self, text: str) -> None:
        say(self._comm, text)

    def warn(self, concern: Concern) -> None:
        warn(self._comm, concern.text)


class _JobHost(_Terminal):
    """A host that also shows progress, keeps checkpoints, and writes the result with its table and plot."""

    def __init__(self, job: Job, counted: str) -> None:
        super().__init__(job.comm)
        self._job, self.safety, self.status = job, job.safety, status.DONE
        self._progress = GroupProgress(counted)

    def tick(self, done: int, total: int) -> None:
        self._progress.tick(done, total)

    def drive(
        self, problem: Solvable, iteration: Iteration, steps: int, target: Target | None, expected_steps: int
    ) -> Run:
        run = self._job.drive(problem, iteration, steps, target, expected_steps)
        self._job.say_ending(run)
        return run

    def keep(self, response: Response) -> None:
        args = self._job.args
        report, draw = partial(_report, response, args.csv, args.las), partial(_draw, response)
        self.status = self._job.finish(with_info(stored_run(response), command=args.command_line), report, draw)


def _announcement(simulation: AnySimulation, ranks: int) -> list[str]:
    steps, (each, on_root) = simulation.expected.steps, simulation.bytes_needed()
    memory = f"{format_bytes(ranks * (each + _INTERPRETER_BYTES) + on_root)} of memory on {ranks} rank(s)"
    counted = f"{steps:,} steps{' a group' * isinstance(simulation, GroupedSimulation)}, " * bool(steps)
    return [
        *simulation.lines(),
        f"Expected: about {counted}{format_duration(simulation.seconds_needed())} and {memory}",
    ]


def _report(response: Response, csv_path: str | None, las_path: str | None) -> None:
    if csv_path:
        response.write_csv(csv_path)
    if las_path:
        response.write_las(las_path)
    print_response(response, csv_path, las_path)


def _draw_model(simulation: AnySimulation, path: str, inputs: list[Any]) -> None:
    from pkn.plots.survey_model import plot_model

    require_other_file(path, inputs)
    plot_model(simulation.description, simulation.grid, path)
    say(Comm(), f"Model drawn in {path}")


def _draw(response: Response, path: Path) -> None:
    from pkn.plots.survey import plot_response

    plot_response(response, path)


def _write_fields(response: Response, site: Site, paths: list[Path], no_plot: bool) -> None:
    if (fields := response.fields) is None:
        return
    fields.write_vtk(paths[0])
    say(Comm(), f"Fields written to {paths[0]}")
    if not no_plot:
        from pkn.plots.survey_fields import plot_slices

        plot_slices(fields, site, paths[1])
        say(Comm(), f"Slices written to {paths[1]}")
