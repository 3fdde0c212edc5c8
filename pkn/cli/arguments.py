"""Reading the command line on many ranks at once."""

import argparse
import io
import math
import re
import sys
from collections.abc import Sequence
from contextlib import redirect_stdout
from typing import Any, NoReturn

from pkn.errors import InputError
from pkn.files.text import shorten

_PETSC_OPTION = re.compile(r"-[a-z][a-z0-9]*_\w+|-(info|help|version|malloc|history)")
_NEGATIVE_NUMBER = re.compile(r"-(\.?\d|[ij]$|inf|nan)", re.IGNORECASE)


class Parser(argparse.ArgumentParser):
    """Raises InputError, so that one rank reports it. Abbreviations are off, as a new flag would break them."""

    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        message = re.sub(r"\S{200,}", lambda word: shorten(word[0]), message)
        raise InputError(f"{message} (see {self.prog} --help)")

    def parse_or_print_help(self, words: list[str], is_root: bool) -> argparse.Namespace | None:
        """The arguments, or None if they only asked for help, which rank 0 then printed."""
        # argparse takes -1+2j for an option, unless something comes before the sign.
        words = [f" {word}" if _NEGATIVE_NUMBER.match(word) else word for word in words]
        try:
            with redirect_stdout(sys.stdout if is_root else io.StringIO()):
                return self.parse_args(words)
        except SystemExit:
            return None


def split_petsc_options(words: Sequence[str]) -> tuple[list[str], list[str]]:
    """Split the arguments into pkn's and PETSc's. An option such as -log_view takes the next word, if not an option."""
    ours: list[str] = []
    theirs: list[str] = []
    takes_value = False
    for word in words:
        is_option = bool(_PETSC_OPTION.fullmatch(word))
        is_value = takes_value and (not word.startswith("-") or _NEGATIVE_NUMBER.match(word))
        (theirs if is_option or is_value else ours).append(word)
        takes_value = is_option
    return ours, theirs


def positive_integer(text: str) -> int:
    digits = text.strip()
    if digits.isdecimal() and (len(digits) > 100 or int(digits) >= 2**63):  # NumPy and result files hold int64
        raise argparse.ArgumentTypeError(f"{shorten(digits)!r} is too large: the limit is 9.2e18")
    if not digits.isdecimal() or int(digits) < 1:
        raise argparse.ArgumentTypeError(f"must be a positive whole number, not {digits!r}")
    return int(text)


def tolerance(text: str) -> float:
    try:
        value = float(text.lower().replace("d", "e"))
    except ValueError:
        value = math.nan
    if not 0 < value < 1:
        raise argparse.ArgumentTypeError(f"is relative and must lie between 0 and 1, not {text.strip()!r}")
    return value


def duration(text: str) -> float:
    """Seconds, or [[DAYS-]HOURS:]MINUTES:SECONDS as SLURM prints them."""
    clock = re.fullmatch(r"(?:(?:(\d+)-)?(\d+):)?(\d+):(\d+)", text.strip())
    try:
        parts = clock.groups() if clock else ("0", "0", "0", text or "nan")
        seconds = sum(float(part or 0) * unit for part, unit in zip(parts, (86400, 3600, 60, 1), strict=True))
    except ValueError:
        seconds = math.nan
    if seconds == math.inf and "inf" not in text.lower():
        raise argparse.ArgumentTypeError(f"{shorten(text.strip())!r} is too large: the limit is 1.8e308")
    if not seconds >= 0:
        raise argparse.ArgumentTypeError(f"must be seconds or HH:MM:SS, not {text.strip()!r}")
    return seconds
