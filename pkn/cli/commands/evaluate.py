"""`pkn eval`."""

import argparse
import os

import numpy as np
from h5py import is_hdf5

from pkn.cli import status
from pkn.cli.arguments import positive_integer
from pkn.cli.commands import stored_survey
from pkn.cli.commands.matrix_outputs import output_matrices
from pkn.cli.commands.stored_parametric import evaluate_parametric
from pkn.cli.expressions import parse_function
from pkn.cli.job import add_shifts_option
from pkn.cli.terminal.progress import plain_warnings, warn
from pkn.cli.terminal.tables import Matrices, print_table, transfer_matrices
from pkn.cli.typed_values import parse_numbers, parse_shifts
from pkn.errors import ConvergenceWarning, InputError
from pkn.files.atomic import check_writable, require_other_file
from pkn.loading import as_stored
from pkn.matrix.requests import Solutions
from pkn.parallel.comm import Comm
from pkn.quadrature.functions.evaluate import NAMED_FUNCTIONS
from pkn.quadrature.kinds import approximate
from pkn.quadrature.one_pole import PoleRecurrence
from pkn.quadrature.rules import RULES, DampedEnd
from pkn.quadrature.targets.bound import ShiftTarget
from pkn.quadrature.targets.estimate import EstimateTarget
from pkn.results.run import OUTPUT_NORMS, Run, first_steps
from pkn.shifts import as_reals, stored_shifts

_FUNCTION_TOL = 1e-6  # a function from a one-pole run gets no warning below this relative error


def add_result_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", metavar="RUN.h5")
    parser.add_argument("--rule", type=str.lower, choices=RULES, help="the quadrature rule (default kn)")
    parser.add_argument("--steps", type=positive_integer, metavar="M", help="use only the first M steps")
    add_shifts_option(parser, "the run's own")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_result_arguments(parser)
    parser.add_argument("--times", nargs="+", metavar="T", help="Bᵀ exp(-tA) B, or a survey's transients in s")
    parser.add_argument("--function", metavar="F", help="Bᵀ f(A) B for inverse-sqrt, log or a formula in x")
    parser.add_argument("--density", nargs="+", metavar="X", help="the spectral density at these points")
    parser.add_argument("--width", type=float, help="the half width of a Lorentzian that smooths the density")
    parser.add_argument("--outputs", action="store_true", help="Cᵀ(A + sM)⁻¹B, of a run that was given --outputs")
    parser.add_argument("--parameters", nargs="+", metavar="θ", help="F(s, θ), of a model from pkn parametric")
    stored_survey.add_eval_arguments(parser)
    parser.add_argument("--csv", metavar="FILE", help="write every entry, to all digits, and print only the first")


def execute(args: argparse.Namespace, comm: Comm) -> int:
    asked = [
        f"--{name}"
        for name in ("shifts", "times", "function", "density", "frequencies")
        if getattr(args, name) is not None
    ]
    if len(asked) > 1:
        raise InputError(f"{' and '.join(asked)} cannot be combined")
    if args.width is not None and not args.density:
        raise InputError("--width needs --density")
    if args.parameters:
        return evaluate_parametric(args, comm)
    if args.result.lower().endswith((".npz", ".mat")) and os.path.isfile(args.result) and not is_hdf5(args.result):
        raise InputError(f"{args.result} is not a result file; if it is a parametric model, give --parameters")
    if args.outputs and asked not in ([], ["--shifts"]):
        raise InputError(f"--outputs and {asked[0]} cannot be combined")
    run = as_stored(args.result)
    if args.csv is not None:
        check_writable(args.csv)
        require_other_file(args.csv, [args.result])
    if stored_survey.is_survey(run) and not (args.shifts or args.function or args.density or args.outputs):
        return stored_survey.evaluate_survey(run, args)
    if args.frequencies or args.waveform or args.report or args.las:
        raise InputError(
            "--frequencies and --waveform apply to the survey of a result of pkn run, as do "
            "--report and --las; use --shifts"
        )

    run = stored_survey.with_transfer_function(run, args.result)
    rule, steps, code = args.rule or "kn", first_steps(run, args.steps).steps, status.DONE
    if args.times or args.function is not None or args.density:
        matrices = _functions(run, args, rule, steps)
        code = _check_function(run, matrices, comm)
    else:
        shifts = parse_shifts(args.shifts) if args.shifts else stored_shifts(run.info)
        if shifts is None:
            raise InputError(f"{args.result} names no shifts; give --shifts, --times, --function or --density")
        with plain_warnings(comm) as caught:
            matrices = (output_matrices if args.outputs else transfer_matrices)(run, shifts, rule, steps)
        code = _check_tolerance(run, shifts, rule, steps, comm, args.outputs)
        if any(warning.category is ConvergenceWarning for warning in caught):
            code = status.NOT_CONVERGED
    matrices.show(args.csv)
    if issubclass(RULES[rule], DampedEnd) and approximate(first_steps(run, steps)).has_open_end:
        _print_damper(run, rule, steps)
    return code


