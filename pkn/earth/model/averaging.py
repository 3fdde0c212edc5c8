"""A geology as one tensor in each cell of a grid, and the derivative of those tensors.

The interfaces that are normal to an axis of the grid split its cells into blocks. A block that any other interface cuts
is sampled, and mixed as beds that lie along that interface. The blocks of a cell are then mixed axis by axis.
"""

from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import reduce
from itertools import product
from math import prod
from typing import Any

import numpy as np
from scipy.sparse import coo_array, csr_array

from pkn.earth.model import symmetric
from pkn.earth.model.cut_cells import centres_of
from pkn.earth.model.cutting import GRAZING, cutting_normals, over_corners
from pkn.earth.model.frame import PARALLEL
from pkn.earth.model.geology import Geology
from pkn.earth.model.materials import AIR_CONDUCTIVITY, Materials
from pkn.earth.model.mixing import Beds, Mixture
from pkn.earth.model.sampling import SampledEarth, faces_in, require_cells, tensors_at
from pkn.earth.model.symmetric import Jacobians
from pkn.earth.model.tensor import Axes

# A rank-1 lattice in the unit cell. Along each axis no two points coincide, so a nearly level interface is well placed.
_SAMPLES = (np.outer(np.arange(127), [1, 19, 107]) % 127 + 0.5) / 127
_CORNERS = np.array(list(product((0, 1), repeat=3)))
_TRILINEAR = np.where(_CORNERS[:, None], _SAMPLES, 1 - _SAMPLES).prod(axis=2)
_BLOCKS_AT_ONCE = 20_000  # so that the work stays in the cache
_LEAST_AIR = 1e-9  # S/m; in moved cells, it keeps the air's tensors above the floor that edges have


def averaged(earth: SampledEarth, nodes: Axes, *, is_plain: bool = False) -> SampledEarth:
    """The earth on the cells of a grid. A plain one keeps the blocks apart, and only the diagonal of each tensor."""
    nodes = _with_faces(earth, nodes) if is_plain else nodes
    geology, grid_map, shape = earth.geology, earth.grid_map, [len(x) - 1 for x in nodes]
    require_cells(geology, shape)
    distinct = _distinct(earth, nodes)
    parts = zip(*(slab.means() for slab in _slabs(earth, distinct)), strict=True)
    tensors, ground, is_cut, *permeability = (np.concatenate(part, axis=-3) for part in parts)
    tensors[3:] *= np.abs(tensors[3:]) > 1e-12 * tensors[:3].min(axis=0)  # mixing equal materials leaves rounding
    metric, conductivity = None, tensors[:3]
    mu_r = permeability[0][:3].mean(axis=0, keepdims=True) if permeability else None
    if grid_map.is_moved:
        jacobians = jacobians_of(distinct, grid_map.shifts_on(distinct))
        metric = jacobians.pulled_back(symmetric.of_diagonal(np.ones((1, *ground.shape))))
        conductivity = conductivity / metric[:3]
        conductivity[:, ground == 0] = conductivity[:, ground == 0].clip(max=AIR_CONDUCTIVITY)
        mu_r = mu_r if mu_r is None else mu_r / metric[:3].mean(axis=0)

    def whole(array: np.ndarray) -> np.ndarray:
        return np.broadcast_to(array, (*array.shape[:-3], *shape))

    return replace(
        earth,
        planes=tuple(x[1:-1] for x in nodes),
        materials=Materials(whole(conductivity), None if mu_r is None else whole(mu_r)),
        ground=whole(ground),
        is_cut=whole(is_cut) > 0,
        tensors=tensors if tensors[3:].any() and not is_plain else None,
        permeability=permeability[0] if permeability else None,
        metric=metric,
    )


def conductivity_slopes(earth: SampledEarth, nodes: Axes, labels: Geology, size: int) -> Any:
    """(6 × cells, size), sparse: the derivative of `averaged` tensors by the ln(resistivity) that `labels` numbers."""
    nodes = tuple(np.r_[x[0], planes, x[-1]] for x, planes in zip(nodes, earth.planes, strict=True))
    distinct, shape = _distinct(earth, nodes), [len(x) - 1 for x in nodes]
    cells, first, total = [len(x) - 1 for x in distinct], 0, []
    for slab in _slabs(earth, distinct):
        places, columns, values = slab.slopes(labels)
        rows = first + places + prod(cells) * np.arange(6)[:, None]
        entries = values[values != 0], (rows[values != 0], np.broadcast_to(columns, rows.shape)[values != 0])
        total.append(coo_array(csr_array(entries, (6 * prod(cells), size))))
        first += prod(slab.shape)
    data, rows, columns = (np.concatenate([getattr(part, name) for part in total]) for name in ("data", "row", "col"))
    slopes = csr_array((data, (rows, columns)), (6 * prod(cells), size))
    return slopes[np.broadcast_to(np.arange(slopes.shape[0]).reshape(6, *cells), (6, *shape)).ravel()]


