"""Parsing numbers in text, with Fortran exponents, decimal commas and typographic characters."""

import re
import unicodedata

# Fortran writes 1.0D+00, and drops the letter from a three-digit exponent: 1.0-100.
_NUMBER = re.compile(
    r"([-+]?(?:\d+,\d+|\d+(?:\.\d*)?|\.\d+))(?:[edq]([-+]?\d+))?|([-+]?\d?\.\d+)([-+]\d{3})", re.I | re.A
)
_NOT_FINITE = re.compile(r"[-+]?(?:nan|inf|infinity)", re.I | re.A)
COMMA_MAY_GROUP = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")  # 1,250 may be 1.25 or 1250
_SPACE_MAY_GROUP = re.compile(r"((?<![\d.,])[1-9]\d{0,2}|[.,]\d{3})[\u00a0\u2007\u2009\u202f](?=\d{3}(?!\d))")
_SIGN = re.compile(r"\u2212|(?<![\d.])\u2013")  # after a digit, an en dash marks a range
_INVISIBLE = re.compile(r"(?<![\d.,\u200b])\u200b+|\u200b(?!\u200b*[\d.,])")  # unless it separates two numbers
_RAISED_OR_CIRCLED = re.compile("[²³¹\u2070-\u209f\u2460-\u24ff]")


def plain(text: str) -> str:
    """Replace typographic signs, spaces and digits by ASCII.

    Where that could change a number, as in 10² or in 1 250 with a thin space, the result does not parse as a number.
    """
    if text.isascii():
        return text
    text = _SPACE_MAY_GROUP.sub(r"\1␣", _RAISED_OR_CIRCLED.sub(r"^\g<0>", text))
    return _SIGN.sub("-", _INVISIBLE.sub("", unicodedata.normalize("NFKC", text)))


def parse_number(word: str) -> float | None:
    """None if the word is not a number. A comma between digits is a decimal mark."""
    if match := _NUMBER.fullmatch(word):
        return float(f"{match[1] or match[3]}e{match[2] or match[4] or 0}".replace(",", "."))
    return float(word) if _NOT_FINITE.fullmatch(word) else None
