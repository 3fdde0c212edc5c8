"""Writing CSV."""

import csv
from collections.abc import Iterable
from typing import Any

from pkn.files.atomic import PathName, replacing
from pkn.printable import printable

_FORMULA_STARTS = ("=", "+", "-", "@")


def write_rows(path: PathName, header: Iterable[str], rows: Iterable[Iterable[Any]]) -> None:
    with replacing(path) as partial, partial.open("w", encoding="utf-8", newline="") as stream:
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow(header)
        writer.writerows(map(str, row) for row in rows)


def as_text(name: str) -> str:
    """A name that stays in its cell. An apostrophe stops a spreadsheet from running it as a formula."""
    name = printable(name)
    return f"'{name}" if name.lstrip().startswith(_FORMULA_STARTS) else name
