"""Writing CSV."""

import csv
from collections.abc import Iterable
from typing import Any

from pkn.files.atomic import PathName, replacing
from pkn.printable import printable


def write_rows(path: PathName, header: Iterable[str], rows: Iterable[Iterable[Any]]) -> None:
    with replacing(path) as partial, partial.open("w", encoding="utf-8", newline="") as stream:
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow(header)
        writer.writerows(map(str, row) for row in rows)


def as_text(name: str) -> str:
    """A name with control characters escaped, and an apostrophe if a spreadsheet would run it as a formula."""
    name = printable(name)
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name
