"""The interface through which results, functions of A and plots evaluate the small model of any iteration."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Generic, TypeVar

import numpy as np

from pkn.errors import InputError
from pkn.quadrature.bounds import ErrorParts
from pkn.quadrature.recurrence import Recurrence
from pkn.quadrature.reduced_model import ReducedModel
from pkn.quadrature.rules import RuleChoice, as_rule
from pkn.quadrature.string import Damper, StieltjesString

Model = TypeVar("Model", bound=ReducedModel)


class Approximant(ABC, Generic[Model]):
    """F(s) from one small model by one rule. Shifts are checked, complex 1D arrays. No method uses MPI."""

    def __init__(self, model: Model, rule: RuleChoice = "kn") -> None:
        self.model, self.rule = model, as_rule(rule)

    @abstractmethod
    def __call__(self, shifts: np.ndarray) -> np.ndarray:
        """F, as (shifts, p, p)."""

    @abstractmethod
    def bound(self, shifts: np.ndarray) -> np.ndarray:
        """A bound on the error of each entry of F, whatever the rule; infinite where there is none."""

    @abstractmethod
    def bracket(self, shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Real matrices between which F lies in the Loewner order, at real shifts."""

    @property
    @abstractmethod
    def source_gram(self) -> np.ndarray:
        """BᵀB, which is the limit of s F(s) at large s."""

    @property
    @abstractmethod
    def resolved_range(self) -> tuple[float, float]:
        """The smallest shift that is distinguishable from 0 in floating point, and an estimate of ‖A‖."""

    @abstractmethod
    def function(self, f: Callable[[np.ndarray], Any]) -> np.ndarray:
        """Bᵀ f(A) B, for a function of an array of real points."""

    @property
    @abstractmethod
    def recurrence(self) -> Recurrence:
        """The block Lanczos coefficients that `Run.recurrence` shows."""

    @abstractmethod
    def string(self) -> StieltjesString:
        """The Stieltjes string of `recurrence`."""

    @abstractmethod
    def damper(self) -> Damper:
        """The damper that the rule chose."""

    def error_parts(self, shifts: np.ndarray) -> ErrorParts:
        """The diagonal of `bound`, split by its causes where the model can tell them apart."""
        bound, size = (np.sqrt(np.abs(np.einsum("sii->si", part))) for part in (self.bound(shifts), self(shifts)))
        return ErrorParts(bound, np.zeros_like(bound), np.zeros_like(bound), size)

    @property
    def gram_error(self) -> float:
        """The relative error of `source_gram`, where that is more than a few eps."""
        return 0.0

    @property
    def largest_node(self) -> float:
        """The largest Ritz value, or an estimate of it."""
        return self.resolved_range[1]

    @property
    def has_open_end(self) -> bool:
        """Whether the string continues beyond the last step. If not, all rules agree and the measure is discrete."""
        return not self.model.is_invariant

    def with_rule(self, rule: RuleChoice) -> "Approximant[Model]":
        return type(self)(self.model, rule)

    def history(
        self, shifts: np.ndarray, counts: Iterable[int], rules: Iterable[RuleChoice]
    ) -> Iterator[tuple[np.ndarray, list[np.ndarray]]]:
        """The bound, and F by each rule, after each of these increasing numbers of steps."""
        for steps in counts:
            earlier = type(self)(self.model.first(steps), self.rule)
            yield earlier.bound(shifts), [earlier.with_rule(rule)(shifts) for rule in rules]

    def receiver_values(self, shifts: np.ndarray) -> np.ndarray:
        """Cᵀ(A + sI)⁻¹B for the receivers outside the block, as (shifts, receivers, p)."""
        raise InputError("this run recorded no receivers")

    def receiver_bound(self, shifts: np.ndarray, receiver_norms: np.ndarray) -> np.ndarray:
        """A bound on the error of `receiver_values`, given the norm of each column of C."""
        raise InputError("this run recorded no receivers")

    def predecessors(self, shifts: np.ndarray | None) -> list["Approximant[Model]"]:
        """Smaller models, whose distance from this one estimates its error at these shifts (None: at all shifts).

        The list is empty if the run is too short for an estimate.
        """
        earlier = self.model.steps * 3 // 4
        return [type(self)(self.model.first(earlier), self.rule)] if earlier else []
