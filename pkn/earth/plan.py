"""Everything that is decided before the run: the cap on air, the grid, the block, and what they will cost."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import prod

import numpy as np

from pkn.earth import air
from pkn.earth.description import Description
from pkn.earth.grid import design_nodes, graded_centres, resample
from pkn.earth.model import MU0, Axes, Earth
from pkn.earth.sampling import needs_steady_state
from pkn.earth.spacing import Demands
from pkn.earth.survey import Sensor, Survey
from pkn.errors import InputError
from pkn.parallel.memory import format_bytes

_BEST_BLOCK = 8  # the stencil is fastest up to this width
_WIDEST_BLOCK = 48
_MOST_CELLS = 10_000  # on an axis
_SECONDS_PER_UPDATE = 3e-9  # of one unknown in one column, on one core
_SECONDS_PER_STEP = 5e-4  # besides
_AFFORDABLE_SECONDS = 300.0  # on one core; beyond it the grid gives up its margin, and then its shortest offsets
_ALWAYS_RESOLVED = 0.1  # of the longest offset
# Steps over √(‖A‖/ω), at the lowest ω.
_FREQUENCY_STEPS, _TRANSIENT_STEPS, _STEADY_STEPS = 4.0, 2.5, 10.0
_OUTSIDE_STEPS = 12.0  # at frequencies, for receivers outside the block: half the rate, and weaker signals


@dataclass(frozen=True)
class Plan:
    description: Description
    earth: Earth  # with air capped
    cap: float  # Ωm; infinite if nothing is capped
    nodes: Axes
    resolved_offset: float  # the grid does not resolve pairs closer than this
    block: str  # "both", "sources" or "receivers": which sensors are the columns of B
    is_cap_local: bool = False  # whether air in wider cells gets the higher resistivity that costs no steps

    @property
    def survey(self) -> Survey:
        return self.description.survey

    @property
    def is_automatic(self) -> bool:
        return self.description.nodes is None

    @cached_property
    def centres(self) -> Axes:
        """The dual nodes. A given grid keeps the midpoints, so that it gives what other Yee codes give on it."""
        if self.is_automatic:
            return graded_centres(self.nodes, self.earth, self.survey)
        return tuple((axis[1:] + axis[:-1]) / 2 for axis in self.nodes)

    @property
    def cells(self) -> tuple[int, ...]:
        return tuple(len(axis) - 1 for axis in self.nodes)

    @property
    def unknowns(self) -> int:
        return sum(prod(n - (a != axis) for a, n in enumerate(self.cells)) for axis in range(3))

    @property
    def sides(self) -> tuple[tuple[Sensor, ...], tuple[Sensor, ...]]:
        """The sensors in the block, and those outside it."""
        sources, receivers = self.survey.sources, self.survey.receivers
        return {"both": (sources + receivers, ()), "sources": (sources, receivers), "receivers": (receivers, sources)}[
            self.block
        ]

    @cached_property
    def stiffest(self) -> tuple[float, float, float]:
        """An estimate of ‖A‖ in 1/s, and the resistivity and the cell width that cause it."""
        squares = []
        for planes, nodes in zip(self.earth.planes, self.nodes, strict=True):
            widths = np.diff(nodes)
            beside = np.maximum(np.append(widths[1:], 0), np.append(0, widths[:-1]))
            sharpest = np.full(len(planes) + 1, np.nan)
            np.fmax.at(sharpest, np.searchsorted(planes, nodes[:-1] + widths / 2), 1 / (widths * beside))
            squares.append(sharpest)
        x, y, z = np.ix_(*squares)
        # An edge feels its own conductivity and the cells across it, and its neighbours add about a quarter.
        sharpness = np.array(np.broadcast_arrays(y + z, x + z, x + y))
        norms = 5 * sharpness / (MU0 * self.earth.conductivity)
        worst = np.unravel_index(np.nanargmax(norms), norms.shape)
        return float(norms[worst]), float(1 / self.earth.conductivity[worst]), float(np.sqrt(2 / sharpness[worst]))

    @property
    def expected_steps(self) -> int:
        signal = self.survey.signal
        factor = _FREQUENCY_STEPS if self.block == "both" else _OUTSIDE_STEPS
        factor = _TRANSIENT_STEPS if signal.is_transient else factor
        factor = _STEADY_STEPS if needs_steady_state(self.survey) else factor
        return int(float(f"{max(factor * np.sqrt(self.stiffest[0] / signal.band()[0]), sum(self.cells)):.1e}"))

    def expected_seconds(self, ranks: int, steps: int | None = None) -> float:
        sweeps = self.unknowns * len(self.sides[0]) * _SECONDS_PER_UPDATE / ranks
        return (steps or self.expected_steps) * (sweeps + _SECONDS_PER_STEP)

    def bytes_per_rank(self, ranks: int, steps: int | None = None, extra_columns: int = 0) -> float:
        """The blocks and coefficients are shared out; every rank holds the recurrence, and copies as it grows."""
        width, outside = map(len, self.sides)
        recurrence = 8 * (steps or self.expected_steps) * width * (8 * width + 3 * outside)
        return 1.1 * 8 * self.unknowns * (2 * width + 5 + extra_columns) / ranks + recurrence


def make_plan(description: Description, refine: float = 1.0, *, needs_fields: bool = False) -> Plan:
    """`refine` multiplies the model's own refinement. Whole fields need the sources in the block."""
    earth, survey = description.earth, description.survey
    refine *= description.refine
    air.require_grounded(earth, survey)
    block = _choose_block(description, needs_fields)
    is_local = not (description.air_resistivity or needs_fields) and air.may_vary(earth, survey)
    plain_cap = description.air_resistivity or air.choose_cap(earth, survey, is_local)
    # The cap's error falls like the grid's, so that refining converges to the true answer.
    cap = description.air_resistivity or plain_cap * refine**2
    capped = air.capped(earth, cap)
    cap = np.inf if np.array_equal(capped.conductivity, earth.conductivity) else cap
    is_local = is_local and bool(np.isfinite(cap))
    if description.nodes is not None:
        _require_few_cells([refine * (len(axis) - 1) for axis in description.nodes], description)
        return Plan(description, capped, cap, resample(description.nodes, refine), 0.0, block, is_local)

    demands = Demands(air.capped(earth, plain_cap), earth.is_air(), survey)
    shortest = float(survey.offsets[survey.offsets > 0].min(initial=survey.diameter))
    if not max(shortest, demands.smoothness):
        raise InputError(f"{description.origin}: every receiver lies on every source, where the field is infinite")
    offset = description.min_offset or max(shortest, demands.smoothness, survey.diameter / 1000)
    caution = 1.0
    while True:
        spacings = demands.spacings(offset, caution)
        _require_few_cells([max(refine, 1) * float(s.count(s.probes[-1])) for s in spacings], description)
        # The choice ignores `refine`, so that it refines one and the same design.
        nodes = design_nodes(spacings, earth, survey, 1.0)
        trial = Plan(description, air.capped(earth, plain_cap), cap, nodes, 0.0, _choose_block(description, False))
        widest = _ALWAYS_RESOLVED * survey.diameter
        excess = trial.expected_seconds(1) / _AFFORDABLE_SECONDS
        if excess > 1 and caution:
            caution -= 0.25
        elif excess > 1 and offset < widest and not description.min_offset:
            offset = min(widest, offset * max(1.25, excess**0.3))
        else:
            break
    resolved = offset if offset > max(shortest, demands.smoothness) else 0.0
    nodes = design_nodes(spacings, earth, survey, refine)
    return replace(trial, earth=capped, nodes=nodes, resolved_offset=resolved, block=block, is_cap_local=is_local)


