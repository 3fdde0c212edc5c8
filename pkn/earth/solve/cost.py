"""The steps, time and memory that each iteration is expected to take. They choose the method, and never the grid."""

from dataclasses import dataclass
from math import prod

import numpy as np

from pkn.earth.formulation.maxwell import Formulation
from pkn.earth.model.transients import needs_steady_state
from pkn.earth.response.convergence import DEFAULT_TOLERANCE, pole_band
from pkn.krylov.multipole import sources_at_once
from pkn.linalg.layered.background import choose_strategy
from pkn.linalg.stencil.grid import box_shape

_SECONDS_PER_UPDATE = 3e-9  # of one unknown in one column, on one core
_SECONDS_PER_STEP = 5e-4  # the overhead of a polynomial step
# Polynomial steps in units of √(‖A‖/ω), at the lowest ω.
_FREQUENCY_STEPS, _TRANSIENT_STEPS, _STEADY_STEPS = 4.0, 2.5, 10.0
_OUTSIDE_STEPS = 12.0  # at frequencies, for receivers outside the block: half the rate, and weaker signals


# Seconds of a multipole step: per unknown and column, the same per basis vector, and a fixed overhead.
_SECONDS_PER_SOLVE, _SECONDS_PER_VECTOR, _SECONDS_PER_POLE = 2e-8, 1e-9, 5e-3
# Its steps at a tolerance of 1e-3, as (a constant, more for each decade of the poles).
_RATIONAL_STEPS = {"both": (2.0, 2.5), "outside": (3.0, 4.0)}
_DIGITS_A_SOLVE = 2.0  # that an iterative solve gains
# Vectors of the grid's size for the layered solver, and of the anomaly's size for its iteration and for multigrid.
_WORK_VECTORS, _ANOMALY_VECTORS, _MULTIGRID_VECTORS = 4, 24, 60
_TENSOR_VALUES = 40  # of a cell with full tensors


@dataclass(frozen=True)
class Cost:
    steps: int
    seconds: float  # without start-up
    bytes_per_rank: float


def polynomial(formulation: Formulation, tol: float, ranks: int, steps: int | None) -> Cost:
    """Every rank holds the recurrence, and copies it as it grows."""
    mesh, digits = formulation.mesh, _digits(tol)
    signal, width, outside = mesh.survey.signal, len(formulation.block_sensors), len(formulation.outside_sensors)
    factor = _FREQUENCY_STEPS if formulation.block == "both" else _OUTSIDE_STEPS
    factor = _TRANSIENT_STEPS if signal.is_transient else factor
    factor = _STEADY_STEPS if needs_steady_state(mesh.survey) else factor
    factor *= (1 + digits) / 2
    steps = steps or int(
        float(f"{max(factor * np.sqrt(formulation.stiffest().norm / signal.band()[0]), sum(mesh.cells)):.1e}")
    )
    seconds = steps * (formulation.unknowns * width * _SECONDS_PER_UPDATE / ranks + _SECONDS_PER_STEP)
    recurrence = 8 * steps * width * (8 * width + 3 * outside)
    return Cost(steps, seconds, 1.1 * 8 * formulation.unknowns * (2 * width + 5) / ranks + recurrence)


def multipole(formulation: Formulation, tol: float, ranks: int, steps: int | None) -> Cost:
    mesh, digits = formulation.mesh, _digits(tol)
    band, width = pole_band(mesh.survey, tol), len(formulation.block_sensors)
    least, per_decade = _RATIONAL_STEPS["both" if formulation.block == "both" else "outside"]
    steps = steps or round((least + per_decade * np.log10(band.highest / band.lowest)) * (1 + 2 * digits) / 3)
    strategy, vectors = choose_strategy(formulation.expected_background, mesh.cells), 2 * width * steps
    ranks = min(ranks, mesh.cells[0])
    each = formulation.unknowns * (_SECONDS_PER_SOLVE + _SECONDS_PER_VECTOR * vectors / 2)
    seconds = steps * (width * (each + _DIGITS_A_SOLVE * strategy.seconds) / ranks + _SECONDS_PER_POLE)
    values = formulation.unknowns * (vectors + _WORK_VECTORS + 6 * sources_at_once(width, formulation.unknowns))
    if strategy.box:
        values += (
            3 * prod(box_shape(strategy.box)) * (_ANOMALY_VECTORS + _MULTIGRID_VECTORS * strategy.corrects_gradients)
        )
    on_every_rank = vectors * (3 * len(formulation.outside_sensors) + 30 * vectors)
    on_every_rank += _TENSOR_VALUES * prod(mesh.cells) * mesh.earth.has_tensors
    return Cost(steps, seconds, 8 * (values / ranks + on_every_rank))


def _digits(tol: float) -> float:
    """The digits of a tolerance, relative to those of the default."""
    return float(np.log(tol) / np.log(DEFAULT_TOLERANCE))
