"""A survey and its calibration as arrays of a result file, so that it can be evaluated again without the model."""

import json
from collections.abc import Mapping
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np

from pkn.earth.formulation.readout import Calibration, Readout
from pkn.earth.model.description import Description
from pkn.earth.model.sensors import KINDS, Sensor, SensorKind
from pkn.earth.model.stations import Stations
from pkn.earth.model.survey import Signal, Survey, Waveform
from pkn.results.info import ProblemInfo

VERSION = 3  # of info["problem"] and the attachments; 2 added `through_air`, gates, reports and groups, and 3 mu_r
_STATION_ARRAYS = ("positions", "rotations", "distances")


def survey_facts(description: Description) -> ProblemInfo:
    """What every result of an earth model stores under "problem"."""
    band = [float(rate) for rate in description.survey.signal.band()]
    version = VERSION if description.earth.is_magnetic else 2  # the lowest that holds it, for earlier releases
    return {"kind": "earth", "version": version, "title": description.title, "band": band}


def budget_of(facts: Mapping[str, Any]) -> int | None:
    """The cell budget of a stored automatic grid. Earlier releases stored none."""
    budget = facts.get("budget")
    return budget if type(budget) is int and budget > 0 else None


def pack(readout: Readout) -> dict[str, np.ndarray]:
    arrays = {name: array for name, array in vars(readout.calibration).items() if array is not None}
    return {"survey": pack_json(readout.survey), **arrays}


def unpack(arrays: Mapping[str, np.ndarray], block: str) -> Readout:
    calibration = Calibration(**{f.name: arrays[f.name] for f in fields(Calibration) if f.name in arrays})
    return Readout(unpack_survey(arrays["survey"]), block, calibration)


def pack_stations(stations: Stations) -> dict[str, np.ndarray]:
    about = {key: getattr(stations, key) for key in ("names", "is_well", "fixed")}
    return {"stations": pack_json(about)} | {name: getattr(stations, name) for name in _STATION_ARRAYS}


def unpack_stations(arrays: Mapping[str, np.ndarray]) -> Stations | None:
    if "stations" not in arrays:
        return None
    about = unpack_json(arrays["stations"]) | {name: arrays[name] for name in _STATION_ARRAYS}
    return Stations(**about | {"names": tuple(about["names"])})


def pack_json(entries: Any) -> np.ndarray:
    return np.frombuffer(json.dumps(entries, default=_plain).encode(), np.uint8)


def unpack_json(packed: np.ndarray) -> Any:
    return json.loads(packed.tobytes())


def unpack_survey(packed: np.ndarray) -> Survey:
    survey = unpack_json(packed)
    sources, receivers = (tuple(map(_sensor, survey[side])) for side in ("sources", "receivers"))
    waveform, gates, base_frequency = (survey["signal"].get(key) for key in ("waveform", "gates", "base_frequency"))
    if isinstance(waveform, dict):
        waveform = Waveform(np.array(waveform["times"]), np.array(waveform["currents"]))
    signal = Signal(np.array(survey["signal"]["samples"]), waveform, gates and np.array(gates), base_frequency)
    return Survey(sources, receivers, signal)


def _plain(value: Any) -> Any:
    if is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in fields(value)}
    return value.name if isinstance(value, SensorKind) else value.tolist()


def _sensor(entries: dict) -> Sensor:
    sensor = Sensor(**entries)
    kind, points, direction = KINDS[entries["kind"]], np.array(sensor.points), np.array(sensor.direction)
    return replace(sensor, kind=kind, points=points, direction=direction)
