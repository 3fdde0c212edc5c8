"""What `pkn eval` and `pkn plot` do with a result of `pkn run`. The earth code is loaded only when it is used."""

import argparse
from os import PathLike
from typing import TYPE_CHECKING

from pkn.cli import status
from pkn.cli.terminal.progress import say, warn
from pkn.cli.typed_values import parse_numbers
from pkn.errors import InputError
from pkn.files.atomic import check_writable, require_other_file
from pkn.parallel.comm import Comm
from pkn.results.info import SPLIT_METHODS
from pkn.results.run import Run, first_steps
from pkn.shifts import as_reals

if TYPE_CHECKING:
    from pkn.earth import Response


def is_survey(run: Run) -> bool:
    return bool(run.info.get("problem", {}).get("kind") == "earth")


def with_transfer_function(run: Run, name: str) -> Run:
    """A run that can be asked for F(s): this one, or one that is made now if a survey needed none."""
    if not _is_split(run):
        return run
    if not (total := _total_field(run, name)):
        raise InputError(
            f"{name} holds no steps of the total field, and so no F(s); ask it for frequencies or times, or run its "
            "model with --method rational if it has no [[plate]]"
        )
    return total.run


def add_eval_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--frequencies", nargs="+", metavar="HZ", help="of a survey; FIRST:LAST:COUNT is a range")
    parser.add_argument("--waveform", help="of a survey at --times: impulse, step-on or step-off")
    parser.add_argument("--report", nargs="+", metavar="NAME", help="of a survey: columns such as secondary or ppm")
    parser.add_argument("--las", metavar="FILE", help="of a survey with stations: write them as a log in LAS 2.0")


def evaluate_survey(run: Run, args: argparse.Namespace) -> int:
    from pkn.cli.terminal.survey_table import print_response
    from pkn.earth.response.response import ask_for_reports, doubts

    samples = {
        name: as_reals(parse_numbers(words, name), name)
        for name, words in (("frequencies", args.frequencies), ("times", args.times))
        if words
    }
    response = _response(run, args.result, samples | {"waveform": args.waveform}, args.rule, args.steps)
    if args.report:
        ask_for_reports(response, args.report, "--report")
    if args.las is not None:
        check_writable(args.las)
        require_other_file(args.las, [args.result, args.csv])
        response.write_las(args.las)
    if args.csv:
        response.write_csv(args.csv)
    print_response(response, args.csv, args.las)
    for doubt in doubts(response):
        warn(Comm(), doubt)
    return status.DONE if response.converged else status.NOT_CONVERGED


def plot_survey(run: Run, name: str, path: str | PathLike[str], rule: str | None, steps: int | None) -> None:
    from pkn.plots.survey import plot_response

    plot_response(_response(run, name, {}, rule, steps), path)


def _response(run: Run, name: str, samples: dict, rule: str | None, steps: int | None) -> "Response":
    from pkn.earth.api import response_of
    from pkn.earth.response.response import at_other_samples

    response = (steps and _total_field(run, name)) or response_of(run, name)
    if not _is_split(response.record):
        first_steps(response.record, steps)
    elif rule or steps:
        option = "--steps" if steps else "--rule"
        warn(Comm(), f"{option} has no effect, as the values of {name} come from no steps of the total field")
    return at_other_samples(response, samples, rule, steps)


def _is_split(run: Run) -> bool:
    return is_survey(run) and run.info.get("method") in SPLIT_METHODS


def _total_field(run: Run, name: str) -> "Response | None":
    """If the survey needed none, and its result has the model to solve for it."""
    from pkn.earth.api import response_of
    from pkn.earth.response.response import ask_for_reports

    if not (solve := _is_split(run) and getattr(response_of(run, name), "solve_on_grid", None)):
        return None
    say(Comm(), f"{name} holds no steps of the total field, so that is solved for now")
    total = solve()
    if reports := run.info.get("report"):
        ask_for_reports(total, reports, name)
    return total
