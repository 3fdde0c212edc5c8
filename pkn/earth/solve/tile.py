"""Some stations, or a survey without any: exact layers, and what the bodies add, refined until it is accurate.

Each two levels of the bodies' solver are extrapolated as h². The last such value is the answer, and its difference from
the one before estimates its error.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from math import ceil, log10
from time import perf_counter

import numpy as np

from pkn.earth.concerns import Concern
from pkn.earth.formulation.apparent import heights_over_ground
from pkn.earth.formulation.split_readout import SplitReadout
from pkn.earth.layers.fields import couplings
from pkn.earth.mesh.air import require_grounded
from pkn.earth.mesh.review import air_below_the_ground
from pkn.earth.model.description import DEFAULT_ACCURACY, Description
from pkn.earth.model.pairing import Pairing
from pkn.earth.model.survey import Survey
from pkn.earth.model.tensor import Axes
from pkn.earth.response import stored
from pkn.earth.response.convergence import DEFAULT_TOLERANCE
from pkn.earth.response.scales import worst_share
from pkn.earth.response.split import SplitResponse
from pkn.earth.scattering.levels import Level, Scatterer, Task
from pkn.earth.solve import summary
from pkn.earth.solve.cost import Cost
from pkn.earth.solve.grid_verdict import Standard, judge
from pkn.earth.solve.route import Ground
from pkn.earth.solve.simulation import Options
from pkn.earth.solve.solution import Host
from pkn.earth.solve.teams import SCALING
from pkn.krylov.driver import one_blas_thread
from pkn.parallel.comm import Comm
from pkn.parallel.memory import require_memory
from pkn.quadrature.spectrum import Spectrum
from pkn.results.info import RunInfo, circumstances
from pkn.results.run import Run

_SAMPLES_A_DECADE = 4  # of frequency, between which the bodies' part can be interpolated
_NEXT_TERM = 0.6  # the error of an extrapolated value, over its change from the one before, if the rest falls as h³
# No further level is begun that is predicted to take more seconds on one core, at the default accuracy, or more bytes.
_MOST_SECONDS, _MOST_BYTES = 25.0, 3e9
_SECONDS_PER_WAVE = 3e-8  # of the exact layers: for one wavenumber, shift and pair of sensors


@dataclass(frozen=True)
class Tile:
    """Everything that is decided before a run. Its `cost` raises NeedsTotalField if no solver suits the bodies."""

    description: Description
    ground: Ground
    options: Options

    @cached_property
    def pairing(self) -> Pairing:
        return Pairing(self.description.survey, self.description.stations)

    @cached_property
    def turned(self) -> Survey:
        """With the sensors where they stand, in the axes of the layers."""
        placed = self.pairing.placed
        sources, receivers = (tuple(self.ground.layers.turned(side)) for side in placed.sides)
        return replace(placed, sources=sources, receivers=receivers)

    @cached_property
    def readout(self) -> SplitReadout:
        host, stack, sensors = self.ground.host, self.ground.layers.stack, self.turned.sensors
        heights = heights_over_ground(host, sensors)
        around = stack.induction[0, stack.layers_at(np.array([sensor.points[0, 2] for sensor in sensors]))]
        ground = stack.induction if stack.is_air.all() else stack.induction[:, ~stack.is_air]
        return SplitReadout.of(self.pairing, heights, around, np.sqrt(ground.min() * ground.max()))

    @cached_property
    def sampled(self) -> SplitReadout:
        """For the bodies: with more frequencies between the survey's own, so that any other can be interpolated."""
        signal = self.description.survey.signal
        if signal.is_transient:
            return self.readout
        own = np.unique(signal.samples)
        counts = [ceil(_SAMPLES_A_DECADE * log10(high / low) - 0.2) for low, high in pairwise(own)]
        between = [np.geomspace(own[n], own[n + 1], count + 1)[1:-1] for n, count in enumerate(counts)]
        return self.readout.at_signal(signal.at(np.sort(np.concatenate([own, *between]))))

    @property
    def tol(self) -> float:
        return self.options.goal or DEFAULT_TOLERANCE

    @cached_property
    def scatterer(self) -> Scatterer | None:
        if self.ground.is_layered:
            return None
        survey, refine = self.description.survey, float(self.options.refine) * self.description.grid.refine
        task = Task(
            self.ground.layers.stack,
            self.turned,
            self.pairing.pairs,
            survey.diameter,
            self.sampled.shifts,
            refine,
            self.tol,
        )
        return self.ground.scatterer(task)

    @cached_property
    def cost(self) -> Cost:
        """On one core."""
        waves = 300 * len(self.readout.shifts) * min(len(self.pairing.pairs), len(self.turned.sensors))
        seconds, size = self.scatterer.usual_cost if self.scatterer else (0.0, 0.0)
        return Cost(0, _SECONDS_PER_WAVE * waves + seconds, size)

    def affords(self, level: int) -> bool:
        assert self.scatterer
        seconds, size = self.scatterer.cost(level)
        return (
            seconds <= _MOST_SECONDS * (DEFAULT_ACCURACY / self.description.grid.accuracy) ** 1.5
            and size <= _MOST_BYTES
        )


