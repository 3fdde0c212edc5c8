"""`pkn matrix`."""

import argparse
from dataclasses import replace
from functools import partial

import numpy as np

from pkn.cli import status
from pkn.cli.commands import matrix_outputs
from pkn.cli.job import Job, add_method_option, add_shifts_option, add_solver_options, add_stop_option
from pkn.cli.terminal.progress import plain_warnings, say, warn
from pkn.cli.typed_values import parse_shifts
from pkn.files.named_arrays import check_destination
from pkn.krylov.driver import INTERRUPTED, Target, started
from pkn.matrix.outputs import output_norms, with_output_norms, with_outputs
from pkn.matrix.plan import MatrixPlan
from pkn.matrix.readers.matrix_file import MatrixFile
from pkn.matrix.readers.problem import naming_files, read_problem
from pkn.matrix.readers.reading import read_rows
from pkn.matrix.requests import Request, Solutions
from pkn.matrix.whole_vectors import form_vectors, prepare, require_room
from pkn.parallel.comm import Comm
from pkn.quadrature.kinds import approximate
from pkn.quadrature.targets.bound import AllShiftsTarget
from pkn.quadrature.targets.estimate import check_stop_on, target_at_shifts
from pkn.results.run import Run, with_info

_DEFAULT_TOL = 1e-10  # without --tol and --steps
# Without --tol, rounding may leave this bound at the user's shifts, or else at the largest, and the run still succeeds.
_ACCEPTED_FLOOR = 1e-6


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "a",
        metavar="A_FILE",
        help="symmetric positive semi-definite: Matrix Market, Rutherford-Boeing, PETSc binary, .npz, .npy, .mat "
        "or delimited text; FILE:NAME picks a variable",
    )
    parser.add_argument("b", metavar="B_FILE", help="one column for each source, in any of those formats")
    parser.add_argument("--mass", metavar="M_FILE", help="a positive definite M, or its diagonal, for Bᵀ(A + sM)⁻¹B")
    parser.add_argument(
        "--negate", action="store_true", help="A_FILE is negative definite, as in M x' = A x + B u: give Bᵀ(sM - A)⁻¹B"
    )
    add_method_option(parser)
    add_stop_option(parser)
    parser.add_argument("--dry-run", action="store_true", help="check the input, say which method would run, and stop")
    add_shifts_option(parser, "converge for all s with Re s ≥ 0, and print a few")
    add_solver_options(
        parser,
        steps_help="block steps; with --tol, their limit (default 100000)",
        tol_help=f"stop once the relative error bound is at most T (without --steps, default {_DEFAULT_TOL:g})",
        out_help="the result file (default matrix.h5)",
    )
    matrix_outputs.add_output_options(parser)


