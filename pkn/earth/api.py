"""The ways into an earth model: `simulate` solves one, and `load` opens its result."""

import os
from functools import partial
from typing import Any

from numpy.typing import ArrayLike

from pkn.earth.model.description import Description
from pkn.earth.readers.describe import describe
from pkn.earth.response import stored
from pkn.earth.response.grouped import GroupedResponse, unpack_single
from pkn.earth.response.response import Response, stored_run
from pkn.earth.response.split import SplitResponse
from pkn.earth.solve.choice import prepare
from pkn.earth.solve.journal import Journal
from pkn.earth.solve.scheduler import response_in
from pkn.earth.solve.simulation import Model, Options, Simulation
from pkn.earth.solve.solution import Host
from pkn.errors import InputError
from pkn.files.atomic import PathName
from pkn.linalg.sparse.adapt import ranks_of
from pkn.parallel.comm import Comm
from pkn.parallel.failures import aborting_if_uncaught
from pkn.quadrature.collection import Collection
from pkn.results.run import Run, read_run, with_info


def simulate(
    model: Model,
    *,
    refine: float = 1.0,
    tol: float | None = None,
    steps: int | None = None,
    grid_error: bool = False,
    fields: ArrayLike | None = None,
    comm: Any = None,
    method: str = "auto",
) -> Response:
    """Compute what the receivers of a model record. Collective over `comm`; every rank gets the response.

    Args:
        model: the name of a model file, or a dictionary with its keys. There, "earth" may also be an `emg3d.Model`,
            or hold a discretize or emg3d tensor "mesh" with its "resistivity".
        refine: this many times as many cells along each axis.
        tol: the relative error, apart from the grid's, at which to stop; 1e-3 unless `steps` is given.
        steps: the number of block steps; with `tol`, their limit.
        grid_error: also solve on other grids, to estimate each value's error from the cells, the boundary and any cap.
        fields: frequencies in Hz at which to compute the whole fields.
        comm: an mpi4py communicator. Without it, the calling process works alone.
        method: "polynomial" or "rational" Krylov. "auto" picks by predicted cost, or polynomial if `steps` is given.
    """
    ranks = ranks_of(None, comm)
    with aborting_if_uncaught(ranks):
        options = Options(refine, tol, steps, method, fields, grid_error)
        simulation = prepare(ranks.on_root(lambda: describe(model)), ranks, options)
        host = Host()
        simulation.review(host)
        return _with_run(simulation.run(host))


def load(path: PathName) -> Response:
    """Open a result file of `pkn run` or of `Response.save`. It needs neither MPI nor the model."""
    return response_of(read_run(path), os.fspath(path))


def run_in_journal(path: PathName) -> Run | None:
    """The result in the checkpoint of a finished survey without stations, if it can give F(s)."""
    records = Journal(path).read()
    if not records or "earth_resistivity" not in records[-1]:
        return None
    response = response_in(records[-1])
    return with_info(stored_run(response), checkpoint={"path": os.fspath(path), "steps": response.record.reduced.steps})


def response_of(run: Run, name: str) -> Response:
    """The response that a stored run holds. `name` is the file's, for messages."""
    problem = run.info.get("problem", {})
    if problem.get("kind") != "earth":
        raise InputError(f"{name} holds no survey, as it was not made from an earth model; open it with pkn.load")
    if "survey" not in run.attachments and "checkpoint" in run.info:
        raise InputError(f"{name} holds steps, but not their survey; ask it for --shifts, or finish its run")
    try:
        if (version := problem["version"]) > stored.VERSION:
            raise InputError(
                f"{name} has survey version {version}, and this pkn reads up to {stored.VERSION}; upgrade pkn"
            )
        if isinstance(run.reduced, Collection):
            return GroupedResponse.unpack(run)
        return _with_run(unpack_single(run, run.attachments))
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, IndexError) as error:
        raise InputError(f"{name} is damaged: its survey cannot be read ({error!r})") from None


def _with_run(response: Response) -> Response:
    """Let a response that needed no Krylov run of the total field make one when it is asked for."""
    if isinstance(response, SplitResponse) and (model := response.as_model()):
        response.solve_on_grid = partial(_total_field, model, response.record.info["tol"])
    return response


def _total_field(model: Description, tol: float) -> Response:
    return Simulation(model, Comm(), Options(tol=tol, checks_grid=False)).run(Host())
