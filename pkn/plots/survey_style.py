"""What the plots of surveys share: titles, the choice of curves, and the colours of resistivity."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import LogNorm

from pkn.earth.response.response import Response
from pkn.printable import printable

MOST_CURVES = 10  # in a panel: as many as there are colours
_COLOURS = colormaps["YlGnBu_r"].with_extremes(bad="white")  # air is NaN


def title_of(response: Response) -> str:
    return response.record.info["problem"]["title"] + (": NOT CONVERGED" if response.converged is False else "")


def literal(text: str) -> str:
    """Escape dollar signs, which Matplotlib would take for mathematics."""
    return printable(text).replace("$", r"\$")


def slice_at(axis: int, level: float) -> str:
    """The title of a slice: to the centimetre, even in UTM coordinates, and to three digits in a small model."""
    return f"{'xyz'[axis]} = {round(level, 2) if abs(level) >= 1 else float(f'{round(level, 9):.3g}') + 0.0:.9g} m"


def some(indices: np.ndarray, most: int) -> np.ndarray:
    """At most `most` of the indices, evenly spread."""
    return indices[np.unique(np.linspace(0, len(indices) - 1, most).round().astype(int))]


def resistivity_scale(*images: np.ndarray) -> LogNorm:
    """One scale for several images. It is wider than their values, which keeps the darkest colour from hiding marks."""
    values = np.concatenate([image[np.isfinite(image)] for image in images])
    low, high = (values.min(), values.max()) if len(values) else (1.0, 1.0)
    spread = max(high / low, 3.0)
    return LogNorm(low / spread**0.35, high * spread**0.1)


def draw_plates(panel: Any, outlines: Iterable[np.ndarray]) -> None:
    """Each outline is (5, 2), projected onto the panel."""
    for number, outline in enumerate(outlines):
        panel.plot(*outline.T, color="darkorange", linewidth=2, label=None if number else "plates, projected")


def draw_resistivity(panel: Any, image: np.ndarray, extent: Any, scale: LogNorm) -> Any:
    """`image` has its horizontal axis first. Returns what a colour bar needs."""
    panel.grid(False)
    options = {"origin": "lower", "aspect": "auto", "interpolation": "nearest"}
    return panel.imshow(image.T, extent=tuple(extent), norm=scale, cmap=_COLOURS, **options)
