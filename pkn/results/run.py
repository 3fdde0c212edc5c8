"""A finished run, and the questions that it answers."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Integral, Real
from os import PathLike
from typing import Any, Unpack, cast

import numpy as np
from numpy.typing import ArrayLike

from pkn.errors import ConvergenceWarning, InputError
from pkn.files import result
from pkn.quadrature import solutions
from pkn.quadrature.approximant import Approximant
from pkn.quadrature.functions import evaluate as functions
from pkn.quadrature.kinds import approximate
from pkn.quadrature.recurrence import Recurrence
from pkn.quadrature.reduced_model import ReducedModel
from pkn.quadrature.string import Damper, StieltjesString
from pkn.results.info import RunInfo
from pkn.results.state_space import StateSpace, reduce, shortfall
from pkn.shifts import as_reals, check_shifts

OUTPUT_NORMS = "output_norms"  # the attachment of a run with outputs: √(cᵀM⁻¹c) for each column of C


@dataclass(frozen=True, eq=False)
class Run:
    """The result of `pkn.block_lanczos` or `pkn.load`. No method communicates or needs the operator.

    Every `rule` is "kn", "kn-match", "kn-smooth", "gauss", "radau", "average" or a `pkn.Damper`. Every `steps` limits
    the answer to that many of the run's first steps.

    Attributes:
        stop_reason: "steps", "tolerance", "invariant", "rounding" (the tolerance lies below what rounding allows),
            "signal" or "time-limit"; for a rational run on an earth model also "stalled" or "memory".
        converged: whether the tolerance was met; None if none was asked for.
        info: how the run was made: inputs, versions, ranks and timings.
    """

    reduced: ReducedModel = field(repr=False)
    stop_reason: str
    converged: bool | None = None
    info: RunInfo = field(default_factory=RunInfo, repr=False)
    attachments: dict[str, np.ndarray] = field(default_factory=dict, repr=False)  # arrays saved with the run

    @property
    def krylov_model(self) -> ReducedModel:
        """What gives F(s). It is not public."""
        return self.reduced

    @property
    def steps(self) -> int:
        """The number of block steps taken."""
        return self.krylov_model.steps

    @cached_property
    def recurrence(self) -> Recurrence:
        """The block Lanczos coefficients α, β and R; after a rational run, those that give the same Gauss rule."""
        return approximate(self.krylov_model).recurrence

    def evaluate(self, shifts: ArrayLike, rule: str | Damper = "kn", steps: int | None = None) -> np.ndarray:
        """F(s) = Bᵀ(A + sI)⁻¹B as a complex (len(shifts), p, p) array."""
        approximant, points = approximate(first_steps(self, steps), rule), check_shifts(shifts)
        values = approximant(points)
        _warn_if_singular(approximant, points)
        return values

    def error_bound(self, shifts: ArrayLike, steps: int | None = None) -> np.ndarray:
        """A bound on the error of each entry of `evaluate`, for every rule. It allows for rounding."""
        return approximate(first_steps(self, steps)).bound(check_shifts(shifts))

    def outputs(self, shifts: ArrayLike, rule: str | Damper = "kn", steps: int | None = None) -> np.ndarray:
        """Cᵀ(A + sM)⁻¹B, for the `outputs` C of `block_lanczos`, as a complex (len(shifts), columns of C, p) array."""
        _output_norms(self)
        approximant, points = approximate(first_steps(self, steps), rule), check_shifts(shifts)
        values = solutions.outputs(approximant, points)
        _warn_if_singular(approximant, points)
        return values

    def output_bound(self, shifts: ArrayLike, rule: str | Damper = "kn", steps: int | None = None) -> np.ndarray:
        """A bound on the error of each entry of `outputs` by the same rule. It allows for rounding."""
        approximant = approximate(first_steps(self, steps), rule)
        return solutions.output_bound(approximant, check_shifts(shifts), _output_norms(self))

    def bracket(self, shifts: ArrayLike, steps: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The Gauss and Gauss-Radau values at real s > 0. F(s) lies between them in the Loewner order, to rounding."""
        return approximate(first_steps(self, steps)).bracket(check_shifts(as_reals(shifts, "shifts of a bracket")))

    def exponential(self, times: ArrayLike, rule: str | Damper = "kn", steps: int | None = None) -> np.ndarray:
        """Bᵀ exp(-tA) B as a real (len(times), p, p) array, from F(s) on a contour."""
        return functions.exponential(approximate(first_steps(self, steps), rule), as_reals(times, "times"))

    def exponential_bound(self, times: ArrayLike, steps: int | None = None) -> np.ndarray:
        """A bound on the error of each entry of `exponential`, for every rule."""
        return functions.exponential_bound(approximate(first_steps(self, steps)), as_reals(times, "times"))

    def function(
        self, f: str | Callable[[np.ndarray], Any], rule: str | Damper = "kn", steps: int | None = None
    ) -> np.ndarray:
        """Bᵀ f(A) B as a real (p, p) array, for "inverse-sqrt", "log", or a function of an array of real points."""
        approximant = approximate(first_steps(self, steps), rule)
        return approximant.function(f) if callable(f) else functions.named_function(approximant, f)

    def spectral_density(
        self, points: ArrayLike, rule: str | Damper = "kn", steps: int | None = None, *, width: float = 0.0
    ) -> np.ndarray:
        """ρ(λ), with F(s) = ∫ ρ(λ) dλ / (λ + s), as (len(points), p, p). A Lorentzian of half `width` smooths it."""
        if not isinstance(width, Real) or not 0 <= width < np.inf:
            raise InputError(f"the width must be a number that is not negative, not {width!r}")
        approximant = approximate(first_steps(self, steps), rule)
        return functions.spectral_density(approximant, as_reals(points, "points"), float(width))

    def string(self, steps: int | None = None) -> StieltjesString:
        """The Stieltjes parameters γ, γ̂ and κ̂ (the paper's Algorithm 2), with their matrix continued fraction."""
        return approximate(first_steps(self, steps)).string()

    def damper(self, rule: str, steps: int | None = None) -> Damper:
        """The parameters that "kn-match" or "kn-smooth" chooses. As a `rule`, they give the same answers."""
        return approximate(first_steps(self, steps), rule).damper()

    def state_space(
        self,
        shifts: ArrayLike,
        tol: float = 1e-6,
        rule: str | Damper = "kn",
        steps: int | None = None,
        *,
        relative_to: str = "value",
    ) -> StateSpace:
        """A small passive model within `tol` of `evaluate`, at all Re s ≥ 0 of the sizes that `shifts` span.

        `tol` is relative to each "value" √(|F_ii| |F_jj|), or to the "peak" of ‖F‖₂, as in balanced truncation.
        """
        approximant = approximate(first_steps(self, steps), rule)
        small = reduce(approximant, shifts, tol, relative_to)
        if message := shortfall(small, approximant, shifts, tol, self.info.get("tol")):
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return small

    def save(self, path: str | PathLike[str]) -> None:
        """Write a result file, atomically. Call it on one rank."""
        result.write(path, self.reduced, self.stop_reason, self.converged, self.info, self.attachments)


