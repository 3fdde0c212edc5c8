"""`pkn sensitivity`."""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from pkn.cli import status
from pkn.cli.arguments import tolerance
from pkn.cli.job import add_method_option, add_refine_option, announce_compiling
from pkn.cli.terminal.progress import plain_warnings, say, warn
from pkn.cli.terminal.tables import print_table
from pkn.earth import Response
from pkn.earth.derivatives.api import linearised
from pkn.earth.derivatives.linearisation import Linearisation
from pkn.earth.derivatives.parameters import has_cells
from pkn.earth.derivatives.sensitivity import SAMPLES, Sensitivity, sensitivity
from pkn.earth.model.description import Description
from pkn.earth.readers.describe import describe
from pkn.earth.response.convergence import DEFAULT_TOLERANCE
from pkn.earth.solve.simulation import Options
from pkn.errors import InputError
from pkn.files.atomic import check_writable, require_other_file
from pkn.files.csv_writer import as_text, write_rows
from pkn.parallel.comm import Comm


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL.toml", help="as for pkn run")
    parser.add_argument("--csv", metavar="FILE", help="write each value's derivative by each layer and box")
    parser.add_argument("--out", metavar="FILE.vtr", help="for ParaView (default MODEL-sensitivity.vtr)")
    parser.add_argument("--no-plot", action="store_true", help="draw no picture beside that file")
    parser.add_argument("--no-cells", action="store_true", help="take derivatives by the layers and boxes only")
    add_refine_option(parser)
    parser.add_argument("--tol", type=tolerance, default=DEFAULT_TOLERANCE, metavar="T", help="default 1e-3")
    add_method_option(parser)


def execute(args: argparse.Namespace, comm: Comm) -> int:
    description = comm.on_root(lambda: describe(args.model))
    out = None if args.no_cells else Path(args.out or f"{Path(args.model).stem}-sensitivity.vtr")
    picture = comm.on_root(lambda: _check(args, description, out))
    say(comm, f"pkn sensitivity: {description.title}")
    announce_compiling(comm)
    with plain_warnings(comm):
        options = Options(args.refine, args.tol, method=args.method)
        linear = (Linearisation if out else linearised)(description, comm, options)  # only a grid has cells
        if out:
            cells = sensitivity(linear, description)
            comm.on_root(lambda: _write_cells(cells, description.title, out, picture))
        if linear.names:
            derivatives, scales = np.array([linear.jvec(unit) for unit in np.eye(len(linear.names))]), linear.scales()
            comm.on_root(lambda: _write_bodies(linear, derivatives, scales, args.csv))
    if not linear.converged:
        warn(comm, "NOT CONVERGED: the derivatives may be less accurate than the tolerance")
    return status.DONE if linear.converged else status.NOT_CONVERGED


def _check(args: argparse.Namespace, description: Description, out: Path | None) -> Path | None:
    """Refuse what cannot be written, before any work. Returns the picture's path."""
    if has_cells(description) and (args.csv or args.no_cells):
        raise InputError(
            f"{description.origin}: --csv and --no-cells are for layers and boxes, but this earth is given cell by "
            "cell; pkn.earth.linearise gives the derivatives by its cells"
        )
    if out and out.suffix.lower() != ".vtr":
        raise InputError(f"--out {out}: ParaView needs the name to end in .vtr")
    picture = out.with_suffix(".png") if out and not args.no_plot else None
    taken = [args.model, *description.files]
    for path in filter(None, (out, picture, args.csv)):
        check_writable(path)
        require_other_file(path, taken)
        taken.append(path)
    return picture


def _write_cells(cells: Sensitivity, title: str, out: Path, picture: Path | None) -> None:
    if cells.is_estimate:
        say(Comm(), f"Each cell's sensitivity is estimated from {SAMPLES} random adjoint sources, to about 20%")
    cells.write_vtk(out)
    say(Comm(), f"Sensitivity written to {out}")
    if picture:
        from pkn.plots.sensitivity import plot_sensitivity

        plot_sensitivity(cells, title, picture)
        say(Comm(), f"Picture written to {picture}")


def _write_bodies(linear: Linearisation, derivatives: np.ndarray, scales: np.ndarray, path: str | None) -> None:
    assert linear.names
    response, shares = linear.response, np.abs(derivatives[:, np.isfinite(scales)]) / scales[np.isfinite(scales)]
    if path:
        labels = ["source", "receiver", "time_s" if response.frequencies is None else "frequency_hz", "parameter"]
        numbers = ["derivative"] if response.frequencies is None else ["real", "imag"]
        header = [*labels, *numbers, "unit", *["station"] * (response.values.ndim == 4)]
        write_rows(path, header, _rows(response, linear.names, derivatives))
    rows = [
        [name, *(f"{share:.3g}" for share in (np.sqrt(np.mean(row**2)), row.max()))] if row.any() else [name, "0", "0"]
        for name, row in zip(linear.names, shares, strict=True)
    ]
    print_table("Change of the values in %, for 1% more resistivity", ["parameter", "rms", "largest"], rows)
    if path:
        say(Comm(), f"Derivatives written to {path}")


def _rows(response: Response, names: tuple[str, ...], derivatives: np.ndarray) -> Iterator[list[Any]]:
    samples: Any = response.times if response.frequencies is None else response.frequencies
    for (*station, i, j, sample, parameter), value in np.ndenumerate(np.moveaxis(derivatives, 0, -1)):
        numbers = [float(value)] if response.frequencies is None else [float(value.real), float(value.imag)]
        labels = [
            as_text(response.sources[i]),
            as_text(response.receivers[j]),
            samples[sample],
            as_text(names[parameter]),
        ]
        yield [*labels, *numbers, response.units[j], *(as_text((response.stations or ())[n]) for n in station)]
