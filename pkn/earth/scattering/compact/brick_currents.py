"""The currents of a plate or a box: products of polynomials along its axes, and their impedance.

Each basis function is a loop, which has no charge at all, or has a charge that no others can cancel. So the huge
1 / sμσ of air, or of a low frequency, never swamps the inductances. A box has charges on its faces only.

Along a level axis the kernels depend on t - t' alone, and so does the direct wave along every axis. That leaves one
integral for each such axis, on panels that close in on the singularity.
"""

from collections.abc import Callable
from functools import cached_property, reduce
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from pkn.earth.layers.stack import Stack
from pkn.earth.scattering.compact.axis import roughness
from pkn.earth.scattering.compact.bricks import Brick
from pkn.earth.scattering.compact.potentials import ARE_CHARGES, Cloud, Reflections, direct_wave, galerkin, on_levels

_FINEST = 1e-3  # the first panel of distances, as a share of the shortest element

Part = tuple[slice, ...]  # of the moments of each axis


class BrickCurrents:
    def __init__(self, stack: Stack, brick: Brick, sensors: np.ndarray, rate: float, refinement: float) -> None:
        self._stack, self._brick, self._rate, self._refinement = stack, brick, rate, refinement
        self._axes = axes = [brick.divided(stack, axis, sensors, rate, refinement) for axis in range(3)]
        inner = tuple(axis.inner for axis in axes)
        faces = [(*inner[:a], axis.outer, *inner[a + 1 :]) for a, axis in enumerate(axes) if len(axis.faces)]
        self._parts: tuple[list[Part], list[Part]] = [inner], faces  # that hold currents, and charges
        self._finest = _FINEST * min(np.diff(axis.edges).min(initial=np.inf) for axis in axes)
        counts = np.array([max(axis.degrees.sum(), 1) for axis in axes])
        if brick.is_plate:
            self.unknowns = int(2 * counts.prod() - counts[:2].sum())
        else:
            self.unknowns = int(counts.prod() * 2 + counts.prod() // counts @ [len(a.faces) - 1 for a in axes])

    @cached_property
    def _basis(self) -> tuple[list[Any], Any]:
        """Sparse (moments, unknowns) matrices of the current's x, y and z components, and of the charge."""
        across, along, slopes = zip(*(axis.profiles() for axis in self._axes), strict=True)
        counts = [profiles.shape[1] for profiles in across]
        orders = np.indices(counts).reshape(3, -1)
        total, flowing = orders.shape[1], range(2 if self._brick.is_plate else 3)
        # The currents along each axis with equal orders have the same divergence, so their differences are loops.
        # The pivot is one of them that vanishes at both ends.
        pivots, same = np.argmax(orders > 0, axis=0), np.arange(total)
        choices = [same[pivots != axis] for axis in flowing]
        if self._brick.is_plate:
            choices = [chosen[orders[axis, chosen] > 0] for axis, chosen in enumerate(choices)]
        currents, charges = [], []
        for axis in flowing:
            picked = sparse.diags((pivots == axis) * 1.0, format="csc")
            blocks = [(sparse.identity(total, format="csc") * (a == axis) - picked)[:, choices[a]] for a in flowing]
            mixing = sparse.hstack([*blocks, picked[:, 1:]] if self._brick.is_plate else blocks)
            for profiles, out in ((along, currents), (slopes, charges)):
                own, steps = np.hsplit(profiles[axis], [counts[axis]])
                products = [_kron([*across[:axis], factor, *across[axis + 1 :]]) for factor in (own, steps)]
                out.append((products[0] @ mixing, products[1]))
        local, divergences = (
            [sparse.hstack([out[axis][0], *(out[a][1] * (a == axis) for a in flowing)], "csr") for axis in flowing]
            for out in (currents, charges)
        )
        world = [sum(row[axis] * local[axis] for axis in flowing) for row in self._brick.axes]
        return [current[self._indices(False)] for current in world], sum(divergences)[self._indices(True)]

    @property
    def currents(self) -> list[Any]:
        return self._basis[0]

    @property
    def charges(self) -> Any:
        return self._basis[1]

    def _indices(self, are_charges: bool) -> np.ndarray:
        """Of the moments that hold charges or currents, among all products of the axes' moments."""
        sizes = [axis.size for axis in self._axes]
        return np.concatenate(
            [np.arange(np.prod(sizes)).reshape(sizes)[part].ravel() for part in self._parts[are_charges]]
        )

    def _counts(self, axis: int, sources: np.ndarray, folds: float) -> np.ndarray:
        """The points in each element that interpolate the fields of these sources to so many factors e."""
        poles, counts = self._brick.poles(axis, sources), []
        for low, high in pairwise(self._axes[axis].edges):
            waves = (high - low) * self._brick.host_wavenumber(self._stack, axis, (low + high) / 2, self._rate)
            counts.append(1.5 + np.hypot(folds * roughness(low, high, poles), np.sqrt(folds * waves)))
        return np.ceil(counts).astype(int)

    def cloud(self, sources: np.ndarray, folds: float) -> Cloud:
        places, weights = zip(
            *(axis.rule(self._counts(a, sources, folds)) for a, axis in enumerate(self._axes)), strict=True
        )
        moments = _kron(weights).tocsc()
        for_currents, for_charges = (moments[:, self._indices(are_charges)].tocsr() for are_charges in (False, True))
        is_used = np.diff(for_currents.indptr) + np.diff(for_charges.indptr) > 0
        currents = np.array([(for_currents[is_used] @ current).toarray() for current in self.currents])
        return Cloud(
            self._brick.points(list(places))[is_used], currents, (for_charges[is_used] @ self.charges).toarray()
        )

    def impedance(self, shifts: np.ndarray) -> Callable[[complex], np.ndarray]:
        """1 / sΔ + G, as a function of the shift."""
        stack, brick = self._stack, self._brick
        heights = brick.points([axis.places for axis in self._axes])[:, 2]
        layers = [stack.layers_at(on_levels(stack, heights[self._indices(kind)])) for kind in (False, True)]
        hosts = stack.induction[0, layers[0]]
        excess = brick.induction - hosts * (not brick.is_plate)
        resistance = np.diag(1 / np.where(excess == 0, 1e-12 * hosts, excess))
        offsets, rules = zip(*(axis.pair_rule(self._finest) for axis in self._axes), strict=True)
        distances = np.sqrt(reduce(np.add.outer, [offset**2 for offset in offsets]))
        reflected = self._reflected(shifts) if len(stack.levels) else None

        def at(shift: complex) -> np.ndarray:
            if reflected:
                kernels = reflected(shift)
            else:
                kernels = [np.zeros((len(layers[i]), len(layers[j])), complex) for i, j in ARE_CHARGES]
            inductive = resistance / shift
            for layer in np.union1d(*layers):
                rate = shift * stack.induction[0, layer]
                wave, inside = direct_wave(rate, distances), [np.outer(own == layer, own == layer) for own in layers]
                potential = self._integrals(wave, rules, (True, True))
                kernels[2] += potential * (inside[1] / rate)
                inductive += inside[0] * (potential if brick.is_plate else self._integrals(wave, rules, (False, False)))
            return galerkin([kernels[0] + inductive, kernels[1] + inductive, *kernels[2:]], self, self)

        return at

    def _reflected(self, shifts: np.ndarray) -> Callable[[complex], list[np.ndarray]]:
        """The moments of the five kernels without the direct wave, as a function of the shift."""
        brick, outline = self._brick, self._brick.outline()
        images = np.concatenate([outline * [1, 1, -1] + [0, 0, 2 * level] for level in self._stack.levels])
        is_crossed = (
            np.ptp(outline[:, 2:] > self._stack.levels.reshape(1, -1) * 1.0, axis=0).any()
            if False
            else len(brick.layers(self._stack)) > 1
        )
        gap = 0 if is_crossed else np.abs(outline[:, 2:] - self._stack.levels).min()
        rules, ours, theirs = [], [], []
        for a, axis in enumerate(self._axes):
            if a in brick.sloping:
                counts = np.minimum(self._counts(a, images, 2 + self._refinement), axis.degrees + 4)
                places, weights = axis.rule(counts)
                ours += [np.outer(places, brick.axes[:, a]), np.zeros((len(places), 3))]
                theirs += ours[:-3:-1]
            else:
                places, weights = axis.pair_rule(max(2 * gap, self._finest))
                ours.append(np.outer(places, brick.axes[:, a]))
                theirs.append(np.zeros((1, 3)))
            rules.append(weights)
        here, there = ([_outer_sum(steps, c) for c in range(3)] for steps in (ours, theirs))
        distances = np.hypot(here[0] - there[0], here[1] - there[1])
        reflections = Reflections(self._stack, distances, brick.centre[2] + here[2], brick.centre[2] + there[2], shifts)

        def at(shift: complex) -> list[np.ndarray]:
            kernels = reflections.at(shift)
            moments = [self._integrals(kernels[n], rules, ARE_CHARGES[n]) for n in range(4)]
            return [*moments, moments[3].T]

        return at

    def _integrals(self, kernel: np.ndarray, rules: Any, are_charges: tuple[bool, bool]) -> np.ndarray:
        """A kernel between moments. It has one dimension for each `Axis.pair_rule`, and two for each `Axis.rule`."""

        def block(rows: Part, columns: Part) -> np.ndarray:
            values = kernel
            for weights, ours, theirs in zip(rules, rows, columns, strict=True):
                for factor in (
                    [weights[:, ours, theirs]] if weights.ndim == 3 else [weights[:, ours], weights[:, theirs]]
                ):
                    values = np.tensordot(values, factor, (0, 0))
            return values.transpose(0, 2, 4, 1, 3, 5).reshape(np.prod(values.shape[::2]), -1)

        ours, theirs = (self._parts[kind] for kind in are_charges)
        return np.block([[block(rows, columns) for columns in theirs] for rows in ours])


def _kron(factors: Any) -> Any:
    return reduce(lambda left, right: sparse.kron(left, right, "csr"), map(sparse.csr_matrix, factors))


def _outer_sum(steps: list[np.ndarray], component: int) -> np.ndarray:
    """One component of all sums of one vector of each list, with a dimension of one where it does not change."""
    return reduce(np.add.outer, [step[:, component] if step[:, component].any() else np.zeros(1) for step in steps])
