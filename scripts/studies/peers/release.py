"""The examples beside an earlier release, from start to exit. That is timed on a share of the stations, and scaled."""

import tomllib
from collections.abc import Callable
from typing import Any

import numpy as np
from oracles.random_bodies import judged_sizes

from pkn.earth.readers.describe import describe
from studies.jobs import EXAMPLES
from studies.peers.timing import Machine, Row, Time, spread

Model = dict[str, Any]
_PULSE = {"times": [-4e-3, -3e-3, -2e-4, 0.0], "currents": [0, 1, 1, 0]}


def example(name: str) -> Model:
    """As a dictionary that may be written to any folder."""
    model = tomllib.loads((EXAMPLES / f"{name}.toml").read_text("utf-8"))
    if "well" in model.get("stations", {}):
        model["stations"]["well"] = str(EXAMPLES / model["stations"]["well"])
    return model


def row_of(name: str, ranks: int | None = None) -> Callable[[Machine], Row]:
    return lambda machine: _row(machine, f"examples/{name}.toml", example(name), ranks or machine.cores)


def transient_line(machine: Machine) -> Row:
    model = {key: value for key, value in example("helicopter_line").items() if key not in ("frequencies", "report")}
    model |= {"gates": {"from": 2e-5, "to": 5e-3, "count": 20}, "waveform": _PULSE}
    model["receiver"][0]["kind"] = "coil"
    return _row(machine, "the helicopter line as a transient with 20 gates", model, machine.cores)


def scaled(machine: Machine, total: int, run: Callable[[np.ndarray], float]) -> tuple[np.ndarray, Time]:
    """An even sample of the stations, and the time for all. `run` gives the seconds for some; its last run is that.

    A run of one station a rank tells the start-up, which is not scaled.
    """
    few = max(machine.cores, 2)  # one station has no line to turn with
    count = min(total, machine.cores * max(3, round(machine.share * total / machine.cores)))
    first, sample = (((np.arange(n) + 0.5) * total / n).astype(int) for n in (few, count))
    start = min(run(first) for _ in range(2))  # the first may have to compile
    seconds = run(sample)
    if count == total:
        return sample, Time(seconds, machine.cores)
    seconds += max(seconds - start, 0) / (count - few) * (total - count)
    return sample, Time(seconds, machine.cores, f"scaled from {count} of {total} stations")


def _row(machine: Machine, name: str, model: Model, ranks: int) -> Row:
    description, (response, ours) = describe(model), machine.survey(model, ranks)
    values, sizes = response.values, judged_sizes(description.survey, response)
    if (stations := description.stations) and not model["stations"].get("drape"):  # a sample would be draped twice
        key, places = ("md", stations.distances) if stations.is_well else ("position", stations.positions)

        def run(chosen: np.ndarray) -> float:
            return machine.released_survey(model | {"stations": model["stations"] | {key: places[chosen]}}, ranks)

        sample, theirs = scaled(machine, len(stations), run)
        values, sizes = values[sample], sizes[sample]
    else:
        theirs = Time(min(machine.released_survey(model, ranks) for _ in range(2)), ranks)
    return Row(name, ours, "the release", theirs, spread(np.abs(machine.last_response().values - values) / sizes))
