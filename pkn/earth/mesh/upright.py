"""A rectilinear grid for showing values on a mesh, whose own nodes may be moved."""

import numpy as np

from pkn.earth.mesh.design import Mesh
from pkn.earth.model.cut_cells import centres_of


class Upright:
    """It is the mesh itself unless that is moved. Then it has up to twice the cells, to resolve the relief.

    Attributes:
        resistivity: (3, nx, ny, nz), of the mesh's cell at each centre.
    """

    def __init__(self, mesh: Mesh) -> None:
        earth, grid_map, self.nodes = mesh.earth, mesh.site.grid_map, mesh.nodes
        middles = [(x[1:] + x[:-1]) / 2 for x in mesh.nodes]
        self.resistivity = earth.materials[np.ix_(*map(np.searchsorted, earth.planes, middles))].resistivity
        self._is_moved = grid_map.is_moved
        if self._is_moved:
            self.nodes = (*mesh.nodes[:2], _through_relief(mesh))
            along, middle = grid_map.from_frame(centres_of(self.nodes))[..., 2], middles[2]
            self._home = np.searchsorted(mesh.nodes[2][1:-1], along)
            self._other = np.clip(self._home + np.where(along > middle[self._home], 1, -1), 0, len(middle) - 1)
            own, beside = (self._take(self.resistivity, cells) for cells in (self._home, self._other))
            # A field may jump where the material does.
            is_smooth = np.isclose(own, beside, 0.1).all(axis=0) & (self._home != self._other)
            gaps = np.where(is_smooth, middle[self._other] - middle[self._home], np.inf)
            self._shares, self.resistivity = (along - middle[self._home]) / gaps, own
        self.cells = self.resistivity.shape[1:]

    def sample(self, values: np.ndarray) -> np.ndarray:
        """From (3, …) at the mesh's own centres."""
        if not self._is_moved:
            return values
        return (1 - self._shares) * self._take(values, self._home) + self._shares * self._take(values, self._other)

    def _take(self, values: np.ndarray, cells: np.ndarray) -> np.ndarray:
        return np.take_along_axis(values, cells[None], -1)


def _through_relief(mesh: Mesh) -> np.ndarray:
    """The nodes in z, with fine cells wherever the first horizon lies round the survey."""
    grid_map, survey = mesh.site.grid_map, mesh.survey
    nodes, level = mesh.nodes[2], grid_map.horizons[0].level
    near = [np.linspace(low - survey.diameter / 2, high + survey.diameter / 2, 30) for low, high in survey.bounds]
    near[2] = np.array([level])
    shifts, finest = grid_map.shifts_on(tuple(near)), np.interp(level, nodes[1:], np.diff(nodes))
    band = level + np.linspace(shifts.min(), shifts.max(), 1 + min(int(np.ptp(shifts) / finest), len(nodes)))
    return np.concatenate([nodes[nodes < level] - level + band[0], band, nodes[nodes > level] - level + band[-1]])
