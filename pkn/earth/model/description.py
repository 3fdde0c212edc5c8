"""A model as its user describes it: an earth, a survey, and what is asked of the grid."""

from dataclasses import dataclass
from pathlib import Path

from pkn.earth.model.geology import Geology
from pkn.earth.model.stations import Stations
from pkn.earth.model.survey import Survey
from pkn.earth.model.tensor import Axes, TensorEarth

DEFAULT_ACCURACY = 0.01  # the rules for the widths of cells were fitted to this relative error


@dataclass(frozen=True)
class GridRequest:
    """The table [grid]."""

    nodes: Axes | None = None  # None: design a grid
    refine: float = 1.0
    accuracy: float = DEFAULT_ACCURACY  # the relative error that an automatic grid aims at
    budget: int | None = None  # cells; None: the default for the survey
    min_offset: float | None = None  # closer pairs need not be resolved; None: as close as the budget allows
    air_resistivity: float | None = None  # a cap on the air's; None: a cap only where the method needs one


@dataclass(frozen=True)
class Description:
    """All of it is in the model's own axes, and none of it depends on a grid."""

    origin: str  # the file, for messages
    files: tuple[Path, ...]  # those that the earth, the sensors and the stations were read from
    title: str
    earth: Geology
    overview: TensorEarth  # the earth in cells: exact if it is level, and otherwise coarsely sampled round the survey
    survey: Survey
    grid: GridRequest
    earth_nodes: Axes | None = None  # of the background's mesh, if it has one
    stations: Stations | None = None  # with them, `survey` holds offsets from a station, and only `groups_of` is solved
    reports: tuple[str, ...] = ()  # the quantities that tables and plots show besides the values
    concerns: tuple[str, ...] = ()  # warnings about how the model was read
