"""Refining the bodies' solver until the values are accurate.

Each two levels are extrapolated as h². The last such value is the answer, and its difference from the one before
estimates its error.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from pkn.earth.formulation.split_readout import SplitReadout
from pkn.earth.model.description import DEFAULT_ACCURACY
from pkn.earth.response.scales import across_sign_changes, divisors
from pkn.earth.scattering.levels import Level, Scatterer
from pkn.parallel.comm import Comm
from pkn.quadrature.spectrum import Spectrum

# The error of an extrapolated value, fitted to random surveys: over its change from the finer of two levels, and at
# least, over its change from the extrapolated value before it.
_OF_TWO, _LEAST_SHARE = 0.8, 0.6
_CHANCE = 0.1  # the share of the bodies' part that two levels of a transient may hide
# No level past the third is begun that is predicted to take more seconds, at the default accuracy, or more bytes.
_MOST_SECONDS, _MOST_BYTES = 25.0, 3e9


@dataclass
class Refinement:
    """`of_layers` is the layers' F at the readout's shifts, which the bodies' part is judged together with."""

    scatterer: Scatterer
    readout: SplitReadout
    of_layers: np.ndarray
    accuracy: float
    done: list[Level] = field(default_factory=list)

    def run(
        self, comm: Comm, say: Callable[[str], None], is_stopped: Callable[[], bool], take: Callable[[Level], None]
    ) -> None:
        """Collective. `take` gets each level while its basis exists."""
        for level in self.scatterer.solve(comm, self._judge_as_last, is_stopped):
            take(level)
            self.done.append(replace(level, basis=None))
            say(f"Solved on {self.descriptions[-1]}" + f", in {level.steps} steps" * bool(level.steps))
            if comm.on_root(self._is_enough):
                return

    @property
    def descriptions(self) -> list[str]:
        return list(map(self.scatterer.describe, self.scatterer.levels[: len(self.done)]))

    @property
    def stop_reason(self) -> str:
        """Of the iterations on the two levels that give the answer."""
        return next((level.stop_reason for level in self.done[-2:] if level.stop_reason != "tolerance"), "tolerance")

    def spectrum(self) -> Spectrum:
        samples = np.zeros((3, *self.of_layers.shape), complex)
        if len(self.done) > 1:
            answers = self.scatterer.extrapolated([level.values for level in self.done])
            share, before = _OF_TWO, self.done[-1].values
            if len(self.done) > 2:
                coarse, _, fine = self.scatterer.levels[len(self.done) - 3 : len(self.done)]
                # What extrapolation leaves is taken to fall as h³.
                share, before = max(1 / ((fine / coarse) ** 1.5 - 1), _LEAST_SHARE), answers[-2]
            samples = np.array([answers[-1], self.done[-1].change, share * (answers[-1] - before)])
        return Spectrum(self.readout.shifts, samples, sum(level.steps for level in self.done))

    def _is_enough(self) -> bool:
        count, (values, _, errors) = len(self.done), self.spectrum().samples
        if count < 2 or self.scatterer.is_fixed:
            return False
        shares = self._judge(values, spares_zeros=True)  # no level would be fine enough for a value that passes 0
        error = shares(errors).max()
        if count == 2:
            # Two levels may agree by chance, above all in a transient, where errors of both signs meet.
            error = max(error / _OF_TWO, _CHANCE * shares(values).max() * self.readout.survey.signal.is_transient)
        if error <= self.accuracy or self.stop_reason != "tolerance" or count == len(self.scatterer.levels):
            return True
        seconds, size = self.scatterer.cost(self.scatterer.levels[count]) if count > 2 else (0, 0)
        return seconds > _MOST_SECONDS * (DEFAULT_ACCURACY / self.accuracy) ** 1.5 or size > _MOST_BYTES

    def _judge_as_last(self, values: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Relative to the answer that these values would give."""
        return self._judge(self.scatterer.extrapolated([*(level.values for level in self.done), values])[-1])

    def _judge(self, values: np.ndarray, *, spares_zeros: bool = False) -> Callable[[np.ndarray], np.ndarray]:
        readout, total = self.readout, self.readout.total(self.of_layers + values)
        sizes = divisors(readout, total, across_sign_changes(readout, total) if spares_zeros else 0)
        return lambda errors: (np.abs(readout.earths_part(errors)) / sizes).max(axis=0).ravel()
