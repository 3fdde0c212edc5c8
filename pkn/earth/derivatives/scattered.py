"""The Jacobian of a survey whose sensors keep clear of all that may change, from the scattered field.

All of the ground that has parameters counts as one body. The layers stay as they are, so dF = -s eⱼᵀ dM eᵢ for the
total fields e in it. A tile's basis holds those of all its sensors. They reach only the cells near by, so the tile's
block of the Jacobian is small enough to keep. The blocks of the levels are extrapolated as the values are.
"""

from dataclasses import dataclass, replace
from math import prod
from typing import cast

import numpy as np
from scipy.sparse import diags_array

from pkn.earth.derivatives.explicit import Block, ExplicitLinearisation
from pkn.earth.derivatives.fixed_grid import FixedTile, FixedTiles, Grid, require_same_survey
from pkn.earth.derivatives.parameters import cell_parameters
from pkn.earth.formulation.edge_mass import MassDerivative
from pkn.earth.formulation.split_readout import SplitReadout
from pkn.earth.layers.host import Layers
from pkn.earth.model.description import Description
from pkn.earth.model.frame import Frame
from pkn.earth.model.groups import tile_of
from pkn.earth.model.pairing import Pairing
from pkn.earth.scattering.gridded.anomaly import Anomaly, stack_of
from pkn.earth.scattering.gridded.basis import Basis
from pkn.earth.scattering.gridded.cluster import Cluster
from pkn.earth.scattering.gridded.grid import grids_for
from pkn.earth.scattering.gridded.solver import GridScatterer
from pkn.earth.scattering.levels import Level, Task
from pkn.earth.solve.choice import (
    SHORT_SECONDS,
    Tiles,
    in_tiles,
    require_free_choice,
    slowness,
    tile_seconds,
    tiles_of,
    total_seconds,
)
from pkn.earth.solve.route import Ground, NeedsTotalField
from pkn.earth.solve.simulation import Options
from pkn.earth.solve.solution import Host
from pkn.earth.solve.tile import Tile
from pkn.linalg.pencil import split_complex
from pkn.parallel.comm import Comm

_MOST_ENTRIES = 1e8  # of one tile's block
_PAIRS = 8  # whose fields are formed together


@dataclass(frozen=True)
class _VariedGround(Ground):
    fixed: FixedTile | None = None

    def scatterer(self, task: Task) -> GridScatterer:
        task = replace(task, needs_fields=True)
        if fixed := self.fixed:
            cluster = Cluster(fixed.grid, self.anomaly.within(fixed.grid.anomaly.boxes))
            return GridScatterer(task, [cluster], fixed.levels)
        if len(grids := grids_for(self.anomaly, task)) != 1:
            raise NeedsTotalField("a sensor lies in the cells or too close to them")
        return GridScatterer(task, [Cluster(grids[0])])


def plan_tiles(description: Description, options: Options, fixed: FixedTiles | None) -> Tiles:
    """No tiles if the total field serves better. Earlier ones are kept, unless more than parameters has changed."""
    if not description.earth.is_level or description.earth.plates or description.earth.is_magnetic:
        return []
    if fixed and (tiles := _kept_tiles(description, options, fixed)):
        return tiles
    try:
        require_free_choice(description, options)
        tiles = tiles_of(description, _ground(_all_that_varies(description)), options)
        total = total_seconds(description, replace(options, merges_stations=False))
        # A short run keeps the total field, whose products reach a tight tolerance sooner.
        pays = total > max(tile_seconds(tiles) / slowness(tiles), SHORT_SECONDS)
    except NeedsTotalField:
        return []
    entries = (len(group.places) * prod(_cluster(tile).anomaly.earth.materials.shape) for group, tile in tiles)
    return tiles if pays and max(entries) * len(description.survey.signal.samples) <= _MOST_ENTRIES else []


def _kept_tiles(description: Description, options: Options, fixed: FixedTiles) -> Tiles:
    require_same_survey(fixed.survey, Pairing(description.survey, description.stations).placed, description.origin)
    new = _all_that_varies(description)
    if not np.array_equal(new.boxes, fixed.anomaly.boxes) or not (anomaly := fixed.anomaly.with_earth(new.earth)):
        return []
    groups = ((tile_of(description, each.stations), each) for each in fixed.tiles)
    return [(group, Tile(group.description, _ground(anomaly, each), options)) for group, each in groups]


def _all_that_varies(description: Description) -> Anomaly:
    geology = description.earth
    earth = geology.background.overlay(geology.bodies)  # unlike the overview, it keeps the planes between equal cells
    counts = cell_parameters(description, earth).spread.sum(axis=1)
    return Anomaly.of(earth, counts.reshape(3, *earth.materials.shape).any(axis=0))


