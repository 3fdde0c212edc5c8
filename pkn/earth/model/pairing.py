"""The pairs of a source and a receiver that a survey records, with or without a moving instrument."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pkn.earth.model.sensors import Sensor
from pkn.earth.model.stations import Stations
from pkn.earth.model.survey import Survey


@dataclass(frozen=True)
class Pairing:
    """Every receiver records every source or, with stations, those of its own station."""

    survey: Survey
    stations: Stations | None = None  # at which both sides move, as one rigid instrument

    @property
    def copies(self) -> int:
        return len(self.stations) if self.stations else 1

    @cached_property
    def placed(self) -> Survey:
        """With every sensor where it stands."""
        return self.stations.survey_at(self.survey, range(self.copies)) if self.stations else self.survey

    @property
    def sensors(self) -> tuple[Sensor, ...]:
        return self.placed.sensors

    @cached_property
    def pairs(self) -> np.ndarray:
        """(pairs, 2): indices into `sensors`, by station, then source, then receiver."""
        sources, receivers = map(len, self.survey.sides)
        station, source, receiver = np.indices((self.copies, sources, receivers)).reshape(3, -1)
        return np.column_stack([station * sources + source, self.copies * sources + station * receivers + receiver])

    @cached_property
    def folded(self) -> Survey:
        """A survey whose own pairs are `pairs`, in the instrument's axes: it has the sources once for each station."""
        if not self.stations:
            return self.survey
        sources = zip(self.placed.sources, self.survey.sources * self.copies, strict=True)
        copies = tuple(replace(placed, points=own.points, direction=own.direction) for placed, own in sources)
        return replace(self.survey, sources=copies)
