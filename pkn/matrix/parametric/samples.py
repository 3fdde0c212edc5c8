"""Points (s, θ) at which a parametric model is tried while it is built. Only rank 0 uses them."""

from typing import NamedTuple

import numpy as np

from pkn.matrix.parametric.affine import AffineProjection
from pkn.results.band import Sector

_BATCH = 300  # points that are drawn at a time
_CANDIDATES = 25  # points whose bounds are recomputed in the search for the worst
# Shares of the tolerance that the build aims at, and accepts. The rest is a margin for points between the samples.
_GOAL, _ALLOWED = 0.2, 0.5
_ON_FACE = 0.5  # the chance that a coordinate lies at an end of its range, where errors and bounds are largest
_ROUNDING_SHARE = 0.2  # of the allowance for rounding, below which no more vectors help


class Point(NamedTuple):
    shift: complex
    parameters: np.ndarray


def relative_bound(projection: AffineProjection, point: Point) -> tuple[float, bool]:
    """The relative bound, and whether the part that more vectors reduce is still large."""
    answer = projection.answer(*point)
    return answer.relative_bound, bool(np.any(answer.truncation**2 > _ROUNDING_SHARE * answer.rounding**2))


class Samples:
    """Random points of the box and the band, the same in every build, each with the bound that it last had."""

    def __init__(self, box: np.ndarray, sector: Sector, tol: float) -> None:
        self._ranges, self._angle, self._tol = np.vstack([box, [sector.low, sector.high]]), sector.angle, tol
        self._random = np.random.default_rng(0)
        self._points: list[Point] = []
        self._solved: list[Point] = []
        self._bounds = np.empty(0)
        self._is_given_up = np.empty(0, bool)
        self._worst = 0
        self._draw()

    def worst(self, projection: AffineProjection) -> Point | None:
        """Where to solve next; None once a whole batch of new points finds no bound that is too large."""
        if not self._find_worst(projection):
            self._draw()
            for index in range(-_BATCH, 0):
                self._update(projection, index)
            if self._open_bounds().max() <= _ALLOWED * self._tol or not self._find_worst(projection):
                return None
        self._solved.append(self._points[self._worst])
        return self._solved[-1]

    def give_up(self) -> None:
        """Skip the last worst point from now on, as it added no new basis vector."""
        self._is_given_up[self._worst] = True

    def compress(self, projection: AffineProjection) -> tuple[AffineProjection, float]:
        """The fewest leading singular vectors of the solutions that keep all bounds acceptable, and the largest one."""
        allowed = _ALLOWED * self._tol
        for index in np.flatnonzero(self._bounds > allowed):
            self._update(projection, index)
        if self._bounds.max() > allowed or not projection.order:
            return projection, float(self._bounds.max())
        rotated, order, largest = projection.rotated(self._singular_vectors(projection)), 1, 0.0
        # The hardest points come first and settle the order; most of the others pass with far fewer vectors.
        for shift, parameters in (self._points[index] for index in np.argsort(-self._bounds)):
            while True:
                bound = rotated.first(order).quickest_answer(shift, parameters, allowed).relative_bound
                if bound <= allowed or order == rotated.order:
                    break
                order = min(order + 1 + order // 25, rotated.order)
            largest = max(largest, bound)
        return rotated.first(order), largest

    def _find_worst(self, projection: AffineProjection) -> bool:
        """Bounds mostly fall as the basis grows, so only a few of those that were the largest are worked out again."""
        bounds, largest = self._open_bounds(), _GOAL * self._tol
        is_found = False
        for tried, index in enumerate(np.argsort(-bounds, kind="stable")):
            if bounds[index] <= largest or (is_found and tried >= _CANDIDATES):
                break
            self._update(projection, index)
            if not self._is_given_up[index] and self._bounds[index] > largest:
                self._worst, largest, is_found = index, self._bounds[index], True
        return is_found

    def _open_bounds(self) -> np.ndarray:
        return np.where(self._is_given_up, 0.0, self._bounds)

    def _update(self, projection: AffineProjection, index: int) -> None:
        self._bounds[index], can_fall = relative_bound(projection, self._points[index])
        self._is_given_up[index] = not can_fall

    def _draw(self) -> None:
        shape = (_BATCH, len(self._ranges))
        places = self._random.random(shape)
        places = np.where(self._random.random(shape) < _ON_FACE, places.round(), places)
        values = self._ranges[:, 0] * (self._ranges[:, 1] / self._ranges[:, 0]) ** places
        turns = np.exp(1j * self._angle * np.minimum(1, 4 * self._random.random(_BATCH)))
        self._points += [Point(complex(row[-1] * turn), row[:-1]) for row, turn in zip(values, turns, strict=True)]
        self._bounds = np.append(self._bounds, np.full(_BATCH, np.inf))
        self._is_given_up = np.append(self._is_given_up, np.zeros(_BATCH, bool))

    def _singular_vectors(self, projection: AffineProjection) -> np.ndarray:
        """Each solution is scaled so that its error counts as it does in the relative bound."""
        snapshots = []
        for shift, parameters in self._points[: 2 * _BATCH] + self._solved:
            solution = projection.solution(shift, parameters).astype(complex)
            middle = projection.references[len(projection.references) // 2]
            ratios = np.append(parameters / middle[:-1], 1.0)
            sizes = np.abs(projection.value(solution).diagonal()) * ratios.min() / (ratios**2).mean()
            snapshots.append(solution / np.sqrt(np.where(sizes > 0, sizes, 1)))
        stacked = np.hstack(snapshots).view(float)
        return np.linalg.eigh(stacked @ stacked.T)[1][:, ::-1]
