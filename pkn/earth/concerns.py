"""What is said of many stations at once."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

_MOST_RANGES = 8
_NUMBER = re.compile(r"\d[\d.,]*(?:e[-+]?\d+)?")
# How a warning states the size of an error. Checkpoints keep only its text.
_SIZE = re.compile(r"\b(?:about|is) (\d+(?:\.\d+)?(?:e[-+]?\d+)?)")


def named_ranges(chosen: Iterable[int], names: Sequence[str]) -> str:
    """Such as "1 to 20, 23"."""
    indices = np.unique(list(chosen))
    runs = np.split(indices, np.flatnonzero(np.diff(indices) > 1) + 1)
    texts = [names[run[0]] + (f" to {names[run[-1]]}" if len(run) > 1 else "") for run in runs[:_MOST_RANGES]]
    return ", ".join(texts + ["…"] * (len(runs) > _MOST_RANGES))


def summarise(warnings: Iterable[tuple[str, Sequence[int]]], names: Sequence[str], noun: str) -> list[str]:
    """The worst of all warnings whose first sentences differ only in numbers. Each comes with its stations."""
    if len(names) == 1:
        return [text for text, _ in warnings]
    kinds: dict[str, list[tuple[str, Sequence[int]]]] = {}
    for text, concerned in warnings:
        kinds.setdefault(_NUMBER.sub("#", text.split(". ")[0]), []).append((text, concerned))
    return [_one_for_all(alike, names, noun) for alike in kinds.values()]


def _one_for_all(alike: list[tuple[str, Sequence[int]]], names: Sequence[str], noun: str) -> str:
    text, (shown, *_) = max(alike, key=lambda warning: _size(warning[0]))
    every = {station for _, concerned in alike for station in concerned}
    if len(every) == 1:
        return f"{noun} {names[shown]}: {text}"
    which = "worst at" if _size(text) else "such as"
    return f"{len(every)} of {len(names)} {noun}s ({named_ranges(every, names)}), {which} {names[shown]}: {text}"


def _size(warning: str) -> float:
    found = _SIZE.search(warning)
    return float(found[1]) if found else 0.0