def _output_norms(run: Run) -> np.ndarray:
    if OUTPUT_NORMS not in run.attachments:
        raise InputError("this run holds no outputs; give C to block_lanczos as outputs, or to pkn matrix as --outputs")
    return run.attachments[OUTPUT_NORMS]


def _warn_if_singular(approximant: Approximant, shifts: np.ndarray) -> None:
    lowest = approximant.resolved_range[0]
    if np.abs(shifts).min() >= lowest / 2:
        return
    gauss = approximant.with_rule("gauss")
    if np.any(functions.null_space_part(gauss) > 1e-6 * gauss(np.array([lowest + 0j]))[0].diagonal().real):
        warnings.warn(
            f"A is singular, to rounding, and B has a part in its null space, so F(s) has a pole at 0; its values at "
            f"|s| < {lowest / 2:.0e} mean nothing",
            ConvergenceWarning,
            stacklevel=3,
        )


def read_run(path: str | PathLike[str]) -> Run:
    """Of a result file, or of the steps that a checkpoint holds."""
    reduced, stop_reason, converged, info, attachments = result.read(path)
    return Run(reduced, stop_reason, converged, cast(RunInfo, info), attachments)


def with_info(run: Run, /, **entries: Unpack[RunInfo]) -> Run:
    """A copy with more entries in its `info`. A finished run is never changed."""
    return replace(run, info=run.info | entries)


def with_timing(run: Run, name: str, seconds: float) -> Run:
    return with_info(run, timings=run.info["timings"] | {name: seconds})


def first_steps(run: Run, steps: int | None) -> ReducedModel:
    """The small model after a number of steps that a user named."""
    if steps is None:
        return run.krylov_model
    if isinstance(steps, bool) or not isinstance(steps, Integral) or steps < 1:
        raise InputError(f"steps must be a positive whole number, not {steps!r}")
    # Steps beyond an invariant subspace would change nothing.
    if steps > run.steps and not run.krylov_model.is_invariant:
        raise InputError(f"cannot use {steps} steps: the run has only {run.steps}")
    return run.krylov_model.first(int(steps))
