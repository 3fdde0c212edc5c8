"""How the TE function of a magnetic stack changes: from free space to its static value, and from that to a shift.

A late time's field can be 10⁻¹⁵ of the magnetised ground's, so subtracting two functions would leave no digit of it.
This is the recursion of `pkn.kernels.stack`, on numbers that carry their own change.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Changing:
    """A number that goes from `start` to `start + change`. Its arithmetic keeps the digits of a small change."""

    start: Any
    change: Any = 0.0

    def __add__(self, other: "Changing") -> "Changing":
        return Changing(self.start + other.start, self.change + other.change)

    def __sub__(self, other: "Changing") -> "Changing":
        return Changing(self.start - other.start, self.change - other.change)

    def __mul__(self, other: "Changing") -> "Changing":
        change = self.start * other.change + self.change * (other.start + other.change)
        return Changing(self.start * other.start, change)

    def __truediv__(self, other: "Changing") -> "Changing":
        start = self.start / other.start
        return Changing(start, (self.change - start * other.change) / (other.start + other.change))

    def decay(self, distances: np.ndarray | float) -> "Changing":
        """exp(-self · distances)."""
        if not np.any(distances):
            return _ONE
        start, change = -self.start * distances, -self.change * distances
        growth = np.maximum(change.real, 0)  # taken out, as it could overflow
        return Changing(np.exp(start), np.exp(start + growth) * (np.expm1(change - growth) - np.expm1(-growth)))


_ZERO, _ONE = Changing(0.0), Changing(1.0)


def te_change(
    bounds: np.ndarray,
    roots: list[Changing],
    mu_r: list[Changing],
    heights: np.ndarray,
    layers: np.ndarray,
    derivatives: np.ndarray,
) -> np.ndarray:
    """The change of g, laid out as in `Stack.kernels`. Each layer's root is √(k² + sμσ), by wavenumber and shift."""
    is_swapped = (layers[:, 0] > layers[:, 1]) | (layers[:, 0] == layers[:, 1]) & (heights[:, 0] >= heights[:, 1])
    heights, layers = np.where(is_swapped[:, None], heights[:, ::-1], heights), np.sort(layers, axis=1)
    widths, last = np.nan_to_num(np.diff(bounds), posinf=0), len(roots) - 1
    admittances = [root / mu for root, mu in zip(roots, mu_r, strict=True)]
    returns = [root.decay(2 * width) for root, width in zip(roots, widths, strict=True)]
    down, _ = _reflections(admittances, returns, range(layers.max() + 1))
    up, onward = _reflections(admittances, returns, range(last, layers.min() - 1, -1))

    out = np.empty((len(derivatives), len(heights), *roots[0].change.shape), complex)
    for n1, n2, swapped in np.unique(np.column_stack([layers, is_swapped]), axis=0):
        chosen = (layers == [n1, n2]).all(axis=1) & (is_swapped == swapped)
        z1, z2 = heights[chosen].T[..., None, None]
        below = down[n1] * roots[n1].decay(2 * (z1 - bounds[n1])) if n1 > 0 else _ZERO
        above = up[n2] * roots[n2].decay(2 * (bounds[n2 + 1] - z2)) if n2 < last else _ZERO
        direct = Changing(0.5) / (admittances[n1] * (_ONE - up[n1] * down[n1] * returns[n1]))
        for n in range(n1, n2 + 1):
            direct *= roots[n].decay(np.minimum(z2, bounds[n + 1]) - np.maximum(z1, bounds[n]))
            direct = direct * onward[n] if n < n2 else direct
        for row, (at_lower, at_upper) in zip(out, derivatives[:, ::-1] if swapped else derivatives, strict=True):
            lower = roots[n1] * (_ONE - below) if at_lower else _ONE + below
            upper = roots[n2] * (above - _ONE) if at_upper else _ONE + above
            row[chosen] = (direct * upper * lower).change
    return out


def _reflections(
    admittances: list[Changing], returns: list[Changing], layers: range
) -> tuple[dict[int, Changing], dict[int, Changing]]:
    """The reflection and the transmission of each of these layers towards those before it."""
    reflections, transmissions = {layers[0]: _ZERO}, {}
    for n in layers[1:]:
        beyond = n - layers.step
        local = (admittances[n] - admittances[beyond]) / (admittances[n] + admittances[beyond])
        returning = reflections[beyond] * returns[beyond]
        echoes = _ONE + local * returning
        reflections[n], transmissions[n] = (local + returning) / echoes, (_ONE + local) / echoes
    return reflections, transmissions
