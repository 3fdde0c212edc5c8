"""Everything that is decided before a run: the mesh, the block, the treatment of air and the method."""

from dataclasses import dataclass, replace

import numpy as np

from pkn.earth.formulation.capped_air import choose_cap
from pkn.earth.formulation.maxwell import Formulation
from pkn.earth.mesh.design import Mesh, default_budget, design_mesh
from pkn.earth.mesh.site import Site
from pkn.earth.model.description import Description
from pkn.earth.model.survey import Survey
from pkn.earth.response import stored
from pkn.earth.response.convergence import DEFAULT_TOLERANCE
from pkn.earth.solve import cost
from pkn.krylov.choice import Choice
from pkn.parallel.memory import format_bytes
from pkn.results.info import ProblemInfo

_BEST_BLOCK = 8  # the stencil is fastest up to this width
_FEW = 4  # sensors, such as a source and a receiver of three components
RATIONAL = Choice("rational", "")


@dataclass(frozen=True)
class Plan:
    formulation: Formulation
    choice: Choice
    tol: float = DEFAULT_TOLERANCE  # that the solves must serve
    needs_bound: bool = False  # whether a rational run measures its residuals, which can cost more than its steps

    @property
    def mesh(self) -> Mesh:
        return self.formulation.mesh

    @property
    def is_rational(self) -> bool:
        return self.choice.method == "rational"

    def cost(self, ranks: int = 1, steps: int | None = None) -> cost.Cost:
        """Good to about a factor of two. With `steps`, that many are taken whatever the tolerance."""
        return (cost.multipole if self.is_rational else cost.polynomial)(self.formulation, self.tol, ranks, steps)

    def facts(self) -> ProblemInfo:
        """What results and checkpoints store of it."""
        mesh, cap = self.mesh, self.formulation.cap
        return stored.survey_facts(mesh.description) | {
            "cells": list(mesh.cells),
            "block": self.formulation.block,
            "air_resistivity": cap.resistivity if cap else None,
            "choice": self.choice.reason,
            "accuracy": mesh.description.grid.accuracy if mesh.design else None,
            "budget": mesh.design.budget if mesh.design else None,
        }


@dataclass(frozen=True)
class PlanRequest:
    """What a run asks of its plan, besides the model."""

    refine: float = 1.0  # it multiplies the model's own refinement
    tol: float = DEFAULT_TOLERANCE
    choice: Choice | None = None  # None: choose by the predicted costs
    needs_fields: bool = False
    needs_bound: bool = True
    ranks: int = 1
    room: float = np.inf  # the bytes of memory that each rank can take
    budget: int | None = None  # that of a checkpoint, which holds unless the model gives one
    caps_air: bool = False  # even where it could be eliminated, to continue a checkpoint that did so


def make_plan(description: Description, request: PlanRequest | None = None) -> Plan:
    """The mesh comes first. Of the request it takes only `refine` and `budget`, and no cost decides it."""
    request, grid, survey = request or PlanRequest(), description.grid, description.survey
    columns = len(survey.sensors) if _choose_block(survey, False) == "both" else min(map(len, survey.sides))
    budget = grid.budget or request.budget or default_budget(columns, grid.accuracy)
    site = Site.of(description, is_plain=request.choice is not None and request.choice.method == "polynomial")
    mesh = design_mesh(site, request.refine, budget)
    if request.choice:
        return _plan(mesh, request.choice, request)
    if mesh.earth.has_tensors:
        return _plan(mesh, Choice("rational", "only it solves moved nodes and full tensors"), request)
    return _faster(_plan(mesh, RATIONAL, request), _plan(mesh, Choice("polynomial", ""), request), request)


def _plan(mesh: Mesh, choice: Choice, request: PlanRequest) -> Plan:
    is_rational, survey = choice.method == "rational", mesh.survey
    # Without a bound to sharpen, the other side's columns cost a rational run more than the steps that they save.
    block = _choose_block(survey, request.needs_fields, may_hold_both=request.needs_bound or not is_rational)
    is_small_transient = survey.signal.is_transient and len(survey.sensors) <= _FEW
    if mesh.earth.has_tensors and is_small_transient and not request.needs_fields:
        # No solve is exact then. With both sides in the block, only the square of its error reaches the late times.
        block = "both"
    formulation = Formulation(mesh, block, needs_fields=request.needs_fields)
    needs_cap = not is_rational and (formulation.surface is None or request.caps_air)
    cap = choose_cap(mesh, needs_cap, request.refine, request.needs_fields)
    return Plan(replace(formulation, cap=cap), choice, request.tol, request.needs_bound)


def _faster(rational: Plan, polynomial: Plan, request: PlanRequest) -> Plan:
    """The faster plan that fits the memory. Speed alone is no reason to cap the air."""
    ours, theirs = rational.cost(request.ranks), polynomial.cost(request.ranks)
    times = f"about {_seconds(ours.seconds)} against {_seconds(theirs.seconds)} for the polynomial one"
    if ours.bytes_per_rank > request.room >= theirs.bytes_per_rank:
        need = f"about {format_bytes(ours.bytes_per_rank)} a rank, and {format_bytes(request.room)} is free"
        return replace(polynomial, choice=Choice("polynomial", f"the rational one would need {need}"))
    if ours.seconds <= theirs.seconds:
        return replace(rational, choice=Choice("rational", f"it is predicted to take {times}"))
    if polynomial.formulation.cap != rational.formulation.cap:
        return replace(rational, choice=Choice("rational", f"it needs no cap on the air; it takes {times}"))
    times = f"about {_seconds(theirs.seconds)} against {_seconds(ours.seconds)} for the rational one"
    return replace(polynomial, choice=Choice("polynomial", f"it is predicted to take {times}"))


def _seconds(seconds: float) -> str:
    return f"{float(f'{seconds:.2g}'):,g} s"


def _choose_block(survey: Survey, needs_fields: bool, may_hold_both: bool = True) -> str:
    """A few receivers join the block, for a sharp bound. Otherwise reciprocity puts the smaller side in it."""
    sources, receivers = map(len, survey.sides)
    if needs_fields:
        return "sources"
    # In the block they halve the steps, which pays for as many columns again; the bound is sharp only at frequencies.
    most = min(sources, receivers) * (1 if survey.signal.is_transient else 3)
    if may_hold_both and sources + receivers <= _BEST_BLOCK and max(sources, receivers) <= most:
        return "both"
    return "sources" if sources <= receivers else "receivers"
