"""What all plots share: a figure that needs no display, a line style for each rule, and saving."""

from os import PathLike
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatterSciNotation, LogLocator

from pkn.errors import InputError
from pkn.quadrature.rules import RULES

RULE_STYLES: dict[str, dict[str, Any]] = {name: {"color": rule.colour} for name, rule in RULES.items()}
RULE_STYLES["kn"]["linewidth"] = 2.2  # the default rule stands out
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
BOUND_STYLE: dict[str, Any] = {"color": "0.25", "linestyle": "--", "linewidth": 1.0}


class _Powers(LogFormatterSciNotation):
    """Labels such as 2×10⁻³ in plain text. Typesetting them with mathtext takes as long as the rest of a plot."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        label = super().__call__(x, pos).removeprefix(r"$\mathdefault{").removesuffix("}$").replace(r"\times", "×")
        base, _, exponent = label.partition("^")
        return base + exponent.strip("{}").translate(_SUPERSCRIPTS)


def new_figure(rows: int, columns: int, title: str) -> tuple[Figure, Any]:
    """A figure and its (rows, columns) array of axes."""
    figure = Figure(figsize=(5.2 * columns, 3.7 * rows + 0.3), layout="constrained")
    figure.suptitle(title)
    axes = figure.subplots(rows, columns, squeeze=False)
    for panel in axes.flat:
        panel.grid(alpha=0.25)
    return figure, axes


def save_figure(figure: Figure, path: str | PathLike[str], dpi: int = 120) -> None:
    """Write the figure in the format that the file's suffix names."""
    formats, suffix = figure.canvas.get_supported_filetypes(), Path(path).suffix.lstrip(".").lower()
    if suffix not in formats:
        raise InputError(f"cannot tell a picture format from the name {path}: end it in .png, .pdf or .svg")
    for panel in figure.axes:
        low, high = panel.get_xlim()
        if panel.get_xscale() == "log" and 3 < high / low < 100 and panel.xaxis.isDefault_majloc:
            panel.xaxis.set_minor_locator(LogLocator(subs=(2, 5)))  # more labels would run into each other
        for axis in (panel.xaxis, panel.yaxis):
            if type(axis.get_major_formatter()) is LogFormatterSciNotation:
                axis.set_major_formatter(_Powers())
            if type(axis.get_minor_formatter()) is LogFormatterSciNotation:
                axis.set_minor_formatter(_Powers(labelOnlyBase=False))
    try:
        figure.savefig(path, dpi=dpi)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from None
