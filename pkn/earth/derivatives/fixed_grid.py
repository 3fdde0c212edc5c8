"""A grid that stays as it is while the model changes."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from pkn.earth.derivatives.dipoles import DipoleRatios
from pkn.earth.formulation import capped_air as air
from pkn.earth.formulation.currents import Currents, edge_currents
from pkn.earth.mesh.design import in_solving_frame, on_grid
from pkn.earth.model.cells import Axes
from pkn.earth.model.sensors import Sensor
from pkn.earth.readers.describe import Description
from pkn.earth.solve.plan import Plan
from pkn.errors import InputError


@dataclass(frozen=True)
class FixedPlan(Plan):
    """A plan whose dual nodes no longer follow its earth and its survey."""

    fixed_centres: Axes = ()

    @cached_property
    def centres(self) -> Axes:
        return self.fixed_centres


class FixedGrid:
    """The choices that a plan made from its resistivities: nodes, method, cap on air and the sensors' stencils."""

    def __init__(self, plan: Plan) -> None:
        self.plan = FixedPlan(**{f.name: getattr(plan, f.name) for f in fields(Plan)}, fixed_centres=plan.centres)
        self.currents = [edge_currents(sensor, plan.earth, plan.nodes, plan.centres) for sensor in plan.survey.sensors]
        self.dipoles = DipoleRatios(plan.survey.sensors, self.currents, plan.earth, plan.nodes)

    def adapt(self, description: Description, tol: float) -> tuple[FixedPlan, list[list[Currents]]]:
        """The plan and the sensors' currents for another earth under the same survey."""
        description = on_grid(in_solving_frame(description), self.plan.nodes)
        old, new = self.plan.survey, description.survey
        if list(map(len, old.sides)) != list(map(len, new.sides)) or not all(map(_is_same, old.sensors, new.sensors)):
            raise InputError(f"{description.origin}: the grid was made for other sources or receivers; leave it out")
        if not np.allclose(old.signal.band(), new.signal.band(), 1e-9, 0):
            raise InputError(f"{description.origin}: the grid was made for other frequencies or times; leave it out")
        air.require_grounded(description.earth, new)
        earth = air.capped(description.earth, self.plan.cap) if np.isfinite(self.plan.cap) else description.earth
        return replace(self.plan, description=description, earth=earth, tol=tol), self.dipoles.currents_in(earth)


def _is_same(first: Sensor, second: Sensor) -> bool:
    return (
        first.kind.name == second.kind.name
        and np.array_equal(first.points, second.points)
        and np.array_equal(first.direction, second.direction)
    )
