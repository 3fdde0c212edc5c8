"""Checksums that identify a problem, independently of the number of ranks and of the machine.

A hash of the bits would reject a checkpoint on a processor that rounds exp() differently. A fingerprint sums log|value|
with a pseudo-random weight for each position, so it detects a small relative change of one entry, but not rounding.

That fails for entries that are pure rounding error, such as most interpolation weights of a sensor on a node. A sketch
of a column sums the weighted values themselves, so such entries do not affect it.
"""

from typing import Any, NamedTuple

import numpy as np

_CHUNK = 1 << 18  # entries at a time, to keep the temporary arrays small


class Identity(NamedTuple):
    sizes: np.ndarray  # the numbers of unknowns, sources and receivers
    fingerprints: np.ndarray  # of the operator, of B and of C
    sketches: np.ndarray  # of each column of B, and then of C


def scramble(keys: np.ndarray) -> np.ndarray:
    """The SplitMix64 finaliser (Steele, Lea and Flood): a bijection of uint64 that looks random."""
    keys = (keys ^ (keys >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    keys = (keys ^ (keys >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return keys ^ (keys >> np.uint64(31))


def pseudo_random(rows: np.ndarray, columns: np.ndarray | int) -> np.ndarray:
    """A number of magnitude 0.5 to 1 and either sign for each (row, column); the same on every rank."""
    keys = scramble(scramble(rows.astype(np.uint64) + np.uint64(1)) + np.asarray(columns).astype(np.uint64))
    uniform = keys.view(np.int64) / 2.0**64
    return uniform + np.copysign(0.5, uniform)


def fingerprint(rows: np.ndarray, columns: np.ndarray | int, values: np.ndarray) -> np.ndarray:
    """(sum, sum of squares) for entries with global indices. Add them over the ranks, then compare with `agree`."""
    columns = np.broadcast_to(columns, rows.shape)
    total = np.zeros(2)
    for start in range(0, len(values), _CHUNK):
        kept = start + np.flatnonzero(values[start : start + _CHUNK])
        terms = np.log(np.abs(values[kept])) + np.where(values[kept] > 0, np.pi, -np.e)
        terms *= pseudo_random(rows[kept], columns[kept])
        total += terms.sum(), terms @ terms
    return total


def agree(first: np.ndarray, second: np.ndarray) -> bool:
    return bool(abs(first[0] - second[0]) <= 1e-12 * np.sqrt(max(first[1], second[1])))


def sketch(rows: np.ndarray, entries: Any) -> np.ndarray:
    """(weighted sum, sum of magnitudes) of each column of a COO array with these global rows. Add over the ranks."""
    terms = entries.data * pseudo_random(rows, entries.col)
    return np.column_stack([np.bincount(entries.col, part, entries.shape[1]) for part in (terms, abs(terms))])


def sketches_agree(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether each column's weighted sums agree, relative to the sum of their terms' magnitudes."""
    return bool(np.all(abs(first[:, 0] - second[:, 0]) <= 1e-9 * second[:, 1]))
