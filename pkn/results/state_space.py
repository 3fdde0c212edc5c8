"""A small, real, stable and passive state-space model of a run."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from pkn.errors import InputError
from pkn.files import named_arrays
from pkn.files.atomic import PathName
from pkn.quadrature.approximant import Approximant
from pkn.results.band import Sector, check_tolerance, peak_error, relative_error
from pkn.results.loewner import BalancedBasis, Modes
from pkn.shifts import check_shifts

_FORMAT = named_arrays.Format("pkn-state-space", 1, "state-space model")
MEASURES = {"value": relative_error, "peak": peak_error}
_CHECKS_A_DECADE = 40  # shifts along the edge of the band at which the error is measured
_BETWEEN_CHECKS = 1.02  # the error may be this much larger between the checked shifts


@dataclass(frozen=True, eq=False)
class StateSpace:
    """x' = A x + B u and y = C x + D u, with F(s) ≈ C (sI - A)⁻¹ B + D. `Run.state_space` makes it.

    A is diagonal and negative, C is Bᵀ, and D is positive semi-definite, so the model is stable and passive. Both
    errors are the largest on a fine grid along the edge of the band.

    Attributes:
        band: the least and the largest |s| at which the errors hold.
        relative_to: "value" for errors of entries over √(|F_ii| |F_jj|), or "peak" for ‖error‖₂ over the largest ‖F‖₂.
        reduction_error: its distance from the run's F by the chosen rule.
        total_error: that distance plus the error bound of the run, and so a bound on its distance from the true F.
    """

    A: np.ndarray = field(repr=False)
    B: np.ndarray = field(repr=False)
    C: np.ndarray = field(repr=False)
    D: np.ndarray = field(repr=False)
    band: tuple[float, float]
    relative_to: str
    reduction_error: float
    total_error: float

    @property
    def order(self) -> int:
        """The number of states."""
        return len(self.A)

    @property
    def poles(self) -> np.ndarray:
        """The diagonal of A, from the slowest to the fastest."""
        return self.A.diagonal()

    @property
    def residues(self) -> np.ndarray:
        """(order, p, p), each of rank one, with F(s) ≈ D + Σ_k residues[k] / (s - poles[k])."""
        return self.C.T[:, :, None] * self.B[:, None]

    def evaluate(self, shifts: ArrayLike) -> np.ndarray:
        """The model's transfer function, as a complex (len(shifts), p, p) array."""
        return Modes(-self.poles, self.B, self.D)(check_shifts(shifts))

    def save(self, path: PathName) -> None:
        """Write a .mat file for MATLAB and pyMOR, or a .npz file for NumPy, atomically."""
        named_arrays.write(path, _FORMAT, vars(self) | {"poles": self.poles, "residues": self.residues})

    @classmethod
    def load(cls, path: PathName) -> "StateSpace":
        """Open what `save` wrote."""
        with named_arrays.reading(path, _FORMAT) as arrays:
            p = len(arrays["D"])
            b, (low, high) = arrays["B"].reshape(-1, p), arrays["band"].ravel().tolist()
            a, c = arrays["A"].reshape(len(b), len(b)), arrays["C"].reshape(p, len(b))
            errors = (arrays[name].item() for name in ("reduction_error", "total_error"))
            return cls(a, b, c, arrays["D"].reshape(p, p), (low, high), arrays["relative_to"].item(), *errors)


def reduce(approximant: Approximant, shifts: ArrayLike, tol: float, relative_to: str) -> StateSpace:
    """The model of lowest order that is within `tol` of the approximant, or else the most accurate one."""
    sector, allowed = Sector.spanned_by(shifts, np.pi / 2), check_tolerance(tol) / _BETWEEN_CHECKS
    if not isinstance(relative_to, str) or relative_to not in MEASURES:
        raise InputError(f"relative_to must be {' or '.join(map(repr, MEASURES))}, not {relative_to!r}")
    checks, measure = sector.edge(_CHECKS_A_DECADE), MEASURES[relative_to]
    values = approximant(checks)

    def fit(transfer: Approximant) -> tuple[Modes, float]:
        basis = BalancedBasis(transfer, sector, relative_to == "value")
        return _least_truncation(basis, lambda modes: measure(modes(checks) - values, values), allowed)

    modes, error = fit(approximant)
    if error > allowed and approximant.has_open_end and approximant.rule.weight:
        # After few one-pole steps, the two strings do not form one Stieltjes function, but the Gauss rule does.
        modes, error = min((modes, error), fit(approximant.with_rule("gauss")), key=lambda found: found[1])
    errors = _BETWEEN_CHECKS * error, _BETWEEN_CHECKS * (error + measure(approximant.bound(checks), values))
    matrices = np.diag(-modes.rates), modes.rows, modes.rows.T.copy(), modes.constant
    return StateSpace(*matrices, (sector.low, sector.high), relative_to, *errors)


def shortfall(small: StateSpace, approximant: Approximant, shifts: ArrayLike, tol: float, run_tol: float | None) -> str:
    """A warning if the model or its run misses its tolerance, else an empty string."""
    if small.reduction_error > tol:
        return (
            f"not converged: the nearest passive model, of order {small.order}, is {small.reduction_error:.1e} from "
            f"the run, above the tolerance {tol:g}; "
            "in this band the run's values fit no passive model more closely"
        )
    if run_tol is None:
        return ""
    points = check_shifts(shifts)
    bound = MEASURES[small.relative_to](approximant.bound(points), approximant(points))
    if bound <= max(tol, run_tol):
        return ""
    return (
        f"not converged: the model follows the run, but the run's relative error bound at these shifts is {bound:.1e}, "
        f"above its tolerance {run_tol:g}"
    )


def _least_truncation(basis: BalancedBasis, error_of: Callable[[Modes], float], allowed: float) -> tuple[Modes, float]:
    """The lowest sufficient order. The error does not fall monotonically, so a coarse scan precedes a fine one."""
    errors: dict[int, float] = {}

    def is_enough(order: int) -> bool:
        errors[order] = error_of(basis.truncated(order))
        return errors[order] <= allowed

    stride = max(1, int(np.sqrt(basis.size)))
    coarse = next(filter(is_enough, [*range(0, basis.size, stride), basis.size]), None)
    if coarse is None:
        best = min(errors, key=errors.__getitem__)
        nearby = range(max(best - stride + 1, 0), min(best + stride, basis.size + 1))
    else:
        nearby = range(max(coarse - stride + 1, 0), coarse + 1)
    order = next(filter(is_enough, nearby), None)
    if order is None:
        order = min(errors, key=errors.__getitem__)
    return basis.truncated(order), errors[order]
