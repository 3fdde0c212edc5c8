"""The readout of a field that is split into its part in free space, which has a closed form, and the earth's part."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pkn.earth.formulation.readout import Calibration, Readout
from pkn.earth.formulation.static import free_space_coupling
from pkn.earth.model.materials import MU0
from pkn.earth.model.pairing import Pairing
from pkn.earth.model.survey import Signal
from pkn.earth.model.transients import current_and_slope, needs_steady_state, steady_contour, transient_contour
from pkn.quadrature.functions.contours import Contour

_CONTOUR_ACCURACY = 1e-7  # relative to the latest value of a decay like 1 / t²
_STEADY_SCALE = 0.1  # low shifts cost no steps here, so those of the steady field are this much lower
_NO_GROUND = 100  # sensors with no ground under them count as this many offsets away from it


@dataclass(frozen=True)
class SplitReadout(Readout):
    """Its F lacks the F(0) of inductive pairs, so that a weak response beside that keeps its digits.

    Its survey is a `Pairing.folded`, and the calibration's `heights` are those of `Pairing.sensors`.
    """

    pairing: Pairing

    @classmethod
    def of(cls, pairing: Pairing, heights: np.ndarray, inductions: np.ndarray, typical: float) -> "SplitReadout":
        """`inductions` is μσ at each sensor, and `typical` that of the ground."""
        survey = pairing.survey
        free_space = np.zeros(survey.offsets.shape)
        for (i, j), gap in np.ndenumerate(survey.offsets):
            pair = survey.sources[i], survey.receivers[j]
            if all(sensor.is_inductive for sensor in pair) and (gap or not any(sensor.is_dipole for sensor in pair)):
                free_space[i, j] = free_space_coupling(*pair, gap)
        free_space, offsets = (np.tile(array, (pairing.copies, 1)) for array in (free_space, survey.offsets))
        delays = offsets**2 * inductions[pairing.pairs[:, 1]].reshape(offsets.shape)
        calibration = Calibration(
            free_space, 0 * free_space, delays, np.empty(0), np.array(typical / MU0), None, heights
        )
        return cls(pairing.folded, "sources", calibration, pairing)

    def at_signal(self, signal: Signal) -> "SplitReadout":
        pairing = replace(self.pairing, survey=replace(self.pairing.survey, signal=signal))
        return replace(self, survey=replace(self.survey, signal=signal), pairing=pairing)

    def magnetised(self, change: np.ndarray) -> "SplitReadout":
        """With this added to each pair's F(0)."""
        before, change = self.calibration.magnetostatic, change.reshape(self.galvanic_ends.shape)
        magnetostatic = change if before is None else before + change
        return replace(self, calibration=replace(self.calibration, magnetostatic=magnetostatic))

    def earths_part(self, transfer: np.ndarray) -> np.ndarray:
        """What F as (shifts, pairs) adds to the values. It is linear, so it serves errors and derivatives too.

        One more row than there are shifts holds an F(0) that the others lack.
        """
        changes, static = np.split(transfer.reshape(-1, *self.galvanic_ends.shape), [len(self.shifts)])
        return self.with_steady_field(changes) + (self._of_constant(static.real) if len(static) else 0)

    def secondary(self, transfer: np.ndarray) -> np.ndarray:
        """The values less their `primary`."""
        magnetostatic = self.calibration.magnetostatic
        return self.earths_part(transfer) + (0 if magnetostatic is None else self._of_constant(magnetostatic))

    def total(self, transfer: np.ndarray) -> np.ndarray:
        return self.secondary(transfer) + self.in_free_space

    @cached_property
    def in_free_space(self) -> np.ndarray:
        return self._of_constant(self.calibration.free_space)

    def _of_constant(self, static: np.ndarray) -> np.ndarray:
        """The values for an F that is the same at all shifts. They follow the current at once."""
        signal = self.survey.signal
        if not signal.is_transient:
            return self.gains * static
        current, slope = (part[:, None, None] for part in current_and_slope(signal))
        return self.strengths * static * np.where(self.is_voltage, -MU0 * slope, current)

    @property
    def clearances(self) -> np.ndarray:
        """(sources, receivers, 2): the height of each over the ground, or 0."""
        assert self.calibration.heights is not None
        heights = self.calibration.heights[self.pairing.pairs].reshape(*self.galvanic_ends.shape, 2)
        return np.where(heights == np.inf, _NO_GROUND * self.survey.offsets[..., None], np.maximum(heights, 0))

    @property
    def _reach(self) -> np.ndarray:
        """The earth's part comes from the ground, however close the sensors are to each other."""
        return super()._reach + self.clearances.sum(axis=2)

    @cached_property
    def contours(self) -> list[Contour]:
        signal = self.survey.signal
        lowest, highest = signal.band()
        changes = transient_contour(signal, max(_CONTOUR_ACCURACY * (lowest / highest) ** 2, 1e-15))
        return [changes] + ([steady_contour(signal, _STEADY_SCALE)] if needs_steady_state(self.survey) else [])
