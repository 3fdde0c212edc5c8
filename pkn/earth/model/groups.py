"""A model as groups, each an ordinary model in which every receiver records every source.

    values = np.empty(values_shape(description), complex)
    for group in groups_of(description):
        group.put(values_of(group.description), values)

Gates and repeating waveforms are part of each group's signal, so `put` is the whole linear map to `Response.values`.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from pkn.earth.model.description import Description
from pkn.earth.model.sensors import Sensor

WIDEST_BLOCK = 48  # a survey with more sources and more receivers than this is split
_GROUP_WIDTH = 4  # work on the basis grows with the square of the block size, so narrow groups cost least in all


@dataclass(frozen=True)
class Placement:
    """Which values of the whole survey a group gives. Both arrays are flat indices, without the samples."""

    places: np.ndarray  # in the whole survey, which is (stations, sources, receivers)
    pairs: np.ndarray  # for each place, in the group's own (sources, receivers)

    def put(self, own: np.ndarray, whole: np.ndarray) -> None:
        """Copy the group's (sources, receivers, samples) into an array shaped like `Response.values`."""
        whole[np.unravel_index(self.places, whole.shape[:-1])] = own.reshape(-1, own.shape[-1])[self.pairs]

    def take(self, whole: np.ndarray, own_shape: tuple[int, ...]) -> np.ndarray:
        """The transpose of `put`: weights of the whole survey's values, as weights of the group's own."""
        own = np.zeros(own_shape, whole.dtype)
        np.add.at(own.reshape(-1, own_shape[-1]), self.pairs, whole.reshape(-1, own_shape[-1])[self.places])
        return own


@dataclass(frozen=True)
class Group(Placement):
    description: Description  # its sensors are where they stand in the earth, unless it is a tile with stations


def values_shape(description: Description) -> tuple[int, ...]:
    """The shape of `Response.values`."""
    stations, survey = description.stations, description.survey
    return *([len(stations)] if stations else []), *map(len, survey.sides), len(survey.signal.samples)


def needs_groups(description: Description) -> bool:
    return description.stations is not None or min(map(len, description.survey.sides)) > WIDEST_BLOCK


def groups_of(description: Description, *, merge: bool = False) -> list[Group]:
    """The groups that give each value of a model once. A model that needs no splitting is one group.

    With `merge`, one group stands for all stations that have the same surroundings. That is right for values, but not
    for their derivatives by cells.
    """
    places = np.arange(np.prod(values_shape(description)[:-1])).reshape(-1, *map(len, description.survey.sides))
    stations, plain = description.stations, replace(description, stations=None, concerns=())
    if stations is None:
        return list(_split(plain, places, WIDEST_BLOCK)) if needs_groups(description) else [_group(description, places)]
    if stations.fixed:
        # By reciprocity, a few fixed sensors in the block serve all stations at once.
        survey = stations.survey_at(description.survey, range(len(stations)))
        places = places if stations.fixed == "receivers" else places.swapaxes(0, 1)
        # An automatic grid is fine round each of them, so each instrument gets a grid of its own.
        width = 1 if description.grid.nodes is None else _GROUP_WIDTH
        return list(_split(replace(plain, survey=survey), places.reshape(1, *map(len, survey.sides)), width))
    groups: list[Group] = []
    for alike in _alike_stations(description) if merge else ([n] for n in range(len(stations))):
        survey = stations.survey_at(description.survey, range(alike[0], alike[0] + 1))
        own = replace(plain, survey=survey, origin=f"{description.origin}, station {stations.names[alike[0]]}")
        groups += _split(own, places[alike], WIDEST_BLOCK)
    return groups


def tile_of(description: Description, chosen: np.ndarray) -> Group:
    """Some stations as one group, or a model that has none. It keeps the stations of a rigid instrument."""
    places = np.arange(np.prod(values_shape(description)[:-1])).reshape(-1, *map(len, description.survey.sides))
    if not description.stations:
        return _group(description, places)
    stations, places = description.stations.some(chosen), places[chosen]
    own = replace(description, stations=stations, concerns=())
    assert stations.can_share_a_tile or len(stations) == 1
    if stations.fixed or stations.draped:
        own = replace(own, stations=None, survey=stations.survey_at(description.survey, range(len(stations))))
        places = places.swapaxes(0, 1) if stations.fixed == "sources" else places
    return _group(own, places.reshape(1, -1))


def _group(description: Description, places: np.ndarray) -> Group:
    """`places` is (copies, sources, receivers)."""
    return Group(places.ravel(), np.tile(np.arange(places[0].size), len(places)), description)


def _split(description: Description, places: np.ndarray, widest: int) -> Iterator[Group]:
    """One group if the smaller side is at most `widest`. Otherwise that side is split into groups."""
    survey, width = description.survey, min(widest, _GROUP_WIDTH)
    if min(map(len, survey.sides)) <= widest:
        yield _group(description, places)
    elif len(survey.sources) <= len(survey.receivers):
        for part in _neighbours(survey.sources, width):
            yield _group(replace(description, survey=replace(survey, sources=survey.sources[part])), places[:, part])
    else:
        for part in _neighbours(survey.receivers, width):
            narrow = replace(survey, receivers=survey.receivers[part])
            yield _group(replace(description, survey=narrow), places[:, :, part])


def _neighbours(sensors: tuple[Sensor, ...], width: int) -> Iterator[slice]:
    """Up to `width` consecutive sensors, or one instrument: the errors of its components are judged together."""
    start = stop = 0
    for _, components in groupby(sensor.group for sensor in sensors):
        count = len(list(components))
        if stop > start and stop + count - start > width:
            yield slice(start, stop)
            start = stop
        stop += count
    yield slice(start, stop)


def _alike_stations(description: Description) -> list[list[int]]:
    """Stations that are turned alike, and differ only in directions in which the earth does not change.

    The surface is part of the earth, so their draped sensors lie alike too.
    """
    stations = description.stations
    assert stations is not None
    size = np.abs(description.survey.bounds).max() or 1.0
    shifts = (stations.positions - stations.positions[0]) @ _directions_of_change(description).T / size
    keys = np.round(np.column_stack([shifts, stations.rotations.reshape(-1, 9)]), 7) + 0.0  # without -0
    alike: dict[bytes, list[int]] = {}
    for station, key in enumerate(keys):
        alike.setdefault(key.tobytes(), []).append(station)
    return list(alike.values())


def _directions_of_change(description: Description) -> np.ndarray:
    """(n, 3): a step at right angles to all of these leaves the earth and the grid as they are."""
    geology = description.earth
    if description.grid.nodes is not None or geology.has_relief:
        return np.eye(3)
    cells, planes = (description.overview, []) if geology.is_level else (geology.background, geology.planes())
    return np.vstack([np.eye(3)[[len(axis) > 0 for axis in cells.planes]], *(plane.normal for plane in planes)])
