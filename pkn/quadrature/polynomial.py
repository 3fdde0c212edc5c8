"""Quadrature on the recurrence of polynomial block Lanczos."""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from pkn.errors import InputError
from pkn.quadrature import receivers
from pkn.quadrature.approximant import Approximant
from pkn.quadrature.bounds import ErrorParts, error_bound, error_parts, leaves_disc
from pkn.quadrature.elimination.forward import Cut, cut_after, cuts_after, start_eliminations
from pkn.quadrature.elimination.pivots import Pivots, factor
from pkn.quadrature.functions.formulas import formula
from pkn.quadrature.gauss_nodes import ritz_range
from pkn.quadrature.recurrence import Recurrence
from pkn.quadrature.rules import Admittance, RuleChoice, require_damper_choice
from pkn.quadrature.string import Damper, StieltjesString, end_units, extract_string

# An error is estimated from three earlier models. The earliest lies back by the smaller of:
_LONGEST_SHARE = 0.28  # this fraction of the steps
_E_FOLDINGS = 1.5  # the steps in which the error falls by this many factors of e


class Quadrature(Approximant[Recurrence]):
    """One rule, fitted once to one recurrence."""

    def __init__(self, model: Recurrence, rule: RuleChoice = "kn", pivots: Pivots | None = None) -> None:
        super().__init__(model, rule)
        self.pivots = pivots or factor(model)

    def __call__(self, shifts: np.ndarray) -> np.ndarray:
        return self.transfer(self.cut(shifts))

    def bound(self, shifts: np.ndarray) -> np.ndarray:
        return error_bound(self.cut(shifts))

    def error_parts(self, shifts: np.ndarray) -> ErrorParts:
        return error_parts(self.cut(shifts))

    def bracket(self, shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cut = self.cut(shifts)
        if not cut.resolved.all():
            raise InputError("no upper bound exists at a shift that rounding cannot tell from 0")
        return cut.gauss.real, self.with_rule("radau").transfer(cut).real

    @property
    def source_gram(self) -> np.ndarray:
        return self.model.r.T @ self.model.r

    @property
    def gram_error(self) -> float:
        return self.model.noise

    @property
    def has_gap(self) -> bool:
        """Whether the rules agree even far below the least Ritz value, so that no eigenvalue lies there."""
        least = ritz_range(self.model)[0]
        parts = self.error_parts(np.array([max(1e-3 * least, 4 * self.pivots.offset) + 0j]))
        return bool(np.all(parts.truncation <= 1e-4 * parts.size))

    @property
    def resolved_range(self) -> tuple[float, float]:
        return 4 * self.pivots.offset, self.pivots.norm

    def function(self, f: Callable[[np.ndarray], Any]) -> np.ndarray:
        has_tail = self.rule.weight and not self.model.is_invariant
        correction = (lambda shifts: self.correction(self.cut(shifts))) if has_tail else None
        return formula(self.model, self.pivots.offset, f, self.with_rule("gauss"), correction, self.has_gap)

    @property
    def recurrence(self) -> Recurrence:
        return self.model

    def string(self) -> StieltjesString:
        return extract_string(self.model, self.pivots)

    def damper(self) -> Damper:
        """The damper that the rule chose, in the string's own units if they exist."""
        chosen = self.relative_damper()
        try:
            units = end_units(self.model, self.pivots)
        except InputError:
            return chosen
        phi, varphi = (units.T @ matrix @ units for matrix in chosen.matrices(len(units)))
        return Damper(phi, varphi)

    def relative_damper(self) -> Damper:
        """The damper that the rule chose, in units of 1/γ_m."""
        rule = require_damper_choice(self.rule)
        if self.model.is_invariant:
            raise InputError("the Krylov space is invariant, so the Gauss rule is exact and no damper is needed")
        return rule.choose_damper(self.model, self.pivots)

    def with_rule(self, rule: RuleChoice) -> "Quadrature":
        """Another rule for the same recurrence; it can use the same cuts."""
        return self if rule in (self.rule, self.rule.name) else Quadrature(self.model, rule, self.pivots)

    def history(
        self, shifts: np.ndarray, counts: Iterable[int], rules: Iterable[RuleChoice]
    ) -> Iterator[tuple[np.ndarray, list[np.ndarray]]]:
        """All counts share one elimination."""
        for earlier, cut in cuts_after(self.model, shifts, counts):
            yield error_bound(cut), [Quadrature(earlier, rule, cut.pivots).transfer(cut) for rule in rules]

    def receiver_values(self, shifts: np.ndarray) -> np.ndarray:
        return receivers.receiver_values(self.model, self.pivots, self.end_values, shifts)

    def receiver_bound(self, shifts: np.ndarray, receiver_norms: np.ndarray) -> np.ndarray:
        """The bound of the Gauss rule. Another rule adds its distance from Gauss."""
        bound = receivers.gauss_bound(self.cut(shifts), receiver_norms)
        if not self.rule.weight:
            return bound
        return bound + np.abs(self.receiver_values(shifts) - self.with_rule("gauss").receiver_values(shifts))

    def small_solution(self, shifts: np.ndarray) -> np.ndarray:
        """u, as (shifts, m + 1, p, p), such that (A + sI)⁻¹B ≈ Σ_i Q_{i+1} u[:, i]."""
        return receivers.small_solution(self.model, self.pivots, self.end_values, shifts)

    def predecessors(self, shifts: np.ndarray | None) -> list[Approximant[Recurrence]]:
        steps = self.model.steps
        reach = _LONGEST_SHARE * steps
        if shifts is not None:
            # Even on a spectrum without gaps, the error falls by e^(-2 Re √(s / ‖A‖)) a step.
            reach = min(reach, _E_FOLDINGS / (2 * np.sqrt(shifts / self.pivots.norm).real.min()))
        counts = [int(steps - share * reach) for share in (1 / 3, 2 / 3, 1)]
        return [Quadrature(self.model.first(count), self.rule) for count in counts] if all(counts) else []

    def cut(self, shifts: np.ndarray) -> Cut:
        """The elimination of T + s at these shifts, from which every rule and the bound follow."""
        return cut_after(start_eliminations(self.model, shifts), self.model, self.pivots)

    def transfer(self, cut: Cut) -> np.ndarray:
        """F at the shifts of a cut."""
        return cut.gauss + self.correction(cut)

    def correction(self, cut: Cut) -> np.ndarray:
        """What the rule adds to Gauss's F."""
        correction = cut.coupling.swapaxes(1, 2) @ self.end_values(cut)
        return (correction + correction.swapaxes(1, 2)) / 2

    def end_values(self, cut: Cut) -> np.ndarray:
        """(N + Y)⁻¹ X: the solution on the first node beyond the cut, in the end coordinates."""
        values = np.zeros_like(cut.coupling)
        if not self.rule.weight or self.model.is_invariant or not cut.resolved.any():
            return values
        total = cut.inward[cut.resolved] + self._admittance(cut.string_shifts)
        values[cut.resolved] = np.linalg.solve(total, cut.coupling[cut.resolved])
        if not self.rule.is_discrete and total.shape[1] > 1:
            # Just before a block deflates, the channels of a tail differ by more than floating point can hold.
            values[np.flatnonzero(cut.resolved)[leaves_disc(cut, np.linalg.inv(total))]] = 0
        values.imag[cut.shifts.imag == 0] = 0
        return self.rule.weight * values

    @cached_property
    def _admittance(self) -> Admittance:
        return self.rule.fit(self.model, self.pivots)
