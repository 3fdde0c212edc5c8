"""Block Lanczos on a user's own matrices."""

import warnings
import zlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pkn.errors import ConvergenceWarning, InputError
from pkn.krylov.choice import check_method
from pkn.krylov.driver import Target, check_steps, drive, shortfall, solve, started
from pkn.linalg.sparse.adapt import as_problem, has_all_rows, ranks_of
from pkn.linalg.sparse.mass_operator import with_mass
from pkn.matrix.outputs import output_norms, with_output_norms, with_outputs
from pkn.matrix.plan import MatrixPlan
from pkn.matrix.requests import DEFAULT_TOL, Solutions, choose_request
from pkn.matrix.whole_vectors import Vectors, form_vectors, prepare, require_room
from pkn.parallel.failures import aborting_if_uncaught
from pkn.quadrature.targets.bound import ShiftTarget
from pkn.quadrature.targets.estimate import check_stop_on, target_at_shifts
from pkn.results.run import Run, with_info
from pkn.shifts import as_pairs, check_shifts


def block_lanczos(
    A: Any,
    B: Any,
    steps: int | None = None,
    *,
    tol: float | None = None,
    shifts: ArrayLike | None = None,
    mass: Any = None,
    comm: Any = None,
    method: str = "polynomial",
    outputs: Any = None,
    stop_on: str = "bound",
) -> Run:
    """Run block Lanczos (Algorithm 1 of Druskin and Zimmerling) for F(s) = Bᵀ(A + sI)⁻¹B.

    Collective over the ranks of a PETSc Mat, or of `comm`; otherwise it runs in the calling process alone. Every rank
    gets the same run, or the same InputError.

    Args:
        A: real, symmetric and positive semi-definite: a PETSc Mat, SciPy sparse matrix, ndarray or LinearOperator.
        B: n × p or a vector, with any columns, also dependent ones: an array or sparse matrix with all rows or this
            rank's, a PETSc Vec, list of Vecs or Mat, or a SLEPc BV.
        steps: the number of block steps; with `tol`, their limit (100,000 by default).
        tol: stop once error_bound[i, j] ≤ tol √(|F_ii| |F_jj|) at all `shifts`. A run that ends short of it has
            `converged` False and gives a ConvergenceWarning.
        shifts: where `tol` must hold. They are stored with the run.
        mass: a positive definite M, or its diagonal, for F(s) = Bᵀ(A + sM)⁻¹B.
        comm: an mpi4py communicator over which to spread a NumPy or SciPy matrix that every rank holds.
        method: "polynomial" needs only products with A. "rational" solves with A + qM for one pole q in the middle of
            `shifts`, and takes far fewer steps on a stiff matrix, but converges slowly far outside their band. "auto"
            picks the one that is predicted to be faster, or "polynomial" if `steps` is given.
        outputs: columns C in any form that B may take, for Cᵀ(A + sM)⁻¹B from `Run.outputs`. Then `tol` also holds for
            the error of each solution (A + sM)⁻¹b over its norm.
        stop_on: "estimate" compares `tol` with an estimate of the error of the "kn" rule instead of the bound. That
            saves polynomial steps, but guarantees only 50 `tol`. `info` then holds both "estimate" and "bound".
    """
    ranks = ranks_of(A, comm)
    with aborting_if_uncaught(ranks):
        with ranks.sharing_errors():
            check_method(method)
            check_stop_on(stop_on, tol, shifts, method, outputs is not None)
            steps, points, target = _stopping_rule(steps, tol, shifts, stop_on)
        if len(set(ranks.allgather((steps, tol, method, stop_on, outputs is None, zlib.crc32(points.tobytes()))))) > 1:
            raise InputError("steps, tol, shifts, method and stop_on must be the same on every rank")
        problem = as_problem(A, B, ranks)
        if mass is not None:
            problem = with_mass(problem, mass)
        goal: Target | None = target
        norms = None
        if outputs is not None:
            problem = with_outputs(problem, outputs)
            norms = output_norms(problem)
            goal = Solutions(points, target.tol, norms) if target else None
        plan = MatrixPlan(problem, method, steps, goal, points if len(points) else None)
        run = solve(problem, plan.start, steps=steps, target=goal)
    run = with_info(with_output_norms(run, norms), **plan.info | {"shifts": as_pairs(points)})
    if run.converged is False:
        warnings.warn(". ".join(filter(None, [shortfall(run), plan.advice(run)])), ConvergenceWarning, stacklevel=2)
    return run


def _stopping_rule(
    steps: int | None, tol: float | None, shifts: ArrayLike | None, stop_on: str
) -> tuple[int | None, np.ndarray, ShiftTarget | None]:
    if steps is None and tol is None:
        raise InputError("give steps, or tol with shifts, to say when to stop")
    if tol is not None and shifts is None:
        raise InputError("tol needs the shifts at which it must hold")
    points = np.empty(0, complex) if shifts is None else check_shifts(shifts)
    target = None if tol is None else target_at_shifts(points, tol, stop_on)
    return None if steps is None else check_steps(steps), points, target


def vectors(
    A: Any,
    B: Any,
    *,
    shifts: ArrayLike | None = None,
    times: ArrayLike | None = None,
    function: str | Callable[[np.ndarray], Any] | None = None,
    tol: float | None = None,
    steps: int | None = None,
    mass: Any = None,
    comm: Any = None,
    method: str = "polynomial",
) -> Vectors:
    """The whole vectors (A + sM)⁻¹B, exp(-tM⁻¹A) M⁻¹B or f(M⁻¹A) M⁻¹B, by block Lanczos.

    Collective as `block_lanczos` is, whose A, B, `steps`, `mass`, `comm` and `method` it shares. Give one of `shifts`,
    `times` and `function`.

    Args:
        function: "inverse-sqrt", "log", or a function of an array of real points.
        tol: for the error of each vector over its norm, or for `times` over that of M⁻¹B. Without `steps` it is 1e-6
            by default. A run that ends short of it has `converged` False and gives a ConvergenceWarning.
    """
    ranks = ranks_of(A, comm)
    with aborting_if_uncaught(ranks):
        with ranks.sharing_errors():
            request = choose_request(shifts, times, function, DEFAULT_TOL if tol is None else tol)
            steps = None if steps is None else check_steps(steps)
            check_method(method)
        if len(set(ranks.allgather((steps, tol, method, request.name, zlib.crc32(request.labels.tobytes()))))) > 1:
            raise InputError("shifts, times, function, steps, tol and method must be the same on every rank")
        problem = as_problem(A, B, ranks)
        is_gathered = ranks.size > 1 and has_all_rows(B, problem.operator)
        if mass is not None:
            problem = with_mass(problem, mass)
        require_room(problem, request, 1 + 2 * ranks.size if is_gathered else 2)
        target = None if tol is None and steps else request
        plan = MatrixPlan(problem, method, steps, target, request.band)
        with started(problem, plan.start) as iteration:
            prepare(iteration)
            run = drive(problem, iteration, steps=steps or request.most_steps(problem.width), target=target)
            stored = as_pairs(request.labels) if shifts is not None else []
            result = form_vectors(problem, iteration, with_info(run, **plan.info | {"shifts": stored}), request)
        assert result is not None
        if is_gathered:
            result = replace(result, values=np.concatenate(ranks.allgather(result.values), axis=1))
    if result.converged is False:
        message = ". ".join(filter(None, [shortfall(result.run), plan.advice(result.run)]))
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return result
