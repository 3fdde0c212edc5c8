"""Slices of the whole fields, through each source."""

from os import PathLike

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm

from pkn.earth.mesh.site import Site
from pkn.earth.response.fields import Fields
from pkn.plots.canvas import new_figure, save_figure
from pkn.plots.survey_style import literal, slice_at


def plot_slices(fields: Fields, site: Site, path: str | PathLike[str]) -> None:
    """|E| and |H| in a section and a map round the survey, in a row for each source and frequency, up to nine."""
    survey, turned = site.survey, ": in the axes of the turned grid" * site.frame.is_turned
    cases = list(np.ndindex(fields.electric.shape[:2]))[:9]
    margin = 0.6 * (survey.diameter or min(np.diff(axis).min() for axis in fields.nodes) * 20)
    windows = [
        slice(max(np.searchsorted(axis, low - margin) - 1, 0), min(np.searchsorted(axis, high + margin), len(axis) - 1))
        for axis, (low, high) in zip(fields.nodes, survey.bounds, strict=True)
    ]
    along = int(np.argmax(np.ptp(survey.bounds[:2], axis=1)))
    receivers = np.array([receiver.centre for receiver in survey.receivers])
    figure, axes = new_figure(len(cases), 4, literal(site.description.title + turned))
    for (i, j), panels in zip(cases, axes, strict=True):
        source = survey.sources[i]
        views = [
            (q, n) for q in ((fields.electric, "|E| (V/m)"), (fields.magnetic, "|H| (A/m)")) for n in (1 - along, 2)
        ]
        for ((field, label), normal), panel in zip(views, panels, strict=True):
            cell = int(np.searchsorted(fields.nodes[normal], source.centre[normal])) - 1
            cut = (slice(None), *(cell if a == normal else windows[a] for a in range(3)))
            plane = [a for a in range(3) if a != normal]
            u, v = (fields.nodes[a][windows[a].start : windows[a].stop + 1] for a in plane)
            sizes = np.linalg.norm(field[i, j][cut], axis=0).T
            top = sizes.max() or 1.0
            colours = LogNorm(min(max(sizes.min(), 1e-10 * top), top / 10), top, clip=True)
            figure.colorbar(panel.pcolormesh(u, v, sizes, norm=colours, rasterized=True), label=label)
            panel.add_collection(interface_lines(u, v, fields.resistivity[cut]))
            panel.plot(
                *receivers[:, plane].T, "v", color="white", mec="black", markersize=5 if len(receivers) < 30 else 2
            )
            panel.plot(*source.points[:, plane].T, "*-", color="red", markersize=8 * source.is_dipole)
            level = fields.nodes[normal][cell : cell + 2].mean()
            title = f"{source.name}, {fields.frequencies[j]:g} Hz, {slice_at(normal, level)}"
            panel.set(title=literal(title), xlabel=f"{'xyz'[plane[0]]} (m)", ylabel=f"{'xyz'[plane[1]]} (m)")
            panel.set(xlim=u[[0, -1]], ylim=v[[0, -1]])
            panel.grid(False)
    save_figure(figure, path, dpi=90)


def interface_lines(u: np.ndarray, v: np.ndarray, resistivity: np.ndarray) -> LineCollection:
    """The cell faces across which the resistivity jumps."""
    upright, level = (np.argwhere(np.abs(np.diff(np.log(resistivity), axis=a)).max(axis=0) > 0.4) for a in (1, 2))
    lines = [[(u[i + 1], v[j]), (u[i + 1], v[j + 1])] for i, j in upright]
    lines += [[(u[i], v[j + 1]), (u[i + 1], v[j + 1])] for i, j in level]
    return LineCollection(lines, colors="white", linewidths=0.6)
