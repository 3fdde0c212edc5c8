"""The figures of Druskin and Zimmerling's paper, and their like for blocks, the string and the density."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pkn.plots.canvas import BOUND_STYLE, RULE_STYLES, new_figure, save_figure
from pkn.problems import diffusion2d, maxwell3d
from pkn.problems.cases import DIFFUSION2D, MAXWELL3D
from pkn.quadrature.rules import RULES
from pkn.results.run import Run
from pkn.shifts import format_shift
from studies.gain import error_curves
from studies.gain_cases import Model

_STYLES = RULE_STYLES | {"bound": BOUND_STYLE}
_FLOOR = 1e-13  # of the reference values


def draw_plane(path: Path) -> None:
    nodes = DIFFUSION2D.cells
    figure, ((panel,),) = new_figure(1, 1, "2D diffusion: conductivity, transducers and grid")
    x = np.cumsum(diffusion2d.paper_grid(nodes).steps[0])[:-1]
    x += 150 - x[150]
    sigma = diffusion2d.paper_conductivity(nodes, np.s_[0:300, 0:300])
    figure.colorbar(panel.pcolormesh(x, x, sigma.T, norm="log", cmap="coolwarm", shading="nearest"), label="σ")
    for line in (*x[6:10], *x[10:-10:10], *x[-10:-6]):
        panel.axhline(line, color="0.5", linewidth=0.3)
        panel.axvline(line, color="0.5", linewidth=0.3)
    for number, position in enumerate(diffusion2d.transducers(nodes), 1):
        panel.plot(*position, "kv")
        panel.annotate(f" {number}", position)
    panel.set(xlim=x[[6, -7]], ylim=x[[6, -7]], xlabel="x; every tenth inner grid line", ylabel="y", aspect=1)
    panel.grid(False)
    save_figure(figure, path)


def draw_volume(path: Path) -> None:
    cells = MAXWELL3D.cells
    figure = Figure(figsize=(6, 5.2), layout="constrained")
    panel: Any = figure.add_subplot(projection="3d", title="3D Maxwell: two inclusions of σ = 0.01, and six dipoles")
    inside = np.argwhere(maxwell3d.paper_conductivity(cells, tuple(slice(0, n) for n in cells)) < 1)
    for is_far in (False, True):
        body = inside[(inside[:, 1] > cells[1] // 2) == is_far]
        panel.bar3d(*body.min(axis=0), *np.ptp(body, axis=0) + 1, color="#56B4E9", alpha=0.25, edgecolor="0.4")
    for normal, node in maxwell3d.dipole_nodes(cells):
        panel.quiver(*node, *7 * np.eye(3)[normal], color=("#D55E00", "#009E73", "k")[normal])
    panel.set(xlim=(15, 65), ylim=(25, 75), zlim=(40, 90), xlabel="x", ylabel="y", zlabel="z")
    panel.view_init(18, -20)
    save_figure(figure, path)


def draw_errors(model: Model, run: Run, steps: int, path: Path) -> None:
    """The error against the steps at the paper's two shifts, and against the shift after `steps` steps."""
    shifts, exact = model.reference()
    figure, (by_step, by_shift) = new_figure(2, 2, model.name)
    counts = range(20, run.steps + 1, 20)
    for name, errors in error_curves(run.recurrence, shifts[-2:], exact[-2:], list(RULES), counts).items():
        for panel, shift, curve in zip(by_step, shifts[-2:], errors.T, strict=True):
            panel.semilogy(counts, curve, label=name, **_STYLES[name])
            panel.set(xlabel="block steps m", title=f"s = {format_shift(shift)}")
    for panel, chosen, axis in zip(by_shift, (shifts.imag == 0, shifts.real == 0), ("s", "s / i"), strict=True):
        order = np.flatnonzero(chosen)[np.argsort(abs(shifts[chosen]))]
        for name, errors in error_curves(run.recurrence, shifts[order], exact[order], list(RULES), [steps]).items():
            panel.loglog(abs(shifts[order]), errors[0], **_STYLES[name])
        panel.set(xlabel=axis, title=f"m = {steps}")
    for panel in (*by_step, *by_shift):
        low, high = panel.get_ylim()
        panel.set(ylabel="relative error", ylim=(max(low, _FLOOR), min(high, 1)))
    by_step[1].legend(fontsize="small", ncols=2)
    save_figure(figure, path, dpi=90)


def draw_string_and_density(model: Model, run: Run, steps: int, path: Path) -> None:
    figure, ((left, right),) = new_figure(1, 2, f"{model.name}, m = {steps}")
    string, index = run.string(steps), np.arange(1, steps + 1)
    left.loglog(index, string.gamma_hat[:, 0, 0], label="masses γ̂", linewidth=0.8)
    left.loglog(index, string.gamma[:, 0, 0], label="lengths γ", linewidth=0.8)
    left.set(xlabel="step i", title="The Stieltjes string")
    points = np.geomspace(3e-4, 4, 600)
    for rule in ("kn-smooth", "kn"):
        style = RULE_STYLES[rule] | {"linewidth": 1}
        right.loglog(points, run.spectral_density(points, rule, steps)[:, 0, 0], label=rule, **style)
    right.set(xlabel="λ", ylabel="ρ(λ)", title="The spectral density")
    for panel in (left, right):
        panel.legend()
    save_figure(figure, path)
