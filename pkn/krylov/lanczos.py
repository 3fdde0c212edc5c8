"""Block Lanczos (Algorithm 1 of Druskin and Zimmerling), in at most two sweeps and two reductions a step.

The first sweep of a step applies A and the second subtracts Q α. Where the space can, the second sweep of one step
and the first of the next are one leap through memory, with one reduction. The leap needs the Gram matrix of the block
that it is still making, which Pythagoras forecasts. The forecast only serves to subtract the block before; α and β
always come from true inner products. A step whose forecast would cancel takes the two sweeps instead.
"""

from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np
from scipy.sparse import coo_array, csr_array, issparse

from pkn.errors import InputError
from pkn.krylov.history import History
from pkn.krylov.orthonormalise import Factors, cholesky_qr, deflating_qr
from pkn.operators.base import Problem
from pkn.recurrence import Recurrence

# Relative to ‖T‖. Dropping one direction changes F to first order, but dropping all only to second order.
_DEFLATION = 64 * float(np.finfo(float).eps)
_INVARIANCE = 1e-13
# On blocks of up to this many values, careful steps cost little, so Cholesky QR may hardly amplify rounding.
_SMALL_BLOCK, _SMALL_AMPLIFICATION = 100_000, 3.0
_MOST_CANCELLATION = 16.0  # of the forecast Gram matrix
_NORM_RANGE = (1e-70, 1e70)  # the sweeps form the fourth power of ‖A‖


@dataclass
class State:
    """All that the next step needs, besides the two blocks."""

    recurrence: Recurrence
    scale: np.ndarray
    carry: np.ndarray
    norm: float
    ahead: np.ndarray


