"""The currents of a plate or a box: products of polynomials along its axes, and their impedance.

Each basis function is a loop, which has no charge at all, or has a charge that no others can cancel. So the huge
1 / sμσ of air, or of a low frequency, never swamps the inductances. A box has charges on its faces only.

Along a level axis the kernels depend on t - t' alone, and so does the direct wave along every axis. That leaves one
integral for each such axis, on panels that close in on the singularity.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, reduce
from itertools import combinations_with_replacement, pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pkn.earth.layers.stack import Stack
from pkn.earth.scattering.compact.axis import roughness
from pkn.earth.scattering.compact.bricks import Brick
from pkn.earth.scattering.compact.potentials import Cloud, Reflections, direct_wave, on_levels, real_times

_FINEST = 1e-2  # the first panel of distances, as a share of the shortest element


class _Family(NamedTuple):
    """All products of one profile of each axis: currents along one direction, or charges."""

    profiles: list[np.ndarray]  # (moments, profiles) by axis
    parts: np.ndarray  # (4,): its current along x, y and z, and its charge
    mixing: Any  # sparse (products, unknowns): how much of each is in each basis function


Blocks = dict[tuple[int, int], np.ndarray]  # between two families


class BrickCurrents:
    def __init__(self, stack: Stack, brick: Brick, sensors: np.ndarray, rate: float, order: float) -> None:
        self._stack, self._brick, self._rate, self._order = stack, brick, rate, order
        self._axes = axes = [brick.divided(stack, axis, sensors, rate, order) for axis in range(3)]
        self._finest = _FINEST * min(np.diff(axis.edges).min(initial=np.inf) for axis in axes)
        counts = np.array([max(axis.degrees.sum(), 1) for axis in axes])
        steps = -counts[:2].sum() if brick.is_plate else counts.prod() // counts @ [len(a.faces) - 1 for a in axes]
        self.unknowns = int(2 * counts.prod() + steps)

    @cached_property
    def _families(self) -> list[_Family]:
        """Currents of equal orders have the same divergence along whichever axis they flow, so differences have none.

        The unknowns are these differences from one pivot, and then a plate's pivots or a box's steps.
        """
        is_plate, flowing = self._brick.is_plate, range(2 if self._brick.is_plate else 3)
        across, along, jumps = (list(each) for each in zip(*(axis.profiles() for axis in self._axes), strict=True))
        counts = [profiles.shape[1] for profiles in across]
        orders, same = np.indices(counts).reshape(3, -1), sparse.identity(np.prod(counts), format="csc")
        pivots = np.argmax(orders > 0, axis=0)  # an axis whose current vanishes at both ends
        free = [(pivots != axis) & ((orders[axis] > 0) | (not is_plate)) for axis in flowing]
        step_counts = [0 if is_plate else len(orders.T) // counts[a] * (len(jumps[a]) - 1) for a in flowing]
        currents, charges = [], []
        for axis in flowing:
            picked = sparse.diags((pivots == axis) * 1.0, format="csc")
            smooth = sparse.hstack(
                [(same * (a == axis) - picked)[:, free[a]] for a in flowing] + [picked[:, 1:]] * is_plate
            )
            own, steps = (
                _along(axis, part, counts) for part in np.hsplit(np.eye(along[axis].shape[1]), [counts[axis]])
            )
            extra = [steps if a == axis else sparse.csr_matrix((own.shape[0], step_counts[a])) for a in flowing]
            mixing = sparse.hstack([own @ smooth, *extra], "csr")
            profiles = [*across[:axis], along[axis], *across[axis + 1 :]]
            currents.append(_Family(profiles, np.append(self._brick.axes[:, axis], 0), mixing))
            if not is_plate:
                faces = np.eye(len(along[axis]))[:, -len(jumps[axis]) :]
                profiles = [*across[:axis], faces, *across[axis + 1 :]]
                charges.append(_Family(profiles, np.eye(4)[3], _along(axis, jumps[axis], counts) @ mixing))
        return currents + (charges or [_Family(across, np.eye(4)[3], currents[0].mixing + currents[1].mixing)])

    @property
    def are_loops(self) -> np.ndarray:
        charges = sparse.vstack([family.mixing for family in self._families if family.parts[3]])
        return np.ravel(abs(charges).sum(axis=0)) == 0

    def _counts(self, axis: int, sources: np.ndarray, folds: float) -> np.ndarray:
        """The points in each element that interpolate the fields of these sources to so many factors e."""
        poles, counts = self._brick.poles(axis, sources), []
        for low, high in pairwise(self._axes[axis].edges):
            waves = (high - low) * self._brick.host_wavenumber(self._stack, axis, (low + high) / 2, self._rate)
            counts.append(1 + np.hypot(folds * roughness(low, high, poles), np.sqrt(folds * waves)))
        return np.ceil(counts).astype(int)

    def samples(self, sources: np.ndarray, folds: float) -> tuple[int, int]:
        """About how many points and heights a cloud has."""
        counts = np.array(
            [self._counts(a, sources, folds).sum() + len(axis.faces) for a, axis in enumerate(self._axes)]
        )
        return int(counts.prod()), int(counts[self._brick.sloping].prod())

    def own_samples(self) -> tuple[int, int]:
        """How many values of each kernel the reflections need, and at how many heights."""
        rules, sloping = self._reflection_rules, self._brick.sloping
        counts = np.array([len(places) for places, _ in rules])
        return int(counts.prod() * counts[sloping].prod()), int(counts[sloping].prod())

    def cloud(self, sources: np.ndarray, folds: float) -> Cloud:
        """For the fields of these points, to so many factors e."""
        rules = [axis.rule(self._counts(a, sources, folds)) for a, axis in enumerate(self._axes)]
        points = self._brick.points([places for places, _ in rules])
        weights = np.zeros((4, len(points), self.unknowns))
        for family in self._families:
            factors = [rule @ profiles for (_, rule), profiles in zip(rules, family.profiles, strict=True)]
            values = reduce(np.kron, factors) @ family.mixing
            for part in np.flatnonzero(family.parts):
                weights[part] += family.parts[part] * values
        is_used = weights.any(axis=(0, 2))
        return Cloud(points[is_used], weights[:, is_used])

    def reader(self, sources: np.ndarray, folds: float) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        """Points, and the map from x there as (3, points, fields) to ∫ j · x. It is faster than a cloud."""
        rules = [axis.rule(self._counts(a, sources, folds)) for a, axis in enumerate(self._axes)]
        if not self._brick.is_plate:
            ends = [-len(axis.faces) for axis in self._axes]
            rules = [(places[:end], rule[:end]) for (places, rule), end in zip(rules, ends, strict=True)]

        def read(fields: np.ndarray) -> np.ndarray:
            drives = np.zeros((self.unknowns, 2 * fields.shape[2]))
            for family in (family for family in self._families if not family.parts[3]):
                values, done = np.tensordot(family.parts[:3], fields.view(float), 1), 1
                for (_, rule), profiles in zip(rules, family.profiles, strict=True):
                    values = (rule @ profiles).T @ values.reshape(done, len(rule), -1) if rule.size > 1 else values
                    done *= profiles.shape[1]
                drives += family.mixing.T @ values.reshape(done, -1)
            return drives.view(complex)

        return self._brick.points([places for places, _ in rules]), read

    def impedance(self, shifts: np.ndarray) -> Callable[[complex], np.ndarray]:
        """1 / sΔ + G, as a function of the shift."""
        terms = [self._direct(layer) for layer in np.setdiff1d(np.concatenate(self._moment_layers), [-1])]
        terms += [self._reflected(shifts)] if len(self._stack.levels) else []
        mixings = [family.mixing.T.tocsr() for family in self._families]
        spans = [slice(*ends) for ends in pairwise(np.cumsum([0, *(mixing.shape[1] for mixing in mixings)]))]
        mixing, products = sparse.hstack(mixings, "csr"), np.empty((spans[-1].stop,) * 2, complex)

        def at(shift: complex) -> np.ndarray:
            products[:] = 0
            for term in terms:
                for (i, j), block in term(shift).items():
                    products[spans[i], spans[j]] += block
                    if i != j:
                        products[spans[j], spans[i]] += block.T
            return real_times(mixing, real_times(mixing, products).T)

        return at

    @cached_property
    def _moment_layers(self) -> list[np.ndarray]:
        """The layer of each axis's moments. It is -1 on an axis that does not decide the layer."""
        brick, layers = self._brick, [np.full(axis.size, -1) for axis in self._axes]
        a = (brick.sloping or [0])[0]
        heights = brick.centre[2] + brick.axes[2, a] * self._axes[a].places
        is_tilted = len(brick.sloping) > 1
        layers[a][:] = (
            brick.layers(self._stack) if is_tilted else self._stack.layers_at(on_levels(self._stack, heights))
        )
        return layers

    @cached_property
    def _pair_rules(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return [axis.pair_rule(self._finest) for axis in self._axes]

    def _direct(self, layer: int) -> Callable[[complex], Blocks]:
        """The resistance and the direct wave of the part in one layer."""
        host = self._stack.induction[0, layer]
        excess = self._brick.induction - host * (not self._brick.is_plate) or 1e-12 * host
        distances = np.sqrt(reduce(np.add.outer, [offsets**2 for offsets, _ in self._pair_rules]))
        masks = [np.isin(layers, [-1, layer])[:, None] for layers in self._moment_layers]
        inside = [list(map(np.multiply, family.profiles, masks)) for family in self._families]
        flowing = sum(not family.parts[3] for family in self._families)
        resistances = [reduce(np.kron, [own.T @ own for own in profiles]) / excess for profiles in inside[:flowing]]
        pairs = {
            (i, j): _weights([rule for _, rule in self._pair_rules], inside[i], inside[j])
            for i, j in combinations_with_replacement(range(len(inside)), 2)
            if i == j or i >= flowing
        }

        def at(shift: complex) -> Blocks:
            wave = direct_wave(shift * host, distances)
            potential = wave / (shift * host)
            return {
                (i, j): _integrals(wave, own) + resistances[i] * (1 / shift)
                if i < flowing
                else _integrals(potential, own)
                for (i, j), own in pairs.items()
            }

        return at

    @cached_property
    def _reflection_rules(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The reflections are singular on the body's images in the interfaces."""
        brick, outline = self._brick, self._brick.outline()
        images = np.concatenate([outline * [1, 1, -1] + [0, 0, 2 * level] for level in self._stack.levels])
        return [
            axis.rule(np.minimum(self._counts(a, images, 2 + self._order), axis.degrees + 4))
            if a in brick.sloping
            else axis.pair_rule(max(2 * brick.gap(self._stack), self._finest))
            for a, axis in enumerate(self._axes)
        ]

    def _reflected(self, shifts: np.ndarray) -> Callable[[complex], Blocks]:
        """All but the direct waves."""
        brick, rules = self._brick, [rule for _, rule in self._reflection_rules]
        ours: list[np.ndarray] = []  # the vectors that each dimension of a kernel steps through
        theirs: list[np.ndarray] = []
        for axis, (places, _) in enumerate(self._reflection_rules):
            steps, still = np.outer(places, brick.axes[:, axis]), np.zeros((1, 3))
            ours += [steps, still] if axis in brick.sloping else [steps]
            theirs += [still, steps] if axis in brick.sloping else [still]
        here, there = ([_outer_sum(steps, component) for component in range(3)] for steps in (ours, theirs))
        distances = np.hypot(here[0] - there[0], here[1] - there[1])
        reflections = Reflections(self._stack, distances, brick.centre[2] + here[2], brick.centre[2] + there[2], shifts)
        pairs = {}
        for (i, first), (j, second) in combinations_with_replacement(enumerate(self._families), 2):
            a, b = first.parts, second.parts
            shares = np.array([a[:2] @ b[:2], a[2] * b[2], a[3] * b[3], -a[3] * b[2], -a[2] * b[3]]).round(14)
            if shares.any():
                pairs[i, j] = shares, _weights(rules, first.profiles, second.profiles)

        def at(shift: complex) -> Blocks:
            kernels = reflections.at(shift)
            return {
                key: _integrals(sum(shares[n] * kernels[n] for n in np.flatnonzero(shares)), weights)
                for key, (shares, weights) in pairs.items()
            }

        return at


def _weights(rules: Sequence[np.ndarray], ours: list[np.ndarray], theirs: list[np.ndarray]) -> list[np.ndarray]:
    """From each dimension of a kernel to profiles. An `Axis.pair_rule` has one dimension, and an `Axis.rule` two."""
    weights = []
    for rule, rows, columns in zip(rules, ours, theirs, strict=True):
        weights += [rows.T @ rule @ columns] if rule.ndim == 3 else [rule @ rows, rule @ columns]
    return weights


def _integrals(kernel: Any, weights: list[np.ndarray]) -> np.ndarray:
    """Of a kernel, between the products of two families."""
    turns = np.argsort([factor[0].size / len(factor) for factor in weights])  # what shrinks it most goes first
    values = np.ascontiguousarray(kernel.transpose(turns)).view(float)
    for factor in (weights[n] for n in turns if weights[n].size > 1):  # the rest is the 1 of a plate's normal
        values = values.reshape(len(factor), -1).T @ factor.reshape(len(factor), -1)
    sizes = [size for factor in weights for size in factor.shape[1:]]
    # The six dimensions of profiles now stand in the order in which they were made.
    made = np.argsort(np.repeat(np.argsort(turns), [factor.ndim - 1 for factor in weights]), kind="stable")
    real, imaginary = values.reshape(2, *np.take(sizes, made)).transpose(0, *1 + np.argsort(made)[[0, 2, 4, 1, 3, 5]])
    block = np.empty(real.shape, complex)
    block.real, block.imag = real, imaginary
    return block.reshape(np.prod(sizes[::2]), -1)


def _along(axis: int, matrix: np.ndarray, counts: list[int]) -> Any:
    """The sparse matrix that applies this one along an axis of an array of products."""
    before, after = (sparse.identity(int(np.prod(some))) for some in (counts[:axis], counts[axis + 1 :]))
    return sparse.kron(sparse.kron(before, sparse.csr_matrix(matrix), "csr"), after, "csr")


def _outer_sum(steps: list[np.ndarray], component: int) -> np.ndarray:
    """One component of all sums of one vector of each list, with a dimension of one where it does not change."""
    return reduce(np.add.outer, [step[:, component] if step[:, component].any() else np.zeros(1) for step in steps])
