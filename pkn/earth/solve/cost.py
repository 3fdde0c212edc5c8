"""The steps, time and memory that a plan is expected to take."""

from dataclasses import dataclass, replace
from math import prod

import numpy as np

from pkn.earth.model.cells import AIR_CONDUCTIVITY, MU0
from pkn.earth.model.transients import needs_steady_state
from pkn.earth.solve.plan import Plan, pole_band
from pkn.linalg.layered.background import Background, choose_strategy, find_background
from pkn.linalg.stencil.grid import box_shape
from pkn.parallel.comm import Comm

_SECONDS_PER_UPDATE = 3e-9  # of one unknown in one column, on one core
_SECONDS_PER_STEP = 5e-4  # besides
# Steps over √(‖A‖/ω), at the lowest ω.
_FREQUENCY_STEPS, _TRANSIENT_STEPS, _STEADY_STEPS = 4.0, 2.5, 10.0
_OUTSIDE_STEPS = 12.0  # at frequencies, for receivers outside the block: half the rate, and weaker signals


# The rational iteration. Seconds for each unknown and column of a step: at all, and for each vector of the basis.
_SECONDS_PER_SOLVE, _SECONDS_PER_VECTOR, _SECONDS_PER_POLE = 2e-8, 1e-9, 5e-3
# Its steps at a tolerance of 1e-3, as (at least, for each decade of the poles).
_RATIONAL_STEPS = {"both": (2.0, 2.5), "outside": (3.0, 4.0)}
_DIGITS_A_SOLVE = 2.0
_WORK_VECTORS, _ANOMALY_VECTORS, _MULTIGRID_VECTORS = 10, 24, 60


@dataclass(frozen=True)
class Cost:
    steps: int
    seconds: float  # without start-up
    bytes_per_rank: float


def predict(plan: Plan, tol: float = 1e-3, ranks: int = 1, steps: int | None = None) -> Cost:
    """Good to about a factor of two. With `steps`, that many are taken whatever the tolerance."""
    return (_rational if plan.is_rational else _polynomial)(plan, -np.log10(tol) / 3, ranks, steps)


def stiffest(plan: Plan) -> tuple[float, float, float]:
    """An estimate of ‖A‖ in 1/s, and the resistivity and the cell width that cause it."""
    squares = []
    for planes, nodes in zip(plan.earth.planes, plan.nodes, strict=True):
        widths = np.diff(nodes)
        beside = np.maximum(np.append(widths[1:], 0), np.append(0, widths[:-1]))
        sharpest = np.full(len(planes) + 1, np.nan)
        np.fmax.at(sharpest, np.searchsorted(planes, nodes[:-1] + widths / 2), 1 / (widths * beside))
        squares.append(sharpest)
    x, y, z = np.ix_(*squares)
    # An edge feels its own conductivity and the cells across it, and its neighbours add about a quarter.
    sharpness = np.array(np.broadcast_arrays(y + z, x + z, x + y))
    norms = 5 * sharpness / (MU0 * plan.earth.conductivity)
    if plan.surface is not None:
        norms[:, plan.earth.is_air()] = 0
    worst = np.unravel_index(np.nanargmax(norms), norms.shape)
    return float(norms[worst]), float(1 / plan.earth.conductivity[worst]), float(np.sqrt(2 / sharpness[worst]))


def _polynomial(plan: Plan, digits: float, ranks: int, steps: int | None) -> Cost:
    """`digits` is relative to the default tolerance. Every rank holds the recurrence, and copies it as it grows."""
    signal, width, outside = plan.survey.signal, len(plan.block_sensors), len(plan.outside_sensors)
    factor = _FREQUENCY_STEPS if plan.block == "both" else _OUTSIDE_STEPS
    factor = _TRANSIENT_STEPS if signal.is_transient else factor
    factor = _STEADY_STEPS if needs_steady_state(plan.survey) else factor
    factor *= (1 + digits) / 2
    steps = steps or int(float(f"{max(factor * np.sqrt(stiffest(plan)[0] / signal.band()[0]), sum(plan.cells)):.1e}"))
    seconds = steps * (plan.unknowns * width * _SECONDS_PER_UPDATE / ranks + _SECONDS_PER_STEP)
    recurrence = 8 * steps * width * (8 * width + 3 * outside)
    return Cost(steps, seconds, 1.1 * 8 * plan.unknowns * (2 * width + 5) / ranks + recurrence)


def _rational(plan: Plan, digits: float, ranks: int, steps: int | None) -> Cost:
    band, width = pole_band(plan.survey, 1e-3**digits), len(plan.block_sensors)
    least, per_decade = _RATIONAL_STEPS["both" if plan.block == "both" else "outside"]
    steps = steps or round((least + per_decade * np.log10(band.highest / band.lowest)) * (1 + 2 * digits) / 3)
    strategy, vectors = choose_strategy(_background(plan), plan.cells), 2 * width * steps
    ranks = min(ranks, plan.cells[0])
    each = plan.unknowns * (_SECONDS_PER_SOLVE + _SECONDS_PER_VECTOR * vectors / 2)
    seconds = steps * (width * (each + _DIGITS_A_SOLVE * strategy.seconds) / ranks + _SECONDS_PER_POLE)
    values = plan.unknowns * (vectors + _WORK_VECTORS)
    if strategy.box:
        values += (
            3 * prod(box_shape(strategy.box)) * (_ANOMALY_VECTORS + _MULTIGRID_VECTORS * strategy.corrects_gradients)
        )
    return Cost(steps, seconds, 8 * values / ranks + 8 * vectors * (3 * len(plan.outside_sensors) + 30 * vectors))


def _background(plan: Plan) -> Background:
    """The layers and the anomaly that the solver will find, judged from the model's own cells."""
    earth = plan.earth
    # Two more cells stand for the grid's boundary and for the endless cell beside it.
    values = np.pad(earth.conductivity, ((0, 0), (2, 0), (2, 0), (0, 0)), "edge")
    background, box = find_background(values, AIR_CONDUCTIVITY, Comm(), 0, values.shape[3]), []
    for cells, added, planes, nodes in zip(background.anomaly or (), (2, 2, 0), earth.planes, plan.nodes, strict=False):
        bounds = np.concatenate([[-np.inf], planes, [np.inf]])[[max(cells.start - added, 0), cells.stop - added]]
        start, stop = np.searchsorted(nodes, bounds).clip(max=len(nodes) - 2)
        box.append(slice(int(start), int(stop) + 1))
    return replace(background, anomaly=tuple(box) or None)
