"""Exact distances between paths of straight segments. A path of one point is a segment without length."""

from collections.abc import Iterator, Sequence
from itertools import accumulate

import numpy as np

_PAIRS_AT_ONCE = 1 << 18  # limits the memory of the distance matrices


def _distances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """All pairwise distances. SciPy has this too, but importing it would add a tenth to the time of a small job."""
    return np.sqrt(sum(np.subtract.outer(a, b) ** 2 for a, b in zip(first.T, second.T, strict=True)))


def largest_distance(first: np.ndarray, second: np.ndarray) -> float:
    """The largest distance from one of the first points to one of the second."""
    few, many = sorted((first, second), key=len)
    return max(float(_distances(few[rows], many).max()) for rows in _batches(len(few), len(many)))


def path_gaps(first: Sequence[np.ndarray], second: Sequence[np.ndarray]) -> np.ndarray:
    """(len(first), len(second)): the least distance between each two paths, each an (n, 3) array of corners."""
    if all(len(path) == 1 for path in second):
        return _gaps_to_points(first, np.concatenate(second))
    if len(first) > len(second) or all(len(path) == 1 for path in first):
        return path_gaps(second, first).T
    pieces = [_segments(path) for path in second]
    counts = [len(piece) for piece in pieces]
    others, owners = np.concatenate(pieces), np.repeat(np.arange(len(second)), counts)
    centres, radii = _spheres(others)
    firsts = np.cumsum([0, *counts[:-1]])
    gaps = np.full((len(first), len(second)), np.inf)
    for gap, segments in zip(gaps, map(_segments, first), strict=True):
        for rows in _batches(len(segments), len(others)):
            own_centres, own_radii = _spheres(segments[rows])
            apart = _distances(own_centres, centres)
            np.minimum(gap, np.minimum.reduceat(apart.min(axis=0), firsts), out=gap)
            # Only segments whose enclosing spheres come closer than the gap so far can narrow it.
            i, j = np.nonzero(apart - own_radii[:, None] - radii < gap[owners])
            np.minimum.at(gap, owners[j], _segment_gaps(segments[rows][i], others[j]))
    return gaps


def _gaps_to_points(paths: Sequence[np.ndarray], points: np.ndarray) -> np.ndarray:
    starts = np.concatenate([path[:-1] if len(path) > 1 else path for path in paths]).T[..., None]
    spans = np.concatenate([path[1:] if len(path) > 1 else path for path in paths]).T[..., None] - starts
    firsts = [0, *accumulate(max(len(path) - 1, 1) for path in paths[:-1])]
    gaps = np.empty((len(paths), len(points)))
    for some in _batches(len(points), starts.size):
        gaps[:, some] = np.minimum.reduceat(_lengths_off(points.T[:, None, some] - starts, spans), firsts)
    return gaps


def _batches(rows: int, columns: int) -> Iterator[slice]:
    size = max(1, _PAIRS_AT_ONCE // columns)
    return (slice(start, start + size) for start in range(0, rows, size))


def _segments(path: np.ndarray) -> np.ndarray:
    """(n, 2, 3): the two ends of each."""
    return path[[[0, 0]]] if len(path) == 1 else np.stack([path[:-1], path[1:]], axis=1)


def _spheres(segments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return segments.mean(axis=1), np.linalg.norm(segments[:, 1] - segments[:, 0], axis=1) / 2


def _segment_gaps(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The least distance of each pair of segments. It is at an end of either, or where their lines come closest."""
    span, other_span = first[:, 1] - first[:, 0], second[:, 1] - second[:, 0]
    normal = np.cross(span, other_span)
    closest = first[:, 0] + _fraction(np.cross(second[:, 0] - first[:, 0], other_span).T, normal.T)[:, None] * span
    from_first = [_point_gaps(points, second) for points in (first[:, 0], first[:, 1], closest)]
    return np.min([*from_first, _point_gaps(second[:, 0], first), _point_gaps(second[:, 1], first)], axis=0)


def _point_gaps(points: np.ndarray, segments: np.ndarray) -> np.ndarray:
    return _lengths_off((points - segments[:, 0]).T, (segments[:, 1] - segments[:, 0]).T)


def _lengths_off(vectors: np.ndarray, spans: np.ndarray) -> np.ndarray:
    """The distance of each vector's tip from its span. Components lie along the first axis."""
    return np.sqrt(((vectors - _fraction(vectors, spans) * spans) ** 2).sum(axis=0))


def _fraction(vectors: np.ndarray, spans: np.ndarray) -> np.ndarray:
    """Each vector's projection on its span, as a share of that span from 0 to 1."""
    squares = (spans**2).sum(axis=0)
    return np.minimum(np.maximum((vectors * spans).sum(axis=0), 0), squares) / np.where(squares > 0, squares, 1)
