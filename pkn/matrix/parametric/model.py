"""A finished parametric model, with its values, error bounds and file."""

import warnings
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pkn.errors import ConvergenceWarning, InputError
from pkn.files import named_arrays
from pkn.files.atomic import PathName
from pkn.matrix.parametric.affine import AffineProjection, Answer
from pkn.shifts import as_reals, check_shifts

_FORMAT = named_arrays.Format("pkn-parametric", 1, "parametric model")


@dataclass(frozen=True, eq=False)
class ParametricModel:
    """F(s, θ) = Bᵀ(Σ_k θ_k A_k + sM)⁻¹B, from `pkn.parametric_model`. No method needs MPI or the matrices.

    Attributes:
        box: (terms, 2), the least and the largest value of each θ_k that it was built for.
        band: the least and the largest |s| that it was built for.
        tol: the relative error bound that it was built for.
        converged: whether the bound met `tol` at every sample of the box and the band that the build tried.
    """

    _projection: AffineProjection = field(repr=False)
    box: np.ndarray
    band: tuple[float, float]
    tol: float
    converged: bool

    @property
    def order(self) -> int:
        """The number of basis vectors."""
        return self._projection.order

    def evaluate(self, shifts: ArrayLike, parameters: ArrayLike) -> np.ndarray:
        """F(s, θ) for one θ, as a complex (len(shifts), p, p) array.

        It gives a ConvergenceWarning if the error bound is above `tol`, as it may be outside the box or the band.
        """
        answers = self._answers(shifts, parameters)
        if (bound := max(answer.relative_bound for answer in answers)) > self.tol:
            warnings.warn(
                f"not converged at these shifts and parameters: the relative error bound is {bound:.1e}, above the "
                f"model's {self.tol:g}",
                ConvergenceWarning,
                stacklevel=2,
            )
        return np.array([answer.value for answer in answers], complex)

    def error_bound(self, shifts: ArrayLike, parameters: ArrayLike) -> np.ndarray:
        """A bound on the error of each entry of `evaluate`. It holds outside the box and the band too."""
        return np.array([answer.bound for answer in self._answers(shifts, parameters)])

    def save(self, path: PathName) -> None:
        """Write a .npz or a .mat file, atomically. Call it on one rank."""
        own = {"band": self.band, "box": self.box, "tol": self.tol}
        named_arrays.write(path, _FORMAT, vars(self._projection) | own | {"converged": int(self.converged)})

    @classmethod
    def load(cls, path: PathName) -> "ParametricModel":
        """Open what `save` wrote."""
        with named_arrays.reading(path, _FORMAT) as arrays:
            arrays["solve_errors"] = arrays["solve_errors"].ravel()
            small = AffineProjection(*(np.array(arrays[a.name], float, order="C") for a in fields(AffineProjection)))
            small.check()
            low, high = arrays["band"].ravel().tolist()
            box = arrays["box"].reshape(len(small.terms) - 1, 2)
            return cls(small, box, (low, high), arrays["tol"].item(), bool(arrays["converged"].item()))

    def _answers(self, shifts: ArrayLike, parameters: ArrayLike) -> list[Answer]:
        points, theta = check_shifts(shifts), as_reals(parameters, "parameters")
        if len(theta) != len(self.box):
            raise InputError(f"the model has {len(self.box)} parameter(s), one for each term, not {len(theta)}")
        if theta.min() <= 0:
            raise InputError(f"the parameters must be positive, but one is {theta.min():g}")
        return [self._projection.quickest_answer(shift, theta, self.tol) for shift in points]


def check_box(box: Any, terms: int) -> np.ndarray:
    """(terms, 2), from a pair (least, largest) or a fixed number for each term."""
    is_list = isinstance(box, list | tuple) or (isinstance(box, np.ndarray) and box.ndim)
    ranges = [as_reals(entry, "ranges of the parameters") for entry in box] if is_list else []
    if len(ranges) != terms or any(len(ends) > 2 for ends in ranges):
        raise InputError(f"the box needs a range, or one fixed number, for each of the {terms} term(s)")
    for number, ends in enumerate(ranges, 1):
        if not 0 < ends[0] <= ends[-1]:
            raise InputError(
                f"the range of parameter {number} (counted from 1) must be positive and rising, not {ends[0]:g} to "
                f"{ends[-1]:g}"
            )
    return np.array([ends[[0, -1]] for ends in ranges])
