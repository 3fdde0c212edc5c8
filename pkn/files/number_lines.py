"""Text that is a stream of numbers over many lines, as in rasters and UBC-GIF files."""

import math
import re
from dataclasses import dataclass

import numpy as np

from pkn.errors import InputError
from pkn.files.numbers import COMMA_MAY_GROUP, parse_number, plain
from pkn.files.signatures import container_kind, foreign_kind, read_head
from pkn.files.text import FilePath, read_text, shorten

Line = tuple[int, list[str]]  # its number and its words

_COMMENT = re.compile(r"(?:!|#(?![A-Z/]+[!?0]|N/A)|//|^\s*%).*")  # but not a spreadsheet's #DIV/0!
_UNUSUAL = re.compile(r"""[^\d\s.eE+-]""")


def require_text(path: FilePath, expected: str) -> None:
    """Refuse a file of another known format, and name that format. `expected` says what it should be."""
    head = read_head(path)
    if kind := foreign_kind(head) or container_kind(head):
        raise InputError(f"{path}: this is {kind}, which pkn does not read here; it expects {expected}")


def read_plain_text(path: FilePath, expected: str) -> str:
    require_text(path, expected)
    return plain(read_text(path, only_numbers_matter=True))


def split_lines(text: str) -> list[Line]:
    """Without comments and empty lines. A comma between digits is a decimal mark, unless commas divide the line."""
    lines = []
    for number, line in enumerate(text.split("\n"), 1):
        if _UNUSUAL.search(line):
            line = re.sub(r"""[;"']""", " ", _COMMENT.sub("", line))
            divides = re.search(r"(?<!\d),|,(?!\d)|,\d+,|,.*\.|\..*,", line)
            line = line.replace(",", " ") if divides else line
        if words := line.split():
            lines.append((number, words))
    return lines


def is_title(line: Line) -> bool:
    """Whether a line is words rather than numbers. One mistyped number does not make it so."""
    return parse_number(line[1][0]) is None and not re.match(r"[-+]?\.?\d", line[1][0])


@dataclass(frozen=True)
class Numbers:
    path: FilePath
    values: np.ndarray
    lines: np.ndarray  # of each value

    @classmethod
    def of(cls, path: FilePath, lines: list[Line]) -> "Numbers":
        """NaN is a number here, as it may mark missing data."""
        words = [word for _, own in lines for word in own]
        numbers = np.repeat([number for number, _ in lines], [len(own) for _, own in lines])
        if not _UNUSUAL.search(joined := " ".join(words)):
            try:
                values = np.array(words, float)
            except ValueError:
                pass
            else:
                if np.isfinite(values).all():
                    return cls(path, values, numbers)
        values = np.empty(len(words))
        for n, word in enumerate(words):
            value = parse_number(word)
            if value is None or (math.isinf(value) and "inf" not in word.lower()):
                raise InputError(f"{path}, line {numbers[n]}: {shorten(word)!r} is not a number")
            values[n] = value
        commas = [n for n, word in enumerate(words) if "," in word]
        if commas and ("." in joined or all(COMMA_MAY_GROUP.fullmatch(words[n]) for n in commas)):
            raise InputError(
                f"{path}, line {numbers[commas[0]]}: the comma in {shorten(words[commas[0]])!r} may mark decimals or "
                "thousands, or divide two numbers; write decimals with a point, and blanks between numbers"
            )
        return cls(path, values, numbers)

    def error(self, index: int, message: str) -> InputError:
        return InputError(f"{self.path}, line {self.lines[index]}: {message}")

    def require_count(self, count: int, cause: str) -> None:
        """`cause` says why there must be so many, as in "the mesh has 3 × 4 × 5 cells"."""
        if len(self.values) == count:
            return
        if not len(self.values):
            raise InputError(f"{self.path}: {cause}, but the file holds no values")
        lines, lengths = np.unique(self.lines, return_counts=True)
        usual = int(np.argmax(np.bincount(lengths)))
        odd = np.flatnonzero(lengths != usual)
        message = f"{cause}, which need {count:,} values, but the file has {len(self.values):,}"
        if len(odd) == 1 and lengths[odd[0]] - usual == len(self.values) - count:
            raise InputError(
                f"{self.path}, line {lines[odd[0]]}: this row has {lengths[odd[0]]} value(s) and the others {usual}; "
                f"{message}"
            )
        raise self.error(min(count, len(self.values) - 1), message)
