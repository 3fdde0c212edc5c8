"""The plot of a run: F(s) along rays of shifts, its error bound, and how the rules converged."""

from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pkn.plots.canvas import BOUND_STYLE, RULE_STYLES, new_figure, save_figure
from pkn.quadrature.approximant import Approximant
from pkn.quadrature.kinds import approximate
from pkn.results.run import Run
from pkn.shifts import check_shifts, format_shift, stored_shifts

_MOST_RAYS = 3  # each takes a row of panels
_MOST_CURVES = 10  # Matplotlib's colours repeat after ten
_BESIDE = {"fontsize": "small", "loc": "upper left", "bbox_to_anchor": (1, 1)}  # a legend there covers no curve


def plot_run(
    run: Run, path: str | PathLike[str], shifts: ArrayLike | None = None, rule: str = "kn", steps: int | None = None
) -> None:
    """Draw one row of panels for each ray from 0 that the shifts lie on. By default they are the run's own."""
    approximant = approximate(run.reduced.first(steps or run.steps), rule)
    points = stored_shifts(run.info) if shifts is None else check_shifts(shifts)
    if points is None or not points.any():
        points = (approximant.resolved_range[1] or 1.0) * min(0.1, (4 / run.steps) ** 2) * np.array([1, 1j])
    rays = _rays(points[points != 0])
    title = f"F(s) = Bᵀ(A + sI)⁻¹B by the {rule} rule after {approximant.model.steps} steps"
    figure, axes = new_figure(len(rays), 3, title)
    for row, ray in zip(axes, rays, strict=True):
        _draw_sweep(row[0], row[1], approximant, ray, run.info.get("tol"))
    _draw_convergence(axes[:, 2], approximant, np.array([ray[0] for ray in rays]))
    figure.set_figwidth(figure.get_figwidth() + 2)  # for the legends
    save_figure(figure, path)


def _rays(shifts: np.ndarray) -> list[np.ndarray]:
    """The shifts grouped by argument and sorted by size; only the largest groups are kept."""
    angles, group, counts = np.unique(np.angle(shifts).round(6), return_inverse=True, return_counts=True)
    chosen = sorted(np.argsort(-counts, kind="stable")[:_MOST_RAYS], key=lambda index: abs(angles[index]))
    return [np.array(sorted(shifts[group == index], key=abs)) for index in chosen]


def _draw_sweep(
    values_panel: Any, bound_panel: Any, approximant: Approximant, ray: np.ndarray, tol: float | None
) -> None:
    low, high = abs(ray[0]), abs(ray[-1])
    if high < 10 * low:
        low, high = low / 30, high * 30
    sizes, direction = np.geomspace(low, high, 160), ray[0] / abs(ray[0])
    values, bounds = np.abs(approximant(sizes * direction)), approximant.bound(sizes * direction)
    p = values.shape[1]
    entries = [(j, j) for j in range(p)] + [(0, j) for j in range(1, p)]
    # An entry far below its bound at every shift is zero by symmetry, and would only stretch the axis.
    entries = [(i, j) for i, j in entries if (values[:, i, j] > 1e-3 * bounds[:, i, j]).any()][:_MOST_CURVES]
    for i, j in entries:
        (line,) = values_panel.loglog(sizes, values[:, i, j], "-" if i == j else "--", label=f"{i + 1},{j + 1}")
        scale = np.maximum(np.sqrt(values[:, i, i]) * np.sqrt(values[:, j, j]), 1e-300)  # as in the tolerance
        bound_panel.loglog(sizes, bounds[:, i, j] / scale, line.get_linestyle(), color=line.get_color())
    limits = values_panel.get_ylim()
    for line, (i, j) in zip(list(values_panel.lines), entries, strict=True):
        lower, upper = (np.clip(values[:, i, j] + sign * bounds[:, i, j], *limits) for sign in (-1, 1))
        values_panel.fill_between(sizes, lower, upper, color=line.get_color(), alpha=0.15 if i == j else 0.05, lw=0)
    axis = {1: "s", 1j: "s / i"}.get(complex(np.round(direction, 9)), f"|s|, arg s = {np.angle(direction, True):.0f}°")
    values_panel.set(xlabel=axis, ylabel="|F|", ylim=limits, title="Entries, shaded by the error bound")
    bound_panel.set(xlabel=axis, ylabel="error bound / √|Fᵢᵢ Fⱼⱼ|", title="Relative error bound of each entry")
    bound_panel.set_ylim(top=min(bound_panel.get_ylim()[1], 10), bottom=min(bound_panel.get_ylim()[0], 0.1))
    if entries:
        values_panel.legend(title="entry", **_BESIDE)
    if tol:
        bound_panel.axhline(tol, label="tolerance", **BOUND_STYLE)
        bound_panel.legend(**_BESIDE)
    for shift in ray if len(ray) <= 3 else ():
        for panel in (values_panel, bound_panel):
            panel.axvline(abs(shift), color="0.6", linewidth=0.8)


def _draw_convergence(panels: Any, final: Approximant, shifts: np.ndarray) -> None:
    """The true error is unknown, so each rule is compared with the final answer."""
    answer = final(shifts)
    counts = np.unique(np.linspace(1, final.model.steps, 40).round().astype(int))
    rules = list(dict.fromkeys(["gauss", "radau", "average"] * final.has_open_end + [final.rule.name]))
    curves: dict[str, list[np.ndarray]] = {name: [] for name in [*rules, "error bound"]}
    for bound, by_rule in final.history(shifts, counts, rules):
        curves["error bound"].append(bound)
        for rule, values in zip(rules, by_rule, strict=True):
            curves[rule].append(values - answer)
    sizes = np.maximum(np.linalg.norm(answer, axis=(1, 2)), 1e-300)
    for name, curve in curves.items():
        errors = np.linalg.norm(curve, axis=(2, 3)) / sizes
        for panel, error in zip(panels, errors.T, strict=True):
            panel.plot(counts, np.where(error > 0, error, np.nan), label=name, **RULE_STYLES.get(name, BOUND_STYLE))
    for panel, shift, bound in zip(panels, shifts, errors.T, strict=True):
        panel.set(xlabel="block steps m", ylabel="relative distance from the final answer")
        panel.set(title=f"Convergence at s = {format_shift(shift)}", yscale="log" if bound.any() else "linear")
        panel.legend(**_BESIDE)
