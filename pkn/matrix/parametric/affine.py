"""The small matrices of a parametric model, and the value and the error bound that they give.

Write A(θ) + sM = Σ_k c_k A_k, with c = (θ, s) and M as the last term. The error of a projection in entry (i, j) is
r_iᵀ(A(θ) + sM)⁻¹r_j, for the residuals r. Every term is semi-definite, so for a reference matrix K = Σ_k c̄_k A_k,

    |error_ij| ≤ ‖r_i‖ ‖r_j‖ / (α cos(arg s / 2)),    α = min_k |c_k| / c̄_k,    ‖r‖² = rᴴK⁻¹r

A residual is a combination of B and the vectors A_k v, so their Gram matrix in K⁻¹ gives its norm at any s and θ.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pkn.errors import InputError
from pkn.shifts import format_shift

_FIRST_RUNG, _RUNG_GROWTH = 80, 1.35  # a large model first tries this order, then orders that grow by this factor


class Answer(NamedTuple):
    """F at one point. The bound on the error of entry (i, j) is e_i e_j + f_i f_j."""

    value: np.ndarray
    truncation: np.ndarray  # e, which more vectors reduce
    rounding: np.ndarray  # f

    @property
    def bound(self) -> np.ndarray:
        return np.outer(self.truncation, self.truncation) + np.outer(self.rounding, self.rounding)

    @property
    def relative_bound(self) -> float:
        """The largest bound over √(|F_ii| |F_jj|), for which the diagonal decides. It is 1e9 if F_ii is still 0."""
        bounds = self.truncation**2 + self.rounding**2
        if np.isinf(bounds).any():
            return np.inf
        return float((bounds / np.maximum(np.abs(self.value.diagonal()), 1e-9 * bounds + np.finfo(float).tiny)).max())


@dataclass(frozen=True)
class AffineProjection:
    """The terms and B on a real basis V of r vectors. There are t terms with M, and one or more references."""

    terms: np.ndarray  # (t, r, r): VᵀA_k V
    sources: np.ndarray  # (r, p): VᵀB
    references: np.ndarray  # (references, t): c̄. They differ only in the shift.
    grams: np.ndarray  # (references, p + rt, p + rt): WᵀK⁻¹W, for W = [B, A_1 v_1, …, A_t v_1, A_1 v_2, …]
    solve_errors: np.ndarray  # (references,): the relative error of solves and products with each K

    @property
    def order(self) -> int:
        return len(self.sources)

    def answer(self, shift: complex, parameters: np.ndarray) -> Answer:
        solution = self.solution(shift, parameters)
        return Answer(self.value(solution), *self.error_factors(shift, parameters, solution))

    def quickest_answer(self, shift: complex, parameters: np.ndarray, tol: float) -> Answer:
        """The answer from the fewest leading vectors that meet `tol`. Only the corners of a wide box need them all."""
        order = _FIRST_RUNG
        while _RUNG_GROWTH * order < self.order:
            if (answer := self.first(order).answer(shift, parameters)).relative_bound <= tol:
                return answer
            order = int(_RUNG_GROWTH * order)
        return self.answer(shift, parameters)

    def solution(self, shift: complex, parameters: np.ndarray) -> np.ndarray:
        """y, as (r, p), with (A(θ) + sM)⁻¹B ≈ V y."""
        matrix = np.einsum("k,kij->ij", np.append(parameters, shift.real), self.terms)
        if shift.imag:
            matrix = matrix.astype(complex)
            matrix.imag = shift.imag * self.terms[-1]
        try:
            return np.linalg.solve(matrix, self.sources)
        except np.linalg.LinAlgError:
            raise InputError(f"A + sM is singular at the shift {format_shift(shift)}") from None

    def value(self, solution: np.ndarray) -> np.ndarray:
        value = self.sources.T @ solution
        return (value + value.T) / 2

    def residual_weights(self, shift: complex, parameters: np.ndarray, solution: np.ndarray) -> np.ndarray:
        """The residual is W times this."""
        p, coefficients = solution.shape[1], np.append(parameters, shift)
        return np.concatenate([np.eye(p), -(solution[:, None] * coefficients[:, None]).reshape(-1, p)])

    def error_factors(self, shift: complex, parameters: np.ndarray, solution: np.ndarray) -> np.ndarray:
        """The rows e and f of an `Answer`."""
        p = solution.shape[1]
        if not shift:
            return np.full((2, p), np.inf)
        nearest = np.abs(np.log(self.references[:, -1] / abs(shift))).argmin()
        gram, ratios = self.grams[nearest], np.append(parameters, abs(shift)) / self.references[nearest]
        coercivity = ratios.min() * np.sqrt(shift / abs(shift) + 0j).real
        weights = self.residual_weights(shift, parameters, solution).astype(complex)
        parts = weights.view(float)  # real products cost a quarter of complex ones
        squares = np.abs(_energies(gram, parts).reshape(p, 2).sum(axis=1))
        sizes = np.sqrt(np.abs(gram.diagonal()))
        # The first part is the rounding of the Gram matrix, and the second that of the projected terms.
        rounding = (sizes @ np.abs(weights)) ** 2 + ratios.max() / coercivity * sizes[:p] ** 2
        return np.sqrt(np.array([squares, self.solve_errors[nearest] * rounding]) / coercivity)

    def rotated(self, rotation: np.ndarray) -> "AffineProjection":
        """The projection onto V · rotation."""
        p, count, rotation = self.sources.shape[1], len(self.terms), np.ascontiguousarray(rotation)

        def rotate_rows(gram: np.ndarray) -> np.ndarray:
            products = rotation.T @ gram[p:].reshape(self.order, count * gram.shape[1])
            return np.concatenate([gram[:p], products.reshape(-1, gram.shape[1])])

        grams = np.array([rotate_rows(rotate_rows(gram).T.copy()) for gram in self.grams])
        terms = rotation.T @ self.terms @ rotation
        return AffineProjection(terms, rotation.T @ self.sources, self.references, grams, self.solve_errors)

    def first(self, order: int) -> "AffineProjection":
        """The projection onto the first vectors; it shares these arrays."""
        size = self.sources.shape[1] + order * len(self.terms)
        terms, grams = self.terms[:, :order, :order], self.grams[:, :size, :size]
        return AffineProjection(terms, self.sources[:order], self.references, grams, self.solve_errors)

    def check(self) -> None:
        """Raise ValueError unless the arrays fit together."""
        (r, p), (references, t) = self.sources.shape, self.references.shape
        shapes = [array.shape for array in (self.terms, self.grams, self.solve_errors)]
        if shapes != [(t, r, r), (references, p + r * t, p + r * t), (references,)] or not (references and p):
            raise ValueError("the shapes of its arrays do not fit together")
        if not all(np.isfinite(array).all() for array in vars(self).values()) or (self.references <= 0).any():
            raise ValueError("it holds impossible values")


def _energies(gram: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """cᵀGc for each column. For a few, BLAS is faster one at a time, as it then makes no copy of G."""
    if columns.shape[1] > 4:
        return (columns * (gram @ columns)).sum(axis=0)
    return np.array([column @ (gram @ column) if column.any() else 0.0 for column in columns.T.copy()])
