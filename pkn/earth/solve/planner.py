"""Making the plan of a model: its grid, and the method that is predicted to solve it fastest."""

from dataclasses import dataclass, replace

import numpy as np

from pkn.earth.formulation import capped_air as air
from pkn.earth.mesh.design import automatic_nodes, in_solving_frame, on_grid, require_few_cells
from pkn.earth.mesh.nodes import refine_nodes
from pkn.earth.readers.describe import Description
from pkn.earth.solve import cost
from pkn.earth.solve.plan import Plan
from pkn.krylov.choice import Choice
from pkn.parallel.memory import format_bytes

_BEST_BLOCK = 8  # the stencil is fastest up to this width
_RATIONAL = Choice("rational", "")
_POLYNOMIAL = Choice("polynomial", "")


@dataclass(frozen=True)
class Wishes:
    """What a run asks of its plan, besides the model."""

    refine: float = 1.0  # it multiplies the model's own refinement
    tol: float = 1e-3
    choice: Choice | None = None  # None: choose by the predicted costs
    needs_fields: bool = False
    caps_air: bool = False  # even where it could be eliminated, to continue a checkpoint that did so
    ranks: int = 1
    room: float = np.inf  # the bytes of memory that each rank can take
    needs_bound: bool = True  # of a rational run; it can cost more than the steps


def make_plan(description: Description, wishes: Wishes | None = None) -> Plan:
    wishes, description = wishes or Wishes(), in_solving_frame(description)
    air.require_grounded(description.earth, description.survey)
    block, refine = _choose_block(description, wishes.needs_fields), wishes.refine * description.refine
    if description.nodes is not None:
        require_few_cells([refine * (len(axis) - 1) for axis in description.nodes], description)
        nodes, resolved = refine_nodes(description.nodes, refine), 0.0
    else:
        # The design ignores `refine` and the fields, so that those use one and the same grid.
        trial = Plan(description, wishes.choice or _RATIONAL, description.earth, np.inf, (), 0.0, "")
        trial, plain = replace(trial, block=_choose_block(description, False)), Wishes(caps_air=wishes.caps_air)
        nodes, resolved = automatic_nodes(description, refine, lambda n: _with_air(replace(trial, nodes=n), plain))
    description = on_grid(description, nodes, wishes.needs_fields)
    plan = Plan(description, _RATIONAL, description.earth, np.inf, nodes, resolved, block, wishes.needs_fields)
    plan = replace(plan, tol=wishes.tol, needs_bound=wishes.needs_bound)
    if wishes.choice:
        return _with_air(replace(plan, choice=wishes.choice), wishes)
    return _faster(_with_air(plan, wishes), _with_air(replace(plan, choice=_POLYNOMIAL), wishes), wishes)


def _with_air(plan: Plan, wishes: Wishes) -> Plan:
    """The plan with the cap on air that the user set, or that the polynomial iteration cannot do without."""
    description, earth = plan.description, plan.description.earth
    if description.air_resistivity:
        cap, is_local = description.air_resistivity, False
    elif plan.is_rational or (plan.surface is not None and not wishes.caps_air):
        return plan
    else:
        is_local = not plan.needs_fields and not air.measures_voltage_in_air(earth, plan.survey)
        # The cap's error falls like the grid's, so that refining converges to the true answer.
        cap = air.choose_cap(earth, plan.survey, is_local) * (wishes.refine * description.refine) ** 2
    capped = air.capped(earth, cap)
    if np.array_equal(capped.conductivity, earth.conductivity):
        return plan
    return replace(plan, earth=capped, cap=cap, is_cap_local=is_local, has_exact_air=False)


def _faster(rational: Plan, polynomial: Plan, wishes: Wishes) -> Plan:
    """The faster plan that fits the memory. Speed alone is no reason to cap the air."""
    ours, theirs = (cost.predict(plan, wishes.tol, wishes.ranks) for plan in (rational, polynomial))
    times = f"about {_seconds(ours.seconds)} against {_seconds(theirs.seconds)} for the polynomial one"
    if ours.bytes_per_rank > wishes.room >= theirs.bytes_per_rank:
        need = f"about {format_bytes(ours.bytes_per_rank)} a rank, and {format_bytes(wishes.room)} is free"
        return replace(polynomial, choice=Choice("polynomial", f"the rational one would need {need}"))
    if ours.seconds <= theirs.seconds:
        return replace(rational, choice=Choice("rational", f"it is predicted to take {times}"))
    if polynomial.cap < rational.cap:
        return replace(rational, choice=Choice("rational", f"it needs no cap on the air; it takes {times}"))
    times = f"about {_seconds(theirs.seconds)} against {_seconds(ours.seconds)} for the rational one"
    return replace(polynomial, choice=Choice("polynomial", f"it is predicted to take {times}"))


def _seconds(seconds: float) -> str:
    return f"{float(f'{seconds:.2g}'):,g} s"


def _choose_block(description: Description, needs_fields: bool) -> str:
    """A few receivers join the block, for a sharp bound. Otherwise reciprocity puts the smaller side in it."""
    sources, receivers = len(description.survey.sources), len(description.survey.receivers)
    # In the block they halve the steps, which pays for as many columns again; the bound is sharp only at frequencies.
    most = min(sources, receivers) * (1 if description.survey.signal.is_transient else 3)
    if sources + receivers <= _BEST_BLOCK and max(sources, receivers) <= most and not needs_fields:
        return "both"
    width = sources if needs_fields else min(sources, receivers)
    return "sources" if width == sources else "receivers"
