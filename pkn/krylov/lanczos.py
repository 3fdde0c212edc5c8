"""Block Lanczos (Algorithm 1 of Druskin and Zimmerling), in at most two sweeps and two reductions a step.

The plain recurrence starts from B = Q_1 R, and step i is

    W = A Q_i - Q_{i-1} β_iᵀ,    α_i = Q_iᵀ W        (the first sweep)
    W = W - Q_i α_i,             Q_{i+1} β_{i+1} = W   (the second sweep; β is the Cholesky factor of WᵀW)

Two changes save passes through memory:

1. Blocks are not normalised. A stored block V represents Q = V · scale, and the p × p coefficients absorb the scale.
2. If the space allows it, the second sweep of one step and the first of the next are fused into one pass, a leap.
   That needs β_{i+1} before the Gram matrix of the new W is known, so (W - Qα)ᵀ(W - Qα) is predicted as WᵀW - αᵀα.
   The prediction is used only to subtract the previous block; the stored α and β come from true inner products. If
   the prediction would lose digits by cancellation, the step takes two sweeps instead.

`History` stores the α and β blocks, and `PivotWatch` detects an indefinite A from them.
"""

import sys
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import coo_array, csr_array, issparse

from pkn.errors import InputError
from pkn.krylov.iteration import Iteration
from pkn.krylov.orthonormalise import Factors, cholesky_qr, deflating_qr
from pkn.linalg.fingerprint import Identity
from pkn.linalg.operator import Problem
from pkn.linalg.space import Block, BlockSpace
from pkn.linalg.sparse.checks import NEGATIVITY, check_source_sizes
from pkn.parallel.interruptions import Interruptions
from pkn.parallel.memory import require_memory
from pkn.quadrature.polynomial import Quadrature
from pkn.quadrature.recurrence import Recurrence
from pkn.quadrature.reduced_model import ReducedModel

# Both are relative to ‖T‖. Dropping one direction perturbs F to first order, but dropping all only to second order.
_DEFLATION = 64 * float(np.finfo(float).eps)  # a direction with a smaller singular value is dropped
_INVARIANCE = 1e-13  # if all columns are smaller, this is the threshold instead
_SMALL_BLOCK = 100_000  # values in a block, up to which the rank-revealing QR costs little
_SMALL_AMPLIFICATION = 3.0  # `safe_amplification` for such blocks; a lax one breaks the error bound on graded matrices
_MOST_CANCELLATION = 16.0  # a step leaps only if WᵀW - αᵀα amplifies rounding errors by at most about this factor
_NORM_RANGE = (1e-70, 1e70)  # the sweeps form ‖A‖⁴, which must neither underflow nor overflow


