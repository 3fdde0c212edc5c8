"""Titles and legends of the plots of surveys."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import LogNorm

from pkn.earth.response.response import Response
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


_COLOURS = colormaps["YlGnBu_r"].with_extremes(bad="white")  # air is NaN


def resistivity_scale(*images: np.ndarray) -> LogNorm:
    """One scale for several images. It is wider than their values, which keeps the darkest colour from hiding marks."""
    values = np.concatenate([image[np.isfinite(image)] for image in images])
    low, high = (values.min(), values.max()) if len(values) else (1.0, 1.0)
    spread = max(high / low, 3.0)
    return LogNorm(low / spread**0.35, high * spread**0.1)


def draw_resistivity(panel: Any, image: np.ndarray, extent: Any, scale: LogNorm) -> Any:
    """`image` has its horizontal axis first. Returns what a colour bar needs."""
    panel.grid(False)
    options = {"origin": "lower", "aspect": "auto", "interpolation": "nearest"}
    return panel.imshow(image.T, extent=tuple(extent), norm=scale, cmap=_COLOURS, **options)
