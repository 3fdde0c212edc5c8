"""A survey: its sensors, and the frequencies or times at which they are wanted."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pkn.earth.model.distances import largest_distance, path_gaps
from pkn.earth.model.materials import skin_depth
from pkn.earth.model.sensors import Sensor

NAMED_WAVEFORMS = ("impulse", "step-on", "step-off")


@dataclass(frozen=True)
class Waveform:
    """A current that is linear between its nodes and constant outside them."""

    times: np.ndarray
    currents: np.ndarray

    @property
    def slopes(self) -> np.ndarray:
        """Before each node, and after the last."""
        return np.concatenate([[0], np.diff(self.currents) / np.diff(self.times), [0]])


@dataclass(frozen=True)
class Signal:
    """Frequencies in Hz or, if there is a waveform, times in s."""

    samples: np.ndarray
    waveform: str | Waveform | None = None
    gates: np.ndarray | None = None  # (times, 2): each value is the mean over a window, whose middle is its time
    base_frequency: float | None = None  # in Hz: the waveform repeats every half period, with alternating sign

    @property
    def is_transient(self) -> bool:
        return self.waveform is not None

    def at(self, samples: np.ndarray) -> "Signal":
        """The same waveform at other samples, without gates."""
        return replace(self, samples=samples, gates=None)

    @cached_property
    def lags(self) -> np.ndarray:
        """(times, nodes): the time since each node of the waveform; 0 for nodes that are still to come."""
        if not isinstance(self.waveform, Waveform):
            return self.samples[:, None]
        lags = self.samples[:, None] - self.waveform.times
        return np.where(lags > 1e-12 * np.abs(self.waveform.times).max(), lags, 0)

    def is_on(self) -> np.ndarray:
        """At which samples current flows, or has flowed until that instant."""
        if self.gates is not None and isinstance(self.waveform, Waveform):
            opens, closes = self.gates.T[..., None]
            within = (opens < self.waveform.times) & (self.waveform.times < closes) & (self.waveform.currents != 0)
            return self.at(self.gates.ravel()).is_on().reshape(-1, 2).any(axis=1) | within.any(axis=1)
        if isinstance(self.waveform, Waveform):
            # The piece of the waveform that leads up to a sample lies between the last node passed and the next.
            passed, flows = (self.lags > 0).sum(axis=1), self.waveform.currents != 0
            return flows.take(passed - 1, mode="clip") | flows.take(passed, mode="clip")
        return np.full(len(self.samples), self.waveform in (None, "step-on"))

    def band(self) -> tuple[float, float]:
        """The lowest and the highest angular frequency that the grid must serve."""
        if not self.is_transient:
            return 2 * np.pi * self.samples.min(), 2 * np.pi * self.samples.max()
        lags = (self if self.gates is None else self.at(self.gates.ravel())).lags
        shortest = lags[lags > 0].min()
        if isinstance(self.waveform, Waveform):
            # What the first instants of a ramp add is small, and not worth resolving.
            shortest = min(max(shortest, 0.1 * np.diff(self.waveform.times).min()), lags.max())
        return 1 / (lags.max() + (0.5 / self.base_frequency if self.base_frequency else 0)), 1 / shortest


@dataclass(frozen=True)
class Survey:
    """Every receiver records every source."""

    sources: tuple[Sensor, ...]
    receivers: tuple[Sensor, ...]
    signal: Signal

    @property
    def sides(self) -> tuple[tuple[Sensor, ...], tuple[Sensor, ...]]:
        return self.sources, self.receivers

    @property
    def sensors(self) -> tuple[Sensor, ...]:
        return self.sources + self.receivers

    def with_each(self, change: Callable[[Sensor], Sensor]) -> "Survey":
        return replace(self, sources=tuple(map(change, self.sources)), receivers=tuple(map(change, self.receivers)))

    @cached_property
    def bounds(self) -> np.ndarray:
        """(3, 2): the box round all sensors."""
        points = np.concatenate([sensor.points for sensor in self.sensors])
        return np.column_stack([points.min(axis=0), points.max(axis=0)])

    @cached_property
    def diameter(self) -> float:
        """The largest distance from a source to a receiver."""
        return largest_distance(*(np.concatenate([sensor.points for sensor in side]) for side in self.sides))

    @cached_property
    def offsets(self) -> np.ndarray:
        """(sources, receivers): the gap between the two; exactly 0 where they touch."""
        gaps = path_gaps(*([sensor.points for sensor in side] for side in self.sides))
        return np.where(gaps > 1e-12 * np.abs(self.bounds).max(), gaps, 0)

    def finest_length(self, induction: float) -> float:
        """A length well below the offsets or, if all sensors touch, below the skin depth at this μσ."""
        if self.diameter:
            return max(float(self.offsets[self.offsets > 0].min(initial=self.diameter)), self.diameter / 100) / 16
        return float(skin_depth(induction, self.signal.band()[1])) / 16

    @cached_property
    def is_infinite(self) -> np.ndarray:
        """(samples, sources, receivers): where a dipole touches the other sensor of its pair while current flows."""
        is_dipole = [np.array([sensor.is_dipole for sensor in side]) for side in self.sides]
        return self.signal.is_on()[:, None, None] & (self.offsets == 0) & np.logical_or.outer(*is_dipole)