class Lanczos:
    """The iteration, as a context manager. Every method is collective, and leaves α and β on every rank.

    Attributes:
        current: the newest block; Q_{m+1} = current · scale.
        previous: the block before it, or after a leap the result of the next step's first sweep.
        norm: the largest entry of T so far, a measure of ‖A‖.
    """

    def __init__(self, problem: Problem) -> None:
        self.comm = problem.operator.comm
        self.space = problem.operator.space(problem.sources.shape[1])
        self.timers = self.space.timers
        self.current, self.previous = self.space.allocate(), self.space.allocate()
        self.norm = 0.0
        is_small = problem.operator.rows.size * self.space.width <= _SMALL_BLOCK
        self._amplification = _SMALL_AMPLIFICATION if is_small else self.space.safe_amplification
        self._receivers = None if problem.receivers is None else self._receiver_rows(problem.receivers)
        self._carry = np.zeros((self.space.width,) * 2)  # previous · carry · scale = Q_m β_{m+1}ᵀ
        self._ahead = np.empty(0)  # after a leap: currentᵀ previous and previousᵀ previous
        try:
            self._start(problem.sources)
        except InputError:
            self.space.close()
            raise

    def __enter__(self) -> "Lanczos":
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        # Closing is collective, and only an InputError is sure to be on every rank.
        if kind is None or issubclass(kind, InputError) or self.comm.size == 1:
            self.space.close()

    @property
    def recurrence(self) -> Recurrence:
        return self._history.recurrence

    @property
    def steps(self) -> int:
        return self._history.steps

    @property
    def is_invariant(self) -> bool:
        return self.steps > 0 and self._width == 0

    @property
    def state(self) -> State:
        return State(self.recurrence, self.scale, self._carry, self.norm, self._ahead)

    def restore(self, state: State) -> None:
        """Continue from `state`; the caller fills `current` and `previous`."""
        self._history = History(state.recurrence)
        self.scale, self._carry, self.norm, self._ahead = state.scale, state.carry, state.norm, state.ahead
        self._width = int(state.recurrence.widths[-1])

    def step(self, votes: Any = ()) -> np.ndarray:
        """Take one step. `votes` ride along in a reduction, and come back summed over the ranks."""
        v, w, scale = self.current, self.previous, self.scale
        inner, *squares = self._ahead if len(self._ahead) else self._first_sweep()
        # α is subtracted exactly as computed: subtracting its symmetric part destroys local orthogonality.
        alpha = scale.T @ inner @ scale
        forecast = self._forecast(scale.T @ squares[0] @ scale, alpha) if squares and self.space.can_leap else None
        if forecast is None:
            sums = self.space.combine(w, scale, v, scale @ alpha)[None]
        else:
            sums = self.space.leap(w, scale, v, scale @ alpha, scale @ forecast)
        sums, observed, votes = self._sum(sums, self._observe(w), votes)
        self._ahead, gram = sums[:-1], sums[-1]
        self._check_range(alpha, gram)
        size = np.sqrt(gram.diagonal().max())
        self.norm = max(self.norm, alpha.diagonal().max(), size)
        negligible = self.norm * (_INVARIANCE if size <= _INVARIANCE * self.norm else _DEFLATION)
        # A leap has used the block as it is, and its forecast has vouched for it.
        limits = (negligible, self._amplification) if forecast is None else (0.0, np.inf)
        factors = cholesky_qr(gram, self._width, *limits)
        if factors is None:
            factors, observed = self._deflate(w, gram, negligible, against=v)
        self._carry = scale @ factors.beta.T @ factors.triangle
        self.current, self.previous, self.scale, self._width = w, v, factors.scale, factors.width
        self._history.append((alpha + alpha.T) / 2, factors.beta, factors.width, observed @ factors.scale)
        return votes

    def _first_sweep(self) -> np.ndarray:
        if not self.space.can_leap:
            return self._sum(self.space.advance(self.previous, self.current, self._carry)[None])[0]
        identity = np.eye(self.space.width)
        return self._sum(self.space.leap(self.current, identity, self.previous, 0 * identity, self._carry)[:2])[0]

    def _forecast(self, squares: np.ndarray, alpha: np.ndarray) -> np.ndarray | None:
        """The Gram matrix of W - Q α from `squares` = WᵀW, if it is accurate and safe for Cholesky QR."""
        gram = squares - alpha.T @ alpha
        factors = cholesky_qr(gram, self._width, 2 * _INVARIANCE * self.norm, self._amplification)
        is_accurate = factors and squares.trace() * (factors.scale**2).sum() <= _MOST_CANCELLATION * self._width**2
        return gram if is_accurate else None

    def _start(self, sources: Any) -> None:
        """B = Q_1 R. Columns are compared at unit length, as users' sources differ in size by many orders."""
        block, width = self.current, self.space.width
        if issparse(sources):
            entries = coo_array(sources)
            places = self.space.offsets(entries.row) + entries.col * self.space.column_stride
            np.add.at(block.reshape(-1), places, entries.data)
        else:
            for index in range(width):
                self.space.set_column(block, index, sources[:, index])
        self.space.prepare_start(block)
        zero = np.zeros((width, width))
        gram, observed = self._sum(self.space.combine(block, np.eye(width), block, zero), self._observe(block))
        if not np.isfinite(gram).all():
            raise InputError("B holds NaN or infinite values, or is so large that BᵀB overflows")
        norms = np.sqrt(gram.diagonal())
        shrink = np.diag(1 / np.where(norms > 0, norms, 1))
        factors = cholesky_qr(shrink @ gram @ shrink, width, _DEFLATION, self._amplification)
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
        self, block: np.ndarray, gram: np.ndarray, negligible: float, against: np.ndarray | None = None
    ) -> tuple[Factors, np.ndarray]:
        """The rare path, with sweeps and reductions of its own. Returns the factors and Cᵀ block."""
        identity = np.eye(self.space.width)

        def refresh() -> np.ndarray:
            if against is None:
                return self._sum(self.space.combine(block, identity, block, 0 * identity))[0]
            overlap = self.scale @ self.scale.T @ self._sum(self.space.inner(against, block))[0]
            return self._sum(self.space.combine(block, identity, against, overlap))[0]

        self.timers.counts["careful_steps"] += 1
        factors = deflating_qr(self.space, block, gram, negligible, refresh)
        return factors, self._sum(self._observe(block))[0]

    def _sum(self, *parts: Any) -> list[np.ndarray]:
        """Arrays summed over the ranks in one reduction."""
        arrays = [np.asarray(part, float) for part in parts]
        with self.timers("reductions"):
            total = self.comm.sum(np.concatenate([array.ravel() for array in arrays]))
        self.timers.counts["reductions"] += 1
        self.timers.counts["reduction_bytes"] += total.nbytes
        ends = accumulate(array.size for array in arrays)
        return [total[end - array.size : end].reshape(array.shape) for array, end in zip(arrays, ends, strict=True)]

    def _receiver_rows(self, receivers: Any) -> tuple[Any, np.ndarray]:
        """Cᵀ on the rows that it touches, and where those lie in a block."""
        entries = coo_array(receivers)
        rows, compact = np.unique(entries.row, return_inverse=True)
        places = self.space.offsets(rows)[:, None] + np.arange(self.space.width) * self.space.column_stride
        return csr_array((entries.data, (entries.col, compact)), (entries.shape[1], len(rows))), places

    def _observe(self, block: np.ndarray) -> np.ndarray:
        if self._receivers is None:
            return np.empty((0, self.space.width))
        matrix, places = self._receivers
        return matrix @ block.reshape(-1).take(places)

    def _check_range(self, alpha: np.ndarray, gram: np.ndarray) -> None:
        size = max(self.norm, abs(alpha).max())
        if not np.isfinite(alpha.sum() + gram.sum()):
            raise InputError(f"A gave NaN or infinite values at step {self.steps + 1}")
        if size and not _NORM_RANGE[0] < size < _NORM_RANGE[1]:
            raise InputError(f"A is of size {size:.1e}; scale it to between {_NORM_RANGE[0]} and {_NORM_RANGE[1]}")
