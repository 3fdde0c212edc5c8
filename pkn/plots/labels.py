"""Titles and legends of the plots of surveys."""

import numpy as np

from pkn.earth.results.response import Response
from pkn.printable import printable


def title_of(response: Response) -> str:
    return response.run.info["problem"]["title"] + (": NOT CONVERGED" if response.converged is False else "")


def literal(text: str) -> str:
    """Matplotlib would take dollar signs for mathematics."""
    return printable(text).replace("$", r"\$")


def slice_at(axis: int, level: float) -> str:
    """To the centimetre in UTM coordinates too, and to three digits in a small model."""
    return f"{'xyz'[axis]} = {round(level, 2) if abs(level) >= 1 else float(f'{round(level, 9):.3g}') + 0.0:.9g} m"


def some(indices: np.ndarray, most: int) -> np.ndarray:
    """As many as a legend has room for, evenly spread."""
    return indices[np.unique(np.linspace(0, len(indices) - 1, most).round().astype(int))]
