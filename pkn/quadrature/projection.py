"""The small model that the multipole iteration leaves, and F(s) from it.

A projection has no cut end, so every rule gives the same answer. For K + sM its error is r_iᵀ(K + sM)⁻¹r_j for the
residuals r of the two columns, however inexact the solves were. That is at most ‖r_i‖ ‖r_j‖ / cos(arg s / 2) in the
norm of (K + |s|M)⁻¹, which is the bound.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pkn.errors import InputError
from pkn.quadrature.approximant import Approximant
from pkn.quadrature.recurrence import Recurrence
from pkn.quadrature.reduced_model import ReducedModel
from pkn.quadrature.rules import RuleChoice, require_damper_choice
from pkn.quadrature.string import Damper, StieltjesString
from pkn.shifts import LINEAR, Coefficients, format_shift

_STORED = ("centre", "mass", "sources", "receivers", "counts", "poles", "stalled")
_EPS = float(np.finfo(float).eps)
_RESOLUTION = 64 * _EPS  # of the eigenvalues of qM, which lie between 0 and 1
_ROUNDING = 1e-12  # relative, in the inner products of the basis
_CHECKS_A_DECADE = 0.55  # of the poles' range: how many of the last steps an estimate of the error looks back


@dataclass(frozen=True)
class Projection(ReducedModel):
    """A pencil on a basis V with VᵀA(q)V = I. The first `counts[m]` vectors are those of the first m + 1 steps.

    For K + sM, F(s) ≈ bᵀ(I + (s - q) VᵀMV)⁻¹b with b = VᵀB. Files hold only such projections.
    """

    kind = "projection"

    centre: np.ndarray  # q, a positive number
    terms: np.ndarray  # (terms, k, k): VᵀA_kV
    sources: np.ndarray  # (k, p): VᵀB
    receivers: np.ndarray  # (k, receivers): VᵀC
    counts: np.ndarray  # (m,), integers
    poles: np.ndarray  # (m,): the shift at which each step solved
    stalled: np.ndarray  # (m,), integers: 1 where such a solve did not converge
    # WᵀL⁻¹W for W = [B, (K + qM)V, qMV] and some L ⪯ K + qM. It gives the norm of the residual at every shift.
    residuals: np.ndarray | None = None
    coefficients: Coefficients = LINEAR

    @property
    def steps(self) -> int:
        return len(self.counts)

    @property
    def block_size(self) -> int:
        return self.sources.shape[1]

    @property
    def is_invariant(self) -> bool:
        return False

    @property
    def mass(self) -> np.ndarray:
        """VᵀMV, which says all about K + sM."""
        if self.coefficients != LINEAR:
            raise InputError("this needs a pencil K + sM with fixed sources, whose F(s) is a Stieltjes function")
        return self.terms[1]

    def first(self, steps: int) -> "Projection":
        p, whole, k = self.block_size, len(self.sources), int(self.counts[steps - 1]) if steps else 0
        kept = np.r_[: p + k, p + whole : p + whole + k]
        return replace(
            self,
            terms=self.terms[:, :k, :k],
            sources=self.sources[:k],
            receivers=self.receivers[:k],
            counts=self.counts[:steps],
            poles=self.poles[:steps],
            stalled=self.stalled[:steps],
            residuals=None if self.residuals is None else self.residuals[np.ix_(kept, kept)],
        )

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {name: array for name in (*_STORED, "residuals") if (array := getattr(self, name)) is not None}

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> "Projection":
        centre, mass, sources, receivers, counts, poles, stalled = (np.asarray(arrays[name]) for name in _STORED)
        (k, p), m, residuals = sources.shape, len(counts), arrays.get("residuals")
        shapes = [array.shape for array in (centre, mass, counts, poles, stalled)] + [receivers.shape[:-1]]
        if (
            not m
            or shapes != [(), (k, k), (m,), (m,), (m,), (k,)]
            or counts[-1] != k
            or (np.diff(counts, prepend=0) < 0).any()
        ):
            raise ValueError("the shapes of its arrays do not fit together")
        if residuals is not None and residuals.shape != (p + 2 * k,) * 2:
            raise ValueError("the shape of its residuals does not fit")
        if (
            counts.dtype.kind != "i"
            or any(a.dtype.kind != "f" for a in (centre, mass, sources, receivers))
            or not poles.all()
        ):
            raise ValueError("its arrays have the wrong types, or a pole is 0")
        with np.errstate(all="ignore"):
            terms = np.array([np.eye(k) - centre * mass, mass])
        model = cls(centre, terms, sources, receivers, counts, poles, stalled, residuals)
        if not all(np.isfinite(array).all() for array in model.to_arrays().values()) or not centre > 0:
            raise ValueError("its projection holds NaN or infinite values")
        return model


class Projected(Approximant[Projection]):
    """Of K + sM. One eigendecomposition serves all shifts."""

    def __call__(self, shifts: np.ndarray) -> np.ndarray:
        values = self._weights.T @ self._modal_solution(shifts)
        return (values + values.swapaxes(1, 2)) / 2

    def bound(self, shifts: np.ndarray) -> np.ndarray:
        norms = self._residual_norms(shifts)
        with np.errstate(invalid="ignore"):
            return np.nan_to_num(norms[:, :, None] * norms[:, None] / _cosines(shifts), nan=np.inf, posinf=np.inf)

    def bracket(self, shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A projection is a lower bound. A matrix whose diagonal is p times as large outweighs any definite one."""
        lower, errors = self(shifts).real, np.einsum("sii->si", self.bound(shifts))
        upper, diagonal = lower.copy(), np.arange(lower.shape[1])
        upper[:, diagonal, diagonal] += len(diagonal) * errors
        return lower, upper

    @property
    def source_gram(self) -> np.ndarray:
        return self.function(np.ones_like)

    @property
    def resolved_range(self) -> tuple[float, float]:
        return float(self.model.centre * _RESOLUTION), float(self._measure[0].max(initial=float(self.model.centre)))

    def function(self, f: Callable[[np.ndarray], Any]) -> np.ndarray:
        from pkn.quadrature.functions.formulas import sample

        nodes, vectors = self._measure
        return vectors.T * sample(f, np.maximum(nodes, _EPS * self.resolved_range[0])) @ vectors

    @cached_property
    def recurrence(self) -> Recurrence:
        """Block Lanczos on the projected operator."""
        return _tridiagonalise(*self._measure)

    def string(self) -> StieltjesString:
        return self._open_string("gauss").string()

    def damper(self) -> Damper:
        return self._open_string(require_damper_choice(self.rule)).damper()

    @property
    def has_open_end(self) -> bool:
        return False

    def receiver_values(self, shifts: np.ndarray) -> np.ndarray:
        return (self.model.receivers.T @ self._spectrum[1]) @ self._modal_solution(shifts)

    def receiver_bound(self, shifts: np.ndarray, receiver_norms: np.ndarray) -> np.ndarray:
        """The error is cᵀ(K + sM)⁻¹r, and the norm of c is at most that in (|s|M)⁻¹."""
        with np.errstate(divide="ignore", invalid="ignore"):
            sizes = self._residual_norms(shifts)[:, None] / np.sqrt(np.abs(shifts))[:, None, None] / _cosines(shifts)
            return np.nan_to_num(np.asarray(receiver_norms)[:, None] * sizes, nan=np.inf, posinf=np.inf)

    def small_solution(self, shifts: np.ndarray) -> np.ndarray:
        """y, as (shifts, k, p), such that (K + sM)⁻¹B ≈ V y."""
        return self._spectrum[1] @ self._modal_solution(shifts)

    def predecessors(self, shifts: np.ndarray | None) -> list[Approximant[Projection]]:
        """The models before each of the last steps, back to where their poles have probed the whole band.

        A step whose solve stalled may have changed too little, and so says nothing of the error.
        """
        sizes, steps = np.abs(self.model.poles), self.model.steps
        count = steps_to_probe(np.log10(sizes.max() / sizes.min()))
        if sizes.max() > sizes.min():  # steps at the ends say little of the error between them
            inside = np.flatnonzero((sizes > sizes.min()) & (sizes < sizes.max()))
            count = max(count, steps - inside.max(initial=0))
        if steps <= count or self.model.stalled[-count:].any():
            return []
        return [type(self)(self.model.first(earlier), self.rule) for earlier in range(steps - count, steps)]

    @cached_property
    def _spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues and eigenvectors of q VᵀMV."""
        values, vectors = np.linalg.eigh(self.model.centre * self.model.mass)
        return np.clip(values, 0, 1), vectors

    @cached_property
    def _weights(self) -> np.ndarray:
        return self._spectrum[1].T @ self.model.sources

    @cached_property
    def _measure(self) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues λ of the projected A, and rows w with F(s) = Σ wᵀw / (λ + s)."""
        shares, centre = np.maximum(self._spectrum[0], _RESOLUTION), self.model.centre
        return centre * (1 - shares) / shares, self._weights * np.sqrt(centre / shares)[:, None]

    def _modal_solution(self, shifts: np.ndarray) -> np.ndarray:
        shares = self._spectrum[0]
        denominators = 1 - shares + shares * (shifts / self.model.centre)[:, None]
        if (singular := np.abs(denominators).min(axis=1, initial=1) < _RESOLUTION).any():
            raise InputError(f"A + sI is singular at the shift {format_shift(shifts[singular][0])}")
        return self._weights / denominators[:, :, None]

    def _residual_norms(self, shifts: np.ndarray) -> np.ndarray:
        """Upper bounds in the norm of (K + |s|M)⁻¹, with an allowance for rounding, as (shifts, p)."""
        gram, p, centre = self.model.residuals, self.model.block_size, self.model.centre
        if gram is None:
            return np.full((len(shifts), p), np.inf)
        y = self.small_solution(shifts)
        parts = np.concatenate([np.tile(np.eye(p), (len(y), 1, 1)), -y, (1 - shifts / centre)[:, None, None] * y], 1)
        squares = np.abs((parts.conj() * (gram @ parts)).sum(axis=1))
        squares += _ROUNDING * (np.sqrt(np.abs(gram.diagonal())) @ np.abs(parts)) ** 2
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.sqrt(squares * np.maximum(1, centre / np.abs(shifts))[:, None])

    def _open_string(self, rule: Any) -> Approximant:
        """`recurrence` up to its last block of full width, which leaves an end for a damper."""
        from pkn.quadrature.polynomial import Quadrature

        widths = self.recurrence.widths
        return Quadrature(self.recurrence.first(max(np.count_nonzero(widths == widths[0]) - 1, 1)), rule)


