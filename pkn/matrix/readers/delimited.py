"""Dense matrices as delimited text, from programs and from spreadsheets.

R and pandas write a name before the numbers of each row. These names are not a column of the matrix:

    R's write.table     R's write.csv       pandas
    "V1" "V2"           "","V1","V2"        ,0,1
    "1" 1.5 2           "1",1.5,2           0,1.5,2
"""

import csv
import re
import warnings
from dataclasses import dataclass

import numpy as np

from pkn.files.numbers import parse_number
from pkn.files.text import shorten
from pkn.matrix.readers.matrix_file import MatrixFile
from pkn.matrix.readers.text_checks import (
    PER_CENT,
    batches_of_lines,
    check_last_line,
    numbered_lines,
    refuse_grouping_commas,
    require_number,
)

_DELIMITERS = (";", "\t", "|", ",", None)  # None: runs of blanks
_COMMENT = re.compile(rf"(?:^|(?!{PER_CENT})\s)(?:#(?![A-Z/]+[!?0]|N/A)|%|//|!).*")  # but not a spreadsheet's #DIV/0!
_EMPTY = re.compile(r"""[\s,;|"']*""")
_WORD = re.compile(r'"[^"]*"(?!\S)|\S+')
_LIKE_A_VALUE = re.compile(r"[-+(]?[\d.,␣]+(?:[ed][-+]?\d+)?(?:\S| %)?|.*\d[.,]\d+|n/?a|#\S+", re.I)
_OCTAVE_ARCHIVE = re.compile(r"^# type: sparse|^# name: (?s:.*)^# name: ", re.M)  # or several variables
_ONLY_FIRST_IS_QUOTED = re.compile(r'\s*"(?![-+]?\d+,\d)[^"]+"[^"]+')  # not a number quoted for its decimal comma
_R_NAME = re.compile(r"(?:[^\W\d]|\.)[\w.]*")  # a syntactic name in R


@dataclass(frozen=True)
class RowNameSigns:
    """Evidence from the column names and the first row that a table's first column holds row names."""

    has_empty_name: bool  # the first column's name is empty, or pandas' "Unnamed: 0"
    has_no_name: bool  # there is one name fewer than columns; but that line may also be a title
    is_marked_by_r: bool  # only the first field is in quotes, or the other columns have R's default names

    @classmethod
    def find(cls, names: list[str], row: str, fields: list[str]) -> "RowNameSigns":
        if not fields[0]:  # a spreadsheet's empty margin
            return cls(False, False, False)
        width = len(fields)
        is_quoted = width > 1 and bool(_ONLY_FIRST_IS_QUOTED.fullmatch(row))
        has_empty_name = len(names) == width > 1 and names[0] in ("", "Unnamed: 0") and all(names[1:])
        has_no_name = len(names) == width - 1 > 0 and all(
            name and (is_quoted or _R_NAME.fullmatch(name)) for name in names
        )
        has_default_names = has_no_name and any(names == [f"{c}{k}" for k in range(1, width)] for c in "VX")
        return cls(has_empty_name, has_no_name, is_quoted or has_default_names)

    @property
    def may_be_words(self) -> bool:
        return self.has_empty_name or (self.has_no_name and self.is_marked_by_r)


@dataclass(frozen=True)
class _FirstRow:
    start: int  # its offset in the text
    line: int
    delimiter: str | None
    names: list[str]  # the fields of the last line of words above it
    signs: RowNameSigns


def read_delimited(matrix_file: MatrixFile, text: str) -> np.ndarray:
    """One row a line. Titles and column names above the numbers, row names, comments and empty rows are skipped."""
    if "\n# type: " in text[:4096] and _OCTAVE_ARCHIVE.search(text):
        raise matrix_file.error("Octave's own text format is read only for one full matrix; use save -v7")
    first = _find_first_row(matrix_file, text)
    if first.delimiter == "," and _has_decimal_commas(matrix_file, text[first.start :], first):
        first = _FirstRow(first.start, first.line, None, [], RowNameSigns(False, False, False))
    table = _read_clean(text, first.start, first.delimiter)
    if table is None:
        table = _read_carefully(matrix_file, text, first)
    table = _without_row_names(matrix_file, table, first.signs, first.line)
    check_last_line(matrix_file, text)
    return table


def _content(line: str) -> str:
    line = _COMMENT.sub("", line)
    return "" if _EMPTY.fullmatch(line) else line


