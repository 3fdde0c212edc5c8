"""The transfer function between pairs of elements: their terms, integrated over all waves.

The integral over a wave's direction leaves J₀, J₁ or J₁ / kρ, times a factor that depends on the geometry alone. Each
such transform is tabulated by distance for every distinct pair of heights, and interpolated to the pairs.
"""

from collections import defaultdict
from itertools import product
from typing import NamedTuple

import numpy as np

from pkn.earth.layers.elements import CHANNELS, Elements, Term
from pkn.earth.layers.hankel import Hankel
from pkn.earth.layers.stack import LESS_STATIC, TE, TM, WHOLE, Stack
from pkn.kernels.stack import add_interpolated

_ON_AXIS = 1e-4  # a shorter distance, relative to the difference in height, changes a field by 1e-8 at most
_TOUCHING = 1e-3  # elements that touch are taken to be this share of the shortest decay length apart
WIRE_RADIUS = 1e-3  # m; a wire's coupling with itself would be infinite without one
_MOST_WAVES = 250_000  # times the pairs of heights, in one table of a Green's function; more would leave the cache


class _Transform(NamedTuple):
    mode: int
    derivatives: tuple[int, int]
    k_power: int
    over_s: int
    order: int  # of the Bessel function


def add_transfer(
    stack: Stack,
    receivers: Elements,
    sources: Elements,
    pairs: tuple[np.ndarray, np.ndarray],
    targets: np.ndarray,
    shifts: np.ndarray,
    out: np.ndarray,
    part: int = WHOLE,
    stride: int = 1,
) -> None:
    """Add F of each pair of a receiver and a source to out[its target], which is (the receiver's components, shifts).

    `part` is as in `Stack.kernels`, and `stride` as in `Hankel`.
    """
    if not len(targets):
        return
    # Within one kind of element, the height decides the layer.
    at, source_at = (np.sort(z).searchsorted(z) for z in (receivers.points[:, 2], sources.points[:, 2]))
    keys = at[pairs[0]] * len(source_at) + source_at[pairs[1]]
    order = np.argsort(keys, kind="stable")
    keys, i, j, targets = keys[order], pairs[0][order], pairs[1][order], targets[order]
    is_new = np.append(True, keys[1:] != keys[:-1])
    starts, tables = np.append(np.flatnonzero(is_new), len(keys)), np.cumsum(is_new) - 1
    first, first_source = i[is_new], j[is_new]
    levels = np.column_stack([receivers.points[first, 2], sources.points[first_source, 2]])
    layers = np.column_stack([receivers.layers[first], sources.layers[first_source]])

    spans = receivers.points[i] - sources.points[j]
    distances = np.maximum(np.hypot(spans[:, 0], spans[:, 1]), _ON_AXIS * np.abs(spans[:, 2]))
    extent = max(distances.max(), np.abs(spans[:, 2]).max(), stack.magnetic_length(levels))
    if not (receivers.are_dipoles or sources.are_dipoles):
        distances = np.maximum(distances, WIRE_RADIUS)
    distances[distances == 0] = _TOUCHING * min(stack.shortest_length(shifts), 1e3 if shifts.any() else 1)
    factors = _factors(receivers, sources, i, j, spans[:, :2] / distances[:, None], distances)
    hankel = Hankel(distances.min(), distances.max(), max(stack.longest_length(shifts), extent), stride)
    firsts, taps = hankel.interpolation(distances)
    weights = {order: hankel.weights(order) / (2 * np.pi) for order in {key.order for key in factors}}
    k, batch = hankel.wavenumbers, max(_MOST_WAVES // (len(hankel.wavenumbers) * len(shifts)), 1)
    modes = {key.mode for key in factors if key.mode == TE or shifts.any()}  # q vanishes at s = 0
    for mode, start in product(modes, range(0, len(levels), batch)):
        some, own = slice(start, start + batch), slice(starts[start], starts[min(start + batch, len(levels))])
        derivatives = sorted({key.derivatives for key in factors if key.mode == mode})
        own_part = WHOLE if mode == TM and part == LESS_STATIC else part
        kernels = stack.kernels(mode, k, shifts, levels[some], layers[some], derivatives, own_part)
        used = slice(firsts[own].min(), firsts[own].max() + taps.shape[1])
        rows = (tables[own] - start) * (used.stop - used.start) + firsts[own] - used.start
        for key, factor in factors.items():
            if key.mode == mode:
                kernel = kernels[derivatives.index(key.derivatives)].view(float)
                table = ((weights[key.order][used] * k ** (1 + key.k_power)) @ kernel).reshape(-1, 2 * len(shifts))
                if key.over_s:
                    table.view(complex)[...] /= shifts**key.over_s
                add_interpolated(table, rows, taps[own], factor[own], targets[own], out.view(float))


def _factors(
    receivers: Elements, sources: Elements, i: np.ndarray, j: np.ndarray, units: np.ndarray, distances: np.ndarray
) -> dict[_Transform, np.ndarray]:
    """The (pairs, components) factor of each transform. `units` points from the source to the receiver."""
    factors: dict[_Transform, np.ndarray] = defaultdict(lambda: np.zeros(1))

    def radial(term: Term, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        own = term.coefficients[chosen]
        return own, own if own.ndim == 2 else own[..., 0] * units[:, :1] + own[..., 1] * units[:, 1:]

    for reading, driving in product(receivers.terms, sources.terms):
        is_idle = reading.channel not in (TE, TM) and receivers.are_dipoles and sources.are_dipoles
        if reading.channel != driving.channel or is_idle:
            continue
        (ours, our_radial), (theirs, their_radial) = radial(reading, i), radial(driving, j)
        mode, sign = CHANNELS[reading.channel]
        derivatives, power = (reading.derivative, driving.derivative), reading.k_power + driving.k_power
        key = _Transform(mode, derivatives, power, reading.over_s + driving.over_s, int(ours.ndim != theirs.ndim))
        both = our_radial * their_radial
        factors[key] = factors[key] + (-sign if ours.ndim < theirs.ndim else sign) * both
        if ours.ndim == theirs.ndim == 3:
            key, dots = (
                key._replace(k_power=power - 1, order=1),
                ours[..., 0] * theirs[..., 0] + ours[..., 1] * theirs[..., 1],
            )
            factors[key] = factors[key] + sign * (dots - 2 * both) / distances[:, None]
    return {key: factor for key, factor in factors.items() if factor.any()}