class _GeneralProjected(Projected):
    """Of any other pencil, by one small solve for each shift. It has no error bound and no spectral measure."""

    def __call__(self, shifts: np.ndarray) -> np.ndarray:
        return self._sources(shifts).swapaxes(1, 2) @ self.small_solution(shifts)

    def bound(self, shifts: np.ndarray) -> np.ndarray:
        return np.full(self(shifts).shape, np.inf)

    def receiver_values(self, shifts: np.ndarray) -> np.ndarray:
        return self.model.receivers.T @ self.small_solution(shifts)

    def small_solution(self, shifts: np.ndarray) -> np.ndarray:
        matrices = (np.tensordot(self.model.coefficients.terms(shift), self.model.terms, 1) for shift in shifts)
        return np.array(list(map(np.linalg.solve, matrices, self._sources(shifts))))

    @property
    def resolved_range(self) -> tuple[float, float]:
        return 0.0, np.inf

    def _sources(self, shifts: np.ndarray) -> np.ndarray:
        model = self.model
        return np.array([model.sources @ model.coefficients.of_sources(shift, model.block_size) for shift in shifts])


def projected(model: Projection, rule: RuleChoice = "kn") -> Projected:
    return (Projected if model.coefficients == LINEAR else _GeneralProjected)(model, rule)


