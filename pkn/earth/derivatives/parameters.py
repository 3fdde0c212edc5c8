"""What a derivative is taken by: the user's own cells, the layers and boxes, or the cells of a grid."""

from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np
from scipy.sparse import coo_array, csr_array, vstack

from pkn.earth.model.cells import COMPONENTS, Axes, Body, Earth, Layout
from pkn.earth.model.cut_cells import Cells, closed, mixing_slopes, sort_planes
from pkn.earth.model.sampling import SampledEarth
from pkn.earth.readers.describe import Description
from pkn.earth.solve.plan import Plan
from pkn.printable import printable

_SUFFIXES = {1: [""], 2: [" (horizontal)", " (vertical)"], 3: [" (x)", " (y)", " (z)"]}


@dataclass(frozen=True)
class Parameters:
    """How the earth of one plan depends on the parameters, which are logarithms of resistivities. Air has none."""

    planes: Axes  # they include those of the earth
    spread: Any  # sparse: the derivative of ln(resistivity) in the flattened (3, nx, ny, nz) cells by the parameters


def on_planes(earth: Earth, planes: Axes) -> Earth:
    """The same earth, cut by more planes."""
    return Earth(planes, earth.conductivity[np.ix_(np.arange(3), *_cells_of(earth.planes, planes))])


def has_cells(description: Description) -> bool:
    """Whether the earth is given cell by cell."""
    return description.background is not None and any(map(len, description.background.planes))


def parameter_names(description: Description) -> tuple[str, ...] | None:
    """Of the resistivities of [earth] and of each body; None if the parameters are cells."""
    if has_cells(description):
        return None
    owners = [("earth", prod(_layout(description).shape)), *((b.name, b.count) for b in description.bodies)]
    return tuple(printable(name) + suffix for name, count in owners for suffix in _SUFFIXES[count])


def parameter_shape(description: Description) -> tuple[int, ...]:
    names = parameter_names(description)
    return _layout(description).shape if names is None else (len(names),)


def model_parameters(plan: Plan) -> Parameters:
    """The model's own parameters.

    The bodies are laid over the background as in the model, with the indices of their parameters for conductivities.
    """
    description = plan.description
    assert description.background is not None
    layout, size = _layout(description), prod(parameter_shape(description))
    background, first, bodies = Earth(description.background.planes, layout.places), prod(layout.shape), []
    for body in description.bodies:
        own = np.full(3, -1) if has_cells(description) else first + np.array(COMPONENTS[body.count])
        bodies.append(replace(body, conductivity=own))
        first += body.count
    if description.geology:
        return Parameters(*geology_derivative(plan, background, bodies, size))
    painted = background.overlay(bodies)
    return _by_places(description.earth, painted.planes, painted.conductivity, size)


def mesh_parameters(plan: Plan, nodes: Axes) -> Parameters:
    """One factor on all resistivities in each cell of a mesh in the model's axes."""
    description = plan.description
    if description.frame.is_turned:
        return _at_centres(plan, nodes)
    inner, shape = tuple(axis[1:-1] for axis in nodes), tuple(len(axis) - 1 for axis in nodes)
    planes = tuple(map(np.union1d, description.earth.planes, inner))
    places = np.arange(prod(shape)).reshape(shape)[np.ix_(*_cells_of(inner, planes))]
    return _by_places(description.earth, planes, np.array([places] * 3), prod(shape))


def _at_centres(plan: Plan, nodes: Axes) -> Parameters:
    """For a turned grid: each cell of the mesh acts as its volume's share of the grid's cell at its centre."""
    earth, frame = plan.description.earth, plan.description.frame
    planes = tuple(np.union1d(own, axis) for own, axis in zip(earth.planes, plan.nodes, strict=True))
    centres = np.stack(np.meshgrid(*((axis[1:] + axis[:-1]) / 2 for axis in nodes), indexing="ij"), axis=-1)
    cells = tuple(map(np.searchsorted, planes, frame.from_model(centres.reshape(-1, 3)).T))
    widths = [np.diff(axis, prepend=-np.inf, append=np.inf)[at] for axis, at in zip(planes, cells, strict=True)]
    is_air, (x, y, z) = on_planes(earth, planes).is_air(), np.ix_(*map(np.diff, nodes))
    shares = (x * y * z).ravel() / np.prod(widths, axis=0) * ~is_air[cells]
    one = csr_array(
        (shares, (np.ravel_multi_index(cells, is_air.shape), np.arange(len(shares)))), (is_air.size, len(shares))
    )
    return Parameters(planes, csr_array(vstack([one] * 3)))


def _by_places(earth: Earth, planes: Axes, places: np.ndarray, size: int) -> Parameters:
    """`places` holds the index of each resistivity's parameter, or -1."""
    is_set = ((places >= 0) & ~on_planes(earth, planes).is_air()).ravel()
    entries = np.ones(is_set.sum()), places.ravel()[is_set], np.append(0, np.cumsum(is_set))
    return Parameters(planes, csr_array(entries, (len(is_set), size)))


def _layout(description: Description) -> Layout:
    assert description.background is not None and description.background.layout is not None
    return description.background.layout


def _cells_of(coarse: Axes, fine: Axes) -> list[np.ndarray]:
    """For each axis, the coarse cell that holds each fine one."""
    return [np.searchsorted(old, np.append(-np.inf, new), side="right") for old, new in zip(coarse, fine, strict=True)]


def geology_derivative(plan: Plan, background: Earth, bodies: list[Body], size: int) -> tuple[Axes, Any]:
    """The planes and the spread of `Parameters`. For conductivities, `background` and `bodies` hold indices or -1."""
    geology, frame, earth, nodes = plan.description.geology, plan.description.frame, plan.description.earth, plan.nodes
    assert geology is not None
    # The indices count from 1 here, so that the air and the sea above a surface round to none.
    indexed = replace(
        geology,
        background=Earth(background.planes, background.conductivity + 1.0),
        bodies=tuple(replace(body, conductivity=body.conductivity + 1.0) for body in bodies),
        cover=geology.cover and replace(geology.cover, sea_conductivity=0 * geology.cover.sea_conductivity),
    )
    if isinstance(earth, SampledEarth):
        planes = earth.planes
        cells = Cells.cut_by(geology, frame, tuple(np.r_[x[0], p, x[-1]] for x, p in zip(nodes, planes, strict=True)))
    else:
        planes = sort_planes(geology, frame)[0]
        cells = Cells.whole(closed(planes))
    is_whole, rows = ~cells.is_cut, np.arange(cells.centres.size).reshape(3, *cells.centres.shape[:-1])

    def part(points: np.ndarray, own_rows: np.ndarray, own_normals: np.ndarray) -> Any:
        """For cells that are sampled at (cells, samples, 3) points."""
        points = frame.to_model(points)
        slopes, places = mixing_slopes(geology.at(points), own_normals.T), indexed.at(points).round().astype(int) - 1
        is_set = (places >= 0) & (slopes != 0)
        at = np.broadcast_to(own_rows[..., None], places.shape)[is_set], places[is_set]
        return csr_array(coo_array((slopes[is_set], at), (rows.size, size)))

    spread = part(cells.centres[is_whole][:, None], rows[:, is_whole], cells.normals[is_whole])
    for batch, points in cells.cut_batches():
        spread += part(points, rows[:, *batch], cells.normals[batch])
    return planes, spread
