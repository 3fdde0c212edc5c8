"""`pkn state-space`."""

import argparse
from pathlib import Path

from pkn.cli import status
from pkn.cli.arguments import tolerance
from pkn.cli.commands.evaluate import add_result_arguments
from pkn.cli.commands.stored_survey import with_transfer_function
from pkn.cli.terminal.progress import plain_warnings, say
from pkn.cli.typed_values import parse_shifts
from pkn.errors import ConvergenceWarning, InputError
from pkn.files.atomic import require_other_file
from pkn.files.named_arrays import check_destination
from pkn.loading import as_stored
from pkn.parallel.comm import Comm
from pkn.results.state_space import MEASURES
from pkn.shifts import stored_shifts


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_result_arguments(parser)
    parser.add_argument(
        "--tol", type=tolerance, default=1e-6, metavar="T", help="the relative distance from the run (default 1e-6)"
    )
    parser.add_argument(
        "--relative-to", choices=MEASURES, default="value", help="each value of F (default), or the peak of its norm"
    )
    parser.add_argument(
        "--out", metavar="FILE", help=".mat for MATLAB and pyMOR, or .npz for NumPy (default RUN-state-space.mat)"
    )


def execute(args: argparse.Namespace, comm: Comm) -> int:
    run = as_stored(args.result)
    out = f"{Path(args.result).with_suffix('')}-state-space.mat" if args.out is None else args.out
    check_destination(out)
    require_other_file(out, [args.result])
    shifts = parse_shifts(args.shifts) if args.shifts else stored_shifts(run.info)
    if shifts is None:
        raise InputError(f"{args.result} names no shifts; give the ends of the band with --shifts")
    run, rule = with_transfer_function(run, args.result), args.rule or "kn"
    with plain_warnings(comm) as caught:
        small = run.state_space(shifts, args.tol, rule, args.steps, relative_to=args.relative_to)
    small.save(out)
    say(comm, f"A stable and passive model of order {small.order}, for {small.band[0]:g} ≤ |s| ≤ {small.band[1]:g}")
    say(comm, f"Relative distance from the {rule} rule: {small.reduction_error:.1e}")
    say(comm, f"With the error bound of the run: {small.total_error:.1e}")
    say(comm, f"Model written to {out}")
    return status.NOT_CONVERGED if any(warning.category is ConvergenceWarning for warning in caught) else status.DONE
