"""What `pkn eval` does with a parametric model."""

import argparse

from pkn.cli import status
from pkn.cli.terminal.progress import plain_warnings
from pkn.cli.terminal.tables import Matrices
from pkn.cli.typed_values import parse_numbers, parse_shifts
from pkn.errors import InputError
from pkn.files.atomic import check_writable, require_other_file
from pkn.matrix.parametric.model import ParametricModel
from pkn.parallel.comm import Comm

# The options of `pkn eval` that need a result file.
_FOR_RUNS = ("rule", "steps", "times", "function", "density", "frequencies", "waveform", "report", "las", "outputs")


def evaluate_parametric(args: argparse.Namespace, comm: Comm) -> int:
    for name in _FOR_RUNS:
        if getattr(args, name):
            raise InputError(f"--{name} applies to a result file, and cannot be combined with --parameters")
    if not args.shifts:
        raise InputError("--parameters needs --shifts")
    shifts, parameters = parse_shifts(args.shifts), parse_numbers(args.parameters, "parameter")
    model = ParametricModel.load(args.result)
    if args.csv is not None:
        check_writable(args.csv)
        require_other_file(args.csv, [args.result])
    with plain_warnings(comm) as caught:
        values, bounds = model.evaluate(shifts, parameters), model.error_bound(shifts, parameters)
    matrices = Matrices(f"F(s, θ) by a parametric model of order {model.order}", "shift", shifts, values, bounds)
    matrices.show(args.csv)
    return status.NOT_CONVERGED if caught else status.DONE
