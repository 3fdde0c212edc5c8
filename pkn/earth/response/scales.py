"""The size against which the error of each value of a survey is judged."""

from itertools import pairwise

import numpy as np

from pkn.earth.formulation.readout import Readout

_SHARE_OF_TENSOR = 1e-2  # a scale is at least this share of the instrument's largest component
_SHARE_OF_TYPICAL = 1e-5  # and at least this share of the typical value at its offset


def scales(readout: Readout, values: np.ndarray) -> np.ndarray:
    """What the tolerance is relative to: each value, unless it vanishes by symmetry or by chance."""
    signal, sizes = readout.survey.signal, _total_or_secondary(readout, values)
    if signal.is_transient:
        order = np.argsort(signal.samples)
        rising = sizes[order]
        rising[1:-1] = np.maximum(rising[1:-1], np.minimum(rising[:-2], rising[2:]) / 3)  # at a change of sign
        sizes[order] = np.maximum(rising, 1e-3 * np.maximum.accumulate(rising[::-1])[::-1])  # before it arrives
    return np.maximum(_raised_to_instrument(readout, sizes), _SHARE_OF_TYPICAL * readout.typical)


def divisors(readout: Readout, values: np.ndarray, least: np.ndarray | float = 0.0) -> np.ndarray:
    """The `scales`, raised to `least`, to divide errors by. They are infinite where there is no value to judge."""
    sizes = np.maximum(scales(readout, values), least)
    return np.where(readout.survey.is_infinite | (sizes == 0), np.inf, sizes)


def across_sign_changes(readout: Readout, values: np.ndarray) -> np.ndarray:
    """Half the larger of two neighbouring times whose values differ in sign, at both; 0 elsewhere."""
    sizes, order = np.zeros(values.shape), np.argsort(readout.survey.signal.samples)
    if readout.survey.signal.is_transient:
        earlier, later = values[order[:-1]], values[order[1:]]
        halves = (earlier * later < 0) * np.maximum(np.abs(earlier), np.abs(later)) / 2
        sizes[order[1:]] = halves
        sizes[order[:-1]] = np.maximum(sizes[order[:-1]], halves)
    return sizes


def own_sizes(readout: Readout, values: np.ndarray, is_damped: np.ndarray) -> np.ndarray:
    """What the grid's error is relative to. Unlike `scales`, only values that vanish by symmetry get a floor."""
    sizes = _raised_to_instrument(readout, _total_or_secondary(readout, values))
    return np.maximum(sizes, _SHARE_OF_TYPICAL * readout.typical * ~is_damped)


def worst_share(readout: Readout, errors: np.ndarray, values: np.ndarray) -> float:
    """The largest error, relative to the scale of its value."""
    counts = (errors > 0) & ~readout.survey.is_infinite
    return float(np.max(errors[counts] / scales(readout, values)[counts], initial=0))


def _total_or_secondary(readout: Readout, values: np.ndarray) -> np.ndarray:
    """The size of each value, or of its secondary field if that is smaller, as users need that accurate too."""
    return np.minimum(np.abs(values), np.abs(values - readout.in_free_space))


def _raised_to_instrument(readout: Readout, sizes: np.ndarray) -> np.ndarray:
    largest = sizes
    for axis, sensors in ((1, readout.survey.sources), (2, readout.survey.receivers)):
        is_first = np.array([True, *(one.group != other.group for one, other in pairwise(sensors))])
        largest = np.maximum.reduceat(largest, is_first.nonzero()[0], axis).take(is_first.cumsum() - 1, axis)
    return np.maximum(sizes, _SHARE_OF_TENSOR * largest)
