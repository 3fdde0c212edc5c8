"""A model as the groups that are linearised, each on its own grid, and the ranks that work on them."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from pkn.earth.concerns import summarise
from pkn.earth.derivatives.fixed_grid import FixedGrid
from pkn.earth.derivatives.products import Products
from pkn.earth.derivatives.sensor_fields import Setting
from pkn.earth.model.groups import Group, Placement, groups_of, needs_groups
from pkn.earth.readers.describe import Description
from pkn.earth.response import stored
from pkn.earth.response.convergence import DEFAULT_TOLERANCE
from pkn.earth.response.grouped import GroupedResponse, Outline
from pkn.earth.response.response import Response
from pkn.earth.response.scenery import scenery_of
from pkn.earth.solve.grid_error import GridStudy
from pkn.earth.solve.simulation import Host, Options, Simulation
from pkn.earth.solve.teams import load_slepc
from pkn.errors import InputError
from pkn.parallel.comm import Comm
from pkn.parallel.failures import aborting_if_uncaught

T = TypeVar("T")


@dataclass(frozen=True, repr=False)
class Grid:
    """The grids of a linearisation, one for each group of stations. Pass it on as it is."""

    parts: tuple[FixedGrid, ...]


class Parts:
    """Plans and solves every group. Call every method on every rank.

    Attributes:
        own: this rank's groups, with their products.
        team: the ranks that share each of them.
        response: of the whole model.
        converged: whether all groups have met the tolerance so far.
    """

    def __init__(self, description: Description, comm: Comm, options: Options, grid: Grid | None) -> None:
        if grid is not None and not isinstance(grid, Grid):
            raise InputError(f"grid must be the grid of an earlier linearisation, not {type(grid).__name__}")
        self._comm = comm
        groups, is_grouped = comm.on_root(lambda: groups_of(description)), needs_groups(description)
        if grid and len(grid.parts) != len(groups):
            raise InputError(f"{description.origin}: the grid was made for another survey; leave it out")
        # With enough groups, each rank takes its own. Otherwise all ranks share each group.
        self.is_shared_out = 1 < comm.size <= len(groups)
        self.team = _alone(comm) if self.is_shared_out else comm
        numbers = range(comm.rank, len(groups), comm.size) if self.is_shared_out else range(len(groups))
        options, hosts = replace(options, needs_bound=not is_grouped), [_Listener() for _ in numbers]
        tol = options.tol or DEFAULT_TOLERANCE
        self.own: list[tuple[Group, Products]] = []
        grids = []
        with self.collectively():
            for n, host in zip(numbers, hosts, strict=True):
                if grid:
                    self._solve_again(groups[n], grid.parts[n], tol)
                else:
                    grids.append(self._plan_and_solve(groups[n], options, tol, host))
        self.grid = grid or Grid(tuple(self._of_all_groups(grids)))
        said = [(text, [n]) for n, host in enumerate(self._of_all_groups(hosts)) for text in host.concerns]
        stations = description.stations
        if stations and not stations.fixed and len(stations) == len(groups):
            concerns = summarise(said, stations.names, "station")
        else:
            concerns = summarise(said, [str(n + 1) for n in range(len(groups))], "group")
        for concern in [*description.concerns, *concerns] if is_grouped else [text for text, _ in said]:
            warnings.warn(concern, stacklevel=4)
        responses = self._of_all_groups([products.response for _, products in self.own])
        self.response = _join(description, groups, responses) if is_grouped else responses[0]

    def _plan_and_solve(self, group: Group, options: Options, tol: float, host: Host) -> FixedGrid:
        """A new grid is checked as `simulate` checks it."""
        simulation = Simulation(group.description, self.team, options)
        simulation.review(host)
        grid = self.team.on_root(lambda: FixedGrid(simulation.plan))
        products = Products(Setting(grid.plan, grid.currents), grid.dipoles, tol, self.team)
        self.own.append((group, products))
        study = GridStudy(simulation.plan, simulation.wishes, self.team, tol, host.safety.interruptions, host.say)
        study.examine(products.response, in_full=False)
        for doubt in study.doubts:
            host.warn(doubt)
        return grid

    def _solve_again(self, group: Group, grid: FixedGrid, tol: float) -> None:
        setting = Setting(*self.team.on_root(lambda: grid.adapt(group.description, tol)))
        self.own.append((group, Products(setting, grid.dipoles, tol, self.team)))

    def _of_all_groups(self, own: list[T]) -> list[T]:
        """From one item for each of this rank's groups."""
        if not self.is_shared_out:
            return own
        shares, size = self._comm.allgather(own), self._comm.size
        return [shares[n % size][n // size] for n in range(sum(map(len, shares)))]

    def over_groups(self, array: np.ndarray) -> np.ndarray:
        """The sum of what each rank found for its own groups."""
        return self._comm.sum(array) if self.is_shared_out else array

    @contextmanager
    def collectively(self) -> Iterator[None]:
        """For work on this rank's groups: a refusal reaches all ranks, and so does a missed tolerance."""
        with aborting_if_uncaught(self._comm), self._comm.sharing_errors() if self.is_shared_out else nullcontext():
            yield
        self.converged = not self._comm.max(int(not all(products.converged for _, products in self.own)))


def _alone(comm: Comm) -> Comm:
    from mpi4py import MPI

    load_slepc(comm)
    return Comm(MPI.COMM_SELF)


class _Listener(Host):
    """Keeps the warnings about the plans, so that each is given once and on every rank."""

    def __init__(self) -> None:
        super().__init__()
        self.concerns: list[str] = []

    def warn(self, text: str) -> None:
        self.concerns.append(text)


def _join(description: Description, groups: list[Group], responses: list[Response]) -> Response:
    problem = {
        "kind": "earth",
        "version": stored.VERSION,
        "title": description.title,
        "stations": description.stations and len(description.stations),
        "groups": len(groups),
        "band": responses[0].run.info["problem"]["band"],
    }
    info = responses[0].run.info | {"problem": problem, "report": list(description.reports)}
    parts = [(Placement(group.places, group.pairs), part) for group, part in zip(groups, responses, strict=True)]
    return GroupedResponse.of(Outline(description.survey, description.stations, scenery_of(description)), parts, info)
