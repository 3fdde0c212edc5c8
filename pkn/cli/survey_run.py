"""The job of `pkn run`."""

import argparse
from pathlib import Path

import numpy as np

from pkn.cli import status
from pkn.cli.progress import format_duration, say, warn
from pkn.cli.solving import Job
from pkn.cli.survey_table import print_response
from pkn.earth import Fields, Response, summary
from pkn.earth.convergence import grid_error_shares
from pkn.earth.discretise import discretise
from pkn.earth.fields import whole_fields
from pkn.earth.response import attach
from pkn.earth.simulation import Simulation
from pkn.parallel.comm import Comm
from pkn.parallel.memory import format_bytes
from pkn.shifts import parse_numbers
from pkn.solve import INTERRUPTED

_INTERPRETER_BYTES = 300e6  # Python with its libraries, on each rank


def run_model(args: argparse.Namespace, comm: Comm) -> int:
    fields = parse_numbers(args.fields, "frequencies") if args.fields else None
    simulation = Simulation(args.model, comm, refine=args.refine, tol=args.tol, steps=args.steps, fields=fields)
    plan, out = simulation.plan, Path(args.out or f"{Path(args.model).stem}.h5")
    field_paths = [out.parent / f"{out.stem}-fields{suffix}" for suffix in (".vtr", ".png")] if fields else []
    if not args.dry_run:
        inputs = [args.model, plan.description.earth_file]
        job = Job(args, comm, out, inputs=inputs, outputs=[args.csv, *field_paths])
    _announce(simulation, comm)
    simulation.require_feasible()
    for concern in summary.concerns(plan, comm.size):
        warn(comm, concern)
    if args.dry_run:
        return status.DONE

    problem, readout = discretise(plan, comm)
    expected = 0 if readout.has_sharp_bound else simulation.expected_steps
    run = job.solve(problem, steps=simulation.steps, target=simulation.target(readout), expected_steps=expected)
    response = simulation.respond(run, readout)
    is_cut_short = run.stop_reason in INTERRUPTED
    if args.grid_error and not is_cut_short:
        say(comm, "Solving on a coarser grid, to estimate the grid's error")
        response.grid_error = simulation.grid_error(response, job.interruptions)
        is_cut_short = response.grid_error is None
        if response.grid_error is not None and np.isfinite(response.values).any():
            shares = grid_error_shares(readout, response.grid_error, response.values)
            say(comm, f"The grid's error is about {np.median(shares):.2%} (median), and {shares.max():.2%} at most")
    if comm.is_root:
        attach(response)
    code = job.finish(run, lambda: _report(response, args.csv), lambda path: _draw(response, path))
    if fields and not is_cut_short:
        say(comm, f"Taking the {run.steps} steps again, for the whole fields")
        whole = whole_fields(plan, problem, run.recurrence, simulation.fields, job.interruptions)
        is_cut_short = comm.on_root(lambda: not _write_fields(whole, response, field_paths, args.no_plot))
    if is_cut_short and code != status.INTERRUPTED:
        warn(
            comm, f"{job.out} holds the result, but the run was stopped before the grid's error or the fields were done"
        )
        return status.INTERRUPTED
    return code


def _announce(simulation: Simulation, comm: Comm) -> None:
    plan, steps = simulation.plan, simulation.expected_steps
    each, on_root = simulation.bytes_needed()
    passes = 2 + len(simulation.fields) / 2 if len(simulation.fields) else 1
    seconds = passes * plan.expected_seconds(comm.size, steps)
    memory = format_bytes(comm.size * (each + _INTERPRETER_BYTES) + on_root)
    cost = f"Expected: about {steps:,} steps, {format_duration(seconds)} and {memory} of memory on {comm.size} rank(s)"
    say(comm, "\n".join([f"pkn run: {plan.description.title}", *summary.grid_lines(plan), cost]))


def _report(response: Response, csv_path: str | None) -> None:
    if csv_path:
        response.write_csv(csv_path)
    print_response(response, csv_path)


def _draw(response: Response, path: Path) -> None:
    from pkn.plots.survey import plot_response

    plot_response(response, path)


def _write_fields(fields: Fields | None, response: Response, paths: list[Path], no_plot: bool) -> bool:
    if fields is None:
        return False
    fields.write_vtk(paths[0])
    say(Comm(), f"Fields written to {paths[0]}")
    if not no_plot:
        from pkn.plots.survey_fields import plot_slices

        plot_slices(fields, response, paths[1])
        say(Comm(), f"Slices written to {paths[1]}")
    return True