class Lanczos(Iteration):
    """The polynomial iteration. Each step leaves the same α and β on every rank.

    Attributes:
        current: the newest block; Q_{m+1} = current · scale.
        previous: the block before it, or after a leap the result of the next step's first sweep.
        norm: the largest entry of T so far, a measure of ‖A‖.
    """

    method = "polynomial"
    scale: np.ndarray
    norm: float
    _width: int
    _ahead: np.ndarray
    _least_norm = 0.0

    def __init__(self, problem: Problem) -> None:
        self._problem, self.comm, self.rows = problem, problem.comm, problem.operator.rows
        width = problem.width
        check_source_sizes(problem)
        require_memory(2 * 8 * width * self.rows.local_size, self.comm, f"block Lanczos with {width} column(s)")
        self.space = self._new_space()
        self.timers = self.space.timers
        self.current, self.previous = self.space.allocate(), self.space.allocate()
        self._amplification = self._safe_amplification()
        self._receivers = None if problem.receivers is None else self._receiver_rows(problem.receivers)
        self._pivots, self._noise = PivotWatch(), self.space.noise
        try:
            self._start()
        except InputError:
            self.close()
            raise

    @property
    def recurrence(self) -> Recurrence:
        return replace(self._history.recurrence, noise=self._noise)

    @property
    def reduced(self) -> ReducedModel:
        return self.recurrence

    @property
    def steps(self) -> int:
        return self._history.steps

    @property
    def dead_end(self) -> str:
        return "invariant" if self.steps > 0 and self._width == 0 else ""

    def step(self, votes: Any = ()) -> np.ndarray:
        v, w, scale = self.current, self.previous, self.scale
        products = self._ahead if len(self._ahead) else self._first_sweep()
        alpha, forecast = self._share(2, lambda: self._alpha_and_forecast(*products))
        leaps = bool(forecast.any())
        if leaps:
            sums = self.space.leap(w, scale, v, scale @ alpha, scale @ forecast)
        else:
            sums = self.space.combine_next(w, scale, v, scale @ alpha)[None]
        sums, observed, votes = self._sum(sums, self._observe(w), votes)
        self._ahead, gram = sums[:-1], sums[-1]
        self._check_range(alpha, gram)
        size = np.sqrt(gram.diagonal().max())
        self.norm = max(self.norm, alpha.diagonal().max(), size)
        negligible = self.norm * (_INVARIANCE if size <= _INVARIANCE * self.norm else _DEFLATION)
        # A leap has already multiplied this block by A, after the predicted Gram matrix passed the same tests.
        factors = self._cholesky_qr(gram, *((0.0, np.inf) if leaps else (negligible, self._amplification)))
        if factors is None:
            factors, observed = self._deflate(w, gram, negligible, against=v)
        if factors.width < self._width and self.space.width > 1:
            dropped = max(_DEFLATION / 4, 0.0 if factors.width else size / (self.norm or 1.0))
            self._noise = max(self._noise, self.space.noise + float(dropped))
        self._carry = scale @ factors.beta.T @ factors.triangle
        self.current, self.previous, self.scale, self._width = w, v, factors.scale, factors.width
        self._history.append((alpha + alpha.T) / 2, factors.beta, factors.width, observed @ factors.scale)
        return votes

    def check(self) -> None:
        self._pivots.check(self.recurrence, (NEGATIVITY + 16 * self.space.noise) * self.norm)

    def solutions(self, reduced: ReducedModel, shifts: np.ndarray, interruptions: Interruptions) -> np.ndarray | None:
        """The solution vectors at the shifts. The basis is not stored, so a second pass regenerates it."""
        assert isinstance(reduced, Recurrence)
        total = self._add_up(reduced, shifts, interruptions)
        # A run that was resumed on other ranks rounded differently, and Lanczos amplifies that into another basis.
        if total is None or self.comm.broadcast(np.array_equal(self.recurrence.alpha, reduced.alpha)):
            return total
        del total
        return self._add_up(self.recurrence, shifts, interruptions)

    def restart(self) -> None:
        """Go back to step 0, for a second pass through the same blocks."""
        self._start()

    def newest_basis_block(self) -> np.ndarray:
        """This rank's rows of the newest orthonormal block of the basis in which solutions are expanded."""
        columns = [self.space.column(self.current, self._first_basis_column + j) for j in range(self.space.width)]
        return np.column_stack(columns) @ self.scale

    def identity(self) -> Identity:
        return self._problem.identity()

    def state(self) -> dict[str, np.ndarray]:
        own = {"scale": self.scale, "carry": self._carry, "norm": np.array(self.norm), "ahead": self._ahead}
        return self.reduced.to_arrays() | own

    def restore(self, state: dict[str, np.ndarray]) -> None:
        self._history = History(Recurrence.from_arrays(state))
        self.scale, self._carry, self._ahead = state["scale"], state["carry"], state["ahead"]
        self.norm, self._width = float(state["norm"]), int(state["widths"][-1])
        self._noise = max(self._noise, float(state.get("noise", 0.0)))

    @property
    def vector_count(self) -> int:
        return 2 * self.space.width

    def vector(self, index: int) -> np.ndarray:
        return self.space.column(*self._place(index))

    def set_vector(self, index: int, values: np.ndarray) -> None:
        self.space.set_column(*self._place(index), values)

    def close(self) -> None:
        self.space.close()

    @property
    def _first_basis_column(self) -> int:
        return 0

    def _basis_values(self, block: Block) -> np.ndarray:
        return self.space.values(block)

    def _new_space(self) -> BlockSpace:
        return self._problem.operator.distributed_space(self._problem.width)

    def _safe_amplification(self) -> float:
        is_small = self.rows.size * self.space.width <= _SMALL_BLOCK
        return _SMALL_AMPLIFICATION if is_small else self.space.safe_amplification

    def _place(self, index: int) -> tuple[Block, int]:
        """The block and the column that hold vector `index` of a checkpoint."""
        width = self.space.width
        return (self.previous, index) if index < width else (self.current, index - width)

    def _share(self, count: int, work: Any) -> np.ndarray:
        """Compute `count` p × p matrices on rank 0, and broadcast them."""
        with self.timers("reductions"):
            return self.comm.array_from_root(work, (count, self.space.width, self.space.width))

    def _first_sweep(self) -> np.ndarray:
        if not self.space.can_leap:
            return self._sum(self.space.advance(self.previous, self.current, self._carry)[None])[0]
        identity = np.eye(self.space.width)
        return self._sum(self.space.leap(self.current, identity, self.previous, 0 * identity, self._carry)[:2])[0]

    def _alpha_and_forecast(self, inner: np.ndarray, squares: np.ndarray | None = None) -> list[np.ndarray]:
        """α, and the predicted Gram matrix of W - Qα if it is accurate and safe for Cholesky QR, or else zeros."""
        # α is subtracted exactly as computed: subtracting its symmetric part destroys local orthogonality.
        alpha = self.scale.T @ inner @ self.scale
        if squares is None or not self.space.can_leap:
            return [alpha, np.zeros_like(alpha)]
        squares = self.scale.T @ squares @ self.scale
        gram = squares - alpha.T @ alpha
        factors = cholesky_qr(gram, self._width, 2 * _INVARIANCE * self.norm, self._amplification)
        is_accurate = factors and squares.trace() * (factors.scale**2).sum() <= _MOST_CANCELLATION * self._width**2
        return [alpha, gram if is_accurate else np.zeros_like(alpha)]

    def _cholesky_qr(self, gram: np.ndarray, negligible: float, amplification: float) -> Factors | None:
        def factor() -> Any:
            factors = cholesky_qr(gram, self._width, negligible, amplification)
            return factors[:2] if factors else np.full((2, *gram.shape), np.nan)

        triangle, scale = self._share(2, factor)
        return None if np.isnan(scale[0, 0]) else Factors(triangle, scale, triangle, self._width)

    def _start(self) -> None:
        """B = Q_1 R. Columns are compared at unit length, as users' sources differ in size by many orders."""
        block, sources, width = self.current, self._problem.sources, self.space.width
        zero = np.zeros((width, width))
        self.norm, self._width = self._least_norm, width
        self._carry = zero  # previous · carry · scale = Q_m β_{m+1}ᵀ
        self._ahead = np.empty(0)  # after a leap: currentᵀ previous and previousᵀ previous
        if issparse(sources):
            entries = coo_array(sources)
            places = self.space.offsets(entries.row) + entries.col.astype(np.int64) * self.space.column_stride
            self.space.values(block).fill(0)
            np.add.at(self.space.values(block), places, entries.data)
        else:
            for index in range(width):
                self.space.set_column(block, index, sources[:, index])
        self.space.prepare_start(block)
        gram, observed = self._sum(self.space.combine(block, np.eye(width), block, zero), self._observe(block))
        if not np.isfinite(gram).all():
            raise InputError("B holds NaN or infinite values, or is so large that BᵀB overflows")
        norms = np.sqrt(gram.diagonal())
        shrink = np.diag(1 / np.where(norms > 0, norms, 1))
        factors = self._cholesky_qr(shrink @ gram @ shrink, _DEFLATION, self._amplification)
        if factors is None or norms.max() > 4 * norms.min():
            (gram,) = self._sum(self.space.combine(block, shrink, block, zero))
            factors, observed = self._deflate(block, gram, _DEFLATION)
            self.scale = factors.scale
        else:
            self.scale = shrink @ factors.scale
        self._width = factors.width
        no_blocks = np.empty((0, width, width))
        seen = None if self._receivers is None else (observed @ self.scale)[None]
        self._history = History(Recurrence(no_blocks, no_blocks, factors.beta * norms, np.array([self._width]), seen))

    def _deflate(
        self, block: Block, gram: np.ndarray, negligible: float, against: Block = None
    ) -> tuple[Factors, np.ndarray]:
        """Rank-revealing QR, with extra sweeps and reductions. Returns the factors and Cᵀ block.

        If `against` is given, each pass also reorthogonalises the block against it.
        """
        identity = np.eye(self.space.width)

        def refresh() -> np.ndarray:
            if against is None:
                return self._sum(self.space.combine(block, identity, block, 0 * identity))[0]
            overlap = self.scale @ self.scale.T @ self._sum(self.space.inner(against, block))[0]
            return self._sum(self.space.combine(block, identity, against, overlap))[0]

        self.timers.counts["careful_steps"] += 1
        factors = deflating_qr(self.comm, self.space, block, gram, negligible, refresh)
        return factors, self._sum(self._observe(block))[0]

    def _add_up(self, recurrence: Recurrence, shifts: np.ndarray, interruptions: Interruptions) -> np.ndarray | None:
        """Rerun the iteration to form Σ_i Q_{i+1} u[:, i], where u solves the reduced systems of `recurrence`."""
        u = self.comm.on_root(lambda: Quadrature(recurrence).small_solution(shifts))
        self._start()
        space, identity = self.space, np.eye(self.space.width)
        sums = [(space.allocate(), space.allocate()) for _ in u]
        for step in range(u.shape[1]):
            if step and self.step((interruptions.is_signalled, interruptions.is_overdue)).any():
                return None
            for (real, imaginary), weights in zip(sums, -self.scale @ u[:, step], strict=True):
                space.combine(real, identity, self.current, weights.real)
                space.combine(imaginary, identity, self.current, weights.imag)
            if self.dead_end:
                break
        total = np.empty((len(u), space.width, self.rows.local_size), complex)
        for shift, column in np.ndindex(total.shape[:2]):
            total[shift, column].real, total[shift, column].imag = (space.column(part, column) for part in sums[shift])
        return total

    def _receiver_rows(self, receivers: Any) -> tuple[Any, np.ndarray]:
        """Cᵀ restricted to the nonzero rows of C, and the offsets of those rows in a block."""
        entries = coo_array(receivers)
        rows, compact = np.unique(entries.row, return_inverse=True)
        places = self.space.offsets(rows)[:, None] + np.arange(self.space.width) * self.space.column_stride
        return csr_array((entries.data, (entries.col, compact)), (entries.shape[1], len(rows))), places

    def _observe(self, block: Block) -> np.ndarray:
        if self._receivers is None:
            return np.empty((0, self.space.width))
        matrix, places = self._receivers
        return matrix @ self._basis_values(block).take(places)

    def _check_range(self, alpha: np.ndarray, gram: np.ndarray) -> None:
        size = max(self.norm, abs(alpha).max())
        if not np.isfinite(alpha.sum() + gram.sum()):
            raise InputError(f"A gave NaN or infinite values at step {self.steps + 1}")
        if size and not _NORM_RANGE[0] < size < _NORM_RANGE[1]:
            raise InputError(f"A has magnitude {size:.1e}; scale it to between {_NORM_RANGE[0]} and {_NORM_RANGE[1]}")


