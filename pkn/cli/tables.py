"""Results as tables for people: plain text, never cut to the width of a terminal."""

import sys
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from pkn.run import Run
from pkn.shifts import check_shifts, format_shift


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print right-aligned columns under a title."""
    lines = [header, *rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    text = ["  ".join(cell.rjust(width) for cell, width in zip(line, widths, strict=True)) for line in lines]
    bold, plain = ("\033[1m", "\033[0m") if sys.stdout.isatty() else ("", "")
    print(title, bold + text[0] + plain, "  ".join("-" * width for width in widths), *text[1:], sep="\n", flush=True)


def print_matrices(title: str, name: str, labels: Sequence[str], values: np.ndarray, bounds: np.ndarray | None) -> None:
    """Print the upper triangles of symmetric matrices, one for each label, with entries counted from 1."""
    parts = {"real": values.real, "imag": values.imag} if values.imag.any() else {"value": values.real}
    rows = [
        [label, f"{i + 1},{j + 1}", *(f"{part[n, i, j] + 0.0:.10e}" for part in parts.values())]
        + ([] if bounds is None else [f"{bounds[n, i, j]:.1e}"])
        for n, label in enumerate(labels)
        for i, j in zip(*np.triu_indices(values.shape[1]), strict=True)
    ]
    print_table(title, [name, "entry", *parts, *([] if bounds is None else ["error bound"])], rows)


def print_transfer(run: Run, shifts: ArrayLike, rule: str = "kn", steps: int | None = None) -> None:
    """Print F(s) with its error bound."""
    points = check_shifts(shifts)
    values, bounds = run.evaluate(points, rule, steps), run.error_bound(points, steps)
    title = f"F(s) by the {rule} rule after {steps or run.steps} steps"
    print_matrices(title, "shift", [format_shift(shift) for shift in points], values, bounds)
