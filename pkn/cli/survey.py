"""`pkn run`, and what `pkn eval` and `pkn plot` do with its results. It loads the rest only when it is used."""

import argparse
from dataclasses import replace
from os import PathLike
from typing import TYPE_CHECKING

from pkn.cli import status
from pkn.cli.progress import warn
from pkn.cli.solving import add_solver_options
from pkn.parallel.comm import Comm
from pkn.run import Run
from pkn.shifts import as_reals, parse_numbers

if TYPE_CHECKING:
    from pkn.earth import Response


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL.toml", help="the earth, the survey, and its frequencies or times")
    parser.add_argument("--csv", metavar="FILE", help="write every value, with its error, as a table")
    parser.add_argument("--dry-run", action="store_true", help="print the grid and the expected cost, and stop")
    parser.add_argument("--refine", type=float, default=1.0, metavar="R", help="R times as many cells along each axis")
    parser.add_argument("--grid-error", action="store_true", help="estimate the grid's own error from a coarser grid")
    parser.add_argument(
        "--fields",
        nargs="+",
        metavar="HZ",
        help="write the whole fields at these frequencies, for ParaView and as slices",
    )
    add_solver_options(
        parser,
        steps_help="block steps; with --tol, their limit",
        tol_help="stop once the relative error, the grid's apart, is at most T (without --steps, default 1e-3)",
        out_help="the result file (default MODEL.h5, in the current folder)",
    )


def execute(args: argparse.Namespace, comm: Comm) -> int:
    from pkn.cli.survey_run import run_model

    return run_model(args, comm)


def is_survey(run: Run) -> bool:
    return bool(run.info.get("problem", {}).get("kind") == "earth")


def add_eval_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--frequencies", nargs="+", metavar="HZ", help="of a survey; FIRST:LAST:COUNT is a range")
    parser.add_argument("--waveform", help="of a survey at --times: impulse, step-on or step-off")


def evaluate_survey(run: Run, args: argparse.Namespace) -> int:
    from pkn.cli.survey_table import print_response
    from pkn.earth.response import doubts

    wishes = {
        name: as_reals(parse_numbers(words, name), name)
        for name, words in (("frequencies", args.frequencies), ("times", args.times))
        if words
    }
    response = _response(run, args.result, wishes | {"waveform": args.waveform}, args.rule, args.steps)
    if args.csv:
        response.write_csv(args.csv)
    print_response(response, args.csv)
    for doubt in doubts(response):
        warn(Comm(), doubt)
    return status.DONE if response.converged else status.NOT_CONVERGED


def plot_survey(run: Run, path: str | PathLike[str], rule: str | None = None, steps: int | None = None) -> None:
    from pkn.plots.survey import plot_response

    plot_response(_response(run, "the result file", {}, rule, steps), path)


def _response(run: Run, name: str, wishes: dict, rule: str | None, steps: int | None) -> "Response":
    from pkn.earth.response import resample
    from pkn.earth.stored import unpack

    shorter = replace(run, recurrence=run.recurrence.first(steps or run.steps))
    response = resample(shorter, unpack(run, name), wishes, rule)
    if all(wish is None for wish in wishes.values()):
        response.grid_error = run.attachments.get("grid_error")
    return response
