"""The parameters of derivatives, and the sparse map from them to the resistivities on a mesh.

They are ln(resistivity) of the user's own cells, of the layers, boxes and spheres, or of the cells of a grid.
"""

from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np
from scipy.sparse import csr_array, diags_array, vstack

from pkn.earth.formulation.tensors import cell_tensors, mass_slopes
from pkn.earth.mesh.design import Mesh
from pkn.earth.model.cut_cells import centres_of, closed
from pkn.earth.model.description import Description
from pkn.earth.model.geology import Geology
from pkn.earth.model.materials import AIR, COMPONENTS, Materials
from pkn.earth.model.sampling import SampledEarth, faces_in
from pkn.earth.model.tensor import Axes, Layout, TensorEarth, enclosing_cells
from pkn.printable import printable


@dataclass(frozen=True)
class Parameters:
    """How the earth of one mesh depends on the parameters, which are logarithms of resistivities. Air has none."""

    planes: Axes  # they include those of the earth
    spread: Any  # sparse: the derivative of ln(resistivity) in the flattened (3, nx, ny, nz) cells by the parameters
    skew: Any = None  # likewise, that of μ₀σ off its diagonal, if the earth has any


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
    if isinstance(mesh.earth, SampledEarth):
        return Parameters(mesh.earth.planes, *mass_slopes(mesh.earth, mesh.nodes, labels, size))
    if not labels.is_level:
        planes = faces_in(labels, mesh.site.grid_map)[0]
        return _by_places(
            mesh.earth, planes, labels.at(mesh.site.frame.to_model(centres_of(closed(planes)))).labels, size
        )
    painted = labels.background.overlay(labels.bodies)
    return _by_places(mesh.earth, painted.planes, painted.materials.labels, size)


def cell_parameters(description: Description, earth: TensorEarth) -> Parameters:
    """The model's own parameters, on the cells of a level earth that has all of its planes."""
    places = labelled(description).at(centres_of(closed(earth.planes))).labels
    return _by_places(earth, earth.planes, places, prod(parameter_shape(description)))


def mesh_parameters(mesh: Mesh, nodes: Axes) -> Parameters:
    """One factor on all resistivities in each cell between these nodes, in the model's axes."""
    if not mesh.site.grid_map.keeps_coordinates or mesh.earth.has_tensors:
        return _at_centres(mesh, nodes)
    inner, shape = tuple(axis[1:-1] for axis in nodes), tuple(len(axis) - 1 for axis in nodes)
    planes = tuple(map(np.union1d, mesh.earth.planes, inner))
    places = np.arange(prod(shape)).reshape(shape)[np.ix_(*enclosing_cells(inner, planes))]
    return _by_places(mesh.earth, planes, np.array([places] * 3), prod(shape))


def _at_centres(mesh: Mesh, nodes: Axes) -> Parameters:
    """Each cell between `nodes` acts on the cell of the grid at its centre, by their ratio of volumes."""
    earth, grid_map = mesh.earth, mesh.site.grid_map
    planes = tuple(np.union1d(own, axis[1:-1]) for own, axis in zip(earth.planes, mesh.nodes, strict=True))
    centres = grid_map.from_frame(grid_map.frame.from_model(centres_of(nodes).reshape(-1, 3)))
    cells = tuple(map(np.searchsorted, planes, centres.T))
    widths = [np.diff(axis, prepend=-np.inf, append=np.inf)[at] for axis, at in zip(planes, cells, strict=True)]
    is_air, (x, y, z) = earth.cut_by(planes).materials.is_air, np.ix_(*map(np.diff, nodes))
    shares = (x * y * z).ravel() / np.prod(widths, axis=0) * ~is_air[cells]
    one = csr_array(
        (shares, (np.ravel_multi_index(cells, is_air.shape), np.arange(len(shares)))), (is_air.size, len(shares))
    )
    spread, tensors = csr_array(vstack([one] * 3)), cell_tensors(earth)
    if not tensors or tensors.mass is None:
        return Parameters(planes, spread)
    return Parameters(
        planes, spread, diags_array(-np.broadcast_to(tensors.mass[3:], (3, *is_air.shape)).ravel()) @ spread
    )


def _by_places(earth: TensorEarth, planes: Axes, places: np.ndarray, size: int) -> Parameters:
    """`places` holds the index of each resistivity's parameter, or -1."""
    is_set = ((places >= 0) & ~earth.cut_by(planes).materials.is_air).ravel()
    entries = np.ones(is_set.sum()), places.ravel()[is_set], np.append(0, np.cumsum(is_set))
    return Parameters(planes, csr_array(entries, (len(is_set), size)))


def _layout(description: Description) -> Layout:
    layout = description.earth.background.layout
    assert layout is not None
    return layout
