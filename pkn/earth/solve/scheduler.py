"""A model with stations, or with very many sensors: its groups are scheduled on teams of ranks, and then joined."""

import os
from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from functools import partial
from math import ceil, prod
from time import perf_counter
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from pkn.earth.concerns import Concern, summarise
from pkn.earth.mesh.air import require_grounded
from pkn.earth.mesh.design import Mesh
from pkn.earth.model.description import Description
from pkn.earth.model.groups import Group, Placement
from pkn.earth.model.tensor import Axes
from pkn.earth.response import stored
from pkn.earth.response.grouped import GroupedResponse, Outline, pack_part, unpack_part
from pkn.earth.response.response import Response
from pkn.earth.response.scenery import scenery_of
from pkn.earth.scattering.levels import Level
from pkn.earth.solve import cost
from pkn.earth.solve.journal import Journal, digests
from pkn.earth.solve.simulation import Options, Simulation
from pkn.earth.solve.solution import Host, Solution
from pkn.earth.solve.teams import SCALING, DeafToTheClock, Teams, count_teams
from pkn.earth.solve.tile import TileSimulation
from pkn.errors import InputError
from pkn.krylov.driver import Safety, Solvable, Target, shortfall
from pkn.krylov.iteration import Iteration
from pkn.parallel.comm import Comm
from pkn.parallel.interruptions import Interruptions
from pkn.parallel.memory import require_memory, room_per_rank
from pkn.parallel.threads import chose_blas_threads
from pkn.quadrature.collection import Arrays, part_from_arrays, part_to_arrays
from pkn.results.info import RunInfo, circumstances, only
from pkn.results.run import Run

_SAMPLES = 3  # groups that are planned beforehand, to predict the cost of all
_SECONDS_TO_SET_UP = 0.04  # one group
_GROUP_INFO = (
    "problem",
    "unknowns",
    "method",
    "tol",
    "bound",
    "is_estimate",
    "inner_iterations",
)  # that each group keeps


Member = Simulation | TileSimulation
MemberMaker = Callable[[int, Comm, Options], Member]  # from a group's index, its team and its options


@dataclass(frozen=True)
class _Solved:
    index: int  # of the group
    response: Response
    concerns: list[Concern]


