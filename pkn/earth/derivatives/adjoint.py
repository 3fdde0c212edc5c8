"""Forward and adjoint solves for the products of a survey that has too many receivers to keep each one's field."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from pkn.earth.formulation.maxwell import Formulation
from pkn.krylov.driver import one_blas_thread
from pkn.linalg.columns import Columns
from pkn.linalg.layered.background import edge_values
from pkn.linalg.layered.window import Window
from pkn.linalg.pencil import SolveGoal, split_complex
from pkn.parallel.comm import Comm

_FIRST_REDUCTION = 1e-2  # of the residual, in the first solve at each shift
_REDUCTIONS = 1e-4, 0.1  # of later solves; single precision reaches little further
_MARGIN = 0.2  # the share of the tolerance to aim at, as the errors are only estimated
_MOST_SOLVES = 10  # at one shift


class ShiftedSolves:
    """For a one-sided formulation, whose outside sensors are read or driven. A vector is (2, rows). Collective."""

    def __init__(self, formulation: Formulation, comm: Comm) -> None:
        pencil = self._pencil = formulation.pencil(comm)
        assert pencil.receivers is not None
        self._comm, self._window, self._outside = comm, Window(pencil.space, formulation.ground), pencil.receivers
        self._given, self._solution = (Columns(comm, pencil.rows.local_size, 2) for _ in range(2))
        mass = edge_values(formulation.grid, formulation.mass(), self._window.own)
        self.mass = np.nan_to_num(mass).swapaxes(2, 3).ravel()  # M on this rank's edges in the ground

    def close(self) -> None:
        self._pencil.close()
        self._given.destroy()
        self._solution.destroy()

    def from_edges(self, currents: np.ndarray) -> np.ndarray:
        """The right-hand side of complex currents on this rank's edges in the ground."""
        x = np.zeros((2, self._pencil.rows.local_size))
        self._window.add_forces(np.array([currents.real, currents.imag]), x)
        return x

    def from_sensors(self, weights: np.ndarray) -> np.ndarray:
        """The right-hand side of the outside sensors with these complex strengths: one adjoint source."""
        x = np.zeros((2, self._pencil.rows.local_size))
        self._outside.add(split_complex(weights[:, None]), x)
        return x

    def field(self, x: np.ndarray) -> np.ndarray:
        return self._window.complex_field(x)

    def readings(self, x: np.ndarray) -> np.ndarray:
        """This rank's share of what the outside sensors read."""
        return self._outside.read(x) @ [1, 1j]

    def refine(
        self,
        shifts: np.ndarray,
        residuals: list[np.ndarray],
        add: Callable[[int, np.ndarray], tuple[float, float]],
        tol: float,
    ) -> float:
        """Solve at all shifts in rounds, until what the solutions add up to has settled. Returns its relative error.

        `add(n, x)` adds a part x of the solution at shift n to the result, and returns the norms of that change and of
        the result. A small residual does not vouch for a weak receiver, but a small change from the next solve does.
        """
        comm, pencil, count = self._comm, self._pencil, len(shifts)
        errors, changes, rounds = np.full(count, np.inf), np.zeros(count), np.zeros(count, int)
        reductions, size = np.ones(count), 0.0

        def choose() -> tuple[int, float] | None:
            if not rounds.all():
                return int(np.argmin(rounds)), _FIRST_REDUCTION
            n = int(np.argmax(errors))
            if np.linalg.norm(errors) <= _MARGIN * tol * size or rounds[n] == _MOST_SOLVES:
                return None
            return n, float(np.clip(_MARGIN * tol * size / np.sqrt(count) / expected(n) / 2, *_REDUCTIONS))

        def expected(n: int) -> float:
            return float(errors[n] * (reductions[n] if rounds[n] == 1 else 1))

        while choice := comm.on_root(choose):
            n, reduction = choice
            weights, given, solution = pencil.coefficients.terms(shifts[n]), self._given, self._solution
            given.array.T[:] = residuals[n]
            has_converged = pencil.solve(weights, given, solution, [SolveGoal(reduction, 1.0)])
            pencil.multiply(weights, solution, given)
            residuals[n] -= given.array.T
            change, size = add(n, solution.array.T)
            # What remains is judged by how far the previous solve fell short of its reduction.
            shortfall = change / (changes[n] * reductions[n]) if changes[n] else np.inf
            errors[n] = change * min(1.0, reduction * max(shortfall, 1.0)) if has_converged else change
            changes[n], reductions[n] = change, reduction
            rounds[n] = rounds[n] + 1 if has_converged else _MOST_SOLVES
        return comm.broadcast(float(np.linalg.norm(errors) / size) if size else 0.0)


@contextmanager
def shifted_solves(formulation: Formulation, comm: Comm) -> Iterator[ShiftedSolves]:
    """The solver is set up for each product, so that no parallel object outlives the call."""
    solves = ShiftedSolves(formulation, comm)
    with one_blas_thread(comm):
        yield solves
    solves.close()
