"""A stack of level layers, and its Green's functions in z.

With a = sμ₀σ, horizontal (h) or vertical (v), a field of the horizontal wavenumber k splits into two modes:

    TE:  -(g' / μr)' + (k² / μr + a_h) g = δ,     for the vector potential at right angles to k;
    TM:  -(q' / a_h)' + (μr + k² / a_v) q = δ,    for H at right angles to k.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from pkn.earth.layers.magnetic import Changing, te_change
from pkn.earth.model.materials import AIR_INDUCTION
from pkn.kernels.stack import LESS_STATIC, REFLECTED, WHOLE, greens_functions, in_whole_blocks

__all__ = ["LESS_IMAGES", "LESS_STATIC", "MAGNETISED", "REFLECTED", "TE", "TM", "WHOLE", "Stack"]

TE, TM = 0, 1
MAGNETISED, LESS_IMAGES = 3, 4  # the parts of a function that only a magnetic stack has


@dataclass(frozen=True)
class Stack:
    levels: np.ndarray  # of the interfaces, ascending
    induction: np.ndarray  # (2, layers): the horizontal and the vertical μ₀σ, from the bottom up
    permeability: np.ndarray | None = None  # relative; None stands for 1 in every layer
    factors: np.ndarray | float = 1.0  # on `induction`, for derivatives: they change no choice of quadrature

    @cached_property
    def mu_r(self) -> np.ndarray:
        return np.ones(len(self.levels) + 1) if self.permeability is None else np.array(self.permeability, float)

    @cached_property
    def is_magnetic(self) -> bool:
        return bool((self.mu_r != 1).any())

    @cached_property
    def varied(self) -> np.ndarray:
        return np.ascontiguousarray(self.induction * self.factors)

    @cached_property
    def bounds(self) -> np.ndarray:
        """Layer n lies between the entries n and n + 1."""
        return np.concatenate([[-np.inf], self.levels, [np.inf]])

    @cached_property
    def is_air(self) -> np.ndarray:
        return self.induction.max(axis=0) <= AIR_INDUCTION * (1 + 1e-9)

    def layers_at(self, heights: np.ndarray, *, best: bool = True) -> np.ndarray:
        """A height on an interface belongs to the side that conducts best, or else to the other one."""
        below, above = np.searchsorted(self.levels, heights), np.searchsorted(self.levels, heights, "right")
        quality = self.induction[0] ** 2 * self.induction[1]
        return np.where((quality[above] > quality[below]) == best, above, below)

    def longest_length(self, shifts: np.ndarray) -> float:
        """The longest distance over which the ground shapes a field: a skin depth, or a thin layer's like of it."""
        if not shifts.any():
            return 0.0
        rates, widths = np.abs(shifts).min() * self.induction[:, ~self.is_air], np.diff(self.bounds)[~self.is_air]
        sheets = 1 / (rates[0] * widths).sum() if len(widths) else 0.0
        return float(max(np.max(rates**-0.5, initial=0), sheets))

    def shortest_length(self, shifts: np.ndarray) -> float:
        """The shortest distance over which a field decays, at the highest shift in the best conductor."""
        return float(np.abs(shifts).max() * (self.induction * self.mu_r).max()) ** -0.5 if shifts.any() else np.inf

    def magnetic_length(self, heights: np.ndarray) -> float:
        """The longest distance over which permeability shapes a field at these heights. A layer guides flux far."""
        return float(np.ptp(np.append(heights, self.levels)) * self.mu_r.max()) if self.is_magnetic else 0.0

    def images(self, layer: int, source_layer: int) -> list[tuple[float, int, float]]:
        """The singular part of MAGNETISED, as copies of the receiver in free space.

        Each is a weight, and the sign and the offset that give its height. The first is the receiver itself.
        """
        mu_r = self.mu_r[min(layer, source_layer) : max(layer, source_layer) + 1]
        images = [(mu_r[0] * np.prod(2 * mu_r[1:] / (mu_r[1:] + mu_r[:-1])) - 1, 1, 0.0)]
        for beyond in {layer - 1, layer + 1} & set(range(len(self.mu_r))) if layer == source_layer else ():
            reflection = (self.mu_r[beyond] - mu_r[0]) / (self.mu_r[beyond] + mu_r[0])
            images.append((mu_r[0] * reflection, -1, 2 * self.levels[min(layer, beyond)]))
        return images

    def _of_images(self, k: np.ndarray, heights: np.ndarray, layers: np.ndarray, orders: np.ndarray) -> np.ndarray:
        out = np.zeros((len(orders), len(heights), len(k)))
        for n, ((z, source_z), own) in enumerate(zip(heights, layers, strict=True)):
            for weight, sign, offset in self.images(*own):
                is_above = (own[0], z) >= (own[1], source_z) if sign > 0 else offset / 2 > self.bounds[own[0]]
                slope = k if is_above else -k
                wave = weight * np.exp(-k * abs(sign * z + offset - source_z)) / (2 * k)
                out[:, n] += wave * (-sign * slope) ** orders[:, :1] * slope ** orders[:, 1:]
        return out

    def kernels(
        self,
        mode: int,
        wavenumbers: np.ndarray,
        shifts: np.ndarray,
        heights: np.ndarray,
        layers: np.ndarray,
        derivatives: ArrayLike,
        part: int = WHOLE,
    ) -> np.ndarray:
        """g or q, as (derivatives, pairs, wavenumbers, shifts). No shift may have a negative imaginary part.

        Args:
            heights, layers: (pairs, 2), of the receiver and of the source.
            derivatives: (n, 2), each 0 or 1: how often to differentiate by the height of either. Where the two heights
                are equal, the receiver counts as the upper one, and the δ of the second derivative is left out.
            part: WHOLE; REFLECTED, which lacks the direct wave within a layer; or, for TE alone, LESS_STATIC, which
                lacks the function at s = 0. At s = 0, MAGNETISED lacks that of free space, and LESS_IMAGES also lacks
                the `images`.
        """
        orders, shape = np.array(derivatives, np.int64), (len(wavenumbers), len(shifts))
        if part == LESS_IMAGES:
            whole = self.kernels(mode, wavenumbers, shifts, heights, layers, orders, MAGNETISED)
            return whole - self._of_images(wavenumbers, heights, layers, orders)[..., None]
        if part == MAGNETISED or (part == LESS_STATIC and self.is_magnetic):
            k, squares = wavenumbers[:, None], self.mu_r * self.varied[0] * shifts[:, None]
            roots = [Changing(k, square / (k + np.sqrt(k**2 + square))) for square in squares.T]
            mu_r = [Changing(1.0, mu - 1) if part == MAGNETISED else Changing(mu) for mu in self.mu_r]
            return te_change(self.bounds, roots, mu_r, heights, layers, orders)
        waves = in_whole_blocks(np.repeat(wavenumbers, shape[1])), in_whole_blocks(np.tile(shifts + 0j, shape[0]))
        out = np.empty((len(orders), len(heights), len(waves[0])), complex)
        places = np.ascontiguousarray(heights, float), np.ascontiguousarray(layers, np.int64)
        greens_functions(self.bounds, self.varied, self.mu_r, mode == TM, part, *waves, *places, orders, out)
        return out[..., : shape[0] * shape[1]].reshape(len(orders), len(heights), *shape)