def _with_faces(earth: SampledEarth, nodes: Axes) -> Axes:
    return tuple(np.union1d(x, own[(own > x[0]) & (own < x[-1])]) for x, own in zip(nodes, earth.faces, strict=True))


def _distinct(earth: SampledEarth, nodes: Axes) -> Axes:
    """Along a strike nothing changes, so one slice of cells stands for all."""
    geology = earth.geology
    slopes = [abs(plane.normal[1]) for plane in faces_in(geology, earth.grid_map)[1]]
    is_even = not geology.cover or not geology.has_relief or geology.cover.surface.is_even_along_y
    is_even = is_even and not (geology.has_relief and earth.grid_map.frame.is_turned)
    has_strike = not len(earth.faces[1]) and is_even and max(slopes, default=0) < PARALLEL
    return (nodes[0], nodes[1][:2], nodes[2]) if has_strike else nodes


def _slabs(earth: SampledEarth, nodes: Axes) -> Iterator["_Slab"]:
    edges = _with_faces(earth, nodes)
    step = _BLOCKS_AT_ONCE // (len(edges[1]) * len(edges[2])) + 1
    shifts = earth.grid_map.shifts_on(edges)
    for start in range(0, len(nodes[0]) - 1, step):
        x = nodes[0][start : start + step + 1]
        own = slice(np.searchsorted(edges[0], x[0]), np.searchsorted(edges[0], x[-1], "right"))
        yield _Slab(earth, (x, *nodes[1:]), (edges[0][own], *edges[1:]), shifts[own])


def _means(values: np.ndarray, axes: Collection[int] = range(3)) -> np.ndarray:
    """From the nodes of a lattice to its cells."""
    return over_corners(np.add, values, axes) / 2 ** len(axes)


def jacobians_of(edges: Axes, shifts: np.ndarray) -> Jacobians:
    widths = np.ix_(*map(np.diff, edges))
    gradients = np.array([_means(np.diff(shifts, axis=a), {0, 1, 2} - {a}) / widths[a] for a in range(3)])
    return Jacobians(gradients * (np.abs(gradients) > 1e-9))