def steps_to_probe(decades: float) -> int:
    """How many steps it takes for their poles to probe a whole band of this width."""
    return 1 + int(np.ceil(_CHECKS_A_DECADE * decades - 0.1))


def _cosines(shifts: np.ndarray) -> np.ndarray:
    return np.cos(np.angle(shifts) / 2)[:, None, None]


def _tridiagonalise(nodes: np.ndarray, vectors: np.ndarray) -> Recurrence:
    """Block Lanczos on diag(nodes) from `vectors`, with full reorthogonalisation."""
    p, basis = vectors.shape[1], np.empty((len(nodes), 0))
    alphas: list[np.ndarray] = []
    widths: list[int] = []
    betas, block = [], vectors
    while True:
        scales = np.linalg.norm(block, axis=0)
        scales = np.where(scales > 0, scales, 1)
        rest = block / scales
        for _ in range(2):
            rest = rest - basis @ (basis.T @ rest)
        left, singular, _ = np.linalg.svd(rest, full_matrices=False)
        width = min(np.count_nonzero(singular > _RESOLUTION), len(nodes) - basis.shape[1], *widths[-1:], p)
        new = np.linalg.qr(left[:, :width] - basis @ (basis.T @ left[:, :width]))[0]
        basis, new = np.hstack([basis, new]), np.pad(new, ((0, 0), (0, p - width)))
        betas.append(new.T @ block)
        widths.append(width)
        if not width and alphas:
            return Recurrence(np.array(alphas), np.array(betas[1:]), betas[0], np.array(widths))
        block = nodes[:, None] * new
        alphas.append((new.T @ block + block.T @ new) / 2)
