"""From the Lanczos recurrence to what the receivers record, in SI units.

With J the edge currents of two sensors, F(s) = Jᵣᵀ(curl curl + sμσ)⁻¹Jₛ. A magnetic receiver records F itself, and
every other kind the voltage -sμF.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pkn.earth.model import MU0
from pkn.earth.sampling import initial_current, needs_steady_state, steady_contour, transient_contour
from pkn.earth.survey import Sensor, Survey
from pkn.quadrature.bounds import error_bound
from pkn.quadrature.contours import Contour
from pkn.quadrature.receivers import receiver_bound, receiver_values
from pkn.quadrature.rules import Quadrature

_SHARE_OF_TENSOR = 1e-2  # a component need be no more exact than this share of the largest at its instrument
_SHARE_OF_TYPICAL = 1e-5  # nor any value than this share of what is typical at its offset


@dataclass(frozen=True)
class Calibration:
    """What only the grid and the earth can tell. The arrays are (sources, receivers), and 0 where they do not apply."""

    free_space: np.ndarray  # the static F of inductive pairs
    static_error: np.ndarray  # free_space minus the grid's static F
    delays: np.ndarray  # μσr² in s along the straight path
    outside_norms: np.ndarray  # of the columns of C
    conductivity: np.ndarray  # one typical value for the ground


@dataclass(frozen=True)
class Readout:
    """Results are arrays of (samples, sources, receivers)."""

    survey: Survey
    block: str
    calibration: Calibration

    @cached_property
    def shifts(self) -> np.ndarray:
        if not self.survey.signal.is_transient:
            return 2j * np.pi * self.survey.signal.samples
        return np.concatenate([contour.shifts for contour in self._contours])

    @property
    def has_sharp_bound(self) -> bool:
        return self.block == "both" and not self.survey.signal.is_transient

    def values(self, quadrature: Quadrature) -> np.ndarray:
        """For sources of the strength that they have."""
        transfer = self._transfer(quadrature)
        if not self.survey.signal.is_transient:
            return self._gains * transfer
        changes, *steady = self._split(self._gains * transfer)
        values = self._contours[0].integrate(changes)
        before = np.where(self._is_inductive & ~self._is_voltage, self._strengths * self.calibration.free_space, 0)
        if steady:
            before = np.where(self._is_steady, self._contours[1].integrate(steady[0])[0], before)
        return values + initial_current(self.survey.signal) * before

    def bounds(self, quadrature: Quadrature) -> np.ndarray:
        if self.block == "both":
            return self.propagate(self.pairs(error_bound(quadrature.cut(self.shifts))))
        return self.propagate(self.pairs(receiver_bound(quadrature, self.shifts, self.calibration.outside_norms)))

    def extrapolation_error(self, quadrature: Quadrature) -> np.ndarray | float:
        """An estimate for the steady field of grounded sources, which no number of steps reduces."""
        if not needs_steady_state(self.survey):
            return 0.0
        last_term = self._contours[1].integrate(self._split(self._gains * self._transfer(quadrature))[1])[1]
        return np.abs(initial_current(self.survey.signal) * last_term) * self._is_steady

    def pairs(self, matrices: np.ndarray) -> np.ndarray:
        """(shifts, sources, receivers) from F, or from its like for the sensors outside the block."""
        sources = len(self.survey.sources)
        if self.block == "both":
            return matrices[:, :sources, sources:]
        return matrices.swapaxes(1, 2) if self.block == "sources" else matrices

    def propagate(self, errors: np.ndarray) -> np.ndarray:
        """What errors of these sizes in F can add up to in the values."""
        errors = np.abs(self._gains) * errors
        if not self.survey.signal.is_transient:
            return errors
        changes, *steady = self._split(errors)
        before = self._is_steady * self._contours[1].bound(steady[0])[0] if steady else 0
        return self._contours[0].bound(changes) + abs(initial_current(self.survey.signal)) * before

    def scales(self, values: np.ndarray) -> np.ndarray:
        """What the tolerance is relative to: each value, unless it vanishes by symmetry or by chance."""
        signal, sizes = self.survey.signal, np.abs(values)
        if signal.is_transient:
            order = np.argsort(signal.samples)
            rising = sizes[order]
            rising[1:-1] = np.maximum(rising[1:-1], np.minimum(rising[:-2], rising[2:]) / 3)  # at a change of sign
            sizes[order] = np.maximum(rising, 1e-3 * np.maximum.accumulate(rising[::-1])[::-1])  # before it arrives
        else:
            # The earth's part of an inductive coupling is what users want, however small.
            sizes = np.minimum(sizes, np.abs(values - self._gains * self.calibration.free_space))
        largest = sizes
        for axis, sensors in ((1, self.survey.sources), (2, self.survey.receivers)):
            _, firsts, slots = np.unique([s.group for s in sensors], return_index=True, return_inverse=True)
            largest = np.maximum.reduceat(largest, firsts, axis).take(slots, axis)
        return np.maximum(np.maximum(sizes, _SHARE_OF_TENSOR * largest), _SHARE_OF_TYPICAL * self._typical)

    def _transfer(self, quadrature: Quadrature) -> np.ndarray:
        matrices = quadrature(self.shifts) if self.block == "both" else receiver_values(quadrature, self.shifts)
        # The grid's static error fades with the direct field. This taper does so too, and is 1 + O(s²) at small s.
        x = np.sqrt(self.shifts[:, None, None] * self.calibration.delays)
        return self.pairs(matrices) + self.calibration.static_error * np.exp(-x) * (1 + x + x**2 / 2 + x**3 / 6)

    @cached_property
    def _contours(self) -> list[Contour]:
        signal = self.survey.signal
        return [transient_contour(signal)] + ([steady_contour(signal)] if needs_steady_state(self.survey) else [])

    def _split(self, at_shifts: np.ndarray) -> list[np.ndarray]:
        return np.split(at_shifts, np.cumsum([len(contour.shifts) for contour in self._contours[:-1]], dtype=int))

    @cached_property
    def _strengths(self) -> np.ndarray:
        return np.array([[source.strength] for source in self.survey.sources])

    @cached_property
    def _is_voltage(self) -> np.ndarray:
        return np.array([receiver.kind != "magnetic" for receiver in self.survey.receivers])

    @cached_property
    def _galvanic_ends(self) -> np.ndarray:
        """How many sensors of each pair touch the ground."""
        return np.add.outer(*([int(not s.is_inductive) for s in side] for side in self.survey.sides))

    @property
    def _is_inductive(self) -> np.ndarray:
        return self._galvanic_ends == 0

    @property
    def _is_steady(self) -> np.ndarray:
        """The pairs whose steady field depends on the earth."""
        is_grounded = np.array([[not source.is_inductive] for source in self.survey.sources])
        return is_grounded & ((self._galvanic_ends == 2) | ~self._is_voltage)

    @cached_property
    def _gains(self) -> np.ndarray:
        return self._strengths * np.where(self._is_voltage, -MU0 * self.shifts[:, None, None], 1)

    @cached_property
    def _typical(self) -> np.ndarray:
        """The order of magnitude of each value in a uniform earth, without damping."""
        signal, diffusion = self.survey.signal, MU0 * self.calibration.conductivity
        lags = signal.lags().max(axis=1)
        rates = 1 / np.where(lags > 0, lags, lags.max()) if signal.is_transient else 2 * np.pi * signal.samples
        rates = rates[:, None, None]
        (source_sizes, source_moments), (sizes, moments) = (
            np.array(list(map(_extent, s))).T for s in self.survey.sides
        )
        distances = self.survey.offsets + np.add.outer(source_sizes, sizes)
        distances = np.where(distances > 0, distances, 1 / np.sqrt(diffusion * rates))
        typical = np.outer(source_moments, moments) / (4 * np.pi * distances**3) * np.abs(self._strengths)
        typical = typical * np.choose(self._galvanic_ends, [1, distances, 1 / (diffusion * rates)])
        typical = typical * np.where(self._is_voltage, MU0 * rates, 1)
        if signal.is_transient:
            typical = typical * np.minimum(1, diffusion * rates * distances**2 / 10) ** 1.5
        return typical * rates if signal.waveform == "impulse" else typical


def _extent(sensor: Sensor) -> tuple[float, float]:
    """A sensor's size, and roughly its moment at unit strength."""
    size = float(np.linalg.norm(np.ptp(sensor.points, axis=0))) / 2
    return size, 1.0 if sensor.is_dipole else size ** (1 + sensor.is_inductive)
