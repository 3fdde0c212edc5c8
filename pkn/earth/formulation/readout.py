"""From F(s) to what the receivers record, in SI units.

With J the edge currents of two sensors, F(s) = Jᵣᵀ(curl (1 / μr) curl + sμ₀σ)⁻¹Jₛ. A magnetic receiver records F
itself, as its J is divided by the μr at its place, and every other kind the voltage -sμ₀F.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pkn.earth.formulation.static import taper, taper_slope
from pkn.earth.model.materials import MU0
from pkn.earth.model.sensors import Sensor
from pkn.earth.model.survey import Signal, Survey
from pkn.earth.model.transients import initial_current, needs_steady_state, steady_contour, transient_contour
from pkn.quadrature.approximant import Approximant
from pkn.quadrature.functions.contours import Contour


@dataclass(frozen=True)
class Calibration:
    """Corrections that depend on the grid, saved so that a result can be evaluated without its model.

    The first three arrays are (sources, receivers), and 0 where they do not apply.
    """

    free_space: np.ndarray  # the F of inductive pairs in a vacuum
    static_error: np.ndarray  # free_space minus the grid's static F
    delays: np.ndarray  # μσr² in s along the straight path
    outside_norms: np.ndarray  # of the columns of C
    conductivity: np.ndarray  # one typical value for the ground
    through_air: np.ndarray | None = None  # (sources, receivers): the part of F that eliminated air leaves out
    heights: np.ndarray | None = None  # of the sources and then the receivers over the ground; negative in it
    magnetostatic: np.ndarray | None = None  # like free_space: F(0) less that, if the earth is magnetic


@dataclass(frozen=True)
class Readout:
    """Turns an approximant of F into values and their errors, as arrays of (samples, sources, receivers)."""

    survey: Survey
    block: str
    calibration: Calibration

    @cached_property
    def shifts(self) -> np.ndarray:
        if not self.survey.signal.is_transient:
            return 2j * np.pi * self.survey.signal.samples
        return np.concatenate([contour.shifts for contour in self.contours])

    @property
    def has_sharp_bound(self) -> bool:
        return self.block == "both" and not self.survey.signal.is_transient

    def at_signal(self, signal: Signal) -> "Readout":
        return replace(self, survey=replace(self.survey, signal=signal))

    def values(self, approximant: Approximant) -> np.ndarray:
        """Receiver values in SI units, as (samples, sources, receivers), scaled by the sources' strengths."""
        values = self.with_steady_field(self._transfer(approximant))
        magnetostatic = self.calibration.magnetostatic
        static = self.calibration.free_space + (0 if magnetostatic is None else magnetostatic)
        before = np.where(self._is_inductive & ~self.is_voltage, self.strengths * static, 0)
        return values + initial_current(self.survey.signal) * before

    def with_steady_field(self, transfer: np.ndarray) -> np.ndarray:
        """`of_transfer`, with the steady field that a grounded source's initial current has left."""
        values = self.of_transfer(transfer)
        if not needs_steady_state(self.survey):
            return values
        return values + initial_current(self.survey.signal) * self._steady_terms(transfer)[0]

    def primary(self) -> np.ndarray:
        """The values in free space. They are NaN for a pair with an electrode, which needs the ground."""
        return np.where(self._is_inductive, self.in_free_space, np.nan)

    @cached_property
    def in_free_space(self) -> np.ndarray:
        """`primary`, but 0 for a pair with an electrode."""
        signal, static = self.survey.signal, self.calibration.free_space
        primary = self.of_transfer(np.broadcast_to(static, (len(self.shifts), *self.galvanic_ends.shape)))
        if not signal.is_transient:
            return primary
        steady = initial_current(signal) * self.strengths * static * ~self.is_voltage
        return (primary + steady) * signal.is_on()[:, None, None]

    def of_transfer(self, transfer: np.ndarray) -> np.ndarray:
        """The values for this F at the `shifts`, without the steady field of the initial current."""
        values = self.gains * transfer
        return self.contours[0].integrate(self._split(values)[0]) if self.survey.signal.is_transient else values

    def bounds(self, approximant: Approximant) -> np.ndarray:
        if self.block == "both":
            bounds = approximant.bound(self.shifts)
        else:
            bounds = approximant.receiver_bound(self.shifts, self.calibration.outside_norms)
        with np.errstate(invalid="ignore"):  # an infinite bound times a zero weight counts as infinite
            return np.nan_to_num(self.propagate(self.pairs(bounds)), nan=np.inf, posinf=np.inf)

    def extrapolation_error(self, approximant: Approximant) -> np.ndarray | float:
        return self.steady_error(lambda: self._transfer(approximant))

    def steady_error(self, transfer: Callable[[], np.ndarray]) -> np.ndarray | float:
        """The estimated error of extrapolating grounded sources' steady field to s = 0. More steps do not reduce it."""
        if not needs_steady_state(self.survey):
            return 0.0
        return np.abs(initial_current(self.survey.signal) * self._steady_terms(transfer())[1])

    def _steady_terms(self, transfer: np.ndarray) -> np.ndarray:
        """The steady field, and what the last term of its extrapolation adds to it."""
        return self.contours[1].integrate(self._split(self.gains * transfer)[1]) * self._is_steady

    def pairs(self, matrices: np.ndarray) -> np.ndarray:
        """Arrange F, or Cᵀ(A + sI)⁻¹B for the sensors outside the block, as (shifts, sources, receivers)."""
        sources = len(self.survey.sources)
        if self.block == "both":
            return matrices[:, :sources, sources:]
        return matrices.swapaxes(1, 2) if self.block == "sources" else matrices

    def propagate(self, errors: np.ndarray) -> np.ndarray:
        """The largest error of the values that errors of these sizes in F can cause."""
        errors = np.abs(self.gains) * errors
        if not self.survey.signal.is_transient:
            return errors
        changes, *steady = self._split(errors)
        before = np.where(self._is_steady, self.contours[1].bound(steady[0])[0], 0) if steady else 0
        return self.contours[0].bound(changes) + abs(initial_current(self.survey.signal)) * before

    def by_delays(self, shifts: np.ndarray) -> np.ndarray:
        """(sources, receivers, shifts): the derivative of F by ln(delay), through the static correction."""
        return self.calibration.static_error[..., None] * taper_slope(
            np.sqrt(self.calibration.delays[..., None] * shifts)
        )

    @cached_property
    def typical(self) -> np.ndarray:
        """The order of magnitude of each value in a uniform earth, without damping."""
        signal, diffusion = self.survey.signal, MU0 * self.calibration.conductivity
        lags = signal.lags.max(axis=1)
        rates = 1 / np.where(lags > 0, lags, lags.max()) if signal.is_transient else 2 * np.pi * signal.samples
        rates = rates[:, None, None]
        distances, moments = self._reach, np.outer(*(extents[1] for extents in self._extents))
        distances = np.where(distances > 0, distances, 1 / np.sqrt(diffusion * rates))
        typical = moments / (4 * np.pi * distances**3) * np.abs(self.strengths)
        typical = typical * np.choose(self.galvanic_ends, [1, distances, 1 / (diffusion * rates)])
        typical = typical * np.where(self.is_voltage, MU0 * rates, 1)
        if signal.is_transient:
            typical = typical * np.minimum(1, diffusion * rates * distances**2 / 10) ** 1.5
        return typical * rates if signal.waveform == "impulse" else typical

    @cached_property
    def _extents(self) -> list[np.ndarray]:
        return [np.array(list(map(_extent, side))).T for side in self.survey.sides]

    @property
    def _reach(self) -> np.ndarray:
        """(sources, receivers): the length on which the field of each pair varies."""
        return self.survey.offsets + np.add.outer(*(extents[0] for extents in self._extents))

    def _transfer(self, approximant: Approximant) -> np.ndarray:
        matrices = approximant(self.shifts) if self.block == "both" else approximant.receiver_values(self.shifts)
        x = np.sqrt(self.shifts[:, None, None] * self.calibration.delays)
        transfer = self.pairs(matrices) + (0 if self.calibration.through_air is None else self.calibration.through_air)
        return transfer + self.calibration.static_error * taper(x)

    @cached_property
    def contours(self) -> list[Contour]:
        """Of a transient: that of the current's changes, and then that of the steady field if it is needed."""
        signal = self.survey.signal
        return [transient_contour(signal)] + ([steady_contour(signal)] if needs_steady_state(self.survey) else [])

    def _split(self, at_shifts: np.ndarray) -> list[np.ndarray]:
        count = len(self.contours[0].shifts)
        return [at_shifts[:count], at_shifts[count:]][: len(self.contours)]

    @cached_property
    def strengths(self) -> np.ndarray:
        return np.array([[source.strength] for source in self.survey.sources])

    @cached_property
    def is_voltage(self) -> np.ndarray:
        return np.array([receiver.kind.records_voltage for receiver in self.survey.receivers])

    @cached_property
    def galvanic_ends(self) -> np.ndarray:
        """How many sensors of each pair have electrodes."""
        return np.add.outer(*([int(not s.is_inductive) for s in side] for side in self.survey.sides))

    @property
    def _is_inductive(self) -> np.ndarray:
        return self.galvanic_ends == 0

    @property
    def _is_steady(self) -> np.ndarray:
        """The pairs whose steady field depends on the earth."""
        is_grounded = np.array([[not source.is_inductive] for source in self.survey.sources])
        return is_grounded & ((self.galvanic_ends == 2) | ~self.is_voltage)

    @cached_property
    def gains(self) -> np.ndarray:
        return self.strengths * np.where(self.is_voltage, -MU0 * self.shifts[:, None, None], 1)


def _extent(sensor: Sensor) -> tuple[float, float]:
    """A sensor's size, and roughly its moment at unit strength."""
    if sensor.is_dipole:
        return 0.0, 1.0
    size = float(np.linalg.norm(np.ptp(sensor.points, axis=0))) / 2
    return size, size ** (1 + sensor.is_inductive)
