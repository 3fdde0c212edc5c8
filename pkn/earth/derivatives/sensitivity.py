"""A survey's sensitivity density: how much its values change with the resistivity of each cubic metre."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from pkn.earth.derivatives.linearisation import Linearisation
from pkn.earth.derivatives.parameters import mesh_parameters, model_parameters
from pkn.earth.model.description import Description
from pkn.earth.model.survey import Survey
from pkn.earth.model.tensor import Axes
from pkn.files.atomic import PathName

SAMPLES = 16  # adjoint products for an estimate; its error is about 1 / √(2 · this) in each cell
_MOST_CELLS = 60  # along an axis, in a mesh round stations or a turned or moved grid


@dataclass(frozen=True)
class Sensitivity:
    """Arrays over the cells of a mesh."""

    nodes: Axes
    resistivity: np.ndarray  # (3, nx, ny, nz) in Ωm
    density: np.ndarray  # in 1/m³: the root mean square of |∂ value / ∂ ln ρ| / scale over all values, per volume
    is_estimate: bool
    survey: Survey  # with its sensors where they stand, at all stations

    def write_vtk(self, path: PathName) -> None:
        from pkn.files.vtk import write_rectilinear

        write_rectilinear(path, self.nodes, {"resistivity": self.resistivity, "sensitivity": self.density[None]})


def sensitivity(linear: Linearisation, description: Description) -> Sensitivity:
    """Call it on every rank. If all sensors' fields cost too much, estimate it from random adjoint sources."""
    stations = description.stations
    survey = stations.survey_at(description.survey, range(len(stations))) if stations else description.survey
    mesh, shape = linear.grid.parts[0].plan.mesh, linear.shape
    has_one_grid = len(linear.grid.parts) == 1 and mesh.site.grid_map.keeps_coordinates
    nodes = mesh.nodes if has_one_grid else description.grid.nodes or _mesh_round(survey, description)
    linear.use_parameters(tuple(len(axis) - 1 for axis in nodes), partial(mesh_parameters, nodes=nodes))
    scales, is_estimate = linear.scales(), not linear.can_keep_fields(SAMPLES)
    if is_estimate:
        # For weights with independent random signs, the mean square of a gradient is the diagonal of JᵀWJ.
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (SAMPLES, 2, *scales.shape))
        squares = sum(linear.jtvec((real + 1j * imaginary) / scales) ** 2 for real, imaginary in signs) / SAMPLES
    else:
        squares = linear.jtj_diagonal(scales**-2)
    linear.use_parameters(shape, model_parameters)
    x, y, z = np.ix_(*map(np.diff, nodes))
    density = np.sqrt(squares / max(np.isfinite(scales).sum(), 1)) / (x * y * z)
    if not has_one_grid and description.grid.nodes is None:  # the outer cells stand for all that lies beyond
        nodes, density = tuple(axis[1:-1] for axis in nodes), density[1:-1, 1:-1, 1:-1]
    centres = np.stack(np.meshgrid(*((axis[1:] + axis[:-1]) / 2 for axis in nodes), indexing="ij"), axis=-1)
    return Sensitivity(nodes, description.overview.at(centres).resistivity, density, is_estimate, survey)


def _mesh_round(survey: Survey, description: Description) -> Axes:
    """A uniform mesh over the region to which the sensors are likely to be sensitive."""
    low, high = survey.bounds.T
    margin = max(2 * description.survey.diameter, 0.25 * (high - low).max())
    width = ((high - low).max() + 2 * margin) / _MOST_CELLS
    return tuple(np.arange(a - margin - width, b + margin + 2 * width, width) for a, b in zip(low, high, strict=True))
