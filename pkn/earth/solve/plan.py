"""Everything that is decided before the run: the method, the treatment of air, the grid and the block."""

from dataclasses import dataclass
from functools import cached_property
from math import prod

from pkn.earth.formulation.capped_air import surface_node
from pkn.earth.mesh.nodes import graded_centres
from pkn.earth.model.cells import Axes, Earth
from pkn.earth.model.sensors import Sensor
from pkn.earth.model.survey import Survey
from pkn.earth.model.transients import needs_steady_state
from pkn.earth.readers.describe import Description
from pkn.krylov.choice import Choice
from pkn.krylov.multipole import PoleBand


@dataclass(frozen=True)
class Plan:
    description: Description
    choice: Choice
    earth: Earth  # as it is solved: with air capped, if it is
    cap: float  # Ωm; infinite if nothing is capped
    nodes: Axes
    resolved_offset: float  # the grid does not resolve pairs closer than this
    block: str  # "both", "sources" or "receivers": which sensors are the columns of B
    needs_fields: bool = False
    has_exact_air: bool = True  # wherever `surface` finds flat ground
    tol: float = 1e-3  # that the solves must serve
    is_cap_local: bool = False  # whether air in wider cells gets the higher resistivity that costs no steps
    needs_bound: bool = True  # whether a rational run measures its residuals, for the error bound

    @property
    def survey(self) -> Survey:
        return self.description.survey

    @property
    def is_rational(self) -> bool:
        return self.choice.method == "rational"

    @property
    def is_automatic(self) -> bool:
        return self.description.nodes is None

    @cached_property
    def surface(self) -> int | None:
        """The z node above which the air is eliminated exactly, if the ground below it is flat."""
        return surface_node(self.earth, self.nodes[2]) if self.has_exact_air and not self.needs_fields else None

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
        """Without those in eliminated air."""
        cells = (*self.cells[:2], self.cells[2] if self.surface is None else self.surface + 1)
        return sum(prod(n - (a != axis) for a, n in enumerate(cells)) for axis in range(3))

    @property
    def block_sensors(self) -> tuple[Sensor, ...]:
        """The columns of B."""
        survey = self.survey
        return {"both": survey.sensors, "sources": survey.sources, "receivers": survey.receivers}[self.block]

    @property
    def outside_sensors(self) -> tuple[Sensor, ...]:
        """The columns of C."""
        return {"both": (), "sources": self.survey.receivers, "receivers": self.survey.sources}[self.block]


# For times, in units of 1 / the latest time and of 1 / the earliest. A steady field needs lower poles.
_LOWEST, _LOWEST_IF_STEADY, _HIGHEST = 0.5, 0.05, 10.0
# Each solve reduces its residual by this much at least, and aims at this share of the tolerance.
_REDUCTION, _TRANSIENT_REDUCTION, _ACCURACY = 0.1, 0.02, 0.05


def pole_band(survey: Survey, tol: float) -> PoleBand:
    lowest, highest = survey.signal.band()
    if not survey.signal.is_transient:
        return PoleBand(lowest, highest, _REDUCTION, _ACCURACY * tol, are_ends_wanted=True)
    lowest *= _LOWEST_IF_STEADY if needs_steady_state(survey) else _LOWEST
    return PoleBand(lowest, _HIGHEST * highest, _TRANSIENT_REDUCTION, _ACCURACY * tol)
