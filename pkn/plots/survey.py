"""A survey's results: soundings against frequency or time, and profiles along lines of receivers."""

from collections.abc import Iterator
from os import PathLike
from typing import Any, NamedTuple

import numpy as np

from pkn.earth.model.sensors import Sensor
from pkn.earth.response.grouped import GroupedResponse
from pkn.earth.response.response import Response, survey_of
from pkn.plots.canvas import new_figure, save_figure
from pkn.plots.stations import plot_stations
from pkn.plots.survey_style import MOST_CURVES, literal, some, title_of

_FEWEST_ON_LINE = 5  # sensors that make a profile
_MOST_ROWS = 6  # of panels
_NEGLIGIBLE = 1e-9  # of the largest value in a panel: such a curve vanishes by symmetry


class _Curve(NamedTuple):
    label: str
    x: np.ndarray
    values: np.ndarray


class _Row(NamedTuple):
    title: str
    x_label: str
    unit: str
    curves: list[_Curve]
    is_sounding: bool


def plot_response(response: Response, path: str | PathLike[str]) -> None:
    """Draw a row of soundings and a row of profiles for each unit, as far as the figure has room."""
    if isinstance(response, GroupedResponse) and response.stations:
        return plot_stations(response, path)
    rows = list(_rows(response))[:_MOST_ROWS]
    figure, axes = new_figure(len(rows), 2 if response.times is None else 1, literal(title_of(response)))
    for row, panels in zip(rows, axes, strict=True):
        _draw_row(row, panels)
    figure.set_figwidth(figure.get_figwidth() + 2)  # for the legends
    save_figure(figure, path)


def _rows(response: Response) -> Iterator[_Row]:
    survey = survey_of(response)
    samples, (quantity, symbol) = (
        survey.signal.samples,
        ("frequency", "Hz") if response.times is None else ("time", "s"),
    )
    order = np.argsort(samples)
    for unit in dict.fromkeys(response.units):
        chosen = [n for n, own in enumerate(response.units) if own == unit]
        profiles = [
            _Curve(f"{source.name} → {name}, {samples[k]:.3g} {symbol}", x, response.values[i, line, k])
            for line, name, x in _lines(survey.receivers, chosen)
            for i, source in enumerate(survey.sources)
            for k in some(order, 3)
        ] or [
            _Curve(f"{name} → {survey.receivers[j].name}, {samples[k]:.3g} {symbol}", x, response.values[line, j, k])
            for line, name, x in _lines(survey.sources, list(range(len(survey.sources))))
            for j in chosen
            for k in some(order, 3)
        ]
        if profiles:
            yield _Row("Profiles", "position along the line (m)", unit, profiles, False)
        if len(samples) > 1 or not profiles:
            soundings = [
                _Curve(f"{source} → {response.receivers[j]}", samples[order], response.values[i, j, order])
                for i, source in enumerate(response.sources)
                for j in chosen
            ]
            yield _Row("Soundings", f"{quantity} ({symbol})", unit, soundings, True)


def _lines(sensors: tuple[Sensor, ...], chosen: list[int]) -> Iterator[tuple[list[int], str, np.ndarray]]:
    """Straight runs of like sensors: their indices, a name, and the coordinate that changes most along them."""
    alike: dict[Any, list[list[int]]] = {}
    for index in chosen:
        runs = alike.setdefault((sensors[index].kind.name, *sensors[index].direction), [[]])
        if len(runs[-1]) > 1:
            first, last = (sensors[runs[-1][end]].centre for end in (0, -1))
            so_far, step = last - first, sensors[index].centre - last
            if so_far @ step <= 0.8 * np.linalg.norm(so_far) * np.linalg.norm(step):
                runs.append([])
        runs[-1].append(index)
    for line in (run for runs in alike.values() for run in runs if len(run) >= _FEWEST_ON_LINE):
        points = np.array([sensors[index].centre for index in line])
        yield line, f"{sensors[line[0]].name}…", points[:, np.argmax(np.ptp(points, axis=0))]


def _draw_row(row: _Row, panels: Any) -> None:
    sizes = np.array([np.nan_to_num(np.abs(curve.values)).max() for curve in row.curves])
    present = np.flatnonzero(sizes >= _NEGLIGIBLE * sizes.max())
    shown = some(present, MOST_CURVES)
    for curve in (row.curves[index] for index in shown):
        marker = "o" if len(curve.x) <= 40 else None
        (line,) = panels[0].plot(curve.x, np.abs(curve.values), marker=marker, markersize=4)
        if len(panels) > 1:
            phase = np.angle(curve.values)
            phase = np.unwrap(phase) if row.is_sounding else phase
            panels[1].plot(curve.x, np.degrees(phase), "o-" if row.is_sounding else ".", markersize=4)
        else:
            negative = curve.values < 0
            panels[0].plot(curve.x[negative], -curve.values[negative], "o", color=line.get_color(), mfc="white", ms=4)
        panels[-1].plot([], [], color=line.get_color(), label=" " + literal(curve.label))
    panels[0].set_title(row.title + (f", {len(shown)} of {len(present)}" if len(shown) < len(present) else ""))
    panels[0].set_ylabel(f"amplitude ({row.unit})" + ("" if len(panels) > 1 else "; hollow: negative"))
    if sizes.max() > 0:
        panels[0].set_yscale("log")
    if len(panels) > 1:
        panels[1].set_ylabel("phase (°)")
    for panel in panels:
        panel.set_xlabel(row.x_label)
        if row.is_sounding and row.curves[0].x.min() > 0:
            panel.set_xscale("log")
    panels[-1].legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
