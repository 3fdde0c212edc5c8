"""Shifts: how a pencil depends on them, and checks that refuse those where F(s) is not defined."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pkn.errors import InputError


def affine(shift: complex, parameters: ArrayLike = 1.0) -> np.ndarray:
    """The coefficients of Σ θ_k A_k + sM."""
    return np.append(parameters, shift)


@dataclass(frozen=True)
class Coefficients:
    """How a pencil A(s) = Σ c_k(s) A_k and its sources b(s) = B C(s) depend on the shift.

    Small models travel between ranks with these functions, so they must be defined at the top level of a module.
    """

    terms: Callable[..., np.ndarray] = affine  # s → c_k(s); at real s > 0, A(s) must be real and positive definite
    sources: Callable[[complex], np.ndarray] | None = None  # s → C(s); None stands for the identity

    def of_sources(self, shift: complex, columns: int) -> np.ndarray:
        """C(s), for a B with so many columns."""
        return np.eye(columns) if self.sources is None else self.sources(shift)


LINEAR = Coefficients()  # K + sM with fixed sources, whose F(s) is a Stieltjes function


def as_numbers(values: ArrayLike, name: str) -> np.ndarray:
    """A number or a list of numbers as a finite, non-empty 1D array; `name` is the plural for messages."""
    try:
        array = np.atleast_1d(np.asarray(values))
        if array.dtype.kind not in "iufcO" or (array.dtype.kind == "O" and None in array):
            raise TypeError
        array = array.astype(complex)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"the {name} must be numbers, not {values!r:.60}") from None
    if array.ndim != 1:
        raise InputError(f"the {name} must be one number or a flat list, not an array of shape {array.shape}")
    if array.size == 0:
        raise InputError(f"the list of {name} is empty")
    if not np.isfinite(array).all():
        raise InputError(f"the {name} must be finite, but one is {format_shift(array[~np.isfinite(array)][0])}")
    return array


def as_reals(values: ArrayLike, name: str) -> np.ndarray:
    """Like `as_numbers`, for numbers that must be real."""
    array = as_numbers(values, name)
    if array.imag.any():
        raise InputError(f"the {name} must be real, but one is {format_shift(array[array.imag != 0][0])}")
    return array.real.copy()


def check_shifts(shifts: ArrayLike) -> np.ndarray:
    """The shifts as a 1D complex array.

    s = 0 passes, as Bᵀ A⁻¹ B exists for a definite A. Every rule gives the Gauss value there, and no bound exists.
    """
    array = as_numbers(shifts, "shifts")
    on_cut = (array.imag == 0) & (array.real < 0)
    if on_cut.any():
        raise InputError(
            f"the shift {format_shift(array[on_cut][0])} lies on the negative real axis, where A + sI can be singular; "
            "make it positive or give it an imaginary part"
        )
    return array


def as_pairs(shifts: np.ndarray) -> list[list[float]]:
    """Shifts as a run's `info` stores them."""
    return [[float(shift.real), float(shift.imag)] for shift in shifts]


def stored_shifts(info: Mapping[str, Any]) -> np.ndarray | None:
    """The shifts that a run was made for, if its `info` names any."""
    return np.array([complex(*pair) for pair in info["shifts"]]) if info.get("shifts") else None


def format_shift(shift: complex) -> str:
    """A shift in a short form that the command line reads."""
    if shift.imag == 0:
        return f"{shift.real:.6g}"
    return f"{shift.imag:.6g}j" if shift.real == 0 else f"{shift.real:.6g}{shift.imag:+.6g}j"
