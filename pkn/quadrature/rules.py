"""The quadrature rules. Each is a guess at the admittance Y(s) of the string beyond the computed steps."""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property

import numpy as np

from pkn.errors import InputError
from pkn.quadrature.bounds import half_turn
from pkn.quadrature.pivots import Pivots, factor
from pkn.quadrature.sweep import Cut, join, start_sweeps
from pkn.quadrature.tail import fit_tail
from pkn.recurrence import Recurrence

RULES = ("kn", "gauss", "radau", "average")


class Quadrature:
    """One rule, fitted once to one recurrence."""

    def __init__(self, recurrence: Recurrence, rule: str = "kn", pivots: Pivots | None = None) -> None:
        if not isinstance(rule, str) or rule not in RULES:
            raise InputError(f"unknown rule {rule!r}: choose from {', '.join(RULES)}")
        self.recurrence, self.rule = recurrence, rule
        self.pivots = pivots or factor(recurrence)

    def __call__(self, shifts: np.ndarray) -> np.ndarray:
        """F at checked shifts, as (shifts, p, p)."""
        return self.transfer(self.cut(shifts))

    def cut(self, shifts: np.ndarray) -> Cut:
        """What all rules and the bound share at these shifts."""
        return join([sweep.cut(self.recurrence, self.pivots) for sweep in start_sweeps(self.recurrence, shifts)])

    def with_rule(self, rule: str) -> "Quadrature":
        """Another rule for the same recurrence; it can use the same cuts."""
        return self if rule == self.rule else Quadrature(self.recurrence, rule, self.pivots)

    def history(self, shifts: np.ndarray, counts: Iterable[int]) -> Iterator[tuple["Quadrature", Cut]]:
        """The rule and the cut after each of these rising numbers of steps, from one sweep."""
        sweeps = start_sweeps(self.recurrence, shifts)
        for count in counts:
            earlier = Quadrature(self.recurrence.first(count), self.rule)
            yield earlier, join([sweep.cut(earlier.recurrence, earlier.pivots) for sweep in sweeps])

    def transfer(self, cut: Cut) -> np.ndarray:
        """F at the shifts of a cut."""
        correction = cut.coupling.swapaxes(1, 2) @ self.end_values(cut)
        return cut.gauss + (correction + correction.swapaxes(1, 2)) / 2

    def end_values(self, cut: Cut) -> np.ndarray:
        """(N + Y)⁻¹ X: the solution on the first node beyond the cut, in the end coordinates."""
        values = np.zeros_like(cut.coupling)
        if self.rule == "gauss" or self.recurrence.is_invariant or not cut.resolved.any():
            return values
        total = cut.inward[cut.resolved]
        if self.rule not in ("radau", "average"):
            total = total + _passive(self._admittance(cut.string_shifts), cut.string_shifts)
        values[cut.resolved] = np.linalg.solve(total, cut.coupling[cut.resolved])
        return values / 2 if self.rule == "average" else values

    @cached_property
    def _admittance(self) -> Callable[[np.ndarray], np.ndarray]:
        return fit_tail(self.pivots)


def _passive(admittance: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """The nearest admittance with Re(e^(-iθ/2) Y) ⪰ 0, on which the error bound and Gauss ≤ KN ≤ Radau rest."""
    turn = half_turn(shifts)
    values, vectors = np.linalg.eigh((turn * admittance).real)
    return admittance - (vectors * np.minimum(values, 0)[:, None, :]) @ vectors.swapaxes(1, 2) / turn
