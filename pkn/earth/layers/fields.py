"""What sensors record of each other in a stack of layers, and their fields at any points.

The field of a current J is x = (curl (1 / μr) curl + sμ₀σ)⁻¹J, and F = ∫ Jᵣ · xₛ, all at unit strength. For a receiver
of H, F is also divided by the μr at its place.
"""

from collections import defaultdict
from collections.abc import Sequence
from itertools import product

import numpy as np

from pkn.earth.layers.elements import Elements, electric_dipoles, elements_of, path_rule
from pkn.earth.layers.stack import LESS_IMAGES, LESS_STATIC, WHOLE, Stack
from pkn.earth.layers.transfer import add_transfer
from pkn.earth.model.sensors import Sensor

_MOST_PAIRS = 200_000  # of elements at a time, to limit the memory
# The shortest piece of a path, as a share of its length: beside a dipole, and beside another path, where fields are
# less singular.
_FINEST, _FINEST_BESIDE_PATH = 1e-7, 1 / 256
COARSE = 1 / 32  # and in a field whose singular part has been taken out
_FIELD_STRIDE = 2


def couplings(stack: Stack, sensors: Sequence[Sensor], pairs: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """F as (shifts, pairs), for (pairs, 2) indices of a source and a receiver.

    Between inductive sensors it lacks F(0), which can be 10¹⁰ times the rest.
    """
    parts = np.where(are_inductive(sensors, pairs), LESS_STATIC, WHOLE)
    return integrated(stack, sensors, pairs, shifts, parts) / recorded_mu_r(stack, sensors)[pairs[:, 1]]


def are_inductive(sensors: Sequence[Sensor], pairs: np.ndarray) -> np.ndarray:
    return np.array([sensor.is_inductive for sensor in sensors])[pairs].all(axis=1)


def recorded_mu_r(stack: Stack, sensors: Sequence[Sensor]) -> np.ndarray:
    """What the flux of each sensor is divided by if it is a receiver."""
    if not stack.is_magnetic:
        return np.ones(len(sensors))
    layers = stack.layers_at(np.array([sensor.points[0, 2] for sensor in sensors]), best=False)
    return np.where([sensor.kind.records_voltage for sensor in sensors], 1, stack.mu_r[layers])


def integrated(
    stack: Stack, sensors: Sequence[Sensor], pairs: np.ndarray, shifts: np.ndarray, parts: np.ndarray
) -> np.ndarray:
    """∫ Jᵣ · xₛ as (shifts, pairs), each with its own part of the TE function."""
    out, decay = np.zeros((len(pairs), 1, len(shifts)), complex), stack.shortest_length(shifts)
    for part in set(parts.tolist()):
        chosen = np.flatnonzero(parts == part)
        sources, receivers = (_side(stack, sensors, pairs[chosen][:, ::way], decay, part) for way in (1, -1))
        for reading, driving in product(receivers, sources):
            starts, counts = zip(_ranges(reading, pairs[chosen, 1]), _ranges(driving, pairs[chosen, 0]), strict=True)
            sizes = counts[0] * counts[1]
            ends = np.cumsum(sizes)
            for first in range(0, ends[-1], _MOST_PAIRS):
                numbers = np.arange(first, min(first + _MOST_PAIRS, ends[-1]))
                owners = np.searchsorted(ends, numbers, "right")
                i, j = np.divmod(numbers - (ends - sizes)[owners], counts[1][owners])
                elements = starts[0][owners] + i, starts[1][owners] + j
                add_transfer(stack, reading, driving, elements, chosen[owners], shifts, out, part)
    return out[:, 0].T


def sensor_fields(stack: Stack, sensors: Sequence[Sensor], points: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """x as (sensors, 3, points, shifts), to about 1e-4. A point on an interface lies in the better conductor."""
    out, decay = np.zeros((len(sensors), len(points), 3, len(shifts)), complex), stack.shortest_length(shifts)
    paths = {n: sensor for n, sensor in enumerate(sensors) if not sensor.is_dipole}
    rules = {
        n: path_rule(stack, s.points, list(points[:, None]), _FINEST * length_of(s), decay) for n, s in paths.items()
    }
    reading = electric_dipoles(stack, points, np.tile(np.eye(3), (len(points), 1, 1)), np.arange(len(points)))
    for driving in elements_of(stack, dict(enumerate(sensors)), rules):
        by_height, batch = np.argsort(driving.points[:, 2], kind="stable"), max(_MOST_PAIRS // len(points), 1)
        for first in range(0, len(by_height), batch):
            j, i = (
                indices.ravel()
                for indices in np.meshgrid(by_height[first : first + batch], reading.owners, indexing="ij")
            )
            targets, flat = driving.owners[j] * len(points) + i, out.reshape(-1, 3, len(shifts))
            add_transfer(stack, reading, driving, (i, j), targets, shifts, flat, stride=_FIELD_STRIDE)
    return out.swapaxes(1, 2)


def _side(stack: Stack, sensors: Sequence[Sensor], pairs: np.ndarray, decay: float, part: int) -> list[Elements]:
    """The elements of the first sensors of these pairs. A path's rule suits all of its partners."""
    own, partners = {n: sensors[n] for n in sorted(set(pairs[:, 0].tolist()))}, defaultdict(list)
    for index, partner in pairs.tolist() if not all(sensor.is_dipole for sensor in own.values()) else ():
        if not own[index].is_dipole:
            partners[index].append(sensors[partner])
    rules = {}
    for index, others in partners.items():
        length = length_of(own[index])
        finest = length * (_FINEST if all(other.is_dipole for other in others) else _FINEST_BESIDE_PATH)
        if part in (LESS_STATIC, LESS_IMAGES) and not all(other.is_dipole for other in others):
            finest = max(finest, min(decay, COARSE * length))
        rules[index] = path_rule(stack, own[index].points, [other.points for other in others], finest, decay)
    return elements_of(stack, own, rules)


def _ranges(elements: Elements, sensors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first element of each of these sensors, and how many it has."""
    starts = np.searchsorted(elements.owners, sensors)
    return starts, np.searchsorted(elements.owners, sensors, "right") - starts


def length_of(path: Sensor) -> float:
    return float(np.linalg.norm(np.diff(path.points, axis=0), axis=1).sum())
