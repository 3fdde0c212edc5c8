"""Every kind of small model, with the class that evaluates it."""

from typing import Any

from pkn.errors import InputError
from pkn.quadrature.approximant import Approximant
from pkn.quadrature.collection import Collection
from pkn.quadrature.one_pole import PoleQuadrature, PoleRecurrence
from pkn.quadrature.polynomial import Quadrature
from pkn.quadrature.projection import Projection, projected
from pkn.quadrature.recurrence import Recurrence
from pkn.quadrature.reduced_model import ReducedModel
from pkn.quadrature.rules import RuleChoice
from pkn.quadrature.spectrum import Spectrum

_APPROXIMANTS: dict[type[ReducedModel], Any] = {
    Projection: projected,
    Recurrence: Quadrature,
    PoleRecurrence: PoleQuadrature,
}
_STORED: list[type[ReducedModel]] = [*_APPROXIMANTS, Collection, Spectrum]
KINDS = {model.kind: model for model in _STORED}


def approximate(model: ReducedModel, rule: RuleChoice = "kn") -> Approximant:
    if isinstance(model, Collection):
        raise InputError("this survey was solved in groups, so it has no one F(s); ask it for frequencies or times")
    if isinstance(model, Spectrum):
        raise InputError("this survey needed no F(s) of a whole grid; ask it for frequencies or times")
    return _APPROXIMANTS[type(model)](model, rule)