class GroupedSimulation:
    """Each group is a simulation of its own, and the whole has the same methods. Call every method on every rank.

    Attributes:
        sample: the simulation of one group, in one process.
        expected: the predicted cost of all groups on these ranks, with the steps of one.
        teams: how many groups are solved at a time.
    """

    def __init__(
        self, description: Description, comm: Comm, options: Options, groups: list[Group], member: MemberMaker
    ) -> None:
        self.description, self._comm, self._options = description, comm, options
        self.groups, self._member = groups, member
        self.sample, seconds, size_of_one = comm.on_root(self._prepare)
        smallest = max(ceil(size_of_one / max(room_per_rank(comm), 1)), 1)
        self._smallest_team, self.teams = smallest, count_teams(len(self.groups), comm.size, smallest)
        size, rounds = comm.size // self.teams, ceil(len(self.groups) / self.teams)
        self.expected = cost.Cost(
            self.sample.expected.steps, rounds * (seconds / size**SCALING + _SECONDS_TO_SET_UP), size_of_one / size
        )
        self.is_cut_short = self._has_begun = False

    def _prepare(self) -> tuple[Member, float, float]:
        """The middle one of some samples, their mean time and their largest memory."""
        for description in (group.description for group in self.groups):
            if not description.stations and not all(source.is_inductive for source in description.survey.sources):
                require_grounded(description.overview, description.survey)
        count = min(_SAMPLES, ceil(len(self.groups) / _SAMPLES))  # each is planned again in its turn
        chosen = ((np.arange(count) + 0.5) / count * len(self.groups)).astype(int)
        samples = [self._member(int(n), Comm(), replace(self._options, checkpoint=None)) for n in chosen]
        for sample in samples:
            sample.concerns()  # refuses a plan of far too many steps before any group is solved
        seconds = float(np.mean([sample.seconds_needed() for sample in samples]))
        return samples[len(samples) // 2], seconds, max(sample.expected.bytes_per_rank for sample in samples)

    @property
    def grid(self) -> Mesh | Axes | None:
        return self.sample.grid

    def lines(self) -> list[str]:
        stations, survey = self.description.stations, self.description.survey
        whole = f"{len(survey.sources)} source(s) and {len(survey.receivers)} receiver(s)"
        if stations:
            whole = f"{len(stations)} station(s) of {whole}" + f", with fixed {stations.fixed}" * bool(stations.fixed)
        if len(self.groups) == 1:
            return [whole] * bool(stations) + self.sample.lines()
        return [
            f"{whole}, solved in {len(self.groups)} group(s), {self.teams} at a time. One of them:",
            *(f"  {line}" for line in self.sample.lines()),
        ]

    def seconds_needed(self) -> float:
        """Of all groups, with their solves on other grids."""
        return self.expected.seconds

    def bytes_needed(self) -> tuple[float, float]:
        """On each rank, and on rank 0 besides."""
        return self.expected.bytes_per_rank, 0.0

    def review(self, host: Host) -> None:
        """Refuse what cannot be run, and warn of how the model was read. Each group is reviewed in its turn."""
        require_memory(
            self.expected.bytes_per_rank, self._comm, f"{self.sample.description.origin}: a grid for one group"
        )
        for text in self.description.concerns if self.description.stations or len(self.groups) > 1 else ():
            host.warn(Concern("input", text))

    def run(self, host: Host) -> Response:
        """Solve the groups that the checkpoint lacks, and join all into one response."""
        comm, start_time = self._comm, perf_counter()
        keys: list[str] = []  # only checkpoints need them
        if host.safety.checkpoint or host.safety.rescue_path:
            keys = comm.on_root(lambda: digests([group.description for group in self.groups], self._options.refine))
        ledger = _Ledger(self.description, self.groups, keys, self._options, host)
        missing = comm.on_root(ledger.resume)
        count = count_teams(len(missing), comm.size, self._smallest_team)
        teams = Teams[_Solved](comm, count, host.safety.interruptions, ledger.receive, ledger.tick)
        try:
            # The matrices are small, and other ranks may fill the cores.
            with nullcontext() if chose_blas_threads() else threadpool_limits(1, "blas"):
                reason = teams.work_through(missing, partial(self._solve, host, keys))
        except InputError:
            comm.on_root(lambda: ledger.save(is_unfinished=False))
            raise
        info = self._info(count, len(missing), perf_counter() - start_time)
        response, concerns = comm.on_root(lambda: ledger.close(info, reason))
        self.is_cut_short = bool(reason)
        for concern in concerns:
            host.warn(concern)
        host.keep(response)
        return response

    def _solve(
        self, whole: Host, keys: list[str], index: int, team: Comm, interruptions: Interruptions
    ) -> _Solved | None:
        """One group on one team. A group that is interrupted, or takes long, keeps its steps in a file of its own."""
        safety = whole.safety
        stem = safety.checkpoint or safety.rescue_path
        path = f"{stem}.{keys[index][:12]}" if stem else None
        options = replace(self._options, checkpoint=path if safety.checkpoint else None)
        simulation = self._member(index, team, options)
        if isinstance(simulation, TileSimulation) and not self._has_begun:
            interruptions = DeafToTheClock(interruptions, safety.interruptions)
        self._has_begun = True
        is_kept = team.broadcast(bool(path and os.path.exists(path))) or simulation.expected.seconds > safety.every / 4
        host = _GroupHost(
            whole,
            Safety(options.checkpoint if is_kept else None, safety.every, interruptions, path),
            len(self.groups) == 1,
        )
        simulation.review(host)
        response = simulation.run(host)
        if simulation.is_cut_short:
            return None
        if team.is_root and options.checkpoint and is_kept:
            with suppress(OSError):
                os.unlink(options.checkpoint)
        return _Solved(index, response, host.concerns)

    def _info(self, teams: int, solved: int, seconds: float) -> RunInfo:
        description, stations = self.description, self.description.stations
        counts = {"stations": len(stations) if stations else None, "groups": len(self.groups)}
        return circumstances(self._comm) | {
            "problem": {**stored.survey_facts(description), **counts},
            "report": list(description.reports),
            "teams": teams,
            "resumed_groups": len(self.groups) - solved,
            "timings": {"lanczos": float(self._comm.max(seconds))},
        }


class _GroupHost(Host):
    """Keeps a group's warnings, to be summed up with the others'."""

    def __init__(self, whole: Host, safety: Safety, is_alone: bool) -> None:
        super().__init__(safety)
        self._is_alone = is_alone
        self._whole, self.concerns = whole, list[Concern]()

    def say(self, text: str) -> None:
        if self._is_alone:
            self._whole.say(text)

    def warn(self, concern: Concern) -> None:
        self.concerns.append(concern)

    def solved(self, group: int, solution: Solution, response: Response) -> None:
        self._whole.solved(group, solution, response)

    def level_solved(self, group: int, level: Level, team: Comm) -> None:
        self._whole.level_solved(group, level, team)

    def drive(
        self, problem: Solvable, iteration: Iteration, steps: int, target: Target | None, expected_steps: int
    ) -> Run:
        run = super().drive(problem, iteration, steps, target, expected_steps)
        return replace(run, info=only(run.info, *_GROUP_INFO))

    def keep(self, response: Response) -> None:
        if response.converged is False:
            run = response.record
            self.warn(Concern(f"not converged: {run.stop_reason}", shortfall(run), run.info["bound"]))


def response_in(record: Arrays) -> Response:
    """That of one group, from its record in a checkpoint."""
    model = {name.removeprefix("model."): array for name, array in record.items() if name.startswith("model.")}
    return unpack_part(record, part_from_arrays(model))


class _Ledger:
    """The groups that are done, with their checkpoint. Only rank 0 uses it."""

    def __init__(
        self, description: Description, groups: list[Group], keys: list[str], options: Options, host: Host
    ) -> None:
        self._description, self._groups, self._keys, self._host = description, groups, keys, host
        self._request: dict[str, Any] = {
            "tol": options.goal,
            "steps": options.steps and int(options.steps),
            "method": options.method,
        }
        self._needs_grid_error, self._solved, self._done = options.grid_error, dict[int, _Solved](), 0
        path = host.safety.checkpoint or host.safety.rescue_path
        self._journal = Journal(path) if path else None
        self._next_flush, self._has_failed = perf_counter() + host.safety.every, False

    def resume(self) -> list[int]:
        """The groups that remain to be solved."""
        if self._journal and self._host.safety.checkpoint:
            records, wanted = self._journal.read(), dict[str, list[int]]()
            for index, key in enumerate(self._keys):
                wanted.setdefault(key, []).append(index)
            abouts = [stored.unpack_json(record["record"]) for record in records]
            if records and not any(about["key"] in wanted for about in abouts):
                raise InputError(
                    f"the checkpoint {self._journal.path} belongs to another model, refinement or method. It is left "
                    "as it is; choose another path"
                )
            for record, about in zip(records, abouts, strict=True):
                for index in wanted.get(about["key"], ()):
                    self._restore(index, record, about)
            if self._solved:
                self._host.say(
                    f"Resuming from the checkpoint, which holds {len(self._solved)} of {len(self._keys)} groups"
                )
        self._done = sum(len(self._groups[index].places) for index in self._solved)
        self.tick()
        return [index for index in range(len(self._groups)) if index not in self._solved]

    def _restore(self, index: int, record: Arrays, about: dict[str, Any]) -> None:
        """Keep a record if it answers the same request, or meets this one's tolerance."""
        response, tol = response_in(record), self._request["tol"]
        is_as_good = tol and response.converged and response.record.info["bound"] <= tol
        is_as_good = is_as_good and self._request["method"] in ("auto", response.record.info["method"])
        if (about["request"] == self._request or is_as_good) and ("grid_error" in record or not self._needs_grid_error):
            if tol:
                response.record.info["tol"] = tol
            response.grid_error = response.grid_error if self._needs_grid_error else None
            # The second release stored only the texts, so each of those is a kind of its own.
            kinds = about.get("concerns") or [(text, 0.0) for text in about["warnings"]]
            concerns = [Concern(kind, text, size) for text, (kind, size) in zip(about["warnings"], kinds, strict=True)]
            self._solved[index] = _Solved(index, response, concerns)

    def receive(self, solved: _Solved) -> None:
        self._solved[solved.index] = solved
        self._done += len(self._groups[solved.index].places)
        if self._journal and self._host.safety.checkpoint:
            self._journal.add(self._record(solved))
            self._write(to_disk=perf_counter() >= self._next_flush)

    def _record(self, solved: _Solved) -> Arrays:
        about = {
            "key": self._keys[solved.index],
            "request": self._request,
            "warnings": [concern.text for concern in solved.concerns],
            "concerns": [(concern.kind, concern.size) for concern in solved.concerns],
        }
        model = {f"model.{name}": array for name, array in part_to_arrays(solved.response.record.reduced).items()}
        return pack_part(solved.response) | model | {"record": stored.pack_json(about)}

    def _write(self, *, to_disk: bool) -> bool:
        """A failed write must not end the run that it is there to protect."""
        assert self._journal
        try:
            self._journal.write(to_disk=to_disk)
        except InputError as error:
            if not self._has_failed:
                text = f"the checkpoint is not current: {error}. What it holds is left whole"
                self._host.warn(Concern("checkpoint", text))
            self._has_failed = True
            return False
        if to_disk:
            self._next_flush = perf_counter() + self._host.safety.every
        return True

    def tick(self) -> None:
        stations, survey = self._description.stations, self._description.survey
        if stations and not stations.fixed:
            self._host.tick(self._done // prod(map(len, survey.sides)), len(stations))
        elif len(self._groups) > 1:
            self._host.tick(len(self._solved), len(self._groups))

    def save(self, *, is_unfinished: bool) -> bool:
        """Bring the checkpoint to the disk. An unfinished run gets one even if it was given none."""
        if self._journal and is_unfinished and not self._host.safety.checkpoint:
            for solved in self._solved.values():
                self._journal.add(self._record(solved))
        return bool(self._journal and (is_unfinished or self._host.safety.checkpoint)) and self._write(to_disk=True)

    def close(self, info: RunInfo, stop_reason: str) -> tuple[Response, list[Concern]]:
        """The response so far, and its warnings."""
        description, solved = self._description, [self._solved[index] for index in sorted(self._solved)]
        self.tick()
        if self._journal and (stop_reason or self._host.safety.checkpoint):
            steps = max((one.response.record.steps for one in solved), default=0)
            is_saved = self.save(is_unfinished=bool(stop_reason))
            info = info | {"checkpoint": {"path": os.fspath(self._journal.path), "steps": steps if is_saved else -1}}
        outline = Outline(description.survey, description.stations, scenery_of(description))
        groups = [self._groups[one.index] for one in solved]
        parts = [(Placement(g.places, g.pairs), one.response) for g, one in zip(groups, solved, strict=True)]
        response = GroupedResponse.of(outline, parts, info | {"solved_groups": len(solved)}, stop_reason)
        if description.stations and not description.stations.fixed and not self._groups[0].description.stations:
            names, noun = description.stations.names, "station"
            concerned = [np.unique(group.places // prod(outline.shape[1:3])).tolist() for group in groups]
        else:
            names, noun = tuple(str(n + 1) for n in range(len(self._groups))), "group"
            concerned = [[one.index] for one in solved]
        concerns = [(concern, at) for one, at in zip(solved, concerned, strict=True) for concern in one.concerns]
        if not description.stations and len(solved) == len(self._groups) == 1:
            part = solved[0].response
            part.record = replace(part.record, info=info | part.record.info)
            return part, solved[0].concerns
        return response, summarise(concerns, names, noun)
