"""The options and the job that `pkn maxwell3d` and `pkn diffusion2d` share."""

import argparse
from collections.abc import Callable, Sequence
from math import prod

import numpy as np

from pkn.cli.arguments import positive_integer
from pkn.cli.job import Job, add_shifts_option, add_solver_options, add_stop_option
from pkn.cli.terminal.progress import say
from pkn.cli.typed_values import parse_shifts
from pkn.linalg.operator import Problem
from pkn.linalg.stencil.assembled import assembled
from pkn.parallel.comm import Comm
from pkn.parallel.memory import require_memory
from pkn.problems.cases import Case
from pkn.quadrature.targets.estimate import check_stop_on, target_at_shifts
from pkn.shifts import format_shift

# Peak bytes per unknown of each operator, besides the two Lanczos blocks.
_STENCIL_BYTES, _ASSEMBLED_BYTES = 32, 800


def add_case_arguments(parser: argparse.ArgumentParser, case: Case, cells_help: str) -> None:
    parser.add_argument(
        "--cells",
        nargs=len(case.cells),
        type=positive_integer,
        default=case.cells,
        metavar=("NX", "NY", "NZ")[: len(case.cells)],
        help=f"{cells_help} (default {' '.join(map(str, case.cells))})",
    )
    parser.add_argument(
        "--sources",
        type=int,
        choices=range(1, case.max_sources + 1),
        default=case.max_sources,
        metavar=f"1..{case.max_sources}",
        help=f"the block size (default {case.max_sources})",
    )
    add_shifts_option(parser, " ".join(map(format_shift, case.shifts)))
    parser.add_argument(
        "--operator",
        choices=("stencil", "assembled"),
        default="stencil",
        help="matrix-free (default), or a sparse matrix",
    )
    add_stop_option(parser)
    add_solver_options(
        parser,
        steps_help=f"block steps (default {case.steps}); with --tol, their limit (default 100000)",
        tol_help="stop once the relative error bound is at most T at all shifts",
        out_help=f"the result file (default {case.name}.h5)",
    )


def solve_case(
    args: argparse.Namespace, comm: Comm, case: Case, build: Callable[[Sequence[int], int, Comm], Problem]
) -> int:
    shifts = parse_shifts(args.shifts) if args.shifts else np.array(case.shifts, complex)
    check_stop_on(args.stop_on, args.tol, shifts)
    target = None if args.tol is None else target_at_shifts(shifts, args.tol, args.stop_on)
    job = Job(args, comm, f"{case.name}.h5")
    is_assembled, size = args.operator == "assembled", " × ".join(map(str, args.cells))
    unknowns = prod(args.cells) * case.components
    bytes_each = 16 * args.sources + (_ASSEMBLED_BYTES if is_assembled else _STENCIL_BYTES)
    require_memory(unknowns * bytes_each / comm.size, comm, f"a grid of {size} cells")
    problem = build(args.cells, args.sources, comm)
    problem.description["operator"] = args.operator
    say(comm, f"pkn {case.name}: {size} grid, {args.operator} operator")
    steps = args.steps or (None if target else case.steps)
    run = job.solve(assembled(problem) if is_assembled else problem, steps=steps, target=target)
    return job.finish_with_table(run, shifts)
