"""`pkn plot`."""

import argparse
from pathlib import Path

from pkn.cli import status
from pkn.cli.commands import stored_survey
from pkn.cli.commands.evaluate import add_result_arguments
from pkn.cli.terminal.progress import say
from pkn.cli.typed_values import parse_shifts
from pkn.files.atomic import check_writable, require_other_file
from pkn.loading import as_stored
from pkn.parallel.comm import Comm
from pkn.results.run import first_steps


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_result_arguments(parser)
    parser.add_argument("--out", metavar="FILE", help="a .png, .pdf or .svg file (default RUN.png)")


def execute(args: argparse.Namespace, comm: Comm) -> int:
    from pkn.plots.transfer import plot_run

    run = as_stored(args.result)
    path = Path(args.result).with_suffix(".png") if args.out is None else args.out
    check_writable(path)
    require_other_file(path, [args.result])
    if stored_survey.is_survey(run) and not args.shifts:
        stored_survey.plot_survey(run, args.result, path, args.rule, args.steps)
    else:
        run = stored_survey.with_transfer_function(run, args.result)
        steps = first_steps(run, args.steps).steps
        plot_run(run, path, parse_shifts(args.shifts) if args.shifts else None, args.rule or "kn", steps)
    say(comm, f"Plot written to {path}")
    return status.DONE
