"""What magnetised layers add to the static coupling of inductive sensors."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pkn.earth.formulation.static import free_space_coupling
from pkn.earth.layers.fields import COARSE, are_inductive, integrated, length_of, recorded_mu_r
from pkn.earth.layers.stack import LESS_IMAGES, MAGNETISED, Stack
from pkn.earth.model.distances import path_gaps
from pkn.earth.model.sensors import Sensor


def magnetostatic(stack: Stack, sensors: Sequence[Sensor], pairs: np.ndarray, free_space: np.ndarray) -> np.ndarray:
    """F(0) less its value in `free_space` for each inductive pair, and 0 for the others."""
    out, parts, chosen = np.zeros(len(pairs)), np.full(len(pairs), MAGNETISED), are_inductive(sensors, pairs)
    are_paths = np.array([not sensor.is_dipole for sensor in sensors])[pairs].all(axis=1)
    for n in np.flatnonzero(chosen & are_paths):
        if (images := _of_images(stack, *(sensors[index] for index in pairs[n]))) is not None:
            out[n], parts[n] = images, LESS_IMAGES
    out[chosen] += integrated(stack, sensors, pairs[chosen], np.zeros(1), parts[chosen])[0].real
    mu_r = recorded_mu_r(stack, sensors)[pairs[:, 1]]
    return (out + (1 - mu_r) * free_space) / mu_r


def _of_images(stack: Stack, source: Sensor, receiver: Sensor) -> float | None:
    """The part of `Stack.images`, if two loops are too close for a Gauss rule, and each keeps to one layer."""
    layers = [stack.layers_at(loop.points[:, 2], best=False) for loop in (receiver, source)]
    if _gap(source, receiver) > COARSE * max(length_of(source), length_of(receiver)) or any(map(np.ptp, layers)):
        return None
    total = 0.0
    for weight, sign, offset in stack.images(layers[0][0], layers[1][0]):
        image = replace(receiver, points=receiver.points * [1, 1, sign] + [0, 0, offset])
        total += weight * free_space_coupling(source, image, _gap(source, image))
    return total


def _gap(first: Sensor, second: Sensor) -> float:
    return float(path_gaps([first.points], [second.points])[0, 0])
