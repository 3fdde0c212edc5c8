"""Tables with named columns, such as a CSV file of positions, as programs and spreadsheets save them."""

import csv
import math
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pkn.errors import InputError
from pkn.files.numbers import COMMA_MAY_GROUP, parse_number, plain
from pkn.files.text import FilePath, read_text, shorten
from pkn.printable import printable

Headings = Mapping[str, Collection[str]]  # each column's name, with its other spellings in lower case without blanks

POSITION: Headings = {
    "x": ("east", "easting", "utmx", "utme", "utmeast", "utmeasting"),
    "y": ("north", "northing", "utmy", "utmn", "utmnorth", "utmnorthing"),
    "z": ("elevation", "elev"),
}
METRES = dict.fromkeys(("m", "metre", "metres", "meter", "meters"), 1.0) | {"km": 1000.0, "ft": 0.3048, "feet": 0.3048}
DEGREES = dict.fromkeys(("deg", "degree", "degrees", "dega", "°"), 1.0) | {"rad": 180 / math.pi}

_DELIMITERS = (";", "\t", "|", ",", None)  # None: runs of blanks
_COMMENT_START = re.compile(r"""\s*"?(?:#(?![A-Z/]+[!?0]|N/A)|%|/|!)+""")  # but not a spreadsheet's #DIV/0!
_TRAILING_COMMENT = re.compile(r'\s(?:#\s|//)[^"]*$')
_EMPTY = re.compile(r"""[\s,;|"'=_+:-]*|```\w*""")  # also a horizontal rule or a Markdown code fence
_WORD = re.compile(r'"[^"]*"(?!\S)|\S+(?: [(\[][^\s)\]]*[)\]])?')
_UNIT = re.compile(r"(.+?)\s*(?:[(\[]\s*(.*?)\s*[)\]]|[ _/.]\s*(m|km|ft|deg|rad))")
_SUMMARY = re.compile(r"(?:grand |sub-?)?totals?:?|sum:?|mean:?|average:?", re.IGNORECASE)


@dataclass(frozen=True)
class NamedColumns:
    """The known columns of a file, as text. `name in columns` tells whether one is there."""

    path: FilePath
    lines: list[int]  # of the rows
    cells: dict[str, list[str]]
    units: dict[str, str]  # as the headings give them, or ""
    unused: list[str]  # the other headings

    def __contains__(self, name: str) -> bool:
        return name in self.cells

    def __len__(self) -> int:
        return len(self.lines)

    def place(self, row: int) -> str:
        return f"{self.path}, line {self.lines[row]}"

    def texts(self, name: str) -> list[str]:
        if name not in self:
            found = printable(shorten(", ".join([*self.cells, *self.unused]), 120))
            raise InputError(f"{self.path}: there is no column {name!r}; the columns are {found}")
        return self.cells[name]

    def numbers(self, name: str, units: Mapping[str, float] | None = None) -> np.ndarray:
        """A column of finite numbers. `units`, such as METRES, has the factor of each unit that a heading may name."""
        words, unit = self.texts(name), self.units[name]
        if units is not None and unit and unit not in units:
            raise InputError(
                f"{self.path}: the column {name!r} is in {shorten(unit)!r}; give it in {next(iter(units))}"
            )
        values = np.empty(len(words))
        for row, word in enumerate(words):
            value = parse_number(word)
            if value is None or not math.isfinite(value):
                fault = f"is {shorten(word)!r}, which is not a finite number" if word else "is missing"
                hint = "; write it without thousands separators" * bool(re.fullmatch(r"-?\d+([␣ ,.']\d+)+", word))
                raise InputError(f"{self.place(row)}: {name} {fault}{hint}")
            values[row] = value
        return values * (units[unit] if units and unit else 1.0)

    def positions(self) -> np.ndarray:
        """(rows, 3): the columns x, y and z in m."""
        return np.column_stack([self.numbers(name, METRES) for name in "xyz"])


def read_columns(path: FilePath, headings: Headings, unnamed: Sequence[str] = ()) -> NamedColumns:
    """Read the columns that `headings` knows, in any order and letter case. Titles and comments are skipped.

    A file without headings is read if it has just as many columns as `unnamed` names.
    """
    text = plain(read_text(path, only_numbers_matter=True))
    lines = [(number, _TRAILING_COMMENT.sub("", line)) for number, line in enumerate(text.split("\n"), 1)]
    lines = [(number, line) for number, line in lines if not _EMPTY.fullmatch(line)]
    names = {spelling: name for name, others in headings.items() for spelling in (name.replace("_", ""), *others)}
    start, delimiter, header = _find_header(path, lines, names, unnamed)
    rows = {number: _fields(line, delimiter) for number, line in lines[start:] if not _COMMENT_START.match(line)}
    rows = {number: fields for number, fields in rows.items() if fields != header}  # where files were joined
    known, units, unused = {}, {}, []
    for index, heading in enumerate(header):
        name, unit = _meaning(heading, names)
        if name in known:
            raise InputError(f"{path}, line {lines[start - 1][0]}: two columns give {name}; remove one")
        if name:
            known[name], units[name] = index, unit
        elif heading:
            unused.append(heading)
    if rows and (below := _units_row(next(iter(rows.values())), known)):
        units |= below
        del rows[next(iter(rows))]
    if not rows:
        raise InputError(f"{path}: the file has headings, but no rows")
    width = max(index for index, heading in enumerate(header) if heading) + 1
    for number, fields in rows.items():
        if _SUMMARY.fullmatch(label := next(filter(None, fields), "")):
            raise InputError(f"{path}, line {number}: the row {label!r} seems to sum up the others; remove it")
        # A short row is safe only where delimiters keep the places of its empty cells.
        if any(fields[width:]) or len(fields) < (width if delimiter is None else max(known.values()) + 1):
            raise InputError(
                f"{path}, line {number}: this row has {len(fields)} value(s), but there are {width} columns"
            )
    cells = {name: [fields[index] for fields in rows.values()] for name, index in known.items()}
    columns = NamedColumns(path, list(rows), cells, units, unused)
    _check_cells(columns, delimiter)
    return columns