def _fields(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        fields = _WORD.findall(line) if '"' in line else line.split()
    elif '"' in line and len(line) < csv.field_size_limit():
        fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        fields = line.split(delimiter)
    return [field.strip(" \t\"'") for field in fields]


def _is_number(word: str) -> bool:
    return parse_number(word) is not None


def _is_pandas_header(fields: list[str]) -> bool:
    return fields == ["", *map(str, range(len(fields) - 1))]


def _find_first_row(matrix_file: MatrixFile, text: str) -> _FirstRow:
    start = 0
    titles: dict[int, str] = {}
    for number, line, end in numbered_lines(text):
        if content := _content(line):
            for delimiter in (mark for mark in _DELIMITERS if mark is None or mark in content):
                fields = _fields(content, delimiter)
                if not all(map(_is_number, filter(None, fields[1:]))) or _is_pandas_header(fields):
                    continue
                names = _fields(next(reversed(titles.values()), ""), delimiter)
                signs = RowNameSigns.find(names, content, fields)
                if _is_number(fields[0]) or (any(fields[1:]) and (not fields[0] or signs.may_be_words)):
                    _refuse_damaged_rows(matrix_file, titles, delimiter, len(fields))
                    return _FirstRow(start, number, delimiter, names, signs)
            titles[number] = content
        start = end
    for number, content in list(titles.items())[-2:]:
        for word in re.findall(r"""[^\s,;|"']+""", content) if re.search(r"\d", content) else ():
            require_number(matrix_file, word, number)
    raise matrix_file.error(
        "the file holds no rows of numbers with one delimiter" if text.strip() else "the file is empty"
    )


def _refuse_damaged_rows(matrix_file: MatrixFile, titles: dict[int, str], delimiter: str | None, width: int) -> None:
    """A line that has the table's shape and holds a value is a damaged row, not a title."""
    for number, content in titles.items():
        fields = _fields(content, delimiter)
        if len(fields) == width and fields[0] and any(_LIKE_A_VALUE.fullmatch(field[:100]) for field in fields):
            if delimiter is None and width > 1 and fields[0].isalpha() and "." not in content:
                continue  # such as "Sources 2024"
            for field in fields:
                require_number(matrix_file, field, number)


def _has_decimal_commas(matrix_file: MatrixFile, rows: str, first: _FirstRow) -> bool:
    """Whether 1,5 is one number or two, in a file whose delimiter seems to be the comma."""
    if "." in rows or len(first.names) == 2:
        return False
    lines = [line.strip() for line in map(_content, rows.split("\n")) if line]
    with_comma = [line for line in lines if "," in line]
    if not all(_is_number(line) for line in with_comma):
        return False
    if any(re.search(r",0\d|^-0,|,\d\d+[EeDd]", line) for line in with_comma):
        return True
    if len(with_comma) < len(lines):
        return True
    if set(lines) <= {"0,0", "0,1", "1,0", "1,1"} and {"0,1", "1,1"} & set(lines):
        return False  # unit vectors
    raise matrix_file.error(
        f"{shorten(lines[0])!r} may be two columns or one number with a decimal comma; "
        "write a decimal point in any number, or separate the columns by semicolons or blanks",
        first.line,
    )


def _read_clean(text: str, start: int, delimiter: str | None) -> np.ndarray | None:
    """The fast path: the table by `numpy.loadtxt`, or None if anything in it is unusual."""
    try:
        with warnings.catch_warnings(action="error"):
            batches = (batch.split("\n") for _, batch in batches_of_lines(text, start, 0) if batch.strip())
            table = np.concatenate(
                [np.loadtxt(lines, delimiter=delimiter, comments=None, ndmin=2) for lines in batches]
            )
    except (ValueError, UserWarning):
        return None
    return table if np.isfinite(table).all() else None


def _read_carefully(matrix_file: MatrixFile, text: str, first: _FirstRow) -> np.ndarray:
    first_line, delimiter = first.line, first.delimiter
    rows = {
        number: _fields(content, delimiter)
        for number, line, _ in numbered_lines(text, first.start, first_line)
        if (content := _content(line))
    }
    if first.signs.may_be_words:
        for fields in rows.values():
            if fields[0] and not _is_number(fields[0]):
                fields[0] = "nan"
    # Spreadsheets pad a table with empty columns.
    used = sorted({column for fields in rows.values() for column, field in enumerate(fields) if field})
    if len(first.names) > len(used) and len(first.names) == len(rows[first_line]) and all(first.names):
        name = next(name for column, name in enumerate(first.names) if column not in used)
        raise matrix_file.error(f"the column {shorten(name)!r} has no values", first_line)
    width = sum(map(bool, rows[first_line]))
    for number, fields in rows.items():
        count = sum(map(bool, fields))
        if count != width and len(fields) != len(rows[first_line]):
            for word in filter(None, fields):
                require_number(matrix_file, word, number)
            raise matrix_file.error(f"this row has {count} value(s), but line {first_line} has {width}", number)
    rows = {number: [fields[c] if c < len(fields) else "" for c in used] for number, fields in rows.items()}
    _check_decimal_marks(matrix_file, rows, delimiter)
    return np.array([[require_number(matrix_file, word, number) for word in fields] for number, fields in rows.items()])


def _check_decimal_marks(matrix_file: MatrixFile, rows: dict[int, list[str]], delimiter: str | None) -> None:
    """A comma is a decimal mark unless it may group thousands."""
    commas = [(number, word) for number, fields in rows.items() for word in fields if "," in word]
    if not commas:
        return
    number, word = commas[0]
    point = next((word for fields in rows.values() for word in fields if "." in word), None)
    if point is not None:
        found = " and ".join(repr(shorten(each)) for each in dict.fromkeys((word, point)))
        raise matrix_file.error(f"both commas and points stand in numbers ({found}); use one mark, no grouping", number)
    if delimiter != ";":
        refuse_grouping_commas(matrix_file, commas)


def _without_row_names(matrix_file: MatrixFile, table: np.ndarray, signs: RowNameSigns, line: int) -> np.ndarray:
    """Drop a first column that surely holds row names, and refuse one that may. Words are NaN in `table`."""
    first = table[:, 0]
    is_word = np.isnan(first)
    counts_rows = first[0] in (0, 1) and np.array_equal(first, first[0] + np.arange(len(first)))
    if signs.may_be_words:
        if counts_rows or is_word.all() or (signs.is_marked_by_r and np.all(is_word | (first == np.floor(first)))):
            return table[:, 1:]
    elif not (counts_rows and len(first) > 1 and (signs.has_no_name or signs.is_marked_by_r)):
        return table
    raise matrix_file.error(
        "the first column may hold row names or values; save the table without row names (row.names = FALSE in R, "
        "index=False in pandas), or with one name for each column and no quotes round the values",
        line,
    )
