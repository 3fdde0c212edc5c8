"""A model with stations, or with very many sensors: its groups are scheduled on teams of ranks, and then joined."""

import os
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from math import ceil, prod
from time import perf_counter
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from pkn.earth.concerns import Concern, summarise
from pkn.earth.mesh.air import require_grounded
from pkn.earth.model.description import Description
from pkn.earth.model.groups import Group, Placement, groups_of, needs_groups
from pkn.earth.response import stored
from pkn.earth.response.grouped import GroupedResponse, Outline, pack_part, unpack_part
from pkn.earth.response.response import Response
from pkn.earth.response.scenery import scenery_of
from pkn.earth.solve import cost, summary
from pkn.earth.solve.grid_error import study_seconds
from pkn.earth.solve.journal import Journal, digests
from pkn.earth.solve.plan import Plan
from pkn.earth.solve.simulation import Options, Simulation
from pkn.earth.solve.solution import Host, Solution
from pkn.earth.solve.teams import Teams, count_teams
from pkn.errors import InputError
from pkn.krylov.driver import Safety, Solvable, Target, shortfall
from pkn.krylov.iteration import Iteration
from pkn.parallel.comm import Comm
from pkn.parallel.interruptions import Interruptions
from pkn.parallel.memory import require_memory, room_per_rank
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


def prepare(description: Description, comm: Comm, options: Options) -> "Simulation | GroupedSimulation":
    """Plan a model as one run or in groups. Call it on every rank."""
    # Whole fields lie on one grid, however many sources there are.
    is_grouped = description.stations or (needs_groups(description) and options.fields is None)
    return (GroupedSimulation if is_grouped else Simulation)(description, comm, options)


@dataclass(frozen=True)
class _Solved:
    index: int  # of the group
    response: Response
    concerns: list[Concern]


