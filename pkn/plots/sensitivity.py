"""A survey's sensitivity density, in two sections and a map."""

from os import PathLike

import numpy as np
from matplotlib.colors import LogNorm

from pkn.earth.derivatives.sensitivity import Sensitivity
from pkn.plots.canvas import new_figure, save_figure
from pkn.plots.survey_fields import interface_lines
from pkn.plots.survey_style import literal, slice_at


def plot_sensitivity(sensitivity: Sensitivity, title: str, path: str | PathLike[str]) -> None:
    """The sections cut the middle of the survey. The map lies in the ground, a little below the lowest sensor."""
    survey, nodes, density = sensitivity.survey, sensitivity.nodes, sensitivity.density
    middles, (x, y, z) = [(axis[1:] + axis[:-1]) / 2 for axis in nodes], np.ix_(*map(np.diff, nodes))
    by_cell = density * x * y * z
    # The picture reaches as deep as 95% of the sensitivity lies, and shows little air.
    from_below = np.cumsum(by_cell.sum(axis=(0, 1)))
    bottom, top = (nodes[2][np.searchsorted(from_below, share * from_below[-1])] for share in (0.05, 0.99))
    margin = max(0.1 * np.ptp(survey.bounds, axis=1).max(), 1.5 * (survey.bounds[2, 0] - bottom))
    ground = nodes[2][np.flatnonzero(density.any(axis=(0, 1))).max(initial=0) + 1]
    windows = [
        slice(max(np.searchsorted(axis, low - margin) - 1, 0), min(np.searchsorted(axis, high + margin), len(axis) - 1))
        for axis, (low, high) in zip(nodes, survey.bounds, strict=True)
    ]
    limits = np.array(
        [np.clip(ends + margin * np.array([-1, 1]), *a[[0, -1]]) for ends, a in zip(survey.bounds, nodes, strict=True)]
    )
    limits[2, 1] = min(limits[2, 1], max(ground, survey.bounds[2, 1]) + 0.1 * margin)
    point = (*survey.bounds[:2].mean(axis=1), min(survey.bounds[2, 0], top) - 0.3 * margin)
    highest = np.quantile(density[tuple(windows)], 0.998) or 1.0
    colours = LogNorm(highest * 1e-4, highest)
    receivers = np.array([receiver.centre for receiver in survey.receivers])
    figure, axes = new_figure(1, 3, literal(title) + ": sensitivity" + ", estimated" * sensitivity.is_estimate)
    for normal, panel in zip((1, 0, 2), axes[0], strict=True):
        cell = int(np.argmin(np.abs(middles[normal] - point[normal])))
        cut, plane = tuple(cell if a == normal else windows[a] for a in range(3)), [a for a in range(3) if a != normal]
        u, v = (nodes[a][windows[a].start : windows[a].stop + 1] for a in plane)
        mesh = panel.pcolormesh(u, v, np.ma.masked_equal(density[cut].T, 0), norm=colours, rasterized=True)
        panel.add_collection(interface_lines(u, v, sensitivity.resistivity[(slice(None), *cut)]))
        panel.plot(*receivers[:, plane].T, "v", color="white", mec="black", markersize=5 if len(receivers) < 30 else 2)
        for source in survey.sources:
            panel.plot(*source.points[:, plane].T, "*-", color="red", markersize=8 * source.is_dipole)
        panel.set(
            title=slice_at(normal, middles[normal][cell]),
            xlim=limits[plane[0]],
            ylim=limits[plane[1]],
        )
        panel.locator_params(axis="x", nbins=5)
        panel.set(xlabel=f"{'xyz'[plane[0]]} (m)", ylabel=f"{'xyz'[plane[1]]} (m)")
        panel.grid(False)
    figure.colorbar(mesh, ax=axes[0], extend="both", label="rms of ∂ ln value / ∂ ln ρ, in 1/m³")
    save_figure(figure, path)
