"""A finished block Lanczos run, and the questions that it answers."""

from dataclasses import dataclass, field
from numbers import Integral
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pkn.errors import InputError
from pkn.quadrature.bounds import error_bound
from pkn.quadrature.rules import Quadrature
from pkn.recurrence import Recurrence
from pkn.shifts import check_shifts


@dataclass(frozen=True, eq=False)
class Run:
    """The result of `pkn.block_lanczos` or `pkn.load`. No method communicates or needs the operator.

    Attributes:
        stop_reason: "steps", "tolerance", "invariant", "rounding" (the tolerance lies below what rounding allows),
            "signal" or "time-limit".
        converged: whether the tolerance was met; None if none was asked for.
        info: how the run was made: inputs, versions, ranks and timings.
    """

    recurrence: Recurrence = field(repr=False)
    stop_reason: str
    converged: bool | None = None
    info: dict[str, Any] = field(default_factory=dict, repr=False)
    attachments: dict[str, np.ndarray] = field(default_factory=dict, repr=False)  # arrays saved with the run

    @property
    def steps(self) -> int:
        """The number of block steps taken."""
        return self.recurrence.steps

    def evaluate(self, shifts: ArrayLike, rule: str = "kn", steps: int | None = None) -> np.ndarray:
        """F(s) = Bᵀ(A + sI)⁻¹B as a complex (len(shifts), p, p) array, from the first `steps` steps."""
        return Quadrature(self._first(steps), rule)(check_shifts(shifts))

    def error_bound(self, shifts: ArrayLike, steps: int | None = None) -> np.ndarray:
        """A bound on the error of each entry of `evaluate`, for every rule. It allows for rounding."""
        return error_bound(Quadrature(self._first(steps)).cut(check_shifts(shifts)))

    def save(self, path: str | PathLike[str]) -> None:
        """Write a result file, atomically. Call it on one rank."""
        from pkn.files.result import save

        save(self, path)

    def _first(self, steps: int | None) -> Recurrence:
        if steps is None:
            return self.recurrence
        if isinstance(steps, bool) or not isinstance(steps, Integral) or steps < 1:
            raise InputError(f"steps must be a positive whole number, not {steps!r}")
        # Steps beyond an invariant subspace would change nothing.
        if steps > self.steps and not self.recurrence.is_invariant:
            raise InputError(f"cannot use {steps} steps: the run has only {self.steps}")
        return self.recurrence.first(int(steps))
