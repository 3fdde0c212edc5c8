"""`linearise`, and its choice between exact layers and a grid."""

from collections.abc import Mapping
from os import PathLike
from typing import Any

from pkn.earth.derivatives.fixed_grid import Grid
from pkn.earth.derivatives.layers import LayeredLinearisation, LayerParameters
from pkn.earth.derivatives.linearisation import Linearisation
from pkn.earth.model.description import Description
from pkn.earth.readers.describe import describe
from pkn.earth.solve.choice import layers_alone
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
    """By the exact fields of layers if that is all the earth has, and no grid is given. Collective."""
    if grid is not None and not isinstance(grid, Grid):
        raise InputError(f"grid must be the grid of an earlier linearisation, not {type(grid).__name__}")
    grid = grid if grid and grid.parts else None
    ground = None if grid else layers_alone(description, options)
    if ground and (parameters := LayerParameters.of(description, ground.layers.frame)):
        return LayeredLinearisation(description, comm, options, parameters)
    return Linearisation(description, comm, options, grid, keep_fields)
