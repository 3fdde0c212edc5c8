"""The multipole iteration: rational block Krylov with a new pole at each step, for any pencil.

A step takes the next pole s and, for each source b(s),

    r = b(s) - A(s) V y,    the residual of the small model's own answer,
    d ≈ A(s)⁻¹ r,           a rough solve,

and adds the real and the imaginary part of d to the basis V. The terms are then projected onto V exactly. So a rough
solve only slows the convergence, and a later step makes up for it.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pkn.krylov.iteration import Iteration
from pkn.linalg.fingerprint import Identity
from pkn.linalg.pencil import Pencil, SolveGoal, split_complex
from pkn.linalg.subspace import Subspace
from pkn.parallel.interruptions import Interruptions
from pkn.quadrature.projection import Projection, projected
from pkn.quadrature.reduced_model import ReducedModel

_CANDIDATES_A_DECADE = 24  # among which the next pole is chosen
_FEWEST_DECADES = 1.5  # a narrower band is stretched to this
_FIRST_RETURN, _RETURN_INTERVAL = 3, 9  # the steps at which iterative solves go back to the ends of the band
MOST_AMPLIFICATION = 300.0  # of rounding in the basis; the projected terms lose its square, so about five digits
_MOST_STALLS = 2  # steps in a row whose solves stall end the run


@dataclass(frozen=True)
class PoleBand:
    """Poles lie on the imaginary axis between two angular frequencies.

    A solve at iω_j multiplies the error at iω by about |ω² - ω_j²| / (ω² + ω_j²), and by no less than the solve's own
    `reduction`. The next pole goes where the product of these factors is largest, as in Druskin and Simoncini (2011).
    """

    lowest: float
    highest: float
    reduction: float  # of the residual in each solve, at least
    accuracy: float  # the residual, relative to the source, that each solve aims at
    are_ends_wanted: bool = False  # whether `lowest` and `highest` are themselves frequencies of the survey
    first_reduction: float = 1.0  # of the residual in the first step, at least

    @property
    def centre(self) -> float:
        return float(np.sqrt(self.lowest * self.highest))

    def next_pole(self, poles: np.ndarray, is_direct: bool) -> complex:
        """Iterative solves return to both ends of the band, as steps at other poles hardly see an error left there."""
        turn = len(poles) % _RETURN_INTERVAL - _FIRST_RETURN
        if not is_direct and self.are_ends_wanted and turn in (0, 1):
            return 1j * (self.highest, self.lowest)[turn]
        decades = np.log10(self.highest / self.lowest)
        if not decades:
            return 1j * self.lowest
        # A narrow band is stretched. Otherwise `reduction` would cap every factor, and only its ends would be solved.
        stretch = max(1.0, _FEWEST_DECADES / decades)
        candidates = np.geomspace(self.lowest, self.highest, 1 + int(_CANDIDATES_A_DECADE * decades * stretch + 0.999))
        factors = np.abs(np.tanh(stretch * np.log(candidates[:, None] / np.abs(poles))))
        errors = np.log(np.maximum(factors, self.reduction)).sum(axis=1)
        # Rounding must not choose between equal candidates, or ranks and machines would take different steps.
        return 1j * float(candidates[np.argmax(errors >= errors.max() - 1e-9)])


def sources_at_once(width: int, unknowns: int) -> int:
    """How many sources share a pass over the basis. Each needs work vectors, so large problems take fewer."""
    return int(np.clip(6_000_000 // unknowns, 1, min(width, 4)))


class Multipole(Iteration):
    """With `is_bounded`, which needs a pencil K + sM, `finish` measures the residuals for the model's error bound."""

    method = "rational"
    steps_between_checks = 1

    def __init__(self, pencil: Pencil, band: PoleBand, is_bounded: bool = False) -> None:
        self._pencil, self._band, self.is_bounded = pencil, band, is_bounded
        self.comm, self.rows, self.timers = pencil.comm, pencil.rows, pencil.timers
        self._batch = sources_at_once(pencil.width, self.rows.size)
        norm = np.real(pencil.coefficients.terms(band.centre))
        self._basis, self._has_room = Subspace(pencil, norm, 2 * self._batch, MOST_AMPLIFICATION), True
        nothing = np.empty(0, int)
        self._model = Projection(
            np.array(band.centre), *self._projected(), nothing, nothing + 0j, nothing, None, pencil.coefficients
        )

    @property
    def reduced(self) -> Projection:
        return self._model

    @property
    def steps(self) -> int:
        return self._model.steps

    @property
    def dead_end(self) -> str:
        if self._model.stalled[-_MOST_STALLS:].sum() == _MOST_STALLS:
            return "stalled"
        return "" if self._has_room else "memory"

    def step(self, votes: Any = ()) -> np.ndarray:
        pencil, basis, band, model = self._pencil, self._basis, self._band, self._model
        pole, answers, energies = self.comm.on_root(self._pole_and_answers)
        weights, sources = pencil.coefficients.terms(pole), pencil.coefficients.of_sources(pole, pencil.width)
        reduction = band.reduction if model.steps else min(band.reduction, band.first_reduction)
        has_converged = True
        for batch in self._batches(len(energies)):
            goals = [SolveGoal(reduction, band.accuracy, energy) for energy in energies[batch]]
            with self._computing("update"):  # zero weights spare the products while there is no answer
                residuals = basis.residuals(weights * bool(basis.size), sources[:, batch], answers[:, batch])
            with self._computing("stencil"):
                has_converged &= pencil.solve(weights, residuals, basis.block[: residuals.count], goals)
            with self._computing("update"):
                basis.extend(residuals.count, together=2)
        history = (model.counts, basis.size), (model.poles, pole), (model.stalled, int(not has_converged))
        counts, poles, stalled = (np.append(*entry) for entry in history)
        self._model = Projection(model.centre, *self._projected(), counts, poles, stalled, None, pencil.coefficients)
        self._has_room = basis.has_room(2 * len(energies))
        return self._sum(votes)[0]

    def finish(self) -> Projection:
        return replace(self._model, residuals=self._residual_gram()) if self.is_bounded else self._model

    def solutions(self, reduced: ReducedModel, shifts: np.ndarray, interruptions: Interruptions) -> np.ndarray:
        assert isinstance(reduced, Projection)
        answers = np.concatenate(self.comm.on_root(lambda: projected(reduced).small_solution(shifts)), axis=1)
        total = np.empty((answers.shape[1], self.rows.local_size), complex)
        for batch in self._batches(len(total)):
            parts = self._basis.block[: 2 * len(total[batch])]
            self._basis.combine(split_complex(answers[:, batch]), parts)
            total[batch].real, total[batch].imag = parts.array.T[::2], parts.array.T[1::2]
        return total.reshape(len(shifts), len(total) // len(shifts), self.rows.local_size)

    def identity(self) -> Identity:
        return self._pencil.identity()

    def state(self) -> dict[str, np.ndarray]:
        return self._model.to_arrays() | self._pencil.coordinates() | {"transform": self._basis.transform}

    def restore(self, state: dict[str, np.ndarray]) -> None:
        model = self._model = Projection.from_arrays(state)
        readings = np.hstack([model.sources, model.receivers])
        self._basis.restore(
            self._pencil.coefficients.terms(float(model.centre)), model.terms, readings, state["transform"]
        )
        self._pencil.adopt(state)

    @property
    def vector_count(self) -> int:
        return self._basis.size

    def vector(self, index: int) -> np.ndarray:
        return self._basis.stored_vector(index)

    def set_vector(self, index: int, values: np.ndarray) -> None:
        self._basis.stored_vector(index)[:] = values

    def close(self) -> None:
        self._pencil.close()
        self._basis.close()

    def _batches(self, count: int) -> list[slice]:
        return [slice(start, start + self._batch) for start in range(0, count, self._batch)]

    def _projected(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The terms, the sources and the receivers on the basis."""
        basis, p = self._basis, self._pencil.width
        return basis.terms, basis.readings[:, :p].copy(), basis.readings[:, p:].copy()

    @contextmanager
    def _computing(self, name: str) -> Iterator[None]:
        """A timed section, less the exchanges and reductions inside it, which have sections of their own."""
        seconds = self.timers.seconds
        before = seconds["halo"] + seconds["reductions"]
        with self.timers(name):
            yield
        seconds[name] -= seconds["halo"] + seconds["reductions"] - before

    def _pole_and_answers(self) -> tuple[complex, np.ndarray, np.ndarray]:
        """The next pole, the small model's solutions there, and the size of each diagonal entry of F."""
        pole = self._band.next_pole(self._model.poles, self._pencil.is_direct)
        small, shifts = projected(self._model), np.array([pole])
        return pole, small.small_solution(shifts)[0], np.abs(small(shifts)[0].diagonal())

    def _residual_gram(self) -> np.ndarray:
        """WᵀL⁻¹W for W = [B, (K + qM)V, qMV], as `Projection.residuals` holds it."""
        pencil, model, p, k = self._pencil, self._model, self._pencil.width, self._basis.size
        centre = float(model.centre)
        solve, sums = partial(pencil.solve_weaker, centre), np.diag([1, centre])
        if not pencil.is_direct:
            # A product with M costs lateral transforms, so K and M are measured apart and summed afterwards.
            mixture = np.eye(p + 2 * k)[:, np.r_[:p, p : p + 2 * k : 2, p + 1 : p + 2 * k : 2]]
            mixture[:, p : p + k] += mixture[:, p + k :]
            return mixture.T @ self._basis.residual_gram(sums, solve) @ mixture
        # L is K + qM itself, so the middle columns of W need no solves.
        gram, outer, middle = np.zeros((p + 2 * k,) * 2), np.r_[:p, p + k : p + 2 * k], slice(p, p + k)
        gram[np.ix_(outer, outer)] = self._basis.residual_gram(sums[1:], solve)
        gram[middle] = np.hstack([model.sources, np.eye(k), centre * model.mass])
        gram[:, middle] = gram[middle].T
        return gram