def _fields(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        fields = _WORD.findall(line)
    elif '"' in line and len(line) < csv.field_size_limit():
        fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        fields = line.split(delimiter)
    return [field.strip(" \t\"'") for field in fields]


def _meaning(heading: str, names: Mapping[str, str]) -> tuple[str, str]:
    """The column's name, or "" if it is unknown, and its unit."""
    heading = heading[:100].lower()
    found = _UNIT.fullmatch(heading)
    for word, unit in [(heading, ""), *([(found[1], found[2] or found[3] or "")] if found else [])]:
        if name := names.get(re.sub(r"[\s_.-]", "", word)):
            return name, unit
    return "", ""


def _find_header(
    path: FilePath, lines: list[tuple[int, str]], names: Mapping[str, str], unnamed: Sequence[str]
) -> tuple[int, str | None, list[str]]:
    """The index of the first line under the headings, the delimiter, and the headings.

    The headings are the line that names most columns above the first row of numbers. It may be a comment.
    """
    best: tuple[int, int, str | None, list[str]] = (0, 0, None, [])
    for index, (number, line) in enumerate(lines):
        comment = _COMMENT_START.match(line)
        content = line[comment.end() :] if comment else line
        splits = [(mark, _fields(content, mark)) for mark in _DELIMITERS if mark is None or mark in content]
        for mark, fields in splits:
            count = sum(bool(_meaning(field, names)[0]) for field in fields)
            if count >= 2 and (count > best[0] or (count == best[0] and best[1] <= index)):
                best = count, index + 1, mark, fields
        for mark, fields in splits:
            numbers = sum(parse_number(field) is not None for field in fields)
            if comment or numbers < 2 or 2 * numbers < sum(map(bool, fields)):
                continue
            if best[0]:
                # Headings in a comment are often spaced out, whatever divides the rows.
                return best[1], mark if best[2] is None else best[2], best[3]
            above = [_fields(earlier, mark) for _, earlier in lines[:index] if not _COMMENT_START.match(earlier)]
            has_headings = bool(above) and sum(map(bool, above[-1])) == sum(map(bool, fields))
            if not has_headings and sum(map(bool, fields)) == len(unnamed):
                return index, mark, list(unnamed)
            found = f"the headings {shorten(', '.join(above[-1]))!r}" if has_headings else "no headings"
            expected = ", ".join(dict.fromkeys(names.values()))
            raise InputError(f"{path}, line {number}: this row has {found} above it; name the columns from {expected}")
    if not best[0]:
        raise InputError(f"{path}: the file {'holds no table of numbers' if lines else 'is empty'}")
    return best[1:]


def _units_row(fields: list[str], known: Mapping[str, int]) -> dict[str, str]:
    """The units, if this row under the headings gives them."""
    words = {name: fields[index].strip("()[]").lower() for name, index in known.items() if index < len(fields)}
    is_units = any(word in METRES or word in DEGREES for word in words.values())
    if not is_units or any(re.search(r"\d", field) for field in fields):
        return {}
    return {name: word for name, word in words.items() if word}


def _check_cells(columns: NamedColumns, delimiter: str | None) -> None:
    """Refuse what could be read in two ways: a comma that may group thousands, or text in a legacy code page."""
    cells = [(row, word) for words in columns.cells.values() for row, word in enumerate(words)]
    for row, word in cells:
        if "\ufffd" in word:
            raise InputError(f"{columns.place(row)}: {shorten(word)!r} is not UTF-8; save the file as UTF-8")
    commas = [(row, word) for row, word in cells if "," in word and parse_number(word) is not None]
    if not commas:
        return
    row, word = commas[0]
    if point := next((other for _, other in cells if "." in other and parse_number(other) is not None), None):
        raise InputError(
            f"{columns.place(row)}: both commas and points stand in numbers ({shorten(word)!r} and "
            f"{shorten(point)!r}); use one decimal mark, and no thousands separators"
        )
    if delimiter != ";" and all(COMMA_MAY_GROUP.fullmatch(other) for _, other in commas):
        raise InputError(f"{columns.place(row)}: the comma in {word!r} may mark decimals or thousands; use a point")