def execute(args: argparse.Namespace, comm: Comm) -> int:
    shifts = parse_shifts(args.shifts) if args.shifts else None
    request = matrix_outputs.read_request(args, shifts)
    target = _choose_target(args, shifts, request)
    arguments = {"A": args.a, "B": args.b, "M": args.mass, "C": args.outputs}
    sources = comm.on_root(
        lambda: {role: MatrixFile.parse(argument, role) for role, argument in arguments.items() if argument is not None}
    )
    job = Job(args, comm, "matrix.h5", inputs=[source.path for source in sources.values()], outputs=[args.vectors])
    if args.vectors is not None:
        comm.on_root(partial(check_destination, args.vectors))
    say(comm, "pkn matrix: " + ", ".join(f"{role} from {source}" for role, source in sources.items()))
    problem = read_problem(sources, comm, negate=args.negate)
    if target and shifts is None and not request:
        say(comm, "Converging for all shifts with Re s ≥ 0; naming yours with --shifts may take far fewer steps")
    with naming_files(sources):
        if "C" in sources:
            problem = with_outputs(problem, read_rows(sources["C"], comm, problem.unknowns)[0])
        norms = output_norms(problem)
        if isinstance(request, Solutions):
            request.output_norms = norms
        if request and args.vectors is not None:
            require_room(problem, request, 2 + comm.size * comm.is_root)
        band = request.band if request else shifts
        plan = MatrixPlan(problem, args.method, args.steps, target, band, args.checkpoint, job.interruptions)
        say(comm, str(plan.choice))
        if args.dry_run:
            plan.close()
            say(comm, f"{problem.unknowns:,} unknowns, block size {problem.width}; a dry run solves and writes nothing")
            return status.DONE
        wider = plan.widen_band() if args.tol is None and not request else None
        if wider is not None:
            target = AllShiftsTarget(_DEFAULT_TOL, wider)
        with started(problem, partial(plan.start, announce=partial(say, comm))) as iteration:
            if args.vectors is not None:
                prepare(iteration)
            run = job.drive(
                problem, iteration, args.steps or (request.most_steps(problem.width) if request else None), target
            )
            vectors = None
            if request and args.vectors is not None and run.stop_reason not in INTERRUPTED:
                say(comm, "Forming the whole vectors")
                vectors = form_vectors(problem, iteration, run, request, job.interruptions)
    run = with_info(with_output_norms(vectors.run if vectors else run, norms), **plan.info)
    if plan.choice.method == "rational" and shifts is not None and wider is None:
        say(comm, "The result serves shifts of about the sizes asked for; without --shifts it would serve all")
    if isinstance(target, AllShiftsTarget) and run.stop_reason in ("tolerance", "rounding", "invariant"):
        run = comm.on_root(
            partial(_qualify, run, target, shifts if wider is None else wider, args.tol or _ACCEPTED_FLOOR, comm)
        )
    if shifts is None:
        norm = 10.0 ** np.round(np.log10(comm.on_root(partial(_size_of_a, run)) or 1.0))
        shifts = np.array([1e-6, 1e-4, 1e-2, 1]) * norm
    with plain_warnings(comm):
        code = job.finish_with_table(run, shifts)
        if request:
            matrix_outputs.report(args, run, vectors, request, comm)
    if args.vectors is not None and not vectors:
        warn(comm, f"interrupted, so {args.vectors} was not written")
        return status.INTERRUPTED
    if code == status.NOT_CONVERGED and (advice := plan.advice(run)):
        warn(comm, advice)
    return code


def _size_of_a(run: Run) -> float:
    if run.info["method"] == "polynomial":
        return float(np.abs(run.recurrence.alpha).max())
    return approximate(run.reduced).largest_node / 2


def _choose_target(args: argparse.Namespace, shifts: np.ndarray | None, request: Request | None) -> Target | None:
    check_stop_on(args.stop_on, args.tol, shifts, args.method, request is not None)
    if request:
        return None if args.steps and args.tol is None else request
    if args.tol is None:
        return None if args.steps else AllShiftsTarget(_DEFAULT_TOL, shifts)
    return AllShiftsTarget(args.tol) if shifts is None else target_at_shifts(shifts, args.tol, args.stop_on)


def _qualify(run: Run, target: AllShiftsTarget, shifts: np.ndarray | None, accepted: float, comm: Comm) -> Run:
    """Where pkn chose the shifts or the tolerance, accept a bound that rounding limits, with a warning of its size."""
    limits = []
    if not run.converged:
        sizes = np.abs(np.einsum("sii->si", run.evaluate(target.shifts, "gauss")))
        bounds = np.einsum("sii->si", run.error_bound(target.shifts))
        relative = np.divide(bounds, sizes, out=np.zeros_like(bounds), where=bounds > 0).max(axis=1)
        is_unmet = relative > target.tol
        if (relative[-1] if shifts is None else run.info["bound"]) > accepted:
            return run
        where = f"for |s| up to about {np.abs(target.shifts[is_unmet]).max(initial=0):.1g}"
        extent = f"at most {run.info['bound']:.1e}"
        if shifts is None and is_unmet[-1]:
            where, extent = "at small and large shifts alike", f"{relative[-1]:.1e} at the largest, and {extent}"
        limits.append(f"{where}, rounding keeps the relative error bound above {target.tol:g} ({extent})")
    if shifts is not None and np.any(is_raised := shifts != target.shifts):
        lowest = abs(target.shifts[is_raised][0])
        limits.append(f"rounding cannot tell shifts below {lowest:.1g} from 0, so convergence was checked at that size")
    for limit in limits:
        warn(comm, limit)
    return replace(run, converged=None) if limits else run
