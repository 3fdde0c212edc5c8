"""The Green's tensor of the layers in mixed-potential form, and the coupling of currents by it.

With the TE and TM functions g and q of `Stack`, a = sμσ, and primes for the source,

    G = I_h g + ẑẑ Kzz + ∇∇' Kφ + ∇ẑ Kφz + ẑ∇' Kzφ,
    Kzz = -(∂∂'g + q) / k²,   Kφ = -(g + ∂∂'q / (a a')) / k²,   Kφz = (∂'g + ∂q / a) / k²,   Kzφ = (∂g + ∂'q / a') / k²,

each under the transform ∫ · J₀(kρ) k dk / 2π. The gradients move onto the currents as their charges, div j, so no
kernel is more singular than 1/R. The direct wave of an isotropic layer is g = Kzz = a Kφ = exp(-R√a) / 4πR.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from pkn.earth.layers.hankel import Hankel
from pkn.earth.layers.stack import REFLECTED, TE, TM, Stack
from pkn.earth.scattering.compact.axis import gauss_rule, interpolation, roughness

_DERIVATIVES = [(0, 0), (1, 0), (0, 1), (1, 1)]
_MOST_HEIGHTS = 24
_ROUNDING = 1e-9  # m; closer heights are one


@dataclass(frozen=True)
class Cloud:
    """A body's basis as point currents and charges, which stand for it in a field that is smooth enough."""

    points: np.ndarray
    weights: np.ndarray  # (4, points, unknowns): the current along x, y and z, and the charge


def real_times(matrix: Any, values: np.ndarray) -> np.ndarray:
    """A real matrix, dense or sparse, times complex values, in real arithmetic."""
    return (matrix @ np.ascontiguousarray(values).view(float)).view(complex)


def direct_wave(rate: complex | np.ndarray, distances: np.ndarray) -> np.ndarray:
    """g in a whole space whose sμσ is `rate`."""
    return np.exp(-np.sqrt(rate) * distances) / (4 * np.pi * distances)


def on_levels(stack: Stack, heights: np.ndarray) -> np.ndarray:
    """The heights without the rounding that would part equal ones, or decide the side of an interface."""
    heights = np.round(heights / _ROUNDING) * _ROUNDING
    for level in stack.levels:
        heights = np.where(np.abs(heights - level) < 10 * _ROUNDING, level, heights)
    return heights


class Reflections:
    """g, Kzz, Kφ, Kφz and Kzφ less the direct wave, for arrays of distances and heights that broadcast together."""

    def __init__(
        self, stack: Stack, distances: np.ndarray, heights: np.ndarray, source_heights: np.ndarray, shifts: np.ndarray
    ) -> None:
        (ours, at), (theirs, source_at) = (
            np.unique(on_levels(stack, z).ravel(), return_inverse=True) for z in (heights, source_heights)
        )
        rows = at.reshape(heights.shape) * len(theirs) + source_at.reshape(source_heights.shape)
        paths = np.min([np.abs(heights - z) + np.abs(source_heights - z) for z in stack.levels], axis=0)
        distances, rows = np.broadcast_arrays(np.maximum(distances, 1e-2 * paths), rows)
        longest = max(stack.longest_length(shifts), paths.max())
        self._stack, self._shape = stack, distances.shape
        self._hankel = hankel = Hankel(distances.min(), distances.max(), longest, stride=3)
        self._weights = hankel.weights(0) / (2 * np.pi * hankel.wavenumbers)
        firsts, taps = hankel.interpolation(distances.ravel())
        columns = (firsts[:, None] + np.arange(taps.shape[1])) * len(ours) * len(theirs) + rows.reshape(-1, 1)
        self._lookup = csr_array(
            (taps.ravel(), columns.ravel(), np.arange(0, taps.size + 1, taps.shape[1])),
            shape=(len(taps), len(hankel.distances) * len(ours) * len(theirs)),
        )
        (ours, self._spread), (theirs, self._source_spread) = (_thinned(stack, z, shifts) for z in (ours, theirs))
        self._is_symmetric = np.array_equal(ours, theirs)
        self._counts = len(ours), len(theirs)
        self._pairs = np.triu_indices(len(ours)) if self._is_symmetric else np.nonzero(np.ones(self._counts))
        self._heights = np.column_stack([ours[self._pairs[0]], theirs[self._pairs[1]]])

    def at(self, shift: complex) -> np.ndarray:
        stack, k, layers = self._stack, self._hankel.wavenumbers, self._stack.layers_at(self._heights)
        g, q = (
            stack.kernels(mode, k, np.array([shift]), self._heights, layers, _DERIVATIVES, REFLECTED)[..., 0]
            for mode in (TE, TM)
        )
        ours, theirs = 1 / (shift * stack.induction[0, layers.T, None])
        spectra = [k**2 * g[0], -g[3] - q[0], -g[0] - q[3] * (ours * theirs), g[2] + q[1] * ours, g[1] + q[2] * theirs]
        values = np.stack([real_times(self._weights, spectrum.T) for spectrum in spectra], axis=-1)
        table = np.empty((len(values), *self._counts, 5), complex)
        if self._is_symmetric:
            table[:, self._pairs[1], self._pairs[0]] = values[..., [0, 1, 2, 4, 3]]
        table[:, self._pairs[0], self._pairs[1]] = values
        table = table.view(float)
        if self._source_spread is not None:
            table = self._source_spread @ table
        if self._spread is not None:
            table = self._spread @ table.reshape(*table.shape[:2], -1)
        return (self._lookup @ table.reshape(-1, 10)).view(complex).T.reshape(5, *self._shape)


