"""The answer of empymod for a model of layers, in pkn's units and axes.

A Hankel transform of the direct field is 0.1 to 0.4% off between sensors at one height, which is more than the earth's
whole part in an airborne survey. So the direct field comes from empymod's closed form. That takes a wrong branch of a
square root between horizontal magnetic dipoles in an anisotropic layer if the permittivity is exactly zero.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

import empymod
import numpy as np

from pkn.earth.model.materials import MU0
from pkn.earth.model.sensors import Sensor
from pkn.earth.model.survey import Signal, Survey, Waveform
from pkn.earth.model.tensor import TensorEarth
from pkn.earth.readers.describe import describe

_TURN = np.array([1.0, -1.0, -1.0])  # half a turn about x: z points down, and the axes stay right-handed
_PERMITTIVITY = 1e-9  # relative: too small to matter, but not zero
_NUDGE = 1e-6  # m, off an interface
_WEAKEST = 1e-2  # a component is judged against this share of the largest at its instrument, if it is weaker

FILTERS, OTHER_FILTERS = ("key_201_2009", "key_201_2012"), ("key_401_2009", "key_241_2009")  # Hankel and Fourier


def layered_reference(model: Mapping[str, Any], filters: tuple[str, str] = FILTERS) -> np.ndarray:
    """(sources, receivers, samples), with true air. Receivers must be dipoles, and layers isotropic or VTI."""
    description = describe(model)
    earth, survey = description.overview, description.survey
    pairs = [[_Pair(earth, source, receiver, *filters) for receiver in survey.receivers] for source in survey.sources]
    return np.array([[pair.signal(survey.signal) for pair in row] for row in pairs])


@dataclass(frozen=True)
class _Pair:
    earth: TensorEarth
    source: Sensor
    receiver: Sensor
    hankel: str
    fourier: str

    def signal(self, signal: Signal) -> np.ndarray:
        if not signal.is_transient:
            return self._spectrum(signal.samples) * (-2j * np.pi * signal.samples * MU0 if self._is_coil else 1)
        if not isinstance(signal.waveform, Waveform):
            return self._transient(signal.samples, str(signal.waveform))
        # After the waveform has ended at zero current, each ramp is a sum of small steps off.
        abscissae, weights = np.polynomial.legendre.leggauss(12)
        nodes, drops = signal.waveform.times, -np.diff(signal.waveform.currents)
        lags = signal.samples[:, None, None] - nodes[:-1, None] - np.diff(nodes)[:, None] * (abscissae + 1) / 2
        return self._transient(lags.ravel(), "step-off").reshape(lags.shape) @ weights @ drops / 2

    @property
    def _is_coil(self) -> bool:
        return self.receiver.kind.name == "coil"

    def _transient(self, times: np.ndarray, waveform: str) -> np.ndarray:
        sign, factor = {"impulse": 0, "step-on": 1, "step-off": -1}[waveform], 1.0
        if self._is_coil:  # the impulse response of H holds no static field, which the filter would have to cancel
            assert sign, "a coil's impulse response is not covered"
            sign, factor = 0, -sign * MU0
        times, frequencies, method, options = empymod.utils.check_time(times, sign, "dlf", {"dlf": self.fourier}, 0)[:4]
        spectrum = factor * self._spectrum(frequencies)
        return empymod.model.tem(spectrum[:, None], np.ones(1), frequencies, times, sign, method, options)[0][:, 0]

    def _spectrum(self, frequencies: np.ndarray) -> np.ndarray:
        """E, H or, for a coil, B / μ₀."""
        horizontal, _, vertical = 1 / self.earth.materials.conductivity[:, 0, 0, ::-1]
        tiny = np.full(len(horizontal), _PERMITTIVITY)
        layers = {"depth": -self.earth.planes[2][::-1], "res": horizontal, "aniso": np.sqrt(vertical / horizontal)}
        layers |= dict.fromkeys(("mpermH", "mpermV"), self.earth.materials.mu_r[0, 0, ::-1])
        transform = {"dlf": self.hankel, "pts_per_dec": 0 if self.source.is_dipole else -1}
        options = {"epermH": tiny, "epermV": tiny, "htarg": transform, "xdirect": True, "verb": 0, "squeeze": False}
        is_magnetic, direction = self.source.kind.name == "magnetic", self.receiver.direction * _TURN
        positions, moments = (array * _TURN for array in _dipoles(self.source))
        end = self.receiver.points[0] * _TURN
        total = np.zeros(len(frequencies), complex)
        for depth in np.unique(positions[:, 2]):
            level = positions[:, 2] == depth
            start = [0, 0, self._off_interface(depth, self.source)]
            ends = [*(end - positions[level]).T[:2], self._off_interface(end[2], self.receiver)]
            for i, j in product(np.flatnonzero(direction), np.flatnonzero(moments[level].any(axis=0))):
                ab = 10 * (i + 1 + 3 * self.receiver.is_inductive) + j + 1 + 3 * is_magnetic
                field = empymod.dipole(start, ends, freqtime=frequencies, ab=ab, **layers, **options)
                total += direction[i] * (field[:, :, 0] @ moments[level, j])
        # empymod's magnetic source is a unit magnetic current, iωμ times a moment.
        total *= 2j * np.pi * frequencies * MU0 * self._mu_r(self.source) if is_magnetic else 1
        return self.source.strength * total * (self._mu_r(self.receiver) if self._is_coil else 1)

    def _mu_r(self, dipole: Sensor) -> float:
        depth = self._off_interface(-dipole.points[0, 2], dipole)
        return float(self.earth.at(np.array([0, 0, -depth])).mu_r)

    def _off_interface(self, depth: float, sensor: Sensor) -> float:
        """An electrode goes to the side that conducts best, as in pkn. Between coils, the air's side is more exact."""
        if -depth not in self.earth.planes[2]:
            return depth
        index = int(np.searchsorted(self.earth.planes[2], -depth))
        below, above = self.earth.materials.conductivity[:, 0, 0, index : index + 2].prod(axis=0)
        are_coils = self.source.is_inductive and self.receiver.is_inductive
        are_coils |= self.earth.materials.is_magnetic and sensor.is_dipole and sensor.is_inductive  # the side matters
        return depth + _NUDGE * (1 if (below > above) != are_coils else -1)


