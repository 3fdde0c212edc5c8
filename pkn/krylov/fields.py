"""Whole solutions (A + sI)⁻¹B. No basis is kept, so a second pass makes it again and adds it up."""

from collections.abc import Callable

import numpy as np

from pkn.krylov.lanczos import Lanczos
from pkn.operators.base import Problem
from pkn.parallel.interruptions import Interruptions
from pkn.recurrence import Recurrence


def whole_solutions(
    problem: Problem,
    recurrence: Recurrence,
    coefficients: Callable[[Recurrence], np.ndarray],
    interruptions: Interruptions,
) -> np.ndarray | None:
    """Σ_i Q_{i+1} u[:, i] for u = `coefficients(recurrence)`, as (shifts, p, local rows). Collective.

    Returns None if it is interrupted.
    """
    total, repeated = _add_up(problem, coefficients(recurrence), interruptions)
    # A run that was resumed on other ranks rounded differently, and Lanczos amplifies that into another basis.
    if total is not None and not np.array_equal(repeated.alpha, recurrence.alpha):
        del total
        total, _ = _add_up(problem, coefficients(repeated), interruptions)
    return total


def _add_up(problem: Problem, u: np.ndarray, interruptions: Interruptions) -> tuple[np.ndarray | None, Recurrence]:
    with Lanczos(problem) as lanczos:
        space, identity = lanczos.space, np.eye(u.shape[-1])
        sums = [(space.allocate(), space.allocate()) for _ in u]
        for step in range(u.shape[1]):
            if step and lanczos.step((interruptions.is_signalled, interruptions.is_overdue)).any():
                return None, lanczos.recurrence
            for (real, imaginary), weights in zip(sums, -lanczos.scale @ u[:, step], strict=True):
                space.combine(real, identity, lanczos.current, weights.real)
                space.combine(imaginary, identity, lanczos.current, weights.imag)
            if lanczos.is_invariant:
                break
        total = np.empty((len(u), space.width, problem.operator.rows.local_size), complex)
        for shift, column in np.ndindex(total.shape[:2]):
            total[shift, column].real, total[shift, column].imag = (space.column(part, column) for part in sums[shift])
        return total, lanczos.recurrence
