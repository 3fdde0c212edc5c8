"""Checked access to the tables of a model, with messages that name the file and the place."""

import difflib
from collections.abc import Collection, Iterator, Mapping
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from pkn.errors import InputError
from pkn.printable import printable

KeyPath = tuple[str | int, ...]  # such as ("layer", 0, "z")
MOST_IN_RANGE = 100_000  # values in a range {from, to, count}


class Table:
    """One table of a model. Keys and choices are matched whatever their letter case.

    Attributes:
        named_files: those that `files` has returned so far, for any table of the model.
    """

    def __init__(
        self, entries: Any, keys: Collection[str], origin: str, lines: Mapping[KeyPath, int], path: KeyPath = ()
    ) -> None:
        self._origin, self._lines, self._path = origin, lines, path
        self.named_files: list[Path] = []
        if not isinstance(entries, Mapping):
            raise self.error(None, f"expected a table with keys such as {', '.join(keys)}, not {_shown(entries)}")
        self._entries: dict[str, Any] = {}
        for written, value in entries.items():
            key = str(written).strip().lower()
            if key not in keys:
                raise self.error(key, f"unknown key {written!r}; {_suggestion(key, keys, bool(path))}")
            if key in self._entries:
                raise self.error(key, "this key is given twice")
            self._entries[key] = value

    def __contains__(self, key: str) -> bool:
        return key in self._entries

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __getitem__(self, key: str) -> Any:
        if key not in self._entries:
            raise self.error(None, f"the key {key!r} is missing")
        return self._entries[key]

    def line(self, key: str | None = None) -> int | None:
        """The line of a key in the file, or else that of its table."""
        if not self._lines:
            return None
        path = (*self._path, key or "")
        return next((self._lines[path[:n]] for n in range(len(path), 0, -1) if path[:n] in self._lines), None)

    def place(self, key: str | None = None) -> str:
        """Such as "model.toml, line 9 (layer 1, z)"."""
        path, line = self._path if key is None else (*self._path, key), self.line(key)
        name = "".join(f" {part + 1}" if isinstance(part, int) else f", {part}" for part in path)[2:]
        return self._origin + (f", line {line}" if line else "") + (f" ({printable(name)})" if name else "")

    def error(self, key: str | None, message: str) -> InputError:
        return InputError(f"{self.place(key)}: {message}")

    def refuse(self, keys: Collection[str], reason: str) -> None:
        for key in keys:
            if key in self:
                raise self.error(key, f"{key!r} does not apply {reason}")

    def table(self, key: str, keys: Collection[str]) -> "Table":
        """A table within this one; empty if it is left out."""
        return self._inner(self._entries.get(key, {}), keys, key)

    def tables(self, key: str, keys: Collection[str]) -> list["Table"]:
        """The tables [[key]]. A single [key] counts as one."""
        entries = self._entries.get(key, [])
        listed = entries if isinstance(entries, list | tuple) else [entries]
        return [self._inner(one, keys, key, n) for n, one in enumerate(listed)]

    def _inner(self, entries: Any, keys: Collection[str], *steps: str | int) -> "Table":
        inner = Table(entries, keys, self._origin, self._lines, (*self._path, *steps))
        inner.named_files = self.named_files
        return inner

    def text(self, key: str) -> str:
        value = self[key]
        try:
            return str(value)
        except (ValueError, RecursionError):
            raise self.error(key, f"expected some text, not {_shown(value)}") from None

    def files(self, key: str, folder: Path, expected: str) -> list[Path]:
        """One name of a file or several, relative to `folder`."""
        names = self[key] if isinstance(self[key], list | tuple) else [self[key]]
        if not names or not all(isinstance(name, str | PathLike) and "\0" not in str(name) for name in names):
            raise self.error(key, f"expected the name of {expected}")
        paths = [folder / name for name in names]
        self.named_files += paths
        return paths

    def file(self, key: str, folder: Path, expected: str) -> Path:
        if isinstance(self[key], list | tuple):
            raise self.error(key, f"expected the name of {expected}")
        return self.files(key, folder, expected)[0]

    def choice(self, key: str, choices: Collection[str]) -> str:
        word = self.text(key).strip().lower().replace("_", "-").replace(" ", "-")
        if word not in choices:
            raise self.error(key, f"unknown {key} {_shown(self[key])}; {_suggestion(word, choices)}")
        return word

    def flag(self, key: str) -> bool:
        if not isinstance(value := self._entries.get(key, False), bool):
            raise self.error(key, f"expected true or false, not {_shown(value)}")
        return value

    def array(self, key: str, expected: str, *, infinite: bool = False) -> np.ndarray:
        """Real numbers in any regular shape."""
        value = self[key]
        try:
            numbers = np.array(value, float) if _is_real(value) else None
        except (ValueError, OverflowError, RecursionError):
            numbers = None
        if numbers is None or not numbers.size:
            raise self.error(key, f"expected {expected}, not {_shown(value)}")
        if np.count_nonzero(np.isnan(numbers) if infinite else ~np.isfinite(numbers)):
            raise self.error(key, f"expected {expected}, but {_shown(value)} is not finite")
        return numbers

    def vector(self, key: str, lengths: Collection[int], expected: str, *, infinite: bool = False) -> np.ndarray:
        """A list of numbers of one of some lengths, or of any if none is named. One number is a list of one."""
        numbers = np.atleast_1d(self.array(key, expected, infinite=infinite))
        if numbers.ndim != 1 or (lengths and len(numbers) not in lengths):
            raise self.error(key, f"expected {expected}, not {_shown(self[key])}")
        return numbers

    def number(self, key: str) -> float:
        return float(self.vector(key, [1], "a number")[0])

    def positive(self, key: str) -> float:
        if (value := self.number(key)) <= 0:
            raise self.error(key, f"must be positive, not {value:g}")
        return value

    def count(self, key: str) -> int:
        if not (value := self.number(key)).is_integer() or not 1 <= value <= MOST_IN_RANGE:
            raise self.error(key, f"expected a whole number from 1 to {MOST_IN_RANGE}, not {value:g}")
        return int(value)


def _is_real(value: Any) -> bool:
    if type(value) in (int, float):  # far quicker than asking `Real`
        return True
    if isinstance(value, list | tuple):
        return all(map(_is_real, value))
    if isinstance(value, np.ndarray):
        return value.dtype.kind in "fiu"
    return isinstance(value, Real) and not isinstance(value, bool)


def _shown(value: Any) -> str:
    try:
        text = " ".join(repr(value).split())
    except (ValueError, RecursionError):  # thousands of digits, or of levels
        return "a value too large to show"
    return text if len(text) <= 60 else f"{text[:57]}..."


def _suggestion(word: str, choices: Collection[str], is_nested: bool = False) -> str:
    if (
        is_nested
        and word in ("frequencies", "waveform", "times", "gates", "base_frequency", "report")
        and word not in choices
    ):
        return "it belongs at the top of the model, above the first [table]"
    near = difflib.get_close_matches(word, list(choices), n=1)
    return f"did you mean {near[0]!r}?" if near else f"the choices are {', '.join(choices)}"