class _Slab:
    """Some slices of cells across x. Their blocks lie between `edges`, whose crossings move by `shifts`."""

    def __init__(self, earth: SampledEarth, nodes: Axes, edges: Axes, shifts: np.ndarray) -> None:
        self._geology, self._map, self._edges, self._shifts = earth.geology, earth.grid_map, edges, shifts
        self.shape = tuple(len(x) - 1 for x in nodes)
        normals = cutting_normals(self._geology, self._map, edges, shifts).T
        self._is_cut = normals.any(axis=0)
        self._blocks, shares, self._points, self._moves = self._parts()
        normals[2, ~self._is_cut] = 1  # for the level planes of a mesh
        self._jacobians = None
        if self._map.is_moved:
            jacobians = Jacobians(jacobians_of(edges, shifts).gradients.reshape(3, -1))
            normals, self._jacobians = jacobians.of_normals(normals), jacobians[self._blocks]
        self._mixtures = [Mixture(self._blocks, shares, normals), *_merging(nodes, edges)]
        self._materials, self._owners, self._tensors = tensors_at(self._geology, self._map, self._points, self._moves)

    def means(self) -> list[np.ndarray]:
        """The conductivity, the ground's share, the share that is cut, and the permeability if there is one."""
        beds, ground = self._conductivity()
        found = [beds[-1].tensors, ground, reduce(lambda a, m: m.mean(a), self._mixtures[1:], self._is_cut * 1.0)]
        if self._geology.is_magnetic:
            tensors = self._pulled_back(symmetric.of_diagonal(self._materials.mu_r[None]))
            found.append(reduce(lambda own, mixture: Beds(mixture, own).tensors, self._mixtures, tensors))
        return [array.reshape(*array.shape[:-1], *self.shape) for array in found]

    def slopes(self, labels: Geology) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each resistivity of each part: its cell, its parameter, and the derivative of the cell's tensor."""
        places = tensors_at(labels, self._map, self._points, self._moves)[0].labels
        components, parts = np.nonzero((places >= 0) & ~self._materials.is_air)
        axes = self._map.frame.axes.T @ self._geology.material_axes
        vectors = axes[self._owners[parts], :, components].T
        weights = -1 / self._materials.resistivity[components, parts]
        if self._jacobians:
            vectors, weights = self._jacobians[parts].of_vectors(vectors), weights * self._jacobians[parts].volumes
        cells = parts
        for mixture, beds in zip(self._mixtures, self._conductivity()[0], strict=True):
            vectors, weights, cells = beds.spread(vectors, cells), weights * mixture.shares[cells], mixture.cells[cells]
        return cells, places[components, parts], weights * symmetric.squared(vectors)

    def _conductivity(self) -> tuple[list[Beds], np.ndarray]:
        """Each stage of its mixing, and the ground's share of each cell."""
        tensors, ground, stages = self._tensors, 1.0 - self._materials.is_air, list[Beds]()
        if self._jacobians:
            tensors = tensors + symmetric.of_diagonal(((tensors[0] < _LEAST_AIR) * (ground == 0) * _LEAST_AIR)[None])
        tensors = self._pulled_back(tensors)
        for mixture in self._mixtures:
            stages.append(Beds(mixture, tensors, ground == 0))
            tensors, ground = stages[-1].tensors, mixture.mean(ground)
        return stages, np.where(ground > 1 - 1e-12, 1.0, ground)

    def _pulled_back(self, tensors: np.ndarray) -> np.ndarray:
        return self._jacobians.pulled_back(tensors) if self._jacobians else tensors

    def _parts(self) -> tuple[np.ndarray, ...]:
        """The block of each part, its share of that block, its point in the grid, and the shift of that point."""
        centres, whole, cut = centres_of(self._edges).reshape(-1, 3), ~self._is_cut, np.flatnonzero(self._is_cut)
        blocks = np.flatnonzero(whole)
        if self._map.is_moved and len(self._geology.background.planes[2]):
            parts = self._split_at_mesh(blocks, centres[whole])
        else:
            parts = blocks, np.ones(len(blocks)), centres[whole], _means(self._shifts).ravel()[whole]
        if not len(cut):
            return parts
        corners = np.array(np.unravel_index(cut, [len(x) - 1 for x in self._edges]))[..., None] + _CORNERS.T[:, None]
        low, high = (
            np.column_stack([x[at[:, n]] for x, at in zip(self._edges, corners, strict=True)]) for n in (0, -1)
        )
        points, moves = low[:, None] + (high - low)[:, None] * _SAMPLES, self._shifts[*corners] @ _TRILINEAR
        shares = np.full(moves.size, 1 / len(_SAMPLES))
        sampled = cut.repeat(len(_SAMPLES)), shares, points.reshape(-1, 3), moves.ravel()
        return tuple(map(np.concatenate, zip(parts, sampled, strict=True)))

    def _split_at_mesh(self, blocks: np.ndarray, centres: np.ndarray) -> tuple[np.ndarray, ...]:
        """Split the vertical through each block's centre at the planes of a mesh, which are too many to sample."""
        planes, heights = self._geology.background.planes[2], _means(self._shifts, range(2)) + self._edges[2]
        low, high = heights[..., :-1].ravel()[blocks], heights[..., 1:].ravel()[blocks]
        margin = GRAZING * (high - low)
        first, last = planes.searchsorted(low + margin), planes.searchsorted(high - margin)
        own = np.arange(len(blocks)).repeat(last - first + 1)
        cells = first[own] + np.arange(len(own)) - own.searchsorted(own)
        bottoms = np.where(cells == first[own], low[own], planes.take(cells - 1, mode="clip"))
        tops = np.where(cells == last[own], high[own], planes.take(cells, mode="clip"))
        points = centres[own]
        return blocks[own], (tops - bottoms) / (high - low)[own], points, (tops + bottoms) / 2 - points[:, 2]


def _merging(nodes: Axes, edges: Axes) -> Iterator[Mixture]:
    """From the blocks to the cells, along each axis that has more blocks than cells."""
    shape = [len(x) - 1 for x in edges]
    for axis in (axis for axis in (2, 1, 0) if len(edges[axis]) > len(nodes[axis])):
        indices = list(np.indices(shape).reshape(3, -1))
        cells = nodes[axis].searchsorted(edges[axis][:-1], "right") - 1
        shares = (np.diff(edges[axis]) / np.diff(nodes[axis])[cells])[indices[axis]]
        indices[axis], shape[axis] = cells[indices[axis]], len(nodes[axis]) - 1
        normals = np.broadcast_to(np.eye(3)[axis, :, None], (3, prod(shape)))
        yield Mixture(np.ravel_multi_index(indices, shape), shares, normals)