def _functions(run: Run, args: argparse.Namespace, rule: str, steps: int) -> Matrices:
    method = f"by the {rule} rule after {steps} steps"
    if args.times:
        times = as_reals(parse_numbers(args.times, "time"), "times")
        values, bounds = run.exponential(times, rule, steps), run.exponential_bound(times, steps)
        return Matrices(f"Bᵀ exp(-tA) B {method}", "time", times, values, bounds)

    # Densities and functions have no error bound, so show their change over the last quarter of the run.
    counts = (steps, steps if first_steps(run, steps).is_invariant else max(1, 3 * steps // 4))
    if args.density:
        title, name, labels = "The spectral density", "point", as_reals(parse_numbers(args.density, "point"), "points")
        values, earlier = (run.spectral_density(labels, rule, m, width=args.width or 0.0) for m in counts)
    else:
        title, name, labels = "Bᵀ f(A) B", "function", np.array([args.function.strip()])
        f = labels[0] if labels[0] in NAMED_FUNCTIONS else parse_function(args.function)
        values, earlier = (run.function(f, rule, m)[None] for m in counts)
    change = np.abs(values - earlier) + (np.inf if steps == 1 and not run.reduced.is_invariant else 0)
    return Matrices(f"{title} {method}", name, labels, values, change, "recent change")


def _check_tolerance(run: Run, shifts: np.ndarray, rule: str, steps: int, comm: Comm, of_outputs: bool) -> int:
    """Check the tolerance at these shifts and steps, as the run checked only its own. Returns the exit status."""
    if run.converged is None or not shifts.any():
        return status.DONE
    tol = run.info["tol"]
    points = shifts[shifts != 0]
    target = Solutions(points, tol, run.attachments[OUTPUT_NORMS]) if of_outputs else ShiftTarget(points, tol)
    bound, _ = target.measure(first_steps(run, steps))
    if bound <= tol:
        return status.DONE
    if "estimate" in run.info and rule == "kn" and not of_outputs:
        estimate, _ = EstimateTarget(points, tol).measure(first_steps(run, steps))
        if estimate <= tol:
            warn(comm, f"only the error estimate, {estimate:.1e}, meets the run's {tol:g}; the bound is {bound:.1e}")
            return status.DONE
    warn(comm, f"not converged at these shifts: the relative error bound is {bound:.1e}, above the run's {tol:g}")
    if isinstance(run.reduced, PoleRecurrence):
        warn(comm, _band_advice(run.reduced))
    return status.NOT_CONVERGED


def _check_function(run: Run, matrices: Matrices, comm: Comm) -> int:
    """Warn if f(A) has not converged: it depends on the whole spectrum, and a one-pole run may resolve only a band."""
    if not isinstance(run.reduced, PoleRecurrence) or (run.stop_reason == "steps" and run.converged is None):
        return status.DONE
    sizes = np.abs(np.einsum("sii->si", matrices.values)).max(axis=0)
    if matrices.label_name == "time":
        sizes = run.reduced.gram.diagonal()
    allowed = max(run.info.get("tol", 0.0), _FUNCTION_TOL)
    if np.all(np.einsum("sii->si", matrices.errors) <= allowed * sizes):
        return status.DONE
    warn(comm, f"not converged: the {matrices.error_name} exceeds {allowed:g} of the answer's scale")
    warn(comm, _band_advice(run.reduced))
    return status.NOT_CONVERGED if matrices.label_name == "time" else status.DONE


def _band_advice(model: PoleRecurrence) -> str:
    return (
        f"this rational run is best near |s| = {model.pole:g}, or t = {1 / model.pole:.2g}; for other scales, run pkn "
        "matrix again with other --shifts or none, or with --method polynomial"
    )


def _print_damper(run: Run, rule: str, steps: int) -> None:
    damper = run.damper(rule, steps)
    phi, varphi = np.asarray(damper.phi), np.asarray(damper.varphi)
    entries = zip(*np.triu_indices(len(phi)), strict=True)
    rows = [[f"{i + 1},{j + 1}", f"{phi[i, j]:.6e}", f"{varphi[i, j]:.6e}"] for i, j in entries]
    units = "units of 1/γ_m" if damper.relative else "the string's units"
    print_table(f"The damper varphi + √s phi, in {units}", ["entry", "phi", "varphi"], rows)