def _choose_block(description: Description, needs_fields: bool) -> str:
    """A few receivers join the block, for a sharp bound. Otherwise reciprocity puts the smaller side in it."""
    sources, receivers = len(description.survey.sources), len(description.survey.receivers)
    # In the block they halve the steps, which pays for as many columns again; the bound is sharp only at frequencies.
    most = min(sources, receivers) * (1 if description.survey.signal.is_transient else 3)
    if sources + receivers <= _BEST_BLOCK and max(sources, receivers) <= most and not needs_fields:
        return "both"
    width = sources if needs_fields else min(sources, receivers)
    if width > _WIDEST_BLOCK:
        raise InputError(
            f"{description.origin}: {sources} sources and {receivers} receivers need a block of {width} columns, but "
            f"{_WIDEST_BLOCK} is the most; share the sources out among several models"
        )
    return "sources" if width == sources else "receivers"


def _require_few_cells(cells: list[float], description: Description) -> None:
    if max(cells) > _MOST_CELLS:
        raise InputError(
            f"{description.origin}: a grid of {' × '.join(f'{n:.0f}' for n in cells)} cells needs at least "
            f"{format_bytes(3 * 8 * 7 * prod(cells))} of memory, and an axis may have {_MOST_CELLS} cells at most; "
            "refine less, or raise min_offset under [grid]"
        )
