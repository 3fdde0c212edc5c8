"""Warnings about a run, and one summary of those that many stations share."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

_MOST_RANGES = 8  # of stations that a message lists


@dataclass(frozen=True)
class Concern:
    kind: str  # stations' warnings of one kind are summed up in one
    text: str
    size: float = 0.0  # the relative error that the text warns of, if it names one


def named_ranges(chosen: Iterable[int], names: Sequence[str]) -> str:
    """Such as "1 to 20, 23"."""
    indices = np.unique(list(chosen))
    runs = np.split(indices, np.flatnonzero(np.diff(indices) > 1) + 1)
    texts = [names[run[0]] + (f" to {names[run[-1]]}" if len(run) > 1 else "") for run in runs[:_MOST_RANGES]]
    return ", ".join(texts + ["…"] * (len(runs) > _MOST_RANGES))


def summarise(concerns: Iterable[tuple[Concern, Sequence[int]]], names: Sequence[str], noun: str) -> list[Concern]:
    """The worst concern of each kind, with the stations that share it. Each comes with its own stations."""
    if len(names) == 1:
        return [concern for concern, _ in concerns]
    kinds: dict[str, list[tuple[Concern, Sequence[int]]]] = {}
    for concern, stations in concerns:
        kinds.setdefault(concern.kind, []).append((concern, stations))
    return [_worst_of(alike, names, noun) for alike in kinds.values()]


def _worst_of(alike: list[tuple[Concern, Sequence[int]]], names: Sequence[str], noun: str) -> Concern:
    worst, (shown, *_) = max(alike, key=lambda entry: entry[0].size)
    every = {station for _, stations in alike for station in stations}
    where = f"{noun} {names[shown]}"
    if len(every) > 1:
        which = "worst at" if worst.size else "such as"
        where = f"{len(every)} of {len(names)} {noun}s ({named_ranges(every, names)}), {which} {names[shown]}"
    return replace(worst, text=f"{where}: {worst.text}")
