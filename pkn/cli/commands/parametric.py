"""`pkn parametric`."""

import argparse
from time import perf_counter

from scipy.sparse import csr_array

from pkn.cli import status
from pkn.cli.arguments import tolerance
from pkn.cli.terminal.progress import format_duration, say, warn
from pkn.cli.typed_values import parse_numbers, parse_shifts
from pkn.errors import InputError
from pkn.files.atomic import require_other_file
from pkn.files.named_arrays import check_destination
from pkn.linalg.sparse.adapt import as_columns
from pkn.linalg.sparse.checks import check_operator
from pkn.linalg.sparse.matrix import SparseOperator
from pkn.matrix.parametric.build import build
from pkn.matrix.parametric.model import check_box
from pkn.matrix.parametric.terms import parametric_pencil, term_name
from pkn.matrix.readers.matrix_file import MatrixFile
from pkn.matrix.readers.problem import naming_files
from pkn.matrix.readers.reading import read_rows
from pkn.parallel.comm import Comm
from pkn.results.band import Sector


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("b", metavar="B_FILE", help="one column for each source, in any format of pkn matrix")
    parser.add_argument(
        "--term",
        nargs=3,
        action="append",
        required=True,
        metavar=("A_FILE", "LOW", "HIGH"),
        help="a positive semi-definite A_k and the range of its θ_k, once for each term; equal ends fix θ_k",
    )
    parser.add_argument("--mass", metavar="M_FILE", help="a positive definite M, or its diagonal")
    parser.add_argument(
        "--shifts", nargs="+", action="extend", required=True, metavar="S", help="their sizes and angles span the band"
    )
    parser.add_argument(
        "--tol", type=tolerance, default=1e-4, metavar="T", help="for the relative error bound (default 1e-4)"
    )
    parser.add_argument("--out", default="parametric.npz", metavar="FILE", help=".npz or .mat (default parametric.npz)")
    parser.epilog = "Evaluate the model with pkn eval FILE --parameters θ… --shifts S…"


def execute(args: argparse.Namespace, comm: Comm) -> int:
    box = check_box([parse_numbers(ends, "parameter") for _, *ends in args.term], len(args.term))
    sector, start_time = Sector.spanned_by(parse_shifts(args.shifts)), perf_counter()
    sources = comm.on_root(lambda: _sources(args))
    with naming_files(sources):
        terms = [_read_term(sources[name], name, comm) for name in map(term_name, range(len(box)))]
        size = terms[0].rows.size
        columns = as_columns(read_rows(sources["B"], comm, size)[0], terms[0])
        pencil = parametric_pencil(terms, columns, read_rows(sources["M"], comm, size)[0] if "M" in sources else None)
        say(comm, f"pkn parametric: {size:,} unknowns, {len(terms)} term(s), block size {columns.shape[1]}")
        last_line = perf_counter()

        def report(order: int, bound: float) -> None:
            nonlocal last_line
            if perf_counter() - last_line >= 5.0:  # seconds between progress lines
                last_line = perf_counter()
                say(comm, f"Order {order}: the largest relative bound found is {bound:.1e}")

        model, shortfall = build(pencil, box, sector, args.tol, report)
    comm.on_root(lambda: model.save(args.out))
    say(comm, f"A model of order {model.order} after {format_duration(perf_counter() - start_time)}")
    say(comm, f"Model written to {args.out}")
    if shortfall:
        warn(comm, shortfall)
    return status.NOT_CONVERGED if shortfall else status.DONE


def _sources(args: argparse.Namespace) -> dict[str, MatrixFile]:
    sources = {term_name(index): MatrixFile.parse(term[0], "A") for index, term in enumerate(args.term)}
    sources["B"] = MatrixFile.parse(args.b, "B")
    if args.mass is not None:
        sources["M"] = MatrixFile.parse(args.mass, "M")
    check_destination(args.out)
    require_other_file(args.out, [source.path for source in sources.values()])
    return sources


def _read_term(source: MatrixFile, name: str, comm: Comm) -> SparseOperator:
    matrix, rows = read_rows(source, comm)
    if rows.size != matrix.shape[1]:
        raise InputError(f"{name} must be square, but it is {rows.size} × {matrix.shape[1]}")
    matrix = csr_array(matrix)
    matrix.sum_duplicates()
    term = SparseOperator.from_rows(comm, matrix)
    check_operator(term, name)
    return term
