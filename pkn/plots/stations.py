"""Stations: a log against depth beside its beds, or a line as profiles over its section."""

from collections.abc import Iterator
from os import PathLike
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from pkn.earth.model.stations import Stations, distances_along
from pkn.earth.readers.report_list import why_not
from pkn.earth.response.grouped import GroupedResponse
from pkn.earth.response.response import reports_of
from pkn.earth.response.table import unit_of
from pkn.plots.canvas import save_figure
from pkn.plots.survey_style import (
    MOST_CURVES,
    draw_plates,
    draw_resistivity,
    literal,
    resistivity_scale,
    some,
    title_of,
)

_MOST_PANELS = 6  # in a figure
_NEGLIGIBLE = 3e-3  # of the strongest component between two instruments; a weaker one is not drawn
_MARK = "crimson"  # the colour of the stations


class _Panel(NamedTuple):
    title: str
    label: str  # of the values' axis
    curves: dict[str, np.ndarray]
    is_logarithmic: bool


def plot_stations(response: GroupedResponse, path: str | PathLike[str]) -> None:
    """Draw the model's reports, or else the secondary field or the amplitude, as far as the panels have room."""
    stations = response.outline.stations
    assert stations is not None
    panels = list(_panels(response))[:_MOST_PANELS]
    figure = (_draw_log if stations.is_well else _draw_line)(response, stations, panels)
    figure.suptitle(literal(title_of(response)))
    save_figure(figure, path)


def _quantities(response: GroupedResponse) -> Iterator[tuple[str, str, np.ndarray]]:
    """The report's name, the label and the real values of each quantity to draw."""
    fallback = ["amplitude", "phase"] if response.times is None else [""]
    is_inductive = not why_not("secondary", response.outline.survey)
    for name in reports_of(response) or (["secondary"] if is_inductive else fallback):
        values, label = response.report(name) if name else response.values, name.replace("-", " ") or "value"
        label = {"ppm": "secondary"}.get(label, label)
        if np.iscomplexobj(values):
            yield from ((name, f"{label}, in-phase", values.real), (name, f"{label}, quadrature", values.imag))
        else:
            yield name, label, values


def _present_pairs(response: GroupedResponse) -> np.ndarray:
    """(sources, receivers): all but the components that vanish by symmetry."""
    survey, values = response.outline.survey, response.values
    if not why_not("secondary", survey):
        values = np.where(np.isnan(secondary := response.report("secondary")), values, secondary)
    largest = sizes = np.nan_to_num(np.abs(values)).max(axis=(0, 3))
    for axis, sensors in enumerate(survey.sides):
        _, firsts, slots = np.unique([sensor.group for sensor in sensors], return_index=True, return_inverse=True)
        largest = np.maximum.reduceat(largest, firsts, axis).take(slots, axis)
    return sizes >= _NEGLIGIBLE * largest


