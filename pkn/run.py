"""A finished block Lanczos run, and the questions that it answers."""

from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Integral, Real
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pkn.errors import InputError
from pkn.quadrature import functions
from pkn.quadrature.bounds import error_bound
from pkn.quadrature.pivots import factor
from pkn.quadrature.rules import Quadrature
from pkn.quadrature.string import Damper, StieltjesString, extract_string
from pkn.recurrence import Recurrence
from pkn.shifts import as_reals, check_shifts


@dataclass(frozen=True, eq=False)
class Run:
    """The result of `pkn.block_lanczos` or `pkn.load`. No method communicates or needs the operator.

    Every `rule` is "kn", "kn-match", "kn-smooth", "gauss", "radau", "average" or a `pkn.Damper`. Every `steps` limits
    the answer to that many of the run's first steps.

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

    def evaluate(self, shifts: ArrayLike, rule: str | Damper = "kn", steps: int | None = None) -> np.ndarray:
        """F(s) = Bᵀ(A + sI)⁻¹B as a complex (len(shifts), p, p) array."""
        return Quadrature(first_steps(self, steps), rule)(check_shifts(shifts))

    def error_bound(self, shifts: ArrayLike, steps: int | None = None) -> np.ndarray:
        """A bound on the error of each entry of `evaluate`, for every rule. It allows for rounding."""
        return error_bound(Quadrature(first_steps(self, steps)).cut(check_shifts(shifts)))

    def bracket(self, shifts: ArrayLike, steps: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The Gauss and Gauss-Radau values at real s > 0. F(s) lies between them in the Loewner order, to rounding."""
        radau = Quadrature(first_steps(self, steps), "radau")
        cut = radau.cut(check_shifts(as_reals(shifts, "shifts of a bracket")))
        if not cut.resolved.all():
            raise InputError("no upper bound exists at a shift that rounding cannot tell from 0")
        return cut.gauss.real, radau.transfer(cut).real

    def exponential(self, times: ArrayLike, rule: str | Damper = "kn", steps: int | None = None) -> np.ndarray:
        """Bᵀ exp(-tA) B as a real (len(times), p, p) array, from F(s) on a contour."""
        return functions.exponential(Quadrature(first_steps(self, steps), rule), as_reals(times, "times"))

    def exponential_bound(self, times: ArrayLike, steps: int | None = None) -> np.ndarray:
        """A bound on the error of each entry of `exponential`, for every rule."""
        return functions.exponential_bound(Quadrature(first_steps(self, steps)), as_reals(times, "times"))

    def function(
        self, f: str | Callable[[np.ndarray], Any], rule: str | Damper = "kn", steps: int | None = None
    ) -> np.ndarray:
        """Bᵀ f(A) B as a real (p, p) array, for "inverse-sqrt", "log", or a function of an array of real points."""
        quadrature = Quadrature(first_steps(self, steps), rule)
        return functions.user_function(quadrature, f) if callable(f) else functions.named_function(quadrature, f)

    def spectral_density(
        self, points: ArrayLike, rule: str | Damper = "kn", steps: int | None = None, *, width: float = 0.0
    ) -> np.ndarray:
        """ρ(λ), with F(s) = ∫ ρ(λ) dλ / (λ + s), as (len(points), p, p). A Lorentzian of half `width` smooths it."""
        if not isinstance(width, Real) or not 0 <= width < np.inf:
            raise InputError(f"the width must be a number that is not negative, not {width!r}")
        quadrature = Quadrature(first_steps(self, steps), rule)
        return functions.spectral_density(quadrature, as_reals(points, "points"), float(width))

    def string(self, steps: int | None = None) -> StieltjesString:
        """The Stieltjes parameters γ, γ̂ and κ̂ (the paper's Algorithm 2), with their matrix continued fraction."""
        recurrence = first_steps(self, steps)
        return extract_string(recurrence, factor(recurrence))

    def damper(self, rule: str, steps: int | None = None) -> Damper:
        """The parameters that "kn-match" or "kn-smooth" chooses. As a `rule`, they give the same answers."""
        return Quadrature(first_steps(self, steps), rule).damper()

    def save(self, path: str | PathLike[str]) -> None:
        """Write a result file, atomically. Call it on one rank."""
        from pkn.files.result import save

        save(self, path)


def first_steps(run: Run, steps: int | None) -> Recurrence:
    """The recurrence after a number of steps that a user named."""
    if steps is None:
        return run.recurrence
    if isinstance(steps, bool) or not isinstance(steps, Integral) or steps < 1:
        raise InputError(f"steps must be a positive whole number, not {steps!r}")
    # Steps beyond an invariant subspace would change nothing.
    if steps > run.steps and not run.recurrence.is_invariant:
        raise InputError(f"cannot use {steps} steps: the run has only {run.steps}")
    return run.recurrence.first(int(steps))
