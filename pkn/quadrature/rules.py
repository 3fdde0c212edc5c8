"""The quadrature rules. Each is a guess at the admittance Y(s) of the string beyond the computed steps."""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property

import numpy as np

from pkn.errors import InputError
from pkn.quadrature.dampers import matching_damper, smoothing_damper
from pkn.quadrature.pivots import Pivots, factor
from pkn.quadrature.string import Damper, end_units
from pkn.quadrature.sweep import Cut, cut_after, cuts_after, start_sweeps
from pkn.quadrature.tail import fit_tail
from pkn.recurrence import Recurrence

RULES = ("gauss", "radau", "average", "kn-match", "kn-smooth", "kn")
_DAMPERS = {"kn-match": matching_damper, "kn-smooth": smoothing_damper}


class Quadrature:
    """One rule, fitted once to one recurrence."""

    def __init__(self, recurrence: Recurrence, rule: str | Damper = "kn", pivots: Pivots | None = None) -> None:
        if not isinstance(rule, Damper) and (not isinstance(rule, str) or rule not in RULES):
            raise InputError(f"unknown rule {rule!r}: choose from {', '.join(RULES)}, or give a pkn.Damper")
        self.recurrence, self.rule = recurrence, rule
        self.pivots = pivots or factor(recurrence)

    def __call__(self, shifts: np.ndarray) -> np.ndarray:
        """F at checked shifts, as (shifts, p, p)."""
        return self.transfer(self.cut(shifts))

    def cut(self, shifts: np.ndarray) -> Cut:
        """What all rules and the bound share at these shifts."""
        return cut_after(start_sweeps(self.recurrence, shifts), self.recurrence, self.pivots)

    def with_rule(self, rule: str | Damper) -> "Quadrature":
        """Another rule for the same recurrence; it can use the same cuts."""
        return self if rule == self.rule else Quadrature(self.recurrence, rule, self.pivots)

    def history(self, shifts: np.ndarray, counts: Iterable[int]) -> Iterator[tuple["Quadrature", Cut]]:
        """The rule and the cut after each of these rising numbers of steps, from one sweep."""
        for earlier, cut in cuts_after(self.recurrence, shifts, counts):
            yield Quadrature(earlier, self.rule, cut.pivots), cut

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
        if self.rule == "gauss" or self.recurrence.is_invariant or not cut.resolved.any():
            return values
        total = cut.inward[cut.resolved]
        if self.rule not in ("radau", "average"):
            total = total + self._admittance(cut.string_shifts)
        values[cut.resolved] = np.linalg.solve(total, cut.coupling[cut.resolved])
        values.imag[cut.shifts.imag == 0] = 0
        return values / 2 if self.rule == "average" else values

    def damper(self) -> Damper:
        """The damper that the rule chose, in the string's own units if they exist."""
        if self.rule not in _DAMPERS:
            raise InputError(f"only {' and '.join(_DAMPERS)} choose a damper, not {self.rule!r}")
        if self.recurrence.is_invariant:
            raise InputError("the Krylov space is invariant, so the Gauss rule is exact and no damper is needed")
        chosen = _DAMPERS[str(self.rule)](self.recurrence, self.pivots)
        try:
            units = end_units(self.recurrence, self.pivots)
        except InputError:
            return chosen
        phi, varphi = (units.T @ matrix @ units for matrix in chosen.matrices(len(units)))
        return Damper(phi, varphi)

    @cached_property
    def _admittance(self) -> Callable[[np.ndarray], np.ndarray]:
        if self.rule == "kn":
            return fit_tail(self.pivots)
        damper = self.rule if isinstance(self.rule, Damper) else _DAMPERS[self.rule](self.recurrence, self.pivots)
        if damper.relative:
            phi, varphi = damper.matrices(len(self.pivots.end_scale))
        else:
            units = np.linalg.inv(end_units(self.recurrence, self.pivots))
            phi, varphi = (units.T @ matrix @ units for matrix in damper.matrices(len(units)))
        return lambda shifts: varphi + np.sqrt(shifts)[:, None, None] * phi
