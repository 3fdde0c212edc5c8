"""The size against which the error of each value of a survey is judged."""

import numpy as np

from pkn.earth.formulation.readout import Readout
from pkn.earth.model.cells import MU0
from pkn.earth.model.sensors import Sensor

_SHARE_OF_TENSOR = 1e-2  # a component need be no more exact than this share of the largest at its instrument
_SHARE_OF_TYPICAL = 1e-5  # nor any value than this share of what is typical at its offset


def scales(readout: Readout, values: np.ndarray) -> np.ndarray:
    """What the tolerance is relative to: each value, unless it vanishes by symmetry or by chance."""
    signal, sizes = readout.survey.signal, _earths_part(readout, values)
    if signal.is_transient:
        order = np.argsort(signal.samples)
        rising = sizes[order]
        rising[1:-1] = np.maximum(rising[1:-1], np.minimum(rising[:-2], rising[2:]) / 3)  # at a change of sign
        sizes[order] = np.maximum(rising, 1e-3 * np.maximum.accumulate(rising[::-1])[::-1])  # before it arrives
    return np.maximum(_raised_to_instrument(readout, sizes), _SHARE_OF_TYPICAL * _typical(readout))


def own_sizes(readout: Readout, values: np.ndarray, is_damped: np.ndarray) -> np.ndarray:
    """What the grid's error is relative to. Unlike `scales`, they excuse only values that vanish by symmetry."""
    sizes = _raised_to_instrument(readout, _earths_part(readout, values))
    return np.maximum(sizes, _SHARE_OF_TYPICAL * _typical(readout) * ~is_damped)


def worst_share(readout: Readout, errors: np.ndarray, values: np.ndarray) -> float:
    """The largest error, relative to the scale of its value."""
    counts = (errors > 0) & ~readout.survey.is_infinite
    return float(np.max(errors[counts] / scales(readout, values)[counts], initial=0))


def _earths_part(readout: Readout, values: np.ndarray) -> np.ndarray:
    """The size of each value, or of the earth's part if that is smaller: users want it, however small."""
    if readout.survey.signal.is_transient:
        return np.abs(values)
    return np.minimum(np.abs(values), np.abs(values - readout.gains * readout.calibration.free_space))


def _raised_to_instrument(readout: Readout, sizes: np.ndarray) -> np.ndarray:
    largest = sizes
    for axis, sensors in ((1, readout.survey.sources), (2, readout.survey.receivers)):
        _, firsts, slots = np.unique([s.group for s in sensors], return_index=True, return_inverse=True)
        largest = np.maximum.reduceat(largest, firsts, axis).take(slots, axis)
    return np.maximum(sizes, _SHARE_OF_TENSOR * largest)


def _typical(readout: Readout) -> np.ndarray:
    """The order of magnitude of each value in a uniform earth, without damping."""
    signal, diffusion = readout.survey.signal, MU0 * readout.calibration.conductivity
    lags = signal.lags().max(axis=1)
    rates = 1 / np.where(lags > 0, lags, lags.max()) if signal.is_transient else 2 * np.pi * signal.samples
    rates = rates[:, None, None]
    (source_sizes, source_moments), (sizes, moments) = (np.array(list(map(_extent, s))).T for s in readout.survey.sides)
    distances = readout.survey.offsets + np.add.outer(source_sizes, sizes)
    distances = np.where(distances > 0, distances, 1 / np.sqrt(diffusion * rates))
    typical = np.outer(source_moments, moments) / (4 * np.pi * distances**3) * np.abs(readout.strengths)
    typical = typical * np.choose(readout.galvanic_ends, [1, distances, 1 / (diffusion * rates)])
    typical = typical * np.where(readout.is_voltage, MU0 * rates, 1)
    if signal.is_transient:
        typical = typical * np.minimum(1, diffusion * rates * distances**2 / 10) ** 1.5
    return typical * rates if signal.waveform == "impulse" else typical


def _extent(sensor: Sensor) -> tuple[float, float]:
    """A sensor's size, and roughly its moment at unit strength."""
    size = float(np.linalg.norm(np.ptp(sensor.points, axis=0))) / 2
    return size, 1.0 if sensor.is_dipole else size ** (1 + sensor.is_inductive)