def _dipoles(sensor: Sensor) -> tuple[np.ndarray, np.ndarray]:
    """Positions and moments; Gauss points stand for a wire."""
    if sensor.is_dipole:
        return sensor.points, sensor.direction[None]
    abscissae, weights = np.polynomial.legendre.leggauss(16)
    spans = np.diff(sensor.points, axis=0)[:, None]
    positions = sensor.points[:-1, None] + spans * (abscissae[:, None] + 1) / 2
    return positions.reshape(-1, 3), (spans * weights[:, None] / 2).reshape(-1, 3)


def judged_sizes(model: Mapping[str, Any], exact: np.ndarray) -> np.ndarray:
    """What the error of each value is relative to: the value or, if that is smaller, the part that the earth causes."""
    survey, sizes = describe(model).survey, np.abs(exact)
    if not survey.signal.is_transient:
        in_air = layered_reference({**model, "earth": {"resistivity": 1e14}, "layer": []})
        sizes = np.where(_are_inductive(survey), np.minimum(sizes, np.abs(exact - in_air)), sizes)
    largest = sizes
    for axis, sensors in enumerate(survey.sides):
        groups = np.array([sensor.group for sensor in sensors])
        largest = np.stack([largest.compress(groups == group, axis).max(axis) for group in groups], axis)
    return np.maximum(sizes, _WEAKEST * largest)


def _are_inductive(survey: Survey) -> np.ndarray:
    return np.logical_and.outer(*([sensor.is_inductive for sensor in side] for side in survey.sides))[..., None]


def tensor_errors(values: np.ndarray, exact: np.ndarray) -> tuple[float, float]:
    """The relative Frobenius error of the whole tensor and of its imaginary part, each at its worst frequency."""
    whole, imaginary = (
        np.max(np.linalg.norm(part(values - exact), axis=(0, 1)) / np.linalg.norm(part(exact), axis=(0, 1)))
        for part in (np.abs, np.imag)
    )
    return float(whole), float(imaginary)


def value_errors(values: np.ndarray, exact: np.ndarray) -> tuple[float, float]:
    """The median and the largest relative error of the single values."""
    errors = np.abs(values / exact - 1)
    return float(np.median(errors)), float(errors.max())
