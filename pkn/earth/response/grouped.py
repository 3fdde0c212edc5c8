"""The response of a survey that was solved in groups: of stations, or of more sensors than one block holds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pkn.earth.model.groups import Placement
from pkn.earth.model.stations import Stations
from pkn.earth.model.survey import Signal, Survey
from pkn.earth.response import stored
from pkn.earth.response.response import STORED_ARRAYS, Response, survey_of
from pkn.earth.response.split import SplitResponse
from pkn.quadrature.collection import Arrays, Collection, join, separate
from pkn.quadrature.reduced_model import ReducedModel
from pkn.quadrature.spectrum import Spectrum
from pkn.results.info import RunInfo, only
from pkn.results.run import Run

Part = tuple[Placement, Response]


@dataclass(frozen=True)
class Outline:
    """The whole survey, of which each group gives a part."""

    survey: Survey
    stations: Stations | None
    scenery: Callable[[], Arrays] = dict  # the earth along the stations, for plots

    @property
    def shape(self) -> tuple[int, ...]:
        count = [len(self.stations)] if self.stations else []
        return *count, *map(len, self.survey.sides), len(self.survey.signal.samples)


class GroupedResponse(Response):
    """The values of groups that a stopped run has not reached are NaN. `run` sums up the groups' runs."""

    def __init__(self, run: Run, outline: Outline, parts: Sequence[Part]) -> None:
        self.outline, self.parts, self._stations = outline, parts, outline.stations
        self._describe(run, outline.survey)
        if any(part.grid_error is not None for _, part in parts):
            self.grid_error = self._assemble(lambda part: part.grid_error)
        if stations := outline.stations:
            self.stations, self.positions, self.distances = stations.names, stations.positions, stations.distances
            if run.converged is not None:
                verdicts = self._assemble(lambda part: np.full(part_shape(part), float(part.converged is not False)))
                self.station_converged = (verdicts == 1).all(axis=(1, 2, 3))

    @classmethod
    def of(cls, outline: Outline, parts: Sequence[Part], info: RunInfo, stop_reason: str = "") -> "GroupedResponse":
        """Assemble the parts, with the convergence of the worst. `stop_reason` tells why parts are missing."""
        runs = [part.record for _, part in parts]
        worst = max(runs, key=lambda run: (run.converged is False, run.info.get("bound", 0.0)), default=None)
        verdict = only(worst.info, "tol", "bound", "is_estimate", "method") if worst else {}
        converged = worst.converged if worst and not stop_reason else False
        collection = Collection(tuple(run.reduced for run in runs))
        reason = stop_reason or (worst.stop_reason if worst else "")
        return cls(Run(collection, reason, converged, info | verdict), outline, parts)

    @cached_property
    def values(self) -> np.ndarray:
        return self._assemble(lambda part: part.values, complex if self.times is None else float)

    @cached_property
    def error_bound(self) -> np.ndarray:
        return self._assemble(lambda part: part.error_bound)

    @cached_property
    def error_estimate(self) -> np.ndarray:
        return self._assemble(lambda part: part.error_estimate)

    @cached_property
    def discretisation_error(self) -> np.ndarray:
        return self._assemble(lambda part: part.discretisation_error)

    def __getstate__(self) -> dict[str, Any]:
        """Without the model, which may be large."""
        return super().__getstate__() | {"outline": replace(self.outline, scenery=self.outline.scenery().copy)}

    def _report(self, name: str) -> np.ndarray:
        is_complex = self.times is None and name in ("secondary", "ppm")
        return self._assemble(lambda part: part._report(name), complex if is_complex else float)

    def _assemble(self, own: Callable[[Response], np.ndarray | None], dtype: type = float) -> np.ndarray:
        whole = np.full(self.outline.shape, complex(np.nan, np.nan) if dtype is complex else np.nan)
        for placement, part in self.parts:
            if (array := own(part)) is not None:
                placement.put(array, whole)
        return whole

    def _at_signal(self, signal: Signal, rule: str | None, steps: int | None) -> "GroupedResponse":
        outline = replace(self.outline, survey=replace(self.outline.survey, signal=signal))
        parts = [(placement, part._at_signal(signal, rule, steps)) for placement, part in self.parts]
        is_whole = len(parts) == self.record.info["problem"]["groups"]
        return self.of(outline, parts, self.record.info, "" if is_whole else self.record.stop_reason)

    def _pack(self) -> Arrays:
        records = [pack_part(part) | {"places": place.places, "pairs": place.pairs} for place, part in self.parts]
        arrays = {"survey": stored.pack_json(self.outline.survey)} | join(records, "groups.") | self.outline.scenery()
        return arrays | (stored.pack_stations(self.outline.stations) if self.outline.stations else {})

    @classmethod
    def unpack(cls, run: Run) -> "GroupedResponse":
        """From a result file's run. Raises KeyError, ValueError or the like if its arrays do not fit together."""
        assert isinstance(run.reduced, Collection)
        arrays, stations = run.attachments, stored.unpack_stations(run.attachments)
        scenery = {name: array for name, array in arrays.items() if name.startswith("scenery_")}
        parts = [
            (Placement(record["places"], record["pairs"]), unpack_part(record, reduced))
            for record, reduced in zip(separate(arrays, "groups."), run.reduced.parts, strict=True)
        ]
        outline = Outline(stored.unpack_survey(arrays["survey"]), stations, scenery.copy)
        response = cls(replace(run, attachments={}), outline, parts)
        vars(response).update({name: arrays[name].reshape(outline.shape) for name in STORED_ARRAYS if name in arrays})
        return response


def part_shape(part: Response) -> tuple[int, ...]:
    return Outline(survey_of(part), None).shape


def pack_part(part: Response) -> Arrays:
    """A group's response as arrays, without its small model."""
    run = part.record
    about = {"stop_reason": run.stop_reason, "converged": run.converged, "info": run.info}
    errors = {} if part.grid_error is None else {"grid_error": part.grid_error}
    errors["discretisation_error"] = part.discretisation_error
    return part._pack() | run.attachments | errors | {"about": stored.pack_json(about)}


def unpack_part(arrays: Arrays, reduced: ReducedModel) -> Response:
    nodes = {name: array for name, array in arrays.items() if name.startswith(("nodes", "earth"))}
    return unpack_single(Run(reduced, **stored.unpack_json(arrays["about"]), attachments=nodes), arrays)


def unpack_single(run: Run, arrays: Arrays) -> Response:
    """A response that is not grouped. Results of earlier releases have no `discretisation_error`."""
    response: Response
    if isinstance(run.reduced, Spectrum):
        response = SplitResponse.unpack(run, arrays)
    else:
        response = Response(run, stored.unpack(arrays, run.info["problem"]["block"]))
    response.grid_error = arrays.get("grid_error")
    if "discretisation_error" in arrays:
        response.discretisation_error = arrays["discretisation_error"].reshape(part_shape(response))
    return response
