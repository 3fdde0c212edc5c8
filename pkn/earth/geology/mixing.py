"""The conductivity of a cell that holds several materials, and its derivative."""

import numpy as np

from pkn.earth.model import AIR_CONDUCTIVITY


def mixed(samples: np.ndarray, normals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From samples (3, cells, n): the diagonal of each cell's conductivity tensor, and its share of ground.

    Conductances add along the beds, and resistances across them. No current enters the air, so that takes no part,
    and only thins the ground out: adding its resistance would cut the paths by which current follows a slope.
    """
    is_ground = samples.max(axis=0) > AIR_CONDUCTIVITY
    share, counts = is_ground.mean(axis=-1), np.maximum(is_ground.sum(axis=-1), 1)
    along = (samples * is_ground).sum(axis=-1) / counts
    across = counts / np.maximum((is_ground / samples).sum(axis=-1), np.finfo(float).eps)
    mixture = share * (along + (across - along) * normals**2)
    return np.where((share == 0) | (np.ptp(samples, axis=-1) == 0), samples[..., 0], mixture), share


def mixing_slopes(samples: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """Of the logarithm of each cell's mixture by that of each of its samples, which are (3, cells, n)."""
    is_ground, tiny = samples.max(axis=0) > AIR_CONDUCTIVITY, np.finfo(float).tiny
    conductances, resistances = samples * is_ground, is_ground / samples
    counts = np.maximum(is_ground.sum(axis=-1, keepdims=True), 1)
    across = counts / np.maximum(resistances.sum(axis=-1, keepdims=True), np.finfo(float).eps)
    squares = normals[..., None] ** 2
    shares = (1 - squares) * conductances + squares * across**2 * resistances
    return shares / np.maximum(shares.sum(axis=-1, keepdims=True), tiny)
