"""Shifts: reading them as people type them, and refusing those where F(s) is not defined."""

import re
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pkn.errors import InputError

_FORMS = "write 0.06, 0.0152j, 1e-3+2e-3i, or a log-spaced range such as 1e-3:1:20 or 1e-3j:1j:20"
_LONGEST_RANGE = 1_000_000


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


def parse_shifts(words: list[str]) -> np.ndarray:
    """Checked shifts from command-line words: numbers, comma lists and FIRST:LAST:COUNT ranges."""
    return check_shifts(parse_numbers(words, "shift"))


def stored_shifts(info: dict[str, Any]) -> np.ndarray | None:
    """The shifts that a run was made for, if its `info` names any."""
    return np.array([complex(*pair) for pair in info["shifts"]]) if info.get("shifts") else None


def parse_numbers(words: list[str], name: str) -> list[complex]:
    """The numbers in command-line words; `name` says in messages what each one is."""
    values: list[complex] = []
    for word in words:
        # A sign with a space after it joins the parts of one number, as in "1 + 2i".
        joined = re.sub(r"\s*([-+:])\s+", r"\1", word.replace("−", "-"))
        for item in re.findall(r"[^,;\s\[\]]+", joined):
            values.extend(_parse_range(item, name) if ":" in item else [_parse_number(item, name)])
    return values


def format_shift(shift: complex) -> str:
    """A shift in a short form that `parse_shifts` reads."""
    if shift.imag == 0:
        return f"{shift.real:.6g}"
    return f"{shift.imag:.6g}j" if shift.real == 0 else f"{shift.real:.6g}{shift.imag:+.6g}j"


def _parse_number(text: str, name: str) -> complex:
    spelling = re.sub(r"\*?(im|i|j)(?=\)?$)", "j", text.lower().replace("d", "e"))
    try:
        return complex(spelling)
    except ValueError:
        raise InputError(f"cannot read the {name} {text!r}: {_FORMS}") from None


def _parse_range(text: str, name: str) -> list[complex]:
    parts = text.split(":")
    if len(parts) != 3 or not parts[2].isdecimal() or not 2 <= int(parts[2]) <= _LONGEST_RANGE:
        raise InputError(
            f"cannot read the range {text!r}: write FIRST:LAST:COUNT with a count from 2 to {_LONGEST_RANGE:,}, "
            "such as 1e-3:1:20"
        )
    first, last = (_parse_number(part, name) for part in parts[:2])
    if not all(0 < abs(end) < np.inf for end in (first, last)):
        raise InputError(f"the range {text!r} is log-spaced, so its ends must be finite and not zero")
    direction = first / abs(first)
    if abs(last / abs(last) - direction) > 1e-9:
        raise InputError(f"the ends of the range {text!r} must lie on one ray from 0, as in 1e-3:1:20 or 1e-3j:1j:20")
    return list(direction * np.geomspace(abs(first), abs(last), int(parts[2])))
