"""From a description to the simulation that solves it."""

from dataclasses import replace

import numpy as np

from pkn.earth.model.description import Description
from pkn.earth.model.groups import Group, groups_of, needs_groups, tile_of
from pkn.earth.response.response import Response
from pkn.earth.solve.journal import holds_total_fields
from pkn.earth.solve.route import Ground, NeedsTotalField
from pkn.earth.solve.scheduler import GroupedSimulation
from pkn.earth.solve.simulation import Options, Simulation
from pkn.earth.solve.solution import Host
from pkn.earth.solve.tile import Tile, TileSimulation
from pkn.errors import InputError
from pkn.krylov.choice import check_method
from pkn.krylov.driver import Safety
from pkn.parallel.comm import Comm

AnySimulation = Simulation | TileSimulation | GroupedSimulation
Tiles = list[tuple[Group, Tile]]

_MOST_STATIONS, _MOST_BYTES = 1024, 1.2e9  # of one tile
SHORT_SECONDS = 8.0  # a survey that is predicted to take less is not compared with anything else
_TOTAL_GAIN = 5.0  # the total field is less accurate, so it must be predicted to be this many times as fast


def prepare(description: Description, comm: Comm, options: Options) -> AnySimulation:
    """Plan a model as one run or in groups. The choice depends neither on the ranks nor on the machine. Collective."""
    if description.stations and options.fields is not None:
        raise InputError(f"{description.origin}: whole fields need one grid, so they do not go with [stations]")
    if options.fields is not None and not options.checkpoint:
        without = replace(options, fields=None)
        if ground := comm.on_root(lambda: layers_alone(description, without)):
            return _LayersWithFields(Tile(description, ground, without), comm, options)
    tiles, reason = comm.on_root(lambda: _plan(description, options))
    return (
        in_tiles(description, comm, options, tiles) if tiles else _for_total_field(description, comm, options, reason)
    )


def in_tiles(description: Description, comm: Comm, options: Options, tiles: Tiles) -> AnySimulation:
    if not description.stations and not options.checkpoint and not (options.may_be_stopped and tiles[0][1].scatterer):
        return TileSimulation(tiles[0][1], comm)
    groups = [group for group, _ in tiles]
    return GroupedSimulation(
        description, comm, options, groups, lambda n, team, _: TileSimulation(tiles[n][1], team, n)
    )


class _LayersWithFields(Simulation):
    """The values are those of the exact layers. Only the whole fields come from a grid."""

    def __init__(self, tile: Tile, comm: Comm, options: Options) -> None:
        super().__init__(tile.description, comm, replace(options, checks_grid=False), reason="whole fields are wanted")
        self._exact = TileSimulation(tile, comm)

    def lines(self) -> list[str]:
        return self._exact.lines() + super().lines()[1:]

    def run(self, host: Host) -> Response:
        response = self._exact.run(host)
        on_grid = super().run(Host(Safety(interruptions=host.safety.interruptions)))
        response.fields, response.run = on_grid.fields, on_grid.run
        return response


def _for_total_field(
    description: Description, comm: Comm, options: Options, reason: str
) -> Simulation | GroupedSimulation:
    # Whole fields lie on one grid, however many sources there are.
    if not description.stations and (not needs_groups(description) or options.fields is not None):
        return Simulation(description, comm, options, reason=reason)
    groups = groups_of(description, merge=options.merges_stations)
    return GroupedSimulation(
        description, comm, options, groups, lambda n, team, own: Simulation(groups[n].description, team, own, n, reason)
    )


def layers_alone(description: Description, options: Options) -> Ground | None:
    """The ground, if the model is solved with no grid at all."""
    try:
        require_free_choice(description, options)
        ground = Ground.of(description)
    except NeedsTotalField:
        return None
    return ground if ground.is_layered else None


def _plan(description: Description, options: Options) -> tuple[Tiles, str]:
    """The tiles, or else why the total field is solved for."""
    try:
        require_free_choice(description, options)
        ground = Ground.of(description)
        tiles = tiles_of(description, ground, options)
        if ground.is_gridded and not ground.is_layered:
            _require_competitive(description, options, tiles)
    except NeedsTotalField as need:
        if description.earth.plates:
            raise InputError(
                f"{description.origin}: no grid can hold a [[plate]], but this model needs one, as {need}; change "
                "that, or give the plate as a thin [[box]]"
            ) from None
        return [], str(need)
    return tiles, ""


def require_free_choice(description: Description, options: Options) -> None:
    reasons = {
        "the grid is given": description.grid.nodes is not None,
        "a method or a number of steps is given": check_method(options.method) != "auto" or options.steps is not None,
        "a cap on the air is given": description.grid.air_resistivity is not None,
        "derivatives by more than layers are wanted": not options.merges_stations,
        "whole fields are wanted": options.fields is not None,
        "the checkpoint was made with it": options.checkpoint is not None and holds_total_fields(options.checkpoint),
    }
    if reason := next((reason for reason, holds in reasons.items() if holds), ""):
        raise NeedsTotalField(reason)


def _require_competitive(description: Description, options: Options, tiles: Tiles) -> None:
    ours = tile_seconds(tiles)
    if ours > SHORT_SECONDS and _TOTAL_GAIN * slowness(tiles) * total_seconds(description, options) < ours:
        raise NeedsTotalField("that is predicted to be several times as fast here")


def slowness(tiles: Tiles) -> float:
    """A factor on `total_seconds`, which is too low beside conductors."""
    return 1 + tiles[0][1].ground.anomaly.contrast ** 0.5 / 3


def tile_seconds(tiles: Tiles) -> float:
    """Predicted on one core. Like `total_seconds`, it leaves out `refine`, which must not change the method."""
    unrefined = (
        tile if tile.refine == 1 else replace(tile, options=_unrefined(tile.description, tile.options))
        for _, tile in tiles
    )
    return sum(tile.cost.seconds for tile in unrefined)


def total_seconds(description: Description, options: Options) -> float:
    options = replace(_unrefined(description, options), checkpoint=None, method="rational")
    try:
        return _for_total_field(description, Comm(), options, "").seconds_needed()
    except InputError:
        return np.inf


def _unrefined(description: Description, options: Options) -> Options:
    return replace(options, refine=1 / description.grid.refine)


def tiles_of(description: Description, ground: Ground, options: Options, stations: np.ndarray | None = None) -> Tiles:
    """Halve the stations across their longest extent, for as long as they are too many or their fields too large."""
    stations = np.arange(len(description.stations or ())) if stations is None else stations
    if len(stations) <= (_MOST_STATIONS if description.stations and description.stations.can_share_a_tile else 1):
        group = tile_of(description, stations)
        tile = Tile(group.description, ground, options)
        try:
            if not tile.scatterer or tile.scatterer.sensor_bytes <= _MOST_BYTES or len(stations) < 2:
                return [(group, tile)]
        except NeedsTotalField:  # fewer stations may still have a grid of bearable size
            if len(stations) < 2:
                raise
    assert description.stations
    positions = description.stations.positions[stations]
    order = np.argsort(positions[:, np.argmax(np.ptp(positions, axis=0))], kind="stable")
    return [
        tile
        for half in np.array_split(stations[order], 2)
        for tile in tiles_of(description, ground, options, np.sort(half))
    ]