def _thinned(stack: Stack, heights: np.ndarray, shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """Fewer heights and the interpolation from them, if these ascending ones are many and in one layer."""
    low, high, layers = heights[0], heights[-1], stack.layers_at(heights)
    if low == high or np.ptp(layers):
        return heights, None
    waves = (high - low) * np.sqrt(np.abs(shifts).max() * stack.induction[0, layers[0]])
    count = int(min(4 + 7 * roughness(low, high, stack.levels) + np.sqrt(2 * waves), _MOST_HEIGHTS))
    if len(heights) <= 1.5 * count:
        return heights, None
    return gauss_rule(low, high, count)[0], interpolation(low, high, count, heights)


class Coupling:
    """∫∫ j · G j' of two clouds. That of a cloud with itself lacks the direct wave."""

    def __init__(self, stack: Stack, ours: Cloud, theirs: Cloud, shifts: np.ndarray) -> None:
        self._clouds, spans = (ours, theirs), ours.points[:, None] - theirs.points
        heights, source_heights = ours.points[:, 2:], theirs.points[:, 2]
        layers, source_layers = (stack.layers_at(on_levels(stack, z)) for z in (heights, source_heights))
        self._induction = stack.induction[0, layers]
        self._is_direct = (layers == source_layers) & (ours is not theirs)
        self._distances = np.linalg.norm(spans, axis=-1)
        self._reflections = None
        if len(stack.levels):
            distances = np.hypot(spans[..., 0], spans[..., 1])
            self._reflections = Reflections(stack, distances, heights, source_heights, shifts)

    def at(self, shift: complex) -> np.ndarray:
        kernels = self._reflections.at(shift) if self._reflections else np.zeros((5, *self._distances.shape), complex)
        if self._is_direct.any():
            rates = shift * self._induction
            wave = direct_wave(rates, self._distances) * self._is_direct
            kernels[:2] += wave
            kernels[2] += wave / rates
        level, upright, scalar, scalar_upright, upright_scalar = kernels.swapaxes(1, 2)
        ours, (x, y, z, charges) = self._clouds[0].weights, self._clouds[1].weights.swapaxes(1, 2)
        fields = [
            real_times(x, level),
            real_times(y, level),
            real_times(z, upright) - real_times(charges, upright_scalar),
            real_times(charges, scalar) - real_times(z, scalar_upright),
        ]
        return real_times(ours.reshape(-1, ours.shape[2]).T, np.hstack(fields).T)
