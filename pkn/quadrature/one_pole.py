"""The small model of the one-pole iteration, and quadrature on it.

With the pole q, its eigenvalues θ = λ / (λ + q) cluster at both ends of [0, 1]. Each end has its own Stieltjes string:

    |s| ≤ q:  F(s) = q / (q - s) · F_θ(s / (q - s))
    |s| > q:  F(s) = q / (s - q) · F_φ(q / (s - q)),  for the mirrored eigenvalues φ = 1 - θ

Both give the same Gauss rule. The other rules and the bound come from the end nearer to the shift.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pkn.errors import InputError
from pkn.quadrature.approximant import Approximant
from pkn.quadrature.bounds import ErrorParts, error_parts
from pkn.quadrature.elimination.forward import Cut
from pkn.quadrature.elimination.pivots import EPS, factor
from pkn.quadrature.functions.formulas import sample
from pkn.quadrature.gauss_nodes import gauss_nodes, recurrence_of_nodes, ritz_range
from pkn.quadrature.polynomial import Quadrature
from pkn.quadrature.recurrence import Recurrence
from pkn.quadrature.reduced_model import ReducedModel
from pkn.quadrature.rules import DampedEnd
from pkn.quadrature.string import Damper, StieltjesString, extract_string

_STEP_ROUNDING = 4 * EPS  # the absolute error in θ from forming y - qMx and 1 - α
_HANDOVER_WIDTH = 0.06  # in θ, of the erfc partition of unity that splits a function of A between the two ends
_NUMBERS = ("pole", "ceiling", "solve_error", "step_error", "gram_error")  # the scalar fields that files store


@dataclass(frozen=True)
class PoleRecurrence(ReducedModel):
    """Block Lanczos on A (A + qM)⁻¹, in the inner product of (A + qM)⁻¹. Its eigenvalues are λ / (λ + q)."""

    kind = "pole-recurrence"
    optional_arrays = Recurrence.optional_arrays

    recurrence: Recurrence
    gram: np.ndarray  # (p, p): BᵀM⁻¹B
    pole: float  # q
    ceiling: float  # an upper bound on the eigenvalues λ of M⁻¹A
    solve_error: float  # of the solves, relative and in the energy norm
    step_error: float  # the part that differs from step to step, and so moves even the eigenvalues near 1
    gram_error: float  # relative

    @property
    def steps(self) -> int:
        return self.recurrence.steps

    @property
    def block_size(self) -> int:
        return self.recurrence.block_size

    @property
    def is_invariant(self) -> bool:
        return self.recurrence.is_invariant

    def first(self, steps: int) -> "PoleRecurrence":
        return replace(self, recurrence=self.recurrence.first(steps))

    def mirrored(self, lowest: float = 0.0) -> Recurrence:
        """The recurrence whose eigenvalues are q / (λ + q) - `lowest`."""
        own = self.recurrence
        in_use = np.arange(own.block_size) < own.widths[:-1, None]
        identities = in_use[:, None] * np.eye(own.block_size)
        return replace(own, alpha=(1 - lowest) * identities - own.alpha, beta=-own.beta)

    def to_arrays(self) -> dict[str, np.ndarray]:
        return self.recurrence.to_arrays() | {name: np.array(getattr(self, name)) for name in ("gram", *_NUMBERS)}

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> "PoleRecurrence":
        numbers = [float(arrays[name]) for name in _NUMBERS]
        model = cls(Recurrence.from_arrays(arrays), arrays["gram"], *numbers)
        if model.gram.shape != (model.block_size,) * 2 or not np.isfinite(model.gram).all():
            raise ValueError("its Gram matrix does not fit")
        if not all(0 <= number < np.inf for number in numbers) or not model.pole or not model.ceiling:
            raise ValueError("its pole or its error allowances are impossible")
        return model


class Side(NamedTuple):
    """The shifts that are evaluated from one end of the spectrum."""

    chosen: np.ndarray  # a mask of those shifts
    end: Quadrature
    cut: Cut  # at the transformed shifts
    factors: np.ndarray  # from that end's transfer function to F
    noise: np.ndarray  # the errors of the steps, as the norm of a perturbation of that end's operator


class PoleQuadrature(Approximant[PoleRecurrence]):
    """One rule, applied to the string of θ at small shifts and to that of φ at large ones."""

    def __call__(self, shifts: np.ndarray) -> np.ndarray:
        values = np.zeros((len(shifts), self.model.block_size, self.model.block_size), complex)
        for side in self.sides(shifts):
            values[side.chosen] = side.factors[:, None, None] * side.end.transfer(side.cut)
        return values

    def bound(self, shifts: np.ndarray) -> np.ndarray:
        return self.error_parts(shifts).bound()

    def error_parts(self, shifts: np.ndarray) -> ErrorParts:
        parts = np.zeros((len(ErrorParts._fields), len(shifts), self.model.block_size))
        for side in self.sides(shifts):
            parts[:, side.chosen] = np.sqrt(np.abs(side.factors))[:, None] * error_parts(side.cut, side.noise)
        return ErrorParts(*parts)

    def bracket(self, shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not all(side.cut.resolved.all() for side in self.sides(shifts)):
            raise InputError("no upper bound exists at a shift that rounding cannot tell from 0 or from infinity")
        return self.with_rule("gauss")(shifts).real, self.with_rule("radau")(shifts).real

    @property
    def source_gram(self) -> np.ndarray:
        return self.model.gram

    @property
    def gram_error(self) -> float:
        return self.model.gram_error

    @property
    def resolved_range(self) -> tuple[float, float]:
        least = max(self._low.pivots.offset, self.model.solve_error, _STEP_ROUNDING)
        return 4 * self.model.pole * least, self.model.ceiling

    @property
    def largest_node(self) -> float:
        return float(self._eigenvalues(np.array(ritz_range(self._high.model)[0] + self._gap)))

    def function(self, f: Callable[[np.ndarray], Any]) -> np.ndarray:
        """Each end integrates f over its half of the spectrum, with the recurrence's weights multiplied by λ + q."""
        from scipy.special import erfc

        pole, high = self.model.pole, self._high
        # A converged upper end needs no tail, which would evaluate f beyond the largest eigenvalue.
        high = high.with_rule("gauss") if high.has_gap else high

        def share(values: np.ndarray, from_own_end: np.ndarray) -> np.ndarray:
            weights = erfc((from_own_end - 0.5) / _HANDOVER_WIDTH) / 2 * (values + pole)
            asked = np.minimum(values, largest) if high.rule.weight == 0 else values
            return np.where(from_own_end < 0.9, weights * sample(f, np.maximum(asked, least)), 0.0)

        def low_share(theta: np.ndarray) -> np.ndarray:
            near = np.minimum(theta, 0.9)
            return share(pole * near / (1 - near), theta)

        def high_share(reduced: np.ndarray) -> np.ndarray:
            return share(self._eigenvalues(np.minimum(reduced + self._gap, 0.9)), reduced + self._gap)

        least, largest = EPS**2 * pole, self.largest_node * (1 + 1e-6)
        return self._low.function(low_share) + high.function(high_share)

    @cached_property
    def recurrence(self) -> Recurrence:
        """The recurrence of M⁻¹A with the same Gauss rule as this model. Its Krylov space is invariant."""
        theta, rows = gauss_nodes(self.model.recurrence)
        phi = np.maximum(1 - theta, self._gap)
        return recurrence_of_nodes(self.model.pole * theta / phi, rows * np.sqrt(self.model.pole / phi)[:, None])

    def string(self) -> StieltjesString:
        return extract_string(self.recurrence, factor(self.recurrence))

    def damper(self) -> Damper:
        """The damper of the string of θ, always in units of that string's 1/γ_m."""
        return self._low.relative_damper()

    @property
    def _gap(self) -> float:
        """A lower bound on φ, from the upper bound on λ."""
        return self.model.pole / (self.model.ceiling + self.model.pole)

    @cached_property
    def _low(self) -> Quadrature:
        return Quadrature(self.model.recurrence, self.rule)

    @cached_property
    def _high(self) -> Quadrature:
        """Quadrature on φ minus its lower bound, so that no rule puts weight at λ = ∞."""
        return Quadrature(self.model.mirrored(self._gap), "kn" if isinstance(self.rule, DampedEnd) else self.rule)

    def _eigenvalues(self, phi: np.ndarray) -> np.ndarray:
        return self.model.pole * (1 / np.maximum(phi, self._gap) - 1)

    def sides(self, shifts: np.ndarray) -> Iterator[Side]:
        model, is_low = self.model, np.abs(shifts) <= self.model.pole
        for chosen in filter(np.any, (is_low, ~is_low)):
            own = shifts[chosen]
            distances = model.pole - own if chosen is is_low else own - model.pole
            distances[np.abs(distances) < EPS * model.pole] = EPS * model.pole  # F is smooth at s = q
            factors = model.pole / distances
            end, seen = (self._low, own / distances) if chosen is is_low else (self._high, factors + self._gap)
            # An error η of the solves changes F by η ‖x‖² in the energy norm, which is η |factor|² ‖u‖².
            noise = model.solve_error * np.abs(factors) + (_STEP_ROUNDING + model.step_error) * (1 + np.abs(seen))
            yield Side(chosen, end, end.cut(seen), factors, noise)