def _panels(response: GroupedResponse) -> Iterator[_Panel]:
    """A panel for each pair with a curve for each sample, or the other way round, whichever makes fewer panels."""
    samples, symbol = response.outline.survey.signal.samples, "Hz" if response.times is None else "s"
    quantities, is_present = list(_quantities(response)), _present_pairs(response)
    units = list(dict.fromkeys(response.units))
    most = max(1, _MOST_PANELS // len(quantities) // len(units))
    for name, label, values in quantities:
        for unit in units:
            pairs, order = np.argwhere(is_present & (np.array(response.units) == unit)), np.argsort(samples)
            by_pair = {f"{response.sources[i]} → {response.receivers[j]}": (i, j) for i, j in some(pairs, MOST_CURVES)}
            by_sample = {EngFormatter(symbol)(float(f"{samples[k]:.4g}")): (k,) for k in some(order, MOST_CURVES)}
            is_by_pair = len(by_pair) <= len(by_sample)
            outer, inner = (by_pair, by_sample) if is_by_pair else (by_sample, by_pair)
            is_decay = response.times is not None and name in ("", "secondary", "ppm")
            for title in some(np.array(list(outer)), most):
                places = {key: outer[title] + at if is_by_pair else at + outer[title] for key, at in inner.items()}
                curves = {key: values[(slice(None), *at)] for key, at in places.items()}
                curves = {key: np.abs(v) if is_decay else v for key, v in curves.items() if np.isfinite(v).any()}
                if name == "phase":
                    curves = {key: _unwrapped(v) for key, v in curves.items()}
                text = f"{f'|{label}|' if is_decay else label} ({unit_of(name, unit)})"
                if curves:
                    yield _Panel(title, text, curves, is_decay or name in ("amplitude", "apparent-resistivity"))


def _unwrapped(phases: np.ndarray) -> np.ndarray:
    unwrapped, is_known = phases.copy(), np.isfinite(phases)
    unwrapped[is_known] = np.unwrap(phases[is_known], period=360)
    return unwrapped - 360 * np.round(np.nanmedian(unwrapped - phases) / 360)


def _draw_log(response: GroupedResponse, stations: Stations, panels: list[_Panel]) -> Figure:
    figure = Figure(figsize=(7.5 + 2.9 * len(panels), 8), layout="constrained")
    section, beds, *tracks = figure.subplots(1, 2 + len(panels), width_ratios=[1.6, 0.8] + [1] * len(panels))
    _draw_section(section, response, stations, "bottom")
    depths, horizontal, vertical = response.outline.scenery()["scenery_path"]
    beds.plot(horizontal, depths, "k", label="horizontal")
    beds.plot(vertical, depths, "k--", linewidth=1, label="vertical")
    beds.set(title="Beds", xlabel="resistivity (Ωm)", ylabel="measured depth (m)")
    if np.isfinite(horizontal).any():
        decades = np.log10([np.nanmin([horizontal, vertical]), np.nanmax([horizontal, vertical])])
        beds.set(xscale="log", xlim=(10 ** np.floor(decades[0] - 0.05), 10 ** np.ceil(decades[1] + 0.05)))
    beds.invert_yaxis()
    crossings = depths[1:][np.abs(np.diff(np.log(horizontal))) > 0.2]
    for track, panel in zip(tracks, panels, strict=True):
        track.sharey(beds)
        track.tick_params(labelleft=False)
        for name, values in panel.curves.items():
            track.plot(values, stations.distances, label=" " + literal(name), **_style(stations))
        track.set(title=literal(panel.title), xlabel=panel.label, xscale=_scale(panel))
        if not panel.is_logarithmic:
            track.locator_params("x", nbins=4)
    for track in (beds, *tracks):
        for depth in crossings if len(crossings) < 40 else ():
            track.axhline(depth, color="0.6", linewidth=0.6, zorder=0)
        _flag(response, stations.distances, track.axhline)
        track.grid(alpha=0.25)
        track.legend(fontsize="small", loc="upper center", bbox_to_anchor=(0.5, -0.08), ncols=1 + (track is not beds))
    return figure


def _draw_line(response: GroupedResponse, stations: Stations, panels: list[_Panel]) -> Figure:
    figure = Figure(figsize=(11, 3.2 + 2.3 * len(panels)), layout="constrained")
    *profiles, section = figure.subplots(len(panels) + 1, squeeze=False, sharex=True)[:, 0]
    track = distances_along(stations.positions[:, :2])
    along = track if track[-1] else stations.distances
    for profile, panel in zip(profiles, panels, strict=True):
        for name, values in panel.curves.items():
            profile.plot(along, values, label=" " + literal(name), **_style(stations))
        _flag(response, along, profile.axvline)
        profile.set_title(literal(panel.title), fontsize="medium", loc="left")
        profile.set(ylabel=panel.label.replace(", ", ",\n"), yscale=_scale(panel))
        profile.grid(alpha=0.25)
        profile.legend(fontsize="x-small", loc="upper left", bbox_to_anchor=(1, 1))
    _draw_section(section, response, stations, "right")
    return figure


def _draw_section(panel: Any, response: GroupedResponse, stations: Stations, bar_side: str) -> None:
    scenery = response.outline.scenery()
    image, extent = scenery["scenery_section"], scenery["scenery_extent"]
    picture = draw_resistivity(panel, image, extent, resistivity_scale(image))
    where = {"cax": panel.inset_axes((1.015, 0, 0.015, 1))} if bar_side == "right" else {"location": bar_side}
    panel.figure.colorbar(picture, ax=panel, label="resistivity (Ωm)", **where)
    if "scenery_plates" in scenery:
        draw_plates(panel, scenery["scenery_plates"])
        panel.legend(fontsize="x-small", loc="lower right")
    track = distances_along(stations.positions[:, :2])
    panel.plot(track, stations.positions[:, 2], ".-", color=_MARK, markersize=3, linewidth=0.8)
    for sensor in getattr(response.outline.survey, stations.fixed) if stations.fixed else ():
        nearest = np.argmin(np.linalg.norm(stations.positions[:, :2] - sensor.centre[:2], axis=1))
        panel.plot(track[nearest], sensor.centre[2], "v", color="k", markerfacecolor="white")
    panel.set(xlabel="horizontal distance along the stations (m)", ylabel="z (m)", xlim=extent[:2], ylim=extent[2:])


def _flag(response: GroupedResponse, places: np.ndarray, draw_rule: Any) -> None:
    """Shade the stations that missed the tolerance."""
    for count, place in enumerate([] if response.station_converged is None else places[~response.station_converged]):
        draw_rule(place, color=_MARK, alpha=0.15, linewidth=3, zorder=0, label=None if count else "not converged")


def _style(stations: Stations) -> dict[str, Any]:
    return {"marker": "." if len(stations) <= 40 else None, "linewidth": 1.3}


def _scale(panel: _Panel) -> str:
    return "log" if panel.is_logarithmic and any((values > 0).any() for values in panel.curves.values()) else "linear"
