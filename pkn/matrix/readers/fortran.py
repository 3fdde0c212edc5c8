"""Arrays of numbers that a Fortran format such as (16I5) or (1P,5D16.9) lays out in fields of a fixed width."""

import re
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

import numpy as np

from pkn.files.numbers import parse_number
from pkn.matrix.readers.matrix_file import MatrixFile
from pkn.matrix.readers.text_checks import check_last_line, numbered_lines, require_number

_FORMAT = re.compile(
    r"\((?:(?P<scale>[-+]?\d{1,2})P,?)?(?P<repeat>[1-9]\d{0,3})?"
    r"(?:\((?:(?P<gap>\d{1,2})X,)?(?:(?P<inner_scale>[-+]?\d{1,2})P,?)?)?"
    r"(?P<letter>E[SN]?|[IFDG])(?P<width>[1-9]\d{0,2})(?:\.(?P<decimals>\d{1,3})(?:E\d)?)?\){1,2}"
)
_BLANK_FOR_PLUS = re.compile(r"(?<=[ed]) (?=\d)", re.I)  # old compilers wrote 1.0D 00
_HAS_EXPONENT = re.compile(r"[\d.][-+edq]", re.I)
_UNUSUAL = re.compile(r"[^-+.e0-9 ]")
_LINES_IN_A_BATCH = 4096  # parsed at once; an unusual number sends only its own batch down the slow path


@dataclass(frozen=True)
class Format:
    """One kind of field, repeated along a line."""

    text: str
    per_line: int
    letter: str
    width: int
    decimals: int
    scale: int  # the k of kP: a number without an exponent was multiplied by 10^k when written

    @classmethod
    def parse(cls, matrix_file: MatrixFile, text: str, line: int) -> "Format":
        text = "".join(text.split())
        match = _FORMAT.fullmatch(text.upper())
        if match is None:
            raise matrix_file.error(
                f"cannot read the Fortran format {text[:40]!r}; expected one repeated field, as in (16I5) or (4E20.12)",
                line,
            )
        width = int(match["width"]) + int(match["gap"] or 0)
        decimals = 0 if match["letter"] == "I" else int(match["decimals"] or 0)
        scale = int(match["inner_scale"] or match["scale"] or 0)
        return cls(text, int(match["repeat"] or 1), match["letter"], width, decimals, scale)


class Records:
    """Reads one array after another from a text. Each begins on a new line. Blank lines are skipped."""

    def __init__(self, matrix_file: MatrixFile, text: str, start: int) -> None:
        self._file = matrix_file
        self._text = text
        lines = numbered_lines(text, start, text.count("\n", 0, start) + 1)
        self._lines = ((number, line, end) for number, line, end in lines if line.strip())

    def next_line(self, what: str) -> tuple[int, str]:
        """The next line's number and text. `what` names it in the message if the file has ended."""
        for number, line, _ in self._lines:
            return number, line
        raise self._file.error(f"the file is truncated: it ends before {what}")

    def require_end(self) -> None:
        for number, _, _ in self._lines:
            raise self._file.error("the file goes on after all the numbers that its header promises", number)

    def read(self, count: int, layout: Format, what: str) -> np.ndarray:
        """The next `count` numbers, as float64. `what` names them in messages."""
        parts, left = [np.empty(0)], count
        while left:
            wanted = min(left, _LINES_IN_A_BATCH * layout.per_line)
            full_lines, on_last_line = divmod(wanted - 1, layout.per_line)
            counts = [layout.per_line] * full_lines + [on_last_line + 1]
            lines = list(islice(self._lines, len(counts)))
            if len(lines) < len(counts):
                raise self._file.error(f"the file is truncated: it ends within its {count} {what}")
            values = _read_clean(" ".join(line for _, line, _ in lines), wanted, layout)
            if values is None:
                rows = (
                    self._read_line(line, n, layout, number) for (number, line, _), n in zip(lines, counts, strict=True)
                )
                values = np.array([value for row in rows for value in row])
            _, last_line, end = lines[-1]
            if end == len(self._text) and len(last_line) != counts[-1] * layout.width:
                check_last_line(self._file, self._text)
            parts.append(values)
            left -= wanted
        return np.concatenate(parts)

    def _read_line(self, line: str, count: int, layout: Format, number: int) -> list[float]:
        # Blanks are tried first, as some writers (SciPy's among them) do not keep to the width that they declare.
        words = line.split()
        if len(words) != count or any(parse_number(word) is None for word in words):
            fields = [line[k * layout.width : (k + 1) * layout.width] for k in range(count)]
            # Old files have a bare 0.0 at the left of its field, after which an editor may have trimmed the blanks.
            is_short = len(fields[-1]) < layout.width and fields[-1].strip() != "0.0"
            if is_short or not all(map(str.strip, fields)):
                raise self._file.error(
                    f"expected {count} number(s) in the format {layout.text}, not {line[:80]!r}; "
                    "the file is truncated or damaged",
                    number,
                )
            words = [_BLANK_FOR_PLUS.sub("+", field.strip()) for field in fields]
        return [self._value(word, layout, number) for word in words]

    def _value(self, word: str, layout: Format, number: int) -> float:
        if "," in word:
            raise self._file.error(f"{word[:40]!r} is not a number in the format {layout.text}", number)
        value = require_number(self._file, word, number)
        if value == 0 or layout.letter == "I" or not np.isfinite(value):
            return value
        is_scaled = layout.scale != 0 and not _HAS_EXPONENT.search(word)
        # Fortran and C read such fields differently, and the file does not say which was meant.
        if layout.decimals and "." not in word:
            fix = "a decimal point"
        elif is_scaled and layout.letter != "F":
            fix = "an exponent"
        else:
            return float(f"{word}e{-layout.scale}") if is_scaled else value
        raise self._file.error(
            f"by the format {layout.text}, Fortran would move the decimal point of {word[:40]!r}; write it with {fix}",
            number,
        )


def _read_clean(text: str, count: int, layout: Format) -> np.ndarray | None:
    """The numbers if blanks separate them and the format cannot change their values, else None."""
    text = text.lower().replace("d", "e")
    words = text.split()
    if len(words) != count or _UNUSUAL.search(text):
        return None
    if (layout.decimals and text.count(".") != count) or (layout.scale and text.count("e") != count):
        return None
    with suppress(ValueError):
        if np.isfinite(values := np.array(words, float)).all():
            return values
    return None
