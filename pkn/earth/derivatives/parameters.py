"""The parameters of derivatives, and the sparse map from them to the resistivities on a mesh.

They are ln(resistivity) of the user's own cells, of the layers, boxes and spheres, or of the cells of a grid.
"""

from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np
from scipy.sparse import coo_array, csr_array, vstack

from pkn.earth.mesh.design import Mesh
from pkn.earth.model.cut_cells import Cells, centres_of, closed, sort_planes
from pkn.earth.model.description import Description
from pkn.earth.model.geology import Geology
from pkn.earth.model.materials import AIR, COMPONENTS, Materials
from pkn.earth.model.sampling import SampledEarth
from pkn.earth.model.tensor import Axes, Layout, TensorEarth, enclosing_cells
from pkn.printable import printable


@dataclass(frozen=True)
class Parameters:
    """How the earth of one mesh depends on the parameters, which are logarithms of resistivities. Air has none."""

    planes: Axes  # they include those of the earth
    spread: Any  # sparse: the derivative of ln(resistivity) in the flattened (3, nx, ny, nz) cells by the parameters


def has_cells(description: Description) -> bool:
    """Whether the earth is given cell by cell."""
    return any(map(len, description.earth.background.planes))


def parameter_names(description: Description) -> tuple[str, ...] | None:
    """The names of the resistivities of [earth] and of each body; None if the parameters are cells."""
    if has_cells(description):
        return None
    owners = [("earth", prod(_layout(description).shape)), *((b.name, b.count) for b in description.earth.bodies)]
    suffixes = {1: [""], 2: [" (horizontal)", " (vertical)"], 3: [" (x)", " (y)", " (z)"]}
    return tuple(printable(name) + suffix for name, count in owners for suffix in suffixes[count])


def parameter_shape(description: Description) -> tuple[int, ...]:
    names = parameter_names(description)
    return _layout(description).shape if names is None else (len(names),)


def labelled(description: Description) -> Geology:
    """The geology with the indices of the model's own parameters in place of its materials."""
    geology, layout = description.earth, _layout(description)
    first, bodies = prod(layout.shape), []
    for body in geology.bodies:
        own = np.full(3, -1) if has_cells(description) else first + np.array(COMPONENTS[body.count])
        bodies.append(replace(body, material=Materials.of_labels(own)))
        first += body.count
    background = TensorEarth(geology.background.planes, Materials.of_labels(layout.places))
    cover = geology.cover and replace(geology.cover, sea=AIR)
    return replace(geology, background=background, bodies=tuple(bodies), cover=cover)


def model_parameters(mesh: Mesh) -> Parameters:
    """The model's own parameters."""
    labels, size = labelled(mesh.description), prod(parameter_shape(mesh.description))
    if not labels.is_level:
        return _sampled_parameters(mesh, labels, size)
    painted = labels.background.overlay(labels.bodies)
    return _by_places(mesh.earth, painted.planes, painted.materials.labels, size)


def cell_parameters(description: Description, earth: TensorEarth) -> Parameters:
    """The model's own parameters, on the cells of a level earth that has all of its planes."""
    places = labelled(description).at(centres_of(closed(earth.planes))).labels
    return _by_places(earth, earth.planes, places, prod(parameter_shape(description)))


def mesh_parameters(mesh: Mesh, nodes: Axes) -> Parameters:
    """One factor on all resistivities in each cell between these nodes, in the model's axes."""
    if mesh.site.frame.is_turned:
        return _at_centres(mesh, nodes)
    inner, shape = tuple(axis[1:-1] for axis in nodes), tuple(len(axis) - 1 for axis in nodes)
    planes = tuple(map(np.union1d, mesh.earth.planes, inner))
    places = np.arange(prod(shape)).reshape(shape)[np.ix_(*enclosing_cells(inner, planes))]
    return _by_places(mesh.earth, planes, np.array([places] * 3), prod(shape))


def _at_centres(mesh: Mesh, nodes: Axes) -> Parameters:
    """For a turned grid: each cell between `nodes` acts on the grid cell at its centre, by their ratio of volumes."""
    earth, frame = mesh.earth, mesh.site.frame
    planes = tuple(np.union1d(own, axis) for own, axis in zip(earth.planes, mesh.nodes, strict=True))
    centres = np.stack(np.meshgrid(*((axis[1:] + axis[:-1]) / 2 for axis in nodes), indexing="ij"), axis=-1)
    cells = tuple(map(np.searchsorted, planes, frame.from_model(centres.reshape(-1, 3)).T))
    widths = [np.diff(axis, prepend=-np.inf, append=np.inf)[at] for axis, at in zip(planes, cells, strict=True)]
    is_air, (x, y, z) = earth.cut_by(planes).materials.is_air, np.ix_(*map(np.diff, nodes))
    shares = (x * y * z).ravel() / np.prod(widths, axis=0) * ~is_air[cells]
    one = csr_array(
        (shares, (np.ravel_multi_index(cells, is_air.shape), np.arange(len(shares)))), (is_air.size, len(shares))
    )
    return Parameters(planes, csr_array(vstack([one] * 3)))


def _by_places(earth: TensorEarth, planes: Axes, places: np.ndarray, size: int) -> Parameters:
    """`places` holds the index of each resistivity's parameter, or -1."""
    is_set = ((places >= 0) & ~earth.cut_by(planes).materials.is_air).ravel()
    entries = np.ones(is_set.sum()), places.ravel()[is_set], np.append(0, np.cumsum(is_set))
    return Parameters(planes, csr_array(entries, (len(is_set), size)))


def _layout(description: Description) -> Layout:
    layout = description.earth.background.layout
    assert layout is not None
    return layout


def _sampled_parameters(mesh: Mesh, labels: Geology, size: int) -> Parameters:
    """The parameters of dipping beds, shapes, faults or a surface, sampled as in `pkn.earth.model.sampling`."""
    geology, frame, earth, nodes = mesh.description.earth, mesh.site.frame, mesh.earth, mesh.nodes
    if isinstance(earth, SampledEarth):
        planes = earth.planes
        cells = Cells.cut_by(geology, frame, tuple(np.r_[x[0], p, x[-1]] for x, p in zip(nodes, planes, strict=True)))
    else:
        planes = sort_planes(geology, frame)[0]
        cells = Cells.whole(closed(planes))
    is_whole, rows = ~cells.is_cut, np.arange(cells.centres.size).reshape(3, *cells.centres.shape[:-1])

    def part(points: np.ndarray, own_rows: np.ndarray, own_normals: np.ndarray) -> Any:
        """The part of `spread` for cells that are sampled at (cells, samples, 3) points."""
        points = frame.to_model(points)
        slopes, places = geology.at(points).mixing_slopes(own_normals.T), labels.at(points).labels
        is_set = (places >= 0) & (slopes != 0)
        at = np.broadcast_to(own_rows[..., None], places.shape)[is_set], places[is_set]
        return csr_array(coo_array((slopes[is_set], at), (rows.size, size)))

    spread = part(cells.centres[is_whole][:, None], rows[:, is_whole], cells.normals[is_whole])
    for batch, points in cells.cut_batches():
        spread += part(points, rows[:, *batch], cells.normals[batch])
    return Parameters(planes, spread)
