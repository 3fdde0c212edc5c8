"""The quadrature rules. Each approximates the admittance Y(s) of the string beyond the computed steps.

To add a rule, write a subclass of `Rule` with a `name`. The library, the commands and the plots then offer it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar

import numpy as np

from pkn.errors import InputError
from pkn.quadrature.elimination.pivots import Pivots
from pkn.quadrature.kn.dampers import matching_damper, smoothing_damper
from pkn.quadrature.kn.tail import fit_tail
from pkn.quadrature.recurrence import Recurrence
from pkn.quadrature.string import Damper, end_units

Admittance = Callable[[np.ndarray], np.ndarray | float]  # shifts → Y(s) as (shifts, w, w), in the end coordinates

RULES: dict[str, type["Rule"]] = {}  # by name, in the order of this file


class Rule(ABC):
    """F(s) is the Gauss value plus `weight` times the correction that the admittance gives."""

    name: ClassVar[str] = ""
    colour: ClassVar[str | None] = None  # in plots; from Okabe and Ito's palette for colour-blind readers
    weight: ClassVar[float] = 1.0
    is_discrete: ClassVar[bool] = False  # whether its spectral measure is a set of points
    has_node_at_zero: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        if vars(cls).get("name"):
            RULES[cls.name] = cls

    @abstractmethod
    def fit(self, recurrence: Recurrence, pivots: Pivots) -> Admittance:
        """The admittance that ends the string of this recurrence."""


class Gauss(Rule):
    """A fixed end: the admittance is infinite, and nothing is added."""

    name, colour, weight, is_discrete = "gauss", "#0072B2", 0.0, True

    def fit(self, recurrence: Recurrence, pivots: Pivots) -> Admittance:
        return lambda _: np.inf


class Radau(Rule):
    """Gauss-Radau, a free end: the admittance is zero."""

    name, colour, is_discrete, has_node_at_zero = "radau", "#56B4E9", True, True

    def fit(self, recurrence: Recurrence, pivots: Pivots) -> Admittance:
        return lambda _: 0.0


class Average(Radau):
    """The mean of Gauss and Gauss-Radau."""

    name, colour, weight = "average", "#009E73", 0.5


class DampedEnd(Rule):
    """The paper's end condition Y(s) = varphi + √s phi."""

    @abstractmethod
    def choose_damper(self, recurrence: Recurrence, pivots: Pivots) -> Damper:
        """phi and varphi for this recurrence."""

    def fit(self, recurrence: Recurrence, pivots: Pivots) -> Admittance:
        damper = self.choose_damper(recurrence, pivots)
        if damper.relative:
            phi, varphi = damper.matrices(len(pivots.end_scale))
        else:
            units = np.linalg.inv(end_units(recurrence, pivots))
            phi, varphi = (units.T @ matrix @ units for matrix in damper.matrices(len(units)))
        return lambda shifts: varphi + np.sqrt(shifts)[:, None, None] * phi


class GivenDamper(DampedEnd):
    """A user's own `pkn.Damper`."""

    def __init__(self, damper: Damper) -> None:
        self._damper = damper

    def choose_damper(self, recurrence: Recurrence, pivots: Pivots) -> Damper:
        return self._damper


class MatchedDamper(DampedEnd):
    """The damper that matches the mean of Gauss and Gauss-Radau at large shifts."""

    name, colour = "kn-match", "#CC79A7"

    def choose_damper(self, recurrence: Recurrence, pivots: Pivots) -> Damper:
        return matching_damper(recurrence, pivots)


class SmoothingDamper(DampedEnd):
    """The damper that makes the spectral density smoothest."""

    name, colour = "kn-smooth", "#E69F00"

    def choose_damper(self, recurrence: Recurrence, pivots: Pivots) -> Damper:
        return smoothing_damper(recurrence, pivots)


class ForecastTail(Rule):
    """Extrapolate the Stieltjes parameters beyond the last step."""

    name, colour = "kn", "#D55E00"

    def fit(self, recurrence: Recurrence, pivots: Pivots) -> Admittance:
        return fit_tail(pivots)


RuleChoice = str | Damper | Rule


def as_rule(choice: RuleChoice) -> Rule:
    """The rule that a user named, or gave as a damper."""
    if isinstance(choice, Rule):
        return choice
    if isinstance(choice, Damper):
        return GivenDamper(choice)
    if not isinstance(choice, str) or choice not in RULES:
        raise InputError(f"unknown rule {choice!r}: choose from {', '.join(RULES)}, or give a pkn.Damper")
    return RULES[choice]()


def require_damper_choice(rule: Rule) -> DampedEnd:
    """The rule itself, if it is one that chooses a damper."""
    if not isinstance(rule, DampedEnd) or not rule.name:
        names = [name for name, kind in RULES.items() if issubclass(kind, DampedEnd)]
        raise InputError(f"only {' and '.join(names)} choose a damper, not {rule.name or 'a given damper'!r}")
    return rule
