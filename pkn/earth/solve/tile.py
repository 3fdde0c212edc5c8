"""Some stations, or a survey without any, as exact layers and what the bodies add to them."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from math import ceil, log10
from time import perf_counter

import numpy as np

from pkn.earth.concerns import Concern
from pkn.earth.formulation.apparent import heights_over_ground
from pkn.earth.formulation.magnetostatic import magnetostatic
from pkn.earth.formulation.split_readout import SplitReadout
from pkn.earth.layers.fields import couplings
from pkn.earth.mesh.air import require_grounded
from pkn.earth.mesh.review import air_below_the_ground
from pkn.earth.model.description import Description
from pkn.earth.model.pairing import Pairing
from pkn.earth.model.survey import Survey
from pkn.earth.model.tensor import Axes
from pkn.earth.response import stored
from pkn.earth.response.convergence import DEFAULT_TOLERANCE
from pkn.earth.response.split import SplitResponse
from pkn.earth.scattering.levels import Scatterer, Task
from pkn.earth.scattering.refinement import Refinement
from pkn.earth.solve import summary
from pkn.earth.solve.cost import Cost
from pkn.earth.solve.grid_verdict import Standard, judge
from pkn.earth.solve.route import Ground
from pkn.earth.solve.simulation import Options
from pkn.earth.solve.solution import Host
from pkn.earth.solve.teams import SCALING
from pkn.krylov.driver import one_blas_thread
from pkn.parallel.comm import Comm
from pkn.parallel.interruptions import Interruptions
from pkn.parallel.memory import require_memory
from pkn.quadrature.spectrum import Spectrum
from pkn.results.info import RunInfo, circumstances
from pkn.results.run import Run

_SAMPLES_A_DECADE = 4  # of frequency, between which the bodies' part can be interpolated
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
        around = (stack.induction[0] * stack.mu_r)[stack.layers_at(np.array([s.points[0, 2] for s in sensors]))]
        ground = stack.induction if stack.is_air.all() else stack.induction[:, ~stack.is_air]
        readout = SplitReadout.of(self.pairing, heights, around, np.sqrt(ground.min() * ground.max()))
        if not stack.is_magnetic:
            return readout
        free_space = readout.calibration.free_space.ravel()
        return readout.magnetised(magnetostatic(stack, sensors, self.pairing.pairs, free_space))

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

    @property
    def refine(self) -> float:
        return float(self.options.refine) * self.description.grid.refine

    @cached_property
    def scatterer(self) -> Scatterer | None:
        if self.ground.is_layered:
            return None
        stack, offset = self.ground.layers.stack, self.description.survey.diameter
        task = Task(stack, self.turned, self.pairing.pairs, offset, self.sampled.shifts, self.refine, self.tol)
        return self.ground.scatterer(task)

    @cached_property
    def cost(self) -> Cost:
        """On one core."""
        waves = 300 * len(self.readout.shifts) * min(len(self.pairing.pairs), len(self.turned.sensors))
        seconds, size = self.scatterer.usual_cost if self.scatterer else (0.0, 0.0)
        return Cost(0, _SECONDS_PER_WAVE * waves + seconds, size)


class TileSimulation:
    """Like `Simulation`, for a tile. Call every method on every rank."""

    def __init__(self, tile: Tile, comm: Comm, group: int | None = None) -> None:
        self.description, self.tile, self._comm, self._group = tile.description, tile, comm, group
        self.expected = replace(
            tile.cost,
            seconds=tile.cost.seconds / comm.size**SCALING,
            bytes_per_rank=tile.cost.bytes_per_rank / comm.size,
        )
        self.is_cut_short = False

    @property
    def grid(self) -> Axes | None:
        """For a drawing: the last that is likely to be solved on, if it lies in the model's axes."""
        if not (scatterer := self.tile.scatterer) or self.tile.ground.layers.frame.is_turned:
            return None
        return scatterer.nodes(scatterer.levels[scatterer.usual_levels - 1])

    def lines(self) -> list[str]:
        scatterer, count = self.tile.scatterer, len(self.tile.ground.layers.stack.levels) + 1
        lines = [summary.survey_line(self.description.survey)]
        if not scatterer:
            return [*lines, f"Method: exact, with no grid, as the earth is {count} parallel layer(s)"]
        way = "on a grid round the bodies" if scatterer.method == "scattered" else "by integral equations on the bodies"
        first, *_, last = (scatterer.describe(level) for level in scatterer.levels[: scatterer.usual_levels])
        return [
            *lines,
            f"Method: {count} exact layer(s), and the scattered field {way}, as no sensor lies in one",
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
        # Only rank 0 needs it, but the others would then load the same kernels while it waits for them.
        of_layers = transfer(tile.readout.shifts)
        readout, spectrum, reason = tile.readout, Spectrum.empty(len(tile.pairing.pairs)), "tolerance"
        info: RunInfo = {"problem": dict(stored.survey_facts(self.description)), "method": "layers"}
        if tile.scatterer:
            sampled = of_layers if tile.sampled is tile.readout else transfer(tile.sampled.shifts)
            sampled = np.pad(sampled, [(0, int(tile.scatterer.is_magnetic)), (0, 0)])
            refinement = Refinement(tile.scatterer, tile.sampled, sampled, self.description.grid.accuracy)
            with one_blas_thread(comm):
                take = partial(host.level_solved, self._group or 0, team=comm)
                refinement.run(comm, host.say, partial(self._is_stopped, host.safety.interruptions), take)
            spectrum, reason, info["method"] = refinement.spectrum(), refinement.stop_reason, tile.scatterer.method
            info["problem"]["levels"] = refinement.descriptions
            if tile.scatterer.is_magnetic:
                readout, spectrum = _with_static_apart(readout, spectrum)
        info |= {"report": list(self.description.reports), "timings": {"lanczos": perf_counter() - start}}
        info |= circumstances(comm) if self._group is None else {}
        record = Run(spectrum, reason, None, info)
        response, text, doubts = comm.on_root(lambda: self._respond(record, readout, of_layers))
        if not self.is_cut_short:
            if tile.scatterer:
                host.say(text)
            for doubt in doubts:
                host.warn(doubt)
            host.keep(response)
        return response

    def _is_stopped(self, outside: Interruptions) -> bool:
        self.is_cut_short = bool(self._comm.max(int(outside.is_signalled or outside.is_overdue)))
        return self.is_cut_short

    def _respond(
        self, record: Run, readout: SplitReadout, of_layers: np.ndarray
    ) -> tuple[SplitResponse, str, list[Concern]]:
        """With a summary of the discretisation's error, and warnings about it."""
        tile = self.tile
        response = SplitResponse(record, readout, tile.ground.layers, of_layers).judged(tile.tol)
        if not self.description.stations and tile.ground.is_gridded:
            response.keep_earth(tile.ground.anomaly.earth, replace(self.description.grid, refine=tile.refine))
        response.grid_error = response.discretisation_error if tile.options.grid_error else None
        standard = Standard(self.description.grid.accuracy, tile.readout.calibration.delays)
        cause = "levels" if tile.scatterer else "transform"
        return response, *judge(standard, response, {cause: response.discretisation_error})


def _with_static_apart(readout: SplitReadout, spectrum: Spectrum) -> tuple[SplitReadout, Spectrum]:
    """Move the last row of magnetic bodies' samples into the calibration. At frequencies, its error joins the rest."""
    samples, static = spectrum.samples[:, :-1].copy(), spectrum.samples[:, -1].real
    samples[2] += 0 if readout.survey.signal.is_transient else static[2]
    return readout.magnetised(static[0]), replace(spectrum, samples=samples)
