"""`linearise`, and its choice between exact layers, the scattered field and the total field."""

from collections.abc import Mapping
from functools import partial
from os import PathLike
from typing import Any

from pkn.earth.derivatives import scattered
from pkn.earth.derivatives.explicit import ExplicitLinearisation
from pkn.earth.derivatives.fixed_grid import Grid
from pkn.earth.derivatives.layers import LayerParameters
from pkn.earth.derivatives.linearisation import Linearisation, LinearisingHost
from pkn.earth.model.description import Description
from pkn.earth.readers.describe import describe
from pkn.earth.solve.choice import layers_alone, prepare
from pkn.earth.solve.simulation import Options
from pkn.errors import InputError
from pkn.linalg.sparse.adapt import ranks_of
from pkn.parallel.comm import Comm
from pkn.parallel.failures import aborting_if_uncaught


def linearise(
    model: str | PathLike[str] | Mapping[str, Any],
    *,
    tol: float | None = None,
    comm: Any = None,
    refine: float = 1.0,
    method: str = "auto",
    grid: Grid | None = None,
    keep_fields: bool | None = None,
) -> Linearisation:
    """Compute a model's response, and prepare its derivatives by ln(resistivity). Collective over `comm`.

    Args:
        model, comm, refine, method: as for `simulate`.
        tol: the relative error of the response and of each product, apart from the grid's; 1e-3 by default.
        grid: the `grid` of an earlier linearisation of the same survey, to use again. It brings its own refinement
            and method.
        keep_fields: whether to keep the field of every sensor, after which a product needs no solve. By default they
            are kept if that is cheaper for two products and fits in memory. True pays for many products.
    """
    ranks = ranks_of(None, comm)
    with aborting_if_uncaught(ranks):
        description = ranks.on_root(lambda: describe(model))
        return linearised(description, ranks, Options(refine, tol, method=method), grid, keep_fields)


def linearised(
    description: Description, comm: Comm, options: Options, grid: Grid | None = None, keep_fields: bool | None = None
) -> Linearisation:
    """By exact layers if they are all the earth has, else by the scattered field where that pays. Collective."""
    if grid is not None and not isinstance(grid, Grid):
        raise InputError(f"grid must be the grid of an earlier linearisation, not {type(grid).__name__}")
    if grid and grid.parts:
        return Linearisation(description, comm, options, grid, keep_fields)
    fixed = grid.tiled if grid else None
    ground = None if fixed else layers_alone(description, options)
    if ground and (parameters := LayerParameters.of(description, ground.layers.frame)):
        simulation, host = prepare(description, comm, options), LinearisingHost(None)
        simulation.review(host)
        response = simulation.run(host)
        blocks = partial(parameters.blocks, response, description, comm)
        return ExplicitLinearisation(description, comm, response, Grid(), blocks)
    if tiles := comm.on_root(lambda: scattered.plan_tiles(description, options, fixed)):
        return scattered.linearised(description, comm, options, tiles)
    return Linearisation(description, comm, options, None, keep_fields)