class GroupedSimulation:
    """Each group is a `Simulation` of its own, and the whole has the same methods. Call every method on every rank.

    Attributes:
        plan: that of one group, as a sample.
        expected: the predicted cost of all groups on these ranks, with the steps of one.
        teams: how many groups are solved at a time.
    """

    def __init__(self, description: Description, comm: Comm, options: Options) -> None:
        if options.fields is not None:
            raise InputError(f"{description.origin}: whole fields need one grid, so they do not go with [stations]")
        self.description, self._comm, self._options = description, comm, options
        self.groups = groups_of(description, merge=options.merges_stations)
        self.plan, one = comm.on_root(self._prepare)
        smallest = ceil(one.bytes_per_rank / max(room_per_rank(comm), 1))
        self._smallest_team, self.teams = smallest, count_teams(len(self.groups), comm.size, smallest)
        size, rounds = comm.size // self.teams, ceil(len(self.groups) / self.teams)
        self.expected = cost.Cost(
            one.steps, rounds * (one.seconds / size + _SECONDS_TO_SET_UP), one.bytes_per_rank / size
        )
        self.is_cut_short = False

    def _prepare(self) -> tuple[Plan, cost.Cost]:
        descriptions = [group.description for group in self.groups]
        for description in descriptions:
            if not all(source.is_inductive for source in description.survey.sources):
                require_grounded(description.overview, description.survey)
        chosen = np.unique(((np.arange(_SAMPLES) + 0.5) / _SAMPLES * len(descriptions)).astype(int))
        samples = [Simulation(descriptions[n], Comm(), replace(self._options, checkpoint=None), int(n)) for n in chosen]
        for sample in samples if self._options.steps is None else ():
            summary.require_reasonable_steps(sample.plan, sample.expected)
        middle, seconds = samples[len(samples) // 2], float(np.mean([s.expected.seconds for s in samples]))
        one = cost.Cost(middle.expected.steps, seconds, max(s.expected.bytes_per_rank for s in samples))
        return middle.plan, one

    def seconds_needed(self) -> float:
        """Of all groups, with their solves on other grids. Not collective."""
        study = study_seconds(self.plan, self._comm.size // self.teams, in_full=self._options.grid_error)
        return self.expected.seconds + ceil(len(self.groups) / self.teams) * study

    def bytes_needed(self) -> tuple[float, float]:
        """On each rank, and on rank 0 besides."""
        return self.expected.bytes_per_rank, 0.0

    def review(self, host: Host) -> None:
        """Refuse what cannot be run, and warn of how the model was read. Each group is reviewed in its turn."""
        what = f"{self.plan.mesh.description.origin}: a grid of {self.plan.mesh}"
        require_memory(self.expected.bytes_per_rank, self._comm, what)
        for text in self.description.concerns:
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
            with threadpool_limits(1, "blas"):  # the matrices are small, and other ranks may fill the cores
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
        simulation = Simulation(self.groups[index].description, team, options, index)
        is_kept = team.broadcast(bool(path and os.path.exists(path))) or simulation.expected.seconds > safety.every / 4
        host = _GroupHost(whole, Safety(options.checkpoint if is_kept else None, safety.every, interruptions, path))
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

    def __init__(self, whole: Host, safety: Safety) -> None:
        super().__init__(safety)
        self._whole, self.concerns = whole, list[Concern]()

    def warn(self, concern: Concern) -> None:
        self.concerns.append(concern)

    def solved(self, group: int, solution: Solution, response: Response) -> None:
        self._whole.solved(group, solution, response)

    def drive(
        self, problem: Solvable, iteration: Iteration, steps: int, target: Target | None, expected_steps: int
    ) -> Run:
        run = super().drive(problem, iteration, steps, target, expected_steps)
        return replace(run, info=only(run.info, *_GROUP_INFO))

    def keep(self, response: Response) -> None:
        if response.converged is False:
            run = response.run
            self.warn(Concern(f"not converged: {run.stop_reason}", shortfall(run), run.info["bound"]))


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
                    f"the checkpoint {self._journal.path} belongs to another model or refinement. It is left as it "
                    "is; choose another path"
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
        model = {name.removeprefix("model."): array for name, array in record.items() if name.startswith("model.")}
        response, tol = unpack_part(record, part_from_arrays(model)), self._request["tol"]
        is_as_good = tol and response.converged and response.run.info["bound"] <= tol
        is_as_good = is_as_good and self._request["method"] in ("auto", response.run.info["method"])
        if (about["request"] == self._request or is_as_good) and ("grid_error" in record or not self._needs_grid_error):
            if tol:
                response.run.info["tol"] = tol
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
        model = {f"model.{name}": array for name, array in part_to_arrays(solved.response.run.reduced).items()}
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
        else:
            self._host.tick(len(self._solved), len(self._groups))

    def save(self, *, is_unfinished: bool) -> bool:
        """Bring the checkpoint to the disk. An unfinished run gets one even if it was given none."""
        if self._journal and is_unfinished and not self._host.safety.checkpoint:
            for solved in self._solved.values():
                self._journal.add(self._record(solved))
        return bool(self._journal and (is_unfinished or self._host.safety.checkpoint)) and self._write(to_disk=True)

    def close(self, info: RunInfo, stop_reason: str) -> tuple[GroupedResponse, list[Concern]]:
        """The response so far, and its warnings."""
        description, solved = self._description, [self._solved[index] for index in sorted(self._solved)]
        self.tick()
        if self._journal and (stop_reason or self._host.safety.checkpoint):
            steps = max((one.response.run.steps for one in solved), default=0)
            is_saved = self.save(is_unfinished=bool(stop_reason))
            info = info | {"checkpoint": {"path": os.fspath(self._journal.path), "steps": steps if is_saved else -1}}
        outline = Outline(description.survey, description.stations, scenery_of(description))
        groups = [self._groups[one.index] for one in solved]
        parts = [(Placement(g.places, g.pairs), one.response) for g, one in zip(groups, solved, strict=True)]
        response = GroupedResponse.of(outline, parts, info | {"solved_groups": len(solved)}, stop_reason)
        if description.stations and not description.stations.fixed:
            names, noun = description.stations.names, "station"
            concerned = [np.unique(group.places // prod(outline.shape[1:3])).tolist() for group in groups]
        else:
            names, noun = tuple(str(n + 1) for n in range(len(self._groups))), "group"
            concerned = [[one.index] for one in solved]
        concerns = [(concern, at) for one, at in zip(solved, concerned, strict=True) for concern in one.concerns]
        return response, summarise(concerns, names, noun)
