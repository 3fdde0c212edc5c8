"""The earth along the stations. A result keeps it, so that it can be drawn without the model."""

from collections.abc import Callable
from functools import partial

import numpy as np

from pkn.earth.model.description import Description
from pkn.earth.model.materials import skin_depth
from pkn.earth.model.shapes import bounds_of
from pkn.earth.model.stations import ROLES, Stations, distances_along
from pkn.quadrature.collection import Arrays

_PIXELS = (300, 200)  # of the section
_ALONG_PATH = 1500  # samples of the resistivity on the stations' path


def resistivity_at(description: Description, points: np.ndarray) -> np.ndarray:
    """(2, …): the horizontal and the vertical resistivity at points (…, 3). It is NaN in air."""
    materials = description.overview.at(points)
    return np.where(materials.is_air, np.nan, materials.resistivity[[0, 2]])


def target_bounds(description: Description) -> np.ndarray:
    """(n, 3, 2): the box round each sphere, dipping box and plate."""
    outlines = [plate.outline for plate in description.earth.plates]
    boxes = [np.column_stack([outline.min(axis=0), outline.max(axis=0)]) for outline in outlines]
    return np.reshape(boxes + [bounds_of(shape) for shape, _ in description.earth.shapes()], (-1, 3, 2))


def scenery_of(description: Description) -> Callable[[], Arrays]:
    """It is put off until a file or a plot needs it, as it can take longer than the values."""
    return partial(_scenery, description)


def _scenery(description: Description) -> Arrays:
    """A vertical section under the stations' track with the plates' outlines, and the resistivities on their path."""
    if not (stations := description.stations):
        return {}
    size = max(float(np.ptp(np.vstack([np.zeros(3), *_moving(description)]), axis=0).max()), 1e-3)
    track, low, high = distances_along(stations.positions[:, :2]), *_heights_to_show(description, stations, size)
    margin = max(0.04 * track[-1], size, (high - low - track[-1]) / 4)
    along = np.linspace(-margin, track[-1] + margin, _PIXELS[0] + 1)
    heights = np.linspace(low, high, _PIXELS[1] + 1)
    points = np.empty((*_PIXELS, 3))
    points[..., :2] = _on_track(stations, track, (along[1:] + along[:-1]) / 2)[:, None]
    points[..., 2] = (heights[1:] + heights[:-1]) / 2
    order = np.argsort(stations.distances)
    distances = np.linspace(stations.distances.min(), stations.distances.max(), _ALONG_PATH)
    path = np.column_stack([np.interp(distances, stations.distances[order], x) for x in stations.positions[order].T])
    plates = [_projected(plate.outline, stations, along, track) for plate in description.earth.plates]
    return ({"scenery_plates": np.array(plates)} if plates else {}) | {
        "scenery_extent": np.array([*along[[0, -1]], low, high]),
        "scenery_section": resistivity_at(description, points)[0].astype(np.float32),
        "scenery_path": np.vstack([distances, resistivity_at(description, path)]),
    }


def _heights_to_show(description: Description, stations: Stations, size: float) -> tuple[float, float]:
    """The section's z range: the stations and, under a line, interfaces to a depth set by its length and skin depth."""
    heights = stations.visited[:, 2]
    low, high = heights.min(), heights.max()
    if not stations.is_well:
        materials, length = description.overview.materials, stations.distances[-1]
        ground = materials.induction[:, ~materials.is_air]
        reach = 2 * skin_depth(np.median(ground), description.survey.signal.band()[0]) if ground.size else 0.0
        heights = np.linspace(low - min(max(reach, 0.4 * length), max(length, 20 * size)), low, 400)
        points = np.repeat(stations.positions[:: 1 + len(stations) // _PIXELS[0], None], len(heights), axis=1)
        points[..., 2] = heights
        changes = np.diff(np.nan_to_num(resistivity_at(description, points))).any(axis=(0, 1))
        low = heights[:-1][changes].min(initial=low)
        targets = target_bounds(description)[:, 2]
        low, high = targets.min(initial=low), targets.max(initial=high)
    margin = max(0.15 * (high - low), size if stations.is_well or high == low else 0)
    return float(low - margin), float(high + margin)


def _projected(points: np.ndarray, stations: Stations, along: np.ndarray, track: np.ndarray) -> np.ndarray:
    """(n, 2): points in the section, seen at right angles to the track where that passes nearest to them."""
    lateral = _on_track(stations, track, along)
    nearest = int(np.argmin(np.linalg.norm(lateral[:-1] - points[:-1, :2].mean(axis=0), axis=1)))
    heading = (lateral[nearest + 1] - lateral[nearest]) / (along[1] - along[0])
    return np.column_stack([along[nearest] + (points[:, :2] - lateral[nearest]) @ heading, points[:, 2]])


def _moving(description: Description) -> list[np.ndarray]:
    assert description.stations is not None
    sides = zip(ROLES, description.survey.sides, strict=True)
    return [sensor.points for role, side in sides if role != description.stations.fixed for sensor in side]


def _on_track(stations: Stations, track: np.ndarray, along: np.ndarray) -> np.ndarray:
    """x and y at distances along the track, which goes straight on beyond its ends."""
    lateral = stations.positions[:, :2]
    chord = lateral[-1] - lateral[0]
    heading = chord / np.linalg.norm(chord) if np.linalg.norm(chord) > 1e-6 * (track[-1] + 1) else np.eye(2)[0]
    inside = np.column_stack([np.interp(along, track, x) for x in lateral.T])
    return inside + np.outer(along - np.clip(along, 0, track[-1]), heading)