def _zero_padded(array: np.ndarray, length: int) -> np.ndarray:
    longer = np.zeros((length, *array.shape[1:]), array.dtype)
    longer[: len(array)] = array
    return longer


class History:
    """The recurrence's coefficients so far, in arrays that grow geometrically."""

    def __init__(self, start: Recurrence) -> None:
        self.steps = start.steps
        self._store = start

    @property
    def recurrence(self) -> Recurrence:
        """A view that later steps leave unchanged."""
        return self._store.first(self.steps)

    def append(self, alpha: np.ndarray, beta: np.ndarray, width: int, observed: np.ndarray) -> None:
        store = self._store
        if self.steps == store.steps:
            room = max(64, self.steps * 3 // 2)
            seen = None if store.observed is None else _zero_padded(store.observed, room + 1)
            store = self._store = Recurrence(
                _zero_padded(store.alpha, room),
                _zero_padded(store.beta, room),
                store.r,
                _zero_padded(store.widths, room + 1),
                seen,
            )
        store.alpha[self.steps], store.beta[self.steps] = alpha, beta
        self.steps += 1
        store.widths[self.steps] = width
        if store.observed is not None:
            store.observed[self.steps] = observed


class PivotWatch:
    """Detects an indefinite A by a block Cholesky factorisation of T + δI, which is extended as T grows.

    It fails only if a Ritz value, and therefore an eigenvalue of A, is below -δ.
    """

    def __init__(self) -> None:
        self._slack, self._checked = 0.0, 0
        self._factor = np.empty(0)

    def check(self, recurrence: Recurrence, slack: float) -> None:
        """`slack` is how far below zero rounding may put a Ritz value."""
        from scipy.linalg.lapack import dpotrf, dpotrs  # slow to import, and most surveys never come here

        if slack > self._slack or not self._slack:
            self._slack, self._checked = 2 * slack or sys.float_info.min, 0
        lift = self._slack * np.eye(recurrence.block_size)
        for step in range(self._checked, recurrence.steps):
            pivot = recurrence.alpha[step] + lift
            if step:
                beta = recurrence.beta[step - 1]
                pivot -= beta @ dpotrs(self._factor, beta.T)[0]
            self._factor, failed = dpotrf(pivot)
            if failed:
                raise InputError(
                    f"A is indefinite: step {step + 1} found a negative eigenvalue, and pkn needs a positive "
                    "semi-definite matrix"
                )
        self._checked = recurrence.steps
