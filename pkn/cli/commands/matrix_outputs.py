"""The outputs and the whole vectors of `pkn matrix`."""

import argparse
from contextlib import suppress

import numpy as np

from pkn.cli.expressions import parse_function
from pkn.cli.terminal.progress import say
from pkn.cli.terminal.tables import Matrices, print_table
from pkn.cli.typed_values import parse_numbers
from pkn.errors import InputError
from pkn.files import named_arrays
from pkn.matrix.requests import DEFAULT_TOL, Decays, FunctionValues, Request, Solutions
from pkn.matrix.whole_vectors import Vectors
from pkn.parallel.comm import Comm
from pkn.quadrature.functions.evaluate import NAMED_FUNCTIONS
from pkn.results.run import OUTPUT_NORMS, Run
from pkn.shifts import format_shift

_FORMAT = named_arrays.Format("pkn-vectors", 1, "file of vectors")
_MOST_ROWS = 60  # a longer table of outputs is left to pkn eval


def add_output_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("other outputs", f"With these, --tol is {DEFAULT_TOL:g} by default.")
    group.add_argument("--outputs", metavar="C_FILE", help="also give Cᵀ(A + sM)⁻¹B at the shifts, for these columns")
    group.add_argument("--vectors", metavar="FILE", help="write (A + sM)⁻¹B at the shifts to this .npz or .mat file")
    group.add_argument("--times", nargs="+", metavar="T", help="with --vectors: exp(-tA) B instead")
    group.add_argument(
        "--function", metavar="F", help="with --vectors: f(A) B instead, for inverse-sqrt, log or a formula in x"
    )


def read_request(args: argparse.Namespace, shifts: np.ndarray | None) -> Request | None:
    """What the options ask for beyond F(s), if anything."""
    asked = [f"--{name}" for name in ("shifts", "times", "function") if getattr(args, name) is not None]
    if args.vectors is None and (args.times is not None or args.function is not None):
        raise InputError(f"{asked[-1]} needs --vectors FILE; for Bᵀ f(A) B, run pkn eval on the result")
    if args.vectors is None and args.outputs is None:
        return None
    if args.outputs is not None and shifts is None:
        raise InputError("--outputs needs --shifts")
    if len(asked) != 1:
        raise InputError("--vectors needs one of --shifts, --times and --function")
    tol = args.tol or DEFAULT_TOL
    if shifts is not None:
        return Solutions(shifts, tol)
    if args.times is not None:
        return Decays(parse_numbers(args.times, "time"), tol)
    label = args.function.strip()
    return FunctionValues(label if label in NAMED_FUNCTIONS else parse_function(args.function), tol, label)


def _write_vectors(path: str, vectors: Vectors, request: Request, comm: Comm) -> None:
    """Gather the vectors on rank 0, one shift or time after another, and write them. Collective."""
    count, rows, p = vectors.values.shape
    size = int(comm.sum(rows))
    whole = np.empty((count, size if comm.is_root else 0, p), vectors.values.dtype)
    for index, own in enumerate(vectors.values):
        if parts := comm.gather(own):
            whole[index] = np.concatenate(parts)
    converged = -1 if vectors.converged is None else int(vectors.converged)
    arrays = {"values": whole, request.name: request.labels, "errors": vectors.errors}
    flags = {"is_estimate": int(vectors.is_estimate), "converged": converged}
    comm.on_root(lambda: named_arrays.write(path, _FORMAT, arrays | flags))
    say(comm, f"Vectors written to {path}")


def _show_errors(vectors: Vectors, request: Request) -> None:
    rows = [
        [label if isinstance(label, str) else format_shift(label), str(column), f"{error:.1e}"]
        for label, errors in zip(request.labels, vectors.errors, strict=True)
        for column, error in enumerate(errors, 1)
    ]
    header = [request.name.removesuffix("s"), "column", "error estimate" if vectors.is_estimate else "error bound"]
    print_table("The error of each whole vector, in the norm of M", header, rows)


class _Outputs(Matrices):
    """A row for each column of C, and a column for each of B."""

    def entries(self) -> list[tuple[int, int]]:
        _, rows, columns = self.values.shape
        return [(i, j) for i in range(rows) for j in range(columns)]


def output_matrices(run: Run, shifts: np.ndarray, rule: str = "kn", steps: int | None = None) -> Matrices:
    title = f"Cᵀ(A + sM)⁻¹B by the {rule} rule after {steps or run.steps} steps"
    return _Outputs(title, "shift", shifts, run.outputs(shifts, rule, steps), run.output_bound(shifts, rule, steps))


def report(args: argparse.Namespace, run: Run, vectors: Vectors | None, request: Request, comm: Comm) -> None:
    """Write the vectors, and print their errors and the outputs. Collective."""
    if vectors:
        _write_vectors(args.vectors, vectors, request, comm)
    comm.on_root(lambda: _show(args, run, vectors, request))


def _show(args: argparse.Namespace, run: Run, vectors: Vectors | None, request: Request) -> None:
    with suppress(OSError):  # the answers are in the files too
        if vectors:
            _show_errors(vectors, request)
        if args.outputs is None:
            return
        if len(request.labels) * len(run.attachments[OUTPUT_NORMS]) * run.reduced.block_size <= _MOST_ROWS:
            output_matrices(run, request.labels).show()
        else:
            print("The outputs are in the result file; pkn eval prints them with --outputs", flush=True)