class TileSimulation:
    """Like `Simulation`, for a tile. Call every method on every rank."""

    def __init__(self, tile: Tile, comm: Comm, group: int | None = None) -> None:
        self.description, self.tile, self._comm, self._is_whole = tile.description, tile, comm, group is None
        self.expected = replace(
            tile.cost,
            seconds=tile.cost.seconds / comm.size**SCALING,
            bytes_per_rank=tile.cost.bytes_per_rank / comm.size,
        )
        self.is_cut_short = False

    @property
    def grid(self) -> Axes | None:
        scatterer = self.tile.scatterer
        return (
            scatterer.nodes(scatterer.levels[scatterer.usual_levels - 1])
            if scatterer and not self.tile.ground.layers.frame.is_turned
            else None
        )

    def lines(self) -> list[str]:
        scatterer, count = self.tile.scatterer, len(self.tile.ground.layers.stack.levels) + 1
        lines = [summary.survey_line(self.description.survey)]
        if not scatterer:
            return [*lines, f"Method: exact, with no grid, as the earth is {count} parallel layer(s)"]
        way = "on a grid round the bodies" if scatterer.method == "scattered" else "by integral equations on the bodies"
        first, *_, last = (scatterer.describe(level) for level in scatterer.levels[: scatterer.usual_levels])
        return [
            *lines,
            f"Method: {count} exact layer(s), and the scattered field {way}, as no sensor touches one",
            f"Levels: from {first} to {last}, or further, for an accuracy of {self.description.grid.accuracy:g}",
        ]

    def seconds_needed(self) -> float:
        return self.expected.seconds

    def bytes_needed(self) -> tuple[float, float]:
        return self.expected.bytes_per_rank, 0.0

    def concerns(self) -> list[Concern]:
        return [
            *(Concern("input", text) for text in self.description.concerns),
            *summary.touching(self.description.survey),
            *air_below_the_ground(self.description.overview),
        ]

    def review(self, host: Host) -> None:
        require_grounded(self.tile.ground.host, self.tile.turned)
        if self.tile.scatterer:
            require_memory(self.expected.bytes_per_rank, self._comm, f"{self.description.origin}: the bodies' field")
        for concern in self.concerns():
            host.warn(concern)

    def run(self, host: Host) -> SplitResponse:
        """If it is cut short, the response lacks the bodies and must not be used."""
        tile, comm, start = self.tile, self._comm, perf_counter()
        transfer = partial(couplings, tile.ground.layers.stack, tile.turned.sensors, tile.pairing.pairs)
        of_layers = comm.on_root(lambda: transfer(tile.readout.shifts))
        spectrum, reason = (
            Spectrum(np.empty(0, complex), np.empty((3, 0, len(tile.pairing.pairs)), complex)),
            "tolerance",
        )
        info: RunInfo = {"problem": dict(stored.survey_facts(self.description)), "method": "layers"}
        if tile.scatterer:
            sampled = of_layers if tile.sampled is tile.readout else comm.on_root(lambda: transfer(tile.sampled.shifts))
            with one_blas_thread(comm):
                spectrum, reason, info["problem"]["levels"] = self._refine(tile.scatterer, sampled, host)
            info["method"] = tile.scatterer.method
        info |= {"report": list(self.description.reports), "timings": {"lanczos": perf_counter() - start}}
        info |= circumstances(comm) if self._is_whole else {}
        response, text, doubts = comm.on_root(lambda: self._respond(Run(spectrum, reason, None, info), of_layers))
        if not self.is_cut_short:
            if tile.scatterer:
                host.say(text)
            for doubt in doubts:
                host.warn(doubt)
            host.keep(response)
        return response

    def _refine(self, scatterer: Scatterer, of_layers: np.ndarray, host: Host) -> tuple[Spectrum, str, list[str]]:
        """The bodies' part, why its last iteration stopped, and a description of each level."""
        tile, comm, outside, readout = self.tile, self._comm, host.safety.interruptions, self.tile.sampled

        def share(values: np.ndarray, errors: np.ndarray) -> float:
            return worst_share(readout, np.abs(readout.earths_part(errors)), readout.total(of_layers + values))

        def is_stopped() -> bool:
            self.is_cut_short = bool(comm.max(int(outside.is_signalled or outside.is_overdue)))
            return self.is_cut_short

        done: list[Level] = []
        samples = np.zeros((3, *of_layers.shape), complex)
        for result in scatterer.solve(comm, share, is_stopped):
            done.append(result)
            host.say(
                f"Solved on {scatterer.describe(scatterer.levels[len(done) - 1])}"
                + f", in {result.steps} steps" * bool(result.steps)
            )
            samples = _extrapolated(done, scatterer.levels)
            if len(done) < 2:
                continue
            # Two levels only show the error of the finer one, so their estimate is less sure.
            allowed = self.description.grid.accuracy / (1 if len(done) > 2 else 2)
            if comm.on_root(partial(share, samples[0], samples[2])) <= allowed or result.stop_reason != "tolerance":
                break
            if 3 <= len(done) < len(scatterer.levels) and not comm.on_root(
                partial(tile.affords, scatterer.levels[len(done)])
            ):
                break
        reason = next((level.stop_reason for level in done[-2:] if level.stop_reason != "tolerance"), "tolerance")
        levels = [scatterer.describe(level) for level in scatterer.levels[: len(done)]]
        return Spectrum(readout.shifts, samples, sum(level.steps for level in done)), reason, levels

    def _respond(self, record: Run, of_layers: np.ndarray) -> tuple[SplitResponse, str, list[Concern]]:
        """With a summary of the discretisation's error, and warnings about it."""
        tile = self.tile
        response = SplitResponse(record, tile.readout, tile.ground.layers, of_layers).judged(tile.tol)
        if not self.description.stations and tile.ground.is_gridded:
            response.keep_earth(tile.ground.anomaly.earth, float(tile.options.refine) * self.description.grid.refine)
        response.grid_error = response.discretisation_error if tile.options.grid_error else None
        standard = Standard(self.description.grid.accuracy, tile.readout.calibration.delays)
        return response, *judge(
            standard, response, {"cells" if tile.scatterer else "transform": response.discretisation_error}
        )


def _extrapolated(levels: list[Level], sizes: tuple[int, ...]) -> np.ndarray:
    """The values, and the signed errors of the iteration and of the discretisation, as a `Spectrum` holds them."""
    answers = [levels[0].values]
    for n in range(1, len(levels)):
        weight = 1 / ((sizes[n] / sizes[n - 1]) ** 2 - 1)
        answers.append(levels[n].values + weight * (levels[n].values - levels[n - 1].values))
    error = _NEXT_TERM * (answers[-1] - answers[-2]) if len(levels) > 2 else (answers[-1] - levels[-1].values) / 2
    return np.array([answers[-1], levels[-1].change, error])
