"""Shifts, times and frequencies as people type them on the command line."""

import math
import re

import numpy as np

from pkn.errors import InputError
from pkn.files.text import shorten
from pkn.shifts import check_shifts

_LONGEST_RANGE = 1_000_000  # a larger count is taken for a mistake
_COMMA_IN_A_NUMBER = re.compile(r"\d,0\d")  # as in 0,06 or 1,000: no item of a list begins like that


def parse_shifts(words: list[str]) -> np.ndarray:
    """Checked shifts from command-line words: numbers, comma lists and FIRST:LAST:COUNT ranges."""
    return check_shifts(parse_numbers(words, "shift"))


def parse_numbers(words: list[str], name: str) -> list[complex]:
    """The numbers in command-line words; `name` says in messages what each one is."""
    values: list[complex] = []
    for word in words:
        if _COMMA_IN_A_NUMBER.search(word):
            raise InputError(
                f"cannot read the {name} {shorten(word.strip())!r}: a comma separates numbers, so write a decimal "
                "point and do not group digits"
            )
        # A sign with a space after it joins the parts of one number, as in "1 + 2i".
        joined = re.sub(r"\s*([-+:])\s+", r"\1", word.replace("−", "-"))
        for item in re.findall(r"[^,;\s\[\]]+", joined):
            values.extend(_parse_range(item, name) if ":" in item else [_parse_number(item, name)])
    return values


def _parse_number(text: str, name: str) -> complex:
    spelling = re.sub(r"\*?(im|i|j)(?=\)?$)", "j", text.lower().replace("d", "e"))
    try:
        value = complex(spelling)
    except ValueError:
        raise InputError(
            f"cannot read the {name} {shorten(text)!r}: write 0.06, 0.0152j, 1e-3+2e-3i, or a log-spaced range such as "
            "1e-3:1:20 or 1e-3j:1j:20"
        ) from None
    if math.isinf(math.hypot(value.real, value.imag)) and "inf" not in spelling:
        raise InputError(f"the {name} {shorten(text)!r} is too large: the limit is 1.8e308")
    return value


def _parse_range(text: str, name: str) -> list[complex]:
    parts = text.split(":")
    text = shorten(text)
    if len(parts) != 3 or not re.fullmatch(r"\d{1,18}", parts[2]) or not 2 <= int(parts[2]) <= _LONGEST_RANGE:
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
