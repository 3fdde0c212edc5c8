"""A stack of level layers, and its Green's functions in z.

With a = sμσ, horizontal (h) or vertical (v), a field of the horizontal wavenumber k splits into two modes:

    TE:  -g'' + (k² + a_h) g = δ,                for the vector potential at right angles to k;
    TM:  -(q' / a_h)' + (1 + k² / a_v) q = δ,    for H at right angles to k.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from pkn.earth.model.materials import AIR_INDUCTION
from pkn.kernels.stack import LESS_STATIC, REFLECTED, WHOLE, greens_functions, in_whole_blocks

__all__ = ["LESS_STATIC", "REFLECTED", "TE", "TM", "WHOLE", "Stack"]

TE, TM = 0, 1


@dataclass(frozen=True)
class Stack:
    levels: np.ndarray  # of the interfaces, ascending
    induction: np.ndarray  # (2, layers): the horizontal and the vertical μσ, from the bottom up
    factors: np.ndarray | float = 1.0  # on it, for derivatives: they change the fields, but no choice of quadrature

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
        rates, widths = np.abs(shifts).min() * self.induction[:, ~self.is_air], np.diff(self.bounds)[~self.is_air]
        sheets = 1 / (rates[0] * widths).sum() if len(widths) else 0.0
        return float(max(np.max(rates**-0.5, initial=0), sheets))

    def shortest_length(self, shifts: np.ndarray) -> float:
        """The shortest distance over which a field decays, at the highest shift in the best conductor."""
        return float(np.abs(shifts).max() * self.induction.max()) ** -0.5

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
            part: WHOLE; REFLECTED, which lacks the direct wave within a layer; or LESS_STATIC, for TE alone, which
                lacks the function of free space.
        """
        orders, shape = np.array(derivatives, np.int64), (len(wavenumbers), len(shifts))
        waves = in_whole_blocks(np.repeat(wavenumbers, shape[1])), in_whole_blocks(np.tile(shifts + 0j, shape[0]))
        out = np.empty((len(orders), len(heights), len(waves[0])), complex)
        places = np.ascontiguousarray(heights, float), np.ascontiguousarray(layers, np.int64)
        greens_functions(self.bounds, self.varied, mode == TM, part, *waves, *places, orders, out)
        return out[..., : shape[0] * shape[1]].reshape(len(orders), len(heights), *shape)
