"""What a plan tells its user before the run: the grid, the cost, and any cause for concern."""

import numpy as np

from pkn.earth.mesh.checks import mesh_concerns
from pkn.earth.solve import cost
from pkn.earth.solve.plan import Plan
from pkn.errors import InputError

_MANY_STEPS, _TOO_MANY_STEPS = 100_000, 500_000
_MANY_SECONDS = 3600


def grid_lines(plan: Plan) -> list[str]:
    survey, signal = plan.survey, plan.survey.signal
    samples = f"{len(signal.samples)} {'time(s)' if signal.is_transient else 'frequency(ies)'}"
    lines = [
        f"Survey: {len(survey.sources)} source(s), {len(survey.receivers)} receiver(s), {samples}",
        f"Grid: {' × '.join(map(str, plan.cells))} cells, {'automatic' if plan.is_automatic else 'as given'}",
    ]
    for name, nodes in zip("xyz", plan.nodes, strict=True):
        widths = np.diff(nodes)
        lines.append(
            f"  {name} from {nodes[0]:.6g} to {nodes[-1]:.6g} m, cells {widths.min():.3g} to {widths.max():.3g} m"
        )
    if np.isfinite(plan.cap):
        where = " in the finest cells, and higher in wider ones" * plan.is_cap_local
        lines.append(f"Air is capped at {plan.cap:.3g} Ωm{where} (air_resistivity under [grid] sets another cap)")
    elif plan.earth.is_air().any():
        lines.append("Air is exact: it has no cap")
    lines.append(str(plan.choice))
    return lines


def concerns(plan: Plan, expected: cost.Cost) -> list[str]:
    survey, found = plan.survey, [*plan.description.concerns, *mesh_concerns(plan)]
    if plan.resolved_offset:
        close = np.count_nonzero((survey.offsets > 0) & (survey.offsets < plan.resolved_offset))
        found.append(
            f"the grid is made for offsets of {plan.resolved_offset:.3g} m and more, so {close} closer pair(s) of a "
            "source and a receiver are less accurate; min_offset under [grid] changes that"
        )
    if touching := np.count_nonzero(survey.is_infinite.any(axis=0)):
        found.append(f"{touching} pair(s) of a source and a receiver touch; their field is infinite, and given as nan")
    if expected.steps > _MANY_STEPS:
        found.append(_why_so_many_steps(plan, expected.steps))
    elif expected.seconds > _MANY_SECONDS:
        found.append(
            f"this takes about {expected.seconds / 3600:.1f} hours; use more ranks, a lower refine "
            "or a larger min_offset under [grid], or a narrower band"
        )
    return found


def require_reasonable_steps(plan: Plan, expected: cost.Cost) -> None:
    if expected.steps > _TOO_MANY_STEPS:
        raise InputError(
            f"{plan.description.origin}: {_why_so_many_steps(plan, expected.steps)}. To run it anyway, give the steps"
        )


def _why_so_many_steps(plan: Plan, steps: int) -> str:
    _, resistivity, width = cost.stiffest(plan)
    signal = plan.survey.signal
    lowest = signal.band()[0]
    slowest = f"times up to {1 / lowest:.3g} s" if signal.is_transient else f"{lowest / 2 / np.pi:.3g} Hz"
    is_air = resistivity >= 0.99 * plan.cap
    remedies = [
        "set a lower air_resistivity under [grid]"
        if is_air
        else "lower that resistivity (only 1e6 Ωm and more is capped)",
        "raise min_offset or lower refine under [grid]" if plan.is_automatic else "widen those cells",
        "drop the latest times" if signal.is_transient else "drop the lowest frequencies",
    ]
    cause = f"{'air of ' * is_air}{resistivity:.3g} Ωm in cells of {width:.3g} m at {slowest}"
    return (
        f"this model needs about {steps:,} steps, because of {cause}. The steps grow like √(resistivity / frequency) / "
        f"cell width: use --method rational, {remedies[0]}, {remedies[1]}, or {remedies[2]}"
    )