def linearised(description: Description, comm: Comm, options: Options, tiles: Tiles) -> ExplicitLinearisation:
    """Collective."""
    simulation, host = in_tiles(description, comm, options, tiles), _TileHost(tiles)
    simulation.review(host)
    response, pairs = simulation.run(host), prod(map(len, description.survey.sides))
    blocks, counts = list(host.blocks.values()), comm.max(host.levels)
    fixed = tuple(
        FixedTile(np.unique(group.places // pairs), _cluster(tile).grid, int(count))
        for (group, tile), count in zip(tiles, counts, strict=True)
    )
    survey = Pairing(description.survey, description.stations).placed
    grid = Grid(tiled=FixedTiles(survey, tiles[0][1].ground.anomaly, fixed))
    return ExplicitLinearisation(description, comm, response, grid, lambda: blocks)


class _TileHost(Host):
    """The first rank of a team keeps the blocks of its tiles."""

    stacklevel = 7

    def __init__(self, tiles: Tiles) -> None:
        super().__init__()
        self.blocks, self.levels, self._tiles = dict[int, Block](), np.zeros(len(tiles), int), tiles
        self._current: _TileRows | None = None

    def level_solved(self, group: int, level: Level, team: Comm) -> None:
        place, tile = self._tiles[group]
        if not self._current or not self.levels[group]:
            self._current = _TileRows(tile)
        rows = self._current.add(level.basis, team)
        self.levels[group] += 1
        if team.is_root:  # any level may be the last
            self.blocks[group] = Block(place.places, self._current.parameters, rows[place.pairs])


class _TileRows:
    """The derivatives of a tile's values by the `parameters` of its cells, as (pairs, samples, parameters)."""

    def __init__(self, tile: Tile) -> None:
        anomaly = _cluster(tile).anomaly
        inside = diags_array(np.tile(anomaly.cells_inside.ravel(), 3) * 1.0)
        spread = inside @ cell_parameters(tile.description, anomaly.earth).spread
        self.parameters = np.unique(spread.nonzero()[1])
        self._tile, self._spread, self._weights = tile, spread[:, self.parameters], _weights(tile.readout)
        self._levels = list[np.ndarray]()

    def add(self, basis: Basis, team: Comm) -> np.ndarray:
        """Take the next level, and extrapolate. Collective."""
        assert self._tile.scatterer
        self._levels.append(team.sum(self._own_share(basis)))
        return self._tile.scatterer.extrapolated(self._levels)[-1]

    def _own_share(self, basis: Basis) -> np.ndarray:
        shifts, pairs, incident = self._tile.readout.shifts, self._tile.pairing.pairs, basis.incident
        by_mass, count = MassDerivative(basis.mass, basis.window.own), len(self.parameters)
        rows = np.zeros((*self._weights.shape[:2], count), self._weights.dtype)
        on_edges, fields = basis.on_edges(), np.empty((4 * _PAIRS, basis.window.size))
        for first in range(0, len(pairs), _PAIRS):
            some = slice(first, first + _PAIRS)
            sensors, places = np.unique(pairs[some], return_inverse=True)
            changes = np.empty((len(pairs[some]), len(shifts), 2, count))
            for n, shift in enumerate(shifts):
                at = np.argmin(np.abs(self._tile.sampled.shifts - shift))
                mixtures = basis.total_fields(shift, incident.weights[at] @ incident.mixing[sensors].T)
                np.matmul(split_complex(mixtures).T, on_edges, fields[: 2 * len(sensors)])
                for change, (i, j) in zip(changes[:, n], 2 * places.reshape(-1, 2), strict=True):
                    (a, b), (c, d) = fields[i : i + 2], fields[j : j + 2]
                    change[:] = by_mass.transpose(np.array([a * c - b * d, a * d + b * c])) @ self._spread
            rows[some] = self._weights[some] @ changes.reshape(len(changes), -1, count)
        return rows


def _weights(readout: SplitReadout) -> np.ndarray:
    """(pairs, samples, 2 · shifts): of the real and the imaginary part of eⱼᵀ dM eᵢ in the values."""
    count = len(readout.pairing.pairs)
    units = np.kron(np.diag(-readout.shifts), [[1], [1j]])
    found = [readout.earths_part(unit[:, None].repeat(count, axis=1)) for unit in units]
    return np.reshape(found, (len(units), -1, count)).T


def _ground(anomaly: Anomaly, fixed: FixedTile | None = None) -> Ground:
    if (stack := stack_of(anomaly.host)) is None or not len(anomaly.boxes):
        raise NeedsTotalField("the earth has no layers of one horizontal resistivity")
    return _VariedGround(Layers(stack, Frame()), anomaly, None, (), True, fixed)


def _cluster(tile: Tile) -> Cluster:
    return cast(GridScatterer, tile.scatterer).clusters[0]
