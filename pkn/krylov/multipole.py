"""Rational block Krylov with several poles, for solves that are themselves iterative.

A step takes the next pole s and, for each column b of B,

    r = b - (K + sM) V y,    the residual of the model's own answer,
    d ≈ (K + sM)⁻¹ r,        a rough solve,

and adds the real and the imaginary part of d to the basis V. K and M are then projected onto V exactly. So a rough
solve only slows the convergence, and a later step makes up for it.

The stored vectors D are not orthogonal. A triangular matrix T makes V = D T orthonormal in K + qM, which saves passes
over the basis. A new pair is orthogonalised in memory only where T would amplify rounding too much.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pkn.kernels.vectors import inner_products
from pkn.krylov.iteration import Iteration
from pkn.linalg.fingerprint import Identity
from pkn.linalg.pencil import Pencil, SolveGoal
from pkn.linalg.subspace import Basis
from pkn.parallel.interruptions import Interruptions
from pkn.quadrature.model import ReducedModel
from pkn.quadrature.projection import Projected, Projection

_MOST_AMPLIFICATION = 300.0  # of the stored vectors by T; the projected matrices lose its square
_NEGLIGIBLE = 1e-6  # a direction that adds no more than this share of its correction is dropped
_MOST_STALLS = 2  # steps in a row


_CANDIDATES_A_DECADE, _FEWEST_DECADES = 24, 1.5
_FIRST_RETURN, _RETURN_INTERVAL = 3, 9  # steps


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


class Multipole(Iteration):
    """With `is_bounded`, `finish` also measures the residuals, which gives the model its error bound."""

    method = "rational"
    steps_between_checks = 1

    def __init__(self, pencil: Pencil, band: PoleBand, is_bounded: bool) -> None:
        self._pencil, self._band, self._is_bounded = pencil, band, is_bounded
        self.comm, self.rows, self.timers = pencil.comm, pencil.rows, pencil.timers
        self._basis = Basis(self.comm, self.rows.local_size, self.rows.size)
        self._pair, self._energy, self._mass = np.empty((3, 2, self.rows.local_size))
        self._transform, self._has_room = np.empty((0, 0)), True
        nothing = np.empty(0, int)
        readings = np.empty((0, pencil.width)), np.empty((0, pencil.receivers))
        self._model = Projection(np.array(band.centre), self._transform, *readings, nothing, nothing + 0j, nothing)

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
        pencil, pair, band = self._pencil, self._pair, self._band
        pole, answers, energies = self.comm.on_root(self._pole_and_answers)
        has_converged = True
        for column, weights in enumerate(answers.T):
            with self._computing("update"):
                self._combine(weights, self._energy)
            with self._computing("stencil"):
                pencil.multiply(self._energy, -1.0, -pole, pair)
                pencil.add_source(column, pair)
                has_converged &= pencil.solve(pole, pair, SolveGoal(band.reduction, band.accuracy, energies[column]))
            with self._computing("update"):
                self._extend()
        model = self._model
        self._model = replace(
            model,
            counts=np.append(model.counts, len(model.mass)),
            poles=np.append(model.poles, pole),
            stalled=np.append(model.stalled, int(not has_converged)),
        )
        self._has_room = self._basis.has_room(2 * pencil.width)
        return self._sum(votes)[0]

    def finish(self) -> Projection:
        return replace(self._model, residuals=self._residual_gram()) if self._is_bounded else self._model

    def solutions(self, reduced: ReducedModel, shifts: np.ndarray, interruptions: Interruptions) -> np.ndarray:
        assert isinstance(reduced, Projection)
        answers = self.comm.on_root(partial(self._answers, reduced, shifts))
        total = np.empty((len(shifts), self._pencil.width, self.rows.local_size), complex)
        for shift, column in np.ndindex(total.shape[:2]):
            self._combine(answers[shift, :, column], self._pair)
            total[shift, column].real, total[shift, column].imag = self._pair
        return total

    def identity(self) -> Identity:
        return self._pencil.identity()

    def state(self) -> dict[str, np.ndarray]:
        return self._model.to_arrays() | self._pencil.coordinates() | {"transform": self._transform}

    def restore(self, state: dict[str, np.ndarray]) -> None:
        self._model, self._transform = Projection.from_arrays(state), state["transform"]
        self._pencil.adopt(state)

    @property
    def vector_count(self) -> int:
        return len(self._transform)

    def vector(self, index: int) -> np.ndarray:
        return self._basis[index]

    def set_vector(self, index: int, values: np.ndarray) -> None:
        self._basis.append()[:] = values

    def close(self) -> None:
        self._basis.destroy()
        self._pencil.close()

    @contextmanager
    def _computing(self, name: str) -> Iterator[None]:
        """A timed section, less the exchanges and reductions inside it, which have sections of their own."""
        seconds = self.timers.seconds
        before = seconds["halo"] + seconds["reductions"]
        with self.timers(name):
            yield
        seconds[name] -= seconds["halo"] + seconds["reductions"] - before

    def _pole_and_answers(self) -> tuple[complex, np.ndarray, np.ndarray]:
        """The next pole, the model's solutions there, and the size of each diagonal entry of F."""
        pole = self._band.next_pole(self._model.poles, self._pencil.is_direct)
        shifts = np.array([pole])
        return pole, self._answers(self._model, shifts)[0], np.abs(Projected(self._model)(shifts)[0].diagonal())

    def _answers(self, model: Projection, shifts: np.ndarray) -> np.ndarray:
        """The model's solutions as weights of the stored vectors: (shifts, k, p)."""
        size = len(model.mass)
        return self._transform[:size, :size] @ Projected(model).small_solution(shifts)

    def _combine(self, weights: np.ndarray, out: np.ndarray) -> None:
        out.fill(0)
        self._basis.add_combination(weights, out)

    def _products(self, pair: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """With E = (K + qM) pair and G = M pair: Dᵀ[E, G] for `count` vectors, pairᵀ[E, G] and [B, C]ᵀ pair."""
        pencil, own = self._pencil, np.zeros((2, 4))
        pencil.multiply(pair, 1.0, 0.0, self._energy)
        pencil.multiply(pair, 0.0, 1.0, self._mass)
        inner_products(pair, self._energy, self._mass, own)
        earlier, own, readings = self._sum(
            self._basis.inner_products(self._energy, self._mass, count), own, pencil.read(pair)
        )
        for products in (earlier, own):
            products[:, :2] += self._model.centre * products[:, 2:]
        return earlier, own, readings

    def _extend(self) -> None:
        """Add the pair's new directions to the basis and the model."""
        pair = self._pair
        for may_subtract in (True, False):
            earlier, own, readings = self._products(pair, self._basis.count)
            columns, is_safe = self.comm.on_root(partial(self._new_columns, earlier, own))
            if is_safe or not may_subtract:
                break
            self.timers.counts["careful_steps"] += 1
            columns = np.pad(columns, ((0, 0), (0, 2 - columns.shape[1])))
            self._energy[:] = pair
            np.matmul(columns[-2:].T, self._energy, pair)
            self._basis.add_combination(columns[:-2] @ [1, 1j], pair)
        self._model, self._transform, mixture = self.comm.on_root(partial(self._grown, columns, earlier, own, readings))
        for weights in mixture.T:
            np.matmul(weights, pair, self._basis.append())

    def _new_columns(self, earlier: np.ndarray, own: np.ndarray) -> tuple[np.ndarray, bool]:
        """The weights of D and the pair in up to two new orthonormal vectors, and whether they are modest enough."""
        overlap, gram = self._transform.T @ earlier[:, :2], (own[:, :2] + own[:, :2].T) / 2
        if not np.isfinite(gram).all():
            return np.empty((len(overlap) + 2, 0)), True
        squares, directions = np.linalg.eigh(gram - overlap.T @ overlap)
        kept = squares > _NEGLIGIBLE**2 * gram.trace()
        mixture = (directions[:, kept] / np.sqrt(squares[kept]))[:, ::-1]
        of_stored = -self._transform @ overlap @ mixture
        amplification = max(
            np.abs(of_stored).max(initial=0), np.abs(mixture.T * np.sqrt(gram.diagonal())).max(initial=0)
        )
        return np.vstack([of_stored, mixture]), amplification <= _MOST_AMPLIFICATION

    def _grown(
        self, columns: np.ndarray, earlier: np.ndarray, own: np.ndarray, readings: np.ndarray
    ) -> tuple[Projection, np.ndarray, np.ndarray]:
        """The larger model and T, and the mixtures of the pair to store, which have unit length."""
        model, mixture, p = self._model, columns[-2:], self._pencil.width
        overlap = self._transform.T @ earlier[:, :2] @ mixture
        across = self._transform.T @ earlier[:, 2:] @ mixture
        side = across - model.mass @ overlap
        corner = mixture.T @ own[:, 2:] @ mixture - overlap.T @ across - side.T @ overlap
        sources = mixture.T @ readings[:p].T - overlap.T @ model.sources
        receivers = mixture.T @ readings[p:].T - overlap.T @ model.receivers
        grown = replace(
            model,
            mass=np.block([[model.mass, side], [side.T, (corner + corner.T) / 2]]),
            sources=np.vstack([model.sources, sources]),
            receivers=np.vstack([model.receivers, receivers]),
        )
        lengths = np.sqrt(np.einsum("ij,ik,kj->j", mixture, own[:, :2], mixture))
        transform = np.block([[self._transform, columns[:-2]], [np.zeros(side.T.shape), np.diag(lengths)]])
        return grown, transform, mixture / lengths

    def _residual_gram(self) -> np.ndarray:
        """WᵀL⁻¹W, as `Projection.residuals` holds it. Each pair of columns of W takes one solve with L."""
        pencil, pair, model, p, k = self._pencil, self._pair, self._model, self._pencil.width, self._basis.count
        centre, gram = float(model.centre), np.zeros((p + 2 * k,) * 2)

        def measure(places: list[int], count: int) -> None:
            """By symmetry, a column need only meet those of B and of the first `count` vectors."""
            pencil.solve_weaker(centre, pair)
            earlier, _, readings = self._products(pair, count)
            rows = np.r_[: p + count, p + k : p + k + count]
            products = np.concatenate([readings[:p], earlier[:, :2], centre * earlier[:, 2:]])[:, : len(places)]
            gram[np.ix_(rows, places)], gram[np.ix_(places, rows)] = products, products.T

        for column in range(p):
            pair.fill(0)
            pencil.add_source(column, pair)
            measure([column], 0)
        for first in range(0, k, 2):
            indices = list(range(first, min(first + 2, k)))
            for stiff, start in ((0.0, p + k), (1.0, p))[: 1 if pencil.is_direct else 2]:
                self._energy[0], self._energy[1] = self._basis[indices[0]], self._basis[indices[-1]]
                pencil.multiply(self._energy, stiff, centre, pair)
                measure([start + index for index in indices], indices[-1] + 1)
        transform, middle = np.eye(p + 2 * k), slice(p, p + k)
        transform[middle, middle] = transform[p + k :, p + k :] = self._transform
        gram = transform.T @ gram @ transform
        if pencil.is_direct:  # then L is K + qM itself, and the products with its columns of W are known
            gram[middle] = np.hstack([model.sources, np.eye(k), centre * model.mass])
            gram[:, middle] = gram[middle].T
        return (gram + gram.T) / 2
