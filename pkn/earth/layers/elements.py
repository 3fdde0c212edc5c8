"""Sensors as point elements, each with the terms by which it reads the modes of a stack.

For a wave along the unit vector u, a term reads (c · u) or i c times a mode's value or its z derivative, and a power of
k and of 1 / s. By reciprocity, the same terms make the element a source.

A wire's TM part is integrated by parts, so that its electrodes carry all of the galvanic field, and a loop has none.
Each mode alone then jumps at the other sensor's height. Two more channels remove the jumps: the TE function is read
along u, once as it is (ALONG), and once by parts and with the opposite sign (BY_PARTS). Their sum is zero, and for a
pair of dipoles they are the same terms.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from pkn.earth.layers.stack import TE, TM, Stack
from pkn.earth.model.distances import path_gaps
from pkn.earth.model.sensors import Sensor

ALONG, BY_PARTS = 2, 3
CHANNELS = {TE: (TE, 1.0), TM: (TM, -1.0), ALONG: (TE, 1.0), BY_PARTS: (TE, -1.0)}  # the mode and the sign of each
_DIGITS, _MOST_POINTS = 6, 10  # of the Gauss rule on a piece of a wire


class Term(NamedTuple):
    channel: int
    coefficients: np.ndarray  # (elements, components, 2) if it reads c · u, and else (elements, components)
    derivative: int = 0
    k_power: int = 0
    over_s: int = 0


@dataclass(frozen=True)
class Elements:
    """Elements of one kind, in the order of their owners."""

    points: np.ndarray
    layers: np.ndarray
    owners: np.ndarray  # the index of each one's sensor
    terms: list[Term]
    are_dipoles: bool = True

    def __post_init__(self) -> None:
        self.terms[:] = [term for term in self.terms if term.coefficients.any()]


def electric_dipoles(stack: Stack, points: np.ndarray, moments: np.ndarray, owners: np.ndarray) -> Elements:
    """`moments` is (points, components, 3)."""
    layers = stack.layers_at(points[:, 2])
    horizontal, vertical = stack.varied[:, layers, None]
    terms = [
        Term(TE, _across(moments)),
        Term(TM, moments[..., :2] / horizontal[..., None], derivative=1, over_s=1),
        Term(TM, -moments[..., 2] / vertical, k_power=1, over_s=1),
        *(Term(channel, moments[..., :2]) for channel in (ALONG, BY_PARTS)),
    ]
    return Elements(points, layers, owners, terms)


def _magnetic_dipoles(stack: Stack, points: np.ndarray, moments: np.ndarray, owners: np.ndarray) -> Elements:
    across, layers = _across(moments), stack.layers_at(points[:, 2], best=False)
    terms = [
        Term(TE, -moments[..., :2], derivative=1),
        Term(TE, moments[..., 2], k_power=1),
        Term(TM, across * stack.mu_r[layers, None, None]),
        *(Term(channel, across, derivative=1) for channel in (ALONG, BY_PARTS)),
    ]
    return Elements(points, layers, owners, terms)


def _currents(stack: Stack, points: np.ndarray, moments: np.ndarray, owners: np.ndarray) -> Elements:
    layers = stack.layers_at(points[:, 2], best=False)
    terms = [
        Term(TE, _across(moments)),
        Term(TM, moments[..., 2] * stack.mu_r[layers, None], k_power=-1),
        Term(ALONG, moments[..., :2]),
        Term(BY_PARTS, moments[..., 2], derivative=1, k_power=-1),
    ]
    return Elements(points, layers, owners, terms, are_dipoles=False)


def _electrodes(stack: Stack, points: np.ndarray, signs: np.ndarray, owners: np.ndarray) -> Elements:
    layers = stack.layers_at(points[:, 2])
    terms = [
        Term(TM, -signs / stack.varied[0, layers, None], derivative=1, k_power=-1, over_s=1),
        Term(BY_PARTS, -signs, k_power=-1),
    ]
    return Elements(points, layers, owners, terms, are_dipoles=False)


def elements_of(
    stack: Stack, sensors: dict[int, Sensor], rules: dict[int, tuple[np.ndarray, np.ndarray]]
) -> list[Elements]:
    """Of sensors by their ascending indices. `rules` has the `path_rule` of each wire and loop."""
    kinds: dict = {_magnetic_dipoles: [], electric_dipoles: [], _currents: [], _electrodes: []}
    for index, sensor in sensors.items():
        if sensor.is_dipole:
            kind = _magnetic_dipoles if sensor.is_inductive else electric_dipoles
            kinds[kind].append((index, sensor.points, sensor.direction[None]))
            continue
        kinds[_currents].append((index, *rules[index]))
        if not sensor.is_inductive:
            kinds[_electrodes].append((index, sensor.points[[0, -1]], np.array([-1.0, 1.0])))
    found = []
    for kind, listed in kinds.items():
        if listed:
            indices, points, moments = zip(*listed, strict=True)
            owners = np.repeat(indices, list(map(len, points)))
            found.append(kind(stack, np.concatenate(points), np.concatenate(moments)[:, None], owners))
    return found


def path_rule(
    stack: Stack, path: np.ndarray, others: Sequence[np.ndarray], finest: float, decay: float
) -> tuple[np.ndarray, np.ndarray]:
    """The points and moments of a Gauss rule along a path, for a field whose sources are the `others`.

    The path is cut at the interfaces, and then halved until no piece is longer than its distance from the others, or
    than `finest`. `decay` is the shortest distance over which the field is damped.
    """
    pieces, done, ratio = _cut_at_levels(path, stack.levels), [], np.inf
    while len(pieces):
        lengths = np.linalg.norm(pieces[:, 1] - pieces[:, 0], axis=1)
        gaps = np.maximum(path_gaps(list(pieces), others).min(axis=1), finest)
        is_short = lengths <= 2 * gaps
        done.append(pieces[is_short])
        ratio = np.min(2 * np.minimum(gaps, 4 * decay) / lengths, where=is_short, initial=ratio)
        long = pieces[~is_short]
        middles = long.mean(axis=1)
        pieces = np.concatenate([np.stack([long[:, 0], middles], 1), np.stack([middles, long[:, 1]], 1)])
    pieces = np.concatenate(done)
    places, weights = _gauss(int(min(np.ceil(_DIGITS * np.log(10) / 2 / np.arcsinh(ratio)), _MOST_POINTS)))
    spans = (pieces[:, 1] - pieces[:, 0])[:, None]
    return (pieces[:, :1] + spans * places).reshape(-1, 3), (spans * weights).reshape(-1, 3)


def _cut_at_levels(path: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """(pieces, 2, 3), each in one layer."""
    pieces = np.stack([path[:-1], path[1:]], axis=1)[np.diff(path, axis=0).any(axis=1)]
    for level in levels[(levels > path[:, 2].min()) & (levels < path[:, 2].max())]:
        heights = pieces[..., 2] - level
        crosses = heights.prod(axis=1) < 0
        starts, ends = pieces[crosses].swapaxes(0, 1)
        cuts = starts + (ends - starts) * (heights[crosses, :1] / -np.diff(heights[crosses]))
        cuts[:, 2] = level
        pieces = np.concatenate([pieces[~crosses], np.stack([starts, cuts], 1), np.stack([cuts, ends], 1)])
    return pieces[np.diff(pieces, axis=1).any(axis=(1, 2))]


@cache
def _gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    """On the unit interval, as columns."""
    abscissae, weights = np.polynomial.legendre.leggauss(count)
    return (abscissae[:, None] + 1) / 2, weights[:, None] / 2


def _across(vectors: np.ndarray) -> np.ndarray:
    """c × z: its product with u is the part of c across the wave."""
    return vectors[..., 1::-1] * [1, -1]
