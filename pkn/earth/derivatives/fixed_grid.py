"""Grids that stay as they are while the model changes."""

from dataclasses import dataclass, replace

import numpy as np

from pkn.earth.formulation.dipole_ratios import DipoleRatios
from pkn.earth.mesh.site import Site
from pkn.earth.model.description import Description
from pkn.earth.model.sensors import Sensor
from pkn.earth.model.survey import Survey
from pkn.earth.scattering.gridded.anomaly import Anomaly
from pkn.earth.scattering.gridded.grid import BodyGrid
from pkn.earth.solve.plan import Plan
from pkn.errors import InputError


class FixedGrid:
    """The choices that a solved plan made from its resistivities: nodes, method, cap on air and sensors' stencils."""

    def __init__(self, plan: Plan) -> None:
        self.plan, formulation = plan, plan.formulation
        self.dipoles = DipoleRatios(plan.mesh.survey.sensors, formulation.currents, formulation.earth, plan.mesh.nodes)

    def adapt(self, description: Description, tol: float) -> Plan:
        """The plan for another earth under the same survey."""
        site = Site.of(description, is_plain=not self.plan.is_rational, grid_map=self.plan.mesh.site.grid_map)
        require_same_survey(self.plan.mesh.survey, site.survey, description.origin)
        formulation = replace(self.plan.formulation, mesh=self.plan.mesh.for_site(site))
        formulation = replace(formulation, currents=self.dipoles.currents_in(formulation.earth))
        return replace(self.plan, formulation=formulation, tol=tol)


@dataclass(frozen=True)
class FixedTile:
    """The same for a tile of the scattered field."""

    stations: np.ndarray
    grid: BodyGrid
    levels: int  # how many


@dataclass(frozen=True)
class FixedTiles:
    survey: Survey  # with its sensors where they stand, at all stations
    anomaly: Anomaly  # its layers and its boxes stay
    tiles: tuple[FixedTile, ...]


@dataclass(frozen=True, repr=False)
class Grid:
    """The grids of a linearisation, one for each group or tile of stations. Pass it on as it is."""

    parts: tuple[FixedGrid, ...] = ()
    tiled: FixedTiles | None = None


def require_same_survey(old: Survey, new: Survey, origin: str) -> None:
    if list(map(len, old.sides)) != list(map(len, new.sides)) or not all(map(_is_same, old.sensors, new.sensors)):
        raise InputError(f"{origin}: the grid was made for other sources or receivers; leave it out")
    if not np.allclose(old.signal.band(), new.signal.band(), 1e-9, 0):
        raise InputError(f"{origin}: the grid was made for other frequencies or times; leave it out")


def _is_same(first: Sensor, second: Sensor) -> bool:
    return (
        first.kind.name == second.kind.name
        and np.array_equal(first.points, second.points)
        and np.array_equal(first.direction, second.direction)
    )
