"""What the readers of matrices in text share: walking through lines, and refusing bad numbers."""

import math
import re
from collections.abc import Iterator, Sequence

from pkn.files.numbers import COMMA_MAY_GROUP, parse_number
from pkn.files.text import shorten
from pkn.matrix.readers.matrix_file import MatrixFile

_COMPLEX = re.compile(r"\(?[-+\d.e ]*\d *(?:[ij]|im)\)?", re.I)
# A % after a number, with no words after it, means per cent and does not start a comment.
PER_CENT = r"""(?<=[\d.]) %(?= *(?:$|[,;|"\t]|[-+.,\d]+ %))"""


def require_number(matrix_file: MatrixFile, word: str, line: int) -> float:
    value = parse_number(word)
    if value is None:
        if len(word) < 100 and _COMPLEX.fullmatch(word):
            raise matrix_file.complex_error(line)
        hint = "; write it without a space between its digits" if "␣" in word else ""
        raise matrix_file.error(f"{shorten(word)!r} is not a number{hint}" if word else "a value is missing", line)
    if math.isinf(value) and "inf" not in word.lower():
        raise matrix_file.error(f"{shorten(word)!r} is too large: the limit is 1.8e308", line)
    return value


def refuse_grouping_commas(matrix_file: MatrixFile, commas: Sequence[tuple[int, str]]) -> None:
    """Refuse if every comma could separate thousands. `commas` has the line and text of each number with a comma."""
    if commas and all(COMMA_MAY_GROUP.fullmatch(word) for _, word in commas):
        line, word = commas[0]
        raise matrix_file.error(f"the comma in {word!r} may mark decimals or thousands; use a decimal point", line)


def numbered_lines(text: str, start: int = 0, number: int = 1) -> Iterator[tuple[int, str, int]]:
    """Each line's number, its text, and where the next begins. Splits no more of a long text than is asked for."""
    while start < len(text):
        end = text.find("\n", start) + 1 or len(text)
        yield number, text[start:end].rstrip("\n"), end
        start, number = end, number + 1


def batches_of_lines(text: str, start: int, number: int) -> Iterator[tuple[int, str]]:
    """Pieces of whole lines that fit in the cache, each with the number of its first line."""
    while start < len(text):
        end = text.find("\n", start + (1 << 18)) + 1 or len(text)
        yield number, text[start:end]
        start, number = end, number + text.count("\n", start, end)


def check_last_line(matrix_file: MatrixFile, text: str) -> None:
    """Warn if the text ends in a number without a newline: a file truncated there still has the right count of entries.

    In a fixed-width format such as %e the truncation can be detected, and the file is refused.
    """
    lines = text[-4096:].split("\n")[-5:]
    *earlier, last = (re.split(r"[\s,;|]", line.strip())[-1].lstrip("+-") for line in lines)
    if text[-1:].isspace() or not re.match(r"\.?\d", last) or re.search(r"[#%!]|//", lines[-1]):
        return
    fixed = len(earlier) == 4 and all(re.fullmatch(r"\d\.\d{4,}[EeDd][-+]\d\d", word) for word in earlier)
    if fixed and len(set(map(len, earlier))) == 1 and len(last) < len(earlier[0]):
        raise matrix_file.error(
            f"the file seems truncated inside its last number, {shorten(last)!r}; if it is complete, add a newline",
            text.count("\n") + 1,
        )
    if last[-1] not in "\"'":
        matrix_file.warn(
            f"the last line has no end, so {matrix_file.role} may be cut short in {shorten(lines[-1].strip())!r}; "
            "if it is complete, add a newline"
        )
