"""A model before its run: slices of the earth with the grid and the sensors."""

from os import PathLike
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection

from pkn.earth.mesh.design import Mesh
from pkn.earth.model.cut_cells import lattice
from pkn.earth.model.description import Description
from pkn.earth.model.sensors import Sensor
from pkn.earth.model.survey import Survey
from pkn.earth.model.tensor import Axes
from pkn.earth.response.scenery import resistivity_at, target_bounds
from pkn.plots.canvas import new_figure, save_figure
from pkn.plots.survey_style import draw_plates, draw_resistivity, literal, resistivity_scale, slice_at

_PIXELS = 400  # along each side of a slice
_SLICES = ((0, 2), (1, 2), (0, 1))  # the axes of the two sections and the map
_LOOKS = {"sources": ("crimson", "o"), "receivers": ("black", ".")}


def plot_model(description: Description, grid: Mesh | Axes | None, path: str | PathLike[str]) -> None:
    """The upper row shows the whole survey. The lower one shows the whole grid, or a close-up of the sensors.

    `grid` is the mesh of one group of sensors, or nodes in the model's axes that serve all of them, or None.
    """
    stations, survey = description.stations, description.survey
    whole = stations.survey_at(survey, range(len(stations))) if stations else survey
    own, nodes, remark = _grid_to_show(description, grid)
    is_for_group = stations is not None and isinstance(grid, Mesh)
    extent = np.array([axis[[0, -1]] for axis in nodes or ()])
    views = [
        (whole, _around(description, _with_targets(description, whole.bounds), 0.3)),
        (own, _around(description, own.bounds, 1.0)) if nodes is None or is_for_group else (whole, extent),
    ]
    cut = np.array(own.sources[len(own.sources) // 2].centre)
    cuts = [_telling_point(description, views[0][1], cut), cut]
    images = [
        [_slice(description, box, at, axes) for axes in _SLICES] for (_, box), at in zip(views, cuts, strict=True)
    ]
    scale = resistivity_scale(*images[0], *images[1])
    figure, panels = new_figure(2, 3, literal(description.title + remark))
    for row, (shown, box) in enumerate(views):
        for panel, image, (a, b) in zip(panels[row], images[row], _SLICES, strict=True):
            picture = draw_resistivity(panel, image, box[[a, b]].ravel(), scale)
            if nodes is not None and (row or not is_for_group):
                panel.add_collection(_grid_lines(grid, nodes, cuts[row], [a, b]))
            draw_plates(panel, (plate.outline[:, [a, b]] for plate in description.earth.plates))
            for role, sensors in zip(_LOOKS, shown.sides, strict=True):
                _draw_sensors(panel, sensors, role, [a, b], box)
            title = slice_at(3 - a - b, cuts[row][3 - a - b])
            panel.set(title=title, xlabel=f"{'xyz'[a]} (m)", ylabel=f"{'xyz'[b]} (m)", xlim=box[a], ylim=box[b])
            panel.locator_params(nbins=5)
    panels[0, 0].legend(fontsize="small")
    figure.colorbar(picture, ax=panels, label="horizontal resistivity (Ωm); air is white", shrink=0.7)
    save_figure(figure, path)


def _grid_to_show(description: Description, grid: Mesh | Axes | None) -> tuple[Survey, Axes | None, str]:
    """The sensors of the close-up, the nodes to draw, and the end of the title."""
    stations, survey = description.stations, description.survey
    if isinstance(grid, Mesh):
        remark = f": {grid}" + " for one group of stations" * bool(stations)
        if grid.site.frame.is_turned:
            return grid.description.survey, None, remark + ", turned with the beds and not drawn"
        return grid.description.survey, grid.nodes, remark
    if stations:
        survey = stations.survey_at(survey, range(len(stations) // 2, len(stations) // 2 + 1))
    return survey, grid, "" if grid is None else f": {' × '.join(str(len(axis) - 1) for axis in grid)} cells"


def _grid_lines(grid: Mesh | Axes | None, nodes: Axes, cut: np.ndarray, axes: list[int]) -> LineCollection:
    points = lattice([nodes[a] if a in axes else cut[a : a + 1] for a in range(3)]).squeeze()
    points = (grid.site.grid_map.to_model(points) if isinstance(grid, Mesh) else points)[..., axes]
    return LineCollection([*points, *points.swapaxes(0, 1)], colors="k", linewidths=0.3, alpha=0.4)


def _with_targets(description: Description, bounds: np.ndarray) -> np.ndarray:
    boxes = np.array([bounds, *target_bounds(description)])
    return np.column_stack([boxes[..., 0].min(axis=0), boxes[..., 1].max(axis=0)])


def _telling_point(description: Description, box: np.ndarray, sensor: np.ndarray) -> np.ndarray:
    """Where to slice the whole survey: through the shape nearest to a sensor, or else under that sensor."""
    if centres := [shape.centre for shape, _ in description.earth.shapes()]:
        return min(centres, key=lambda centre: float(np.linalg.norm(centre - sensor)))
    return np.append(sensor[:2], _most_varied_height(description, box, sensor[2]))


def _around(description: Description, bounds: np.ndarray, margin: float) -> np.ndarray:
    """A box round the sensors that also holds the nearest interface below them."""
    planes = description.overview.planes[2]
    box, below = bounds.copy(), planes[planes < bounds[2, 0]]
    box[2, 0] = below[-1] if len(below) else box[2, 0]
    return box + np.array([-1, 1]) * margin * (np.ptp(box, axis=1).max() or 1.0)


def _most_varied_height(description: Description, box: np.ndarray, default: float) -> float:
    """The height at which the ground varies most from side to side."""
    x, y, z = np.linspace(box[:, 0], box[:, 1], 61).T
    logs = np.log(resistivity_at(description, np.stack(np.meshgrid(x, y, z, indexing="ij"), axis=-1))[0])
    spread = np.nan_to_num(logs.std(axis=(0, 1)))
    best = np.flatnonzero(spread >= 0.999 * spread.max())
    return float(z[best[len(best) // 2]]) if spread.max() > 1e-6 else default


def _slice(description: Description, box: np.ndarray, cut: np.ndarray, axes: tuple[int, int]) -> np.ndarray:
    points, shares = np.tile(cut, (_PIXELS, _PIXELS, 1)), (np.arange(_PIXELS) + 0.5) / _PIXELS
    points[..., axes[0]], points[..., axes[1]] = np.ix_(*(box[a, 0] + np.ptp(box[a]) * shares for a in axes))
    return resistivity_at(description, points)[0]


def _draw_sensors(panel: Any, sensors: tuple[Sensor, ...], role: str, axes: list[int], box: np.ndarray) -> None:
    """Draw the sensors, projected onto the slice. Up to 30 sensors also show their dipoles' directions."""
    colour, marker = _LOOKS[role]
    centres = np.array([sensor.centre[axes] for sensor in sensors])
    panel.plot(*centres.T, marker, color=colour, markersize=7 if len(sensors) < 20 else 3, label=role)
    paths = [np.vstack([sensor.points[:, axes], [np.nan] * 2]) for sensor in sensors if not sensor.is_dipole]
    if paths:
        panel.plot(*np.vstack(paths).T, color=colour, linewidth=1.2)
    for sensor in (sensor for sensor in sensors if sensor.is_dipole and len(sensors) <= 30):
        tip = sensor.centre + 0.08 * np.ptp(box, axis=1).min() * sensor.direction
        panel.plot(*np.array([sensor.centre, tip])[:, axes].T, color=colour, linewidth=1.2)
