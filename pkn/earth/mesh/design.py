"""A model's mesh: the axes to solve in, the nodes, and the earth on their cells. It does not depend on the method.

An automatic grid is as fine as the accuracy asks, with a margin. Beyond half of its budget it gives up that margin,
so that cells may be up to 1.8 times as wide. Beyond the whole budget it stops resolving the shortest offsets.
"""

import weakref
from dataclasses import dataclass, replace
from math import prod

import numpy as np

from pkn.earth.mesh.nodes import design_nodes, graded_centres, refine_nodes
from pkn.earth.mesh.site import Site
from pkn.earth.mesh.spacing import Demands
from pkn.earth.model.averaging import averaged
from pkn.earth.model.description import DEFAULT_ACCURACY, Description
from pkn.earth.model.sampling import SampledEarth
from pkn.earth.model.survey import Survey
from pkn.earth.model.tensor import Axes, TensorEarth
from pkn.errors import InputError
from pkn.parallel.memory import format_bytes

_BUDGET = 1_100_000  # cells, for one source and the default accuracy: a run of a few seconds in about 1 GB
_MOST_CELLS = 10_000  # on an axis, whose lateral modes are a dense matrix
_ALWAYS_RESOLVED = 0.1  # of the longest offset; longer ones are resolved even beyond the budget


@dataclass(frozen=True)
class Design:
    """What an automatic grid kept within its budget. Grids of any refinement follow from it."""

    demands: Demands
    budget: int
    offset: float  # the shortest that it resolves
    margin: float  # from 0 to 1
    fineness: float  # times as many cells along each axis as the default accuracy needs


@dataclass(frozen=True)
class Mesh:
    site: Site
    nodes: Axes
    centres: Axes  # the dual nodes
    earth: TensorEarth  # with what slopes averaged onto the cells
    design: Design | None  # None for a grid that the model gives

    @property
    def description(self) -> Description:
        return self.site.description

    @property
    def survey(self) -> Survey:
        """In the axes of the grid."""
        return self.site.survey

    @property
    def cells(self) -> tuple[int, ...]:
        return tuple(len(axis) - 1 for axis in self.nodes)

    def __str__(self) -> str:
        return f"{' × '.join(map(str, self.cells))} cells"

    def on_nodes(self, nodes: Axes) -> "Mesh":
        return _lay(self.site, nodes, self.design)

    def for_site(self, site: Site) -> "Mesh":
        """The same nodes and dual nodes over another earth."""
        return replace(self, site=site, earth=_on_cells(site, self.nodes))

    def for_some(self, side: str, chosen: slice) -> "Mesh":
        """The same mesh with only some of the "sources" or "receivers"."""
        own, turned = (replace(s, **{side: getattr(s, side)[chosen]}) for s in (self.description.survey, self.survey))
        return replace(self, site=replace(self.site, description=replace(self.description, survey=own), survey=turned))


# The latest design, while its description lives. The choice of the total field plans a model before its run does.
_latest: dict[tuple[int, int, bool], Design | None] = {}


def default_budget(columns: int, accuracy: float) -> int:
    """A wider block costs more for each cell, so it gets fewer. The cells grow as the accuracy's -3/2 power."""
    return int(float(f"{_BUDGET / np.sqrt(columns) * (DEFAULT_ACCURACY / accuracy) ** 1.5:.1e}"))


def design_mesh(site: Site, refine: float, budget: int) -> Mesh:
    """`refine` multiplies the model's own refinement. The budget, in cells, holds before both."""
    description = site.description
    key = id(description), budget, site.is_plain
    design = None if description.grid.nodes is not None else _latest.get(key) or _fit_budget(site, budget)
    _latest.clear()
    _latest[key] = design
    weakref.finalize(description, _latest.pop, key, None)
    return _lay(site, nodes_of(site, design, refine), design)


def nodes_of(site: Site, design: Design | None, refine: float) -> Axes:
    """With `refine` times as many cells along each axis as the model asks for."""
    description = site.description
    refine *= description.grid.refine
    if design:
        return _designed_nodes(site, design, refine)
    assert description.grid.nodes is not None
    _require_few_cells([refine * (len(axis) - 1) for axis in description.grid.nodes], description)
    return refine_nodes(description.grid.nodes, refine)


def _fit_budget(site: Site, budget: int) -> Design:
    request, survey = site.description.grid, site.survey
    demands = Demands(site.earth, survey, request.min_offset)
    if not demands.shortest:
        raise InputError(f"{site.description.origin}: every receiver lies on every source, where the field is infinite")
    # The grid's error falls as the square of the cells' width.
    design = Design(demands, budget, demands.shortest, 1.0, float(np.sqrt(DEFAULT_ACCURACY / request.accuracy)))
    widest = _ALWAYS_RESOLVED * survey.diameter
    while True:
        share = prod(len(axis) - 1 for axis in _designed_nodes(site, design, 1.0)) / budget
        if design.margin and share > 0.5:
            # The whole margin multiplies the cells by up to 6.
            design = replace(design, margin=max(0.0, design.margin - max(0.15, np.log(2 * share) / np.log(6))))
        elif share > 1 and design.offset < widest and not request.min_offset:
            design = replace(design, offset=min(widest, design.offset * max(1.5, share**2)))
        else:
            return design


def _designed_nodes(site: Site, design: Design, refine: float) -> Axes:
    refine *= design.fineness
    spacings = design.demands.spacings(design.offset, design.margin, refine)
    _require_few_cells([refine * float(s.count(s.probes[-1])) for s in spacings], site.description)
    return design_nodes(spacings, site.earth, site.survey, refine)


def _require_few_cells(cells: list[float], description: Description) -> None:
    if max(cells) > _MOST_CELLS:
        raise InputError(
            f"{description.origin}: a grid of {' × '.join(f'{n:.0f}' for n in cells)} cells needs at least "
            f"{format_bytes(3 * 8 * 7 * prod(cells))} of memory, and an axis may have {_MOST_CELLS} cells at most; "
            "refine less, or raise accuracy or min_offset under [grid]"
        )


def _lay(site: Site, nodes: Axes, design: Design | None) -> Mesh:
    """A given grid keeps the midpoints as its dual nodes, so that it gives what other Yee codes give on it."""
    earth = _on_cells(site, nodes)
    centres = tuple((x[1:] + x[:-1]) / 2 for x in nodes)
    centres = graded_centres(nodes, earth, site.survey.bounds) if design else centres
    return Mesh(site, nodes, centres, earth, design)


def _on_cells(site: Site, nodes: Axes) -> TensorEarth:
    return averaged(site.earth, nodes, is_plain=site.is_plain) if isinstance(site.earth, SampledEarth) else site.earth
