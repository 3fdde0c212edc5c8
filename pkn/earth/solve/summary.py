"""What a plan tells its user before the run: the grid, the cost, and any cause for concern."""

import numpy as np

from pkn.earth.concerns import Concern
from pkn.earth.mesh.review import mesh_concerns
from pkn.earth.model.survey import Survey
from pkn.earth.solve import cost
from pkn.earth.solve.plan import Plan
from pkn.errors import InputError

_MANY_STEPS, _TOO_MANY_STEPS = 100_000, 2_000_000  # predicted; the first gets a warning, the second a refusal


def survey_line(survey: Survey) -> str:
    samples = f"{len(survey.signal.samples)} {'time(s)' if survey.signal.is_transient else 'frequency(ies)'}"
    return f"Survey: {len(survey.sources)} source(s), {len(survey.receivers)} receiver(s), {samples}"


def touching(survey: Survey) -> list[Concern]:
    count = np.count_nonzero(survey.is_infinite.any(axis=0))
    text = f"{count} pair(s) of a source and a receiver touch; their field is infinite, and given as nan"
    return [Concern("touching pairs", text)] if count else []


def grid_lines(plan: Plan) -> list[str]:
    mesh, made = plan.mesh, "as given"
    if mesh.design:
        accuracy = mesh.description.grid.accuracy
        made = f"automatic, for an accuracy of {accuracy:g} and a budget of {mesh.design.budget:,} cells"
    lines = [f"Grid: {mesh}, {made}"]
    for name, nodes in zip("xyz", mesh.nodes, strict=True):
        widths = np.diff(nodes)
        lines.append(
            f"  {name} from {nodes[0]:.6g} to {nodes[-1]:.6g} m, cells {widths.min():.3g} to {widths.max():.3g} m"
        )
    if mesh.site.grid_map.is_moved:
        lines.append("  its nodes move up or down to follow sloping interfaces")
    if cap := plan.formulation.cap:
        lines.append(str(cap))
    elif mesh.earth.materials.is_air.any():
        lines.append("Air is exact: it has no cap")
    lines.append(str(plan.choice))
    return lines


def concerns(plan: Plan, expected: cost.Cost) -> list[Concern]:
    mesh = plan.mesh
    found = [*(Concern("input", text) for text in mesh.description.concerns), *mesh_concerns(mesh)]
    if plan.formulation.needs_fields and (frame := mesh.site.frame).is_turned:
        x, y, z = (", ".join(f"{cosine + 0:.6g}" for cosine in axis) for axis in frame.axes.T)
        text = (
            f"the whole fields are given on a grid that is turned with the beds or the fault: its origin is "
            f"({', '.join(f'{c:.10g}' for c in frame.origin)}), and its x, y and z point along ({x}), ({y}) and ({z})"
        )
        found.append(Concern("turned fields", text))
    found += touching(mesh.survey)
    if expected.steps > _MANY_STEPS:
        found.append(Concern("many steps", _why_so_many_steps(plan, expected.steps)))
    elif expected.seconds > 3600:
        text = (
            f"this takes about {expected.seconds / 3600:.1f} hours; use more ranks, a lower refine "
            "or a larger min_offset under [grid], or a narrower band"
        )
        found.append(Concern("long run", text))
    return found


def require_reasonable_steps(plan: Plan, expected: cost.Cost) -> None:
    if expected.steps > _TOO_MANY_STEPS:
        raise InputError(
            f"{plan.mesh.description.origin}: {_why_so_many_steps(plan, expected.steps)}. To run it anyway, give the "
            "steps"
        )


def _why_so_many_steps(plan: Plan, steps: int) -> str:
    _, resistivity, width = plan.formulation.stiffest()
    signal, cap = plan.mesh.survey.signal, plan.formulation.cap
    lowest = signal.band()[0]
    slowest = f"times up to {1 / lowest:.3g} s" if signal.is_transient else f"{lowest / 2 / np.pi:.3g} Hz"
    is_air = cap is not None and resistivity >= 0.99 * cap.resistivity
    remedies = [
        "set a lower air_resistivity under [grid]"
        if is_air
        else "lower that resistivity (only 1e6 Ωm and more is capped)",
        "raise min_offset or lower refine under [grid]" if plan.mesh.design else "widen those cells",
        "drop the latest times" if signal.is_transient else "drop the lowest frequencies",
    ]
    cause = f"{'air of ' * is_air}{resistivity:.3g} Ωm in cells of {width:.3g} m at {slowest}"
    return (
        f"this model needs about {steps:,} steps, because of {cause}. The steps grow like √(resistivity / frequency) / "
        f"cell width: use --method rational, {remedies[0]}, {remedies[1]}, or {remedies[2]}"
    )
