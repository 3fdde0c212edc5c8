"""The forward elimination of T + s, and the small problem that it leaves at the end of the string."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from pkn.errors import InputError
from pkn.quadrature.elimination.kernels import eliminate
from pkn.quadrature.elimination.pivots import Pivots, blocks, factor
from pkn.quadrature.recurrence import Recurrence
from pkn.shifts import format_shift

SHIFTS_A_BATCH = 32  # shifts eliminated together: enough to vectorise, few enough to stay in cache

# Real shifts move off the axis by this relative amount, so that Im F gives ‖x‖² (a complex-step derivative).
_NUDGE = 1e-40


@dataclass(frozen=True)
class Cut:
    """The string cut after m steps. A continuation with admittance Y(s) gives F = gauss + Xᵀ (N + Y)⁻¹ X.

    Arrays have the shifts first. X, N and Y are in the end coordinates of `Pivots`.
    """

    shifts: np.ndarray
    pivots: Pivots
    gauss: np.ndarray  # (shifts, p, p)
    coupling: np.ndarray  # (shifts, w, p): X = -β g_m1 R
    inward: np.ndarray  # (shifts, w, w): N = β (D_m⁻¹ - g_mm) βᵀ, the admittance of the known part of the string
    solution_norms: np.ndarray  # (shifts, p): the norm of each column of (T + s)⁻¹ E_1 R

    @property
    def resolved(self) -> np.ndarray:
        """Which shifts are distinguishable from 0 in floating point. At the others only the Gauss rule is defined."""
        return np.abs(self.shifts) > 2 * self.pivots.offset

    @property
    def string_shifts(self) -> np.ndarray:
        """s - δ at the resolved shifts, since the string is that of T + δI."""
        return self.shifts[self.resolved] - self.pivots.offset


class Elimination:
    """The LDLᵀ elimination of T + s at up to `SHIFTS_A_BATCH` shifts. It can be continued as the run grows."""

    def __init__(self, recurrence: Recurrence, shifts: np.ndarray) -> None:
        p = recurrence.block_size
        self.shifts = shifts
        self.steps = 0
        # Unit columns keep the kernel's threshold for underflow independent of the scale of B.
        norms = np.hypot.reduce(recurrence.r, axis=0, initial=0.0)
        self.column_scales = np.where(norms > 0, norms, 1.0)
        self.front = np.zeros((2, 2 * p, 2 * p, len(shifts)))
        self.front[0, p:, :p] = (recurrence.r / self.column_scales).T[:, :, None]
        nudge = _NUDGE * np.maximum(np.abs(shifts), np.abs(recurrence.alpha[0]).max())
        self._parts = np.array([shifts.real, np.where(np.abs(shifts.imag) < nudge, nudge, shifts.imag)])

    def advance(self, recurrence: Recurrence, steps: int) -> None:
        """Eliminate up to step `steps`."""
        eliminate(*blocks(recurrence, self.steps, steps), self._parts, self.front, self._panels(1))
        self.steps = steps

    def panels(self, recurrence: Recurrence, front: np.ndarray, start: int, stop: int) -> np.ndarray:
        """The factor L over steps `start` to `stop`, from the `front` as it stood at `start`."""
        panels = self._panels(stop - start)
        eliminate(*blocks(recurrence, start, stop), self._parts, front.copy(), panels)
        return panels

    def cut(self, recurrence: Recurrence, pivots: Pivots) -> Cut:
        """The cut after the last step. That step is eliminated in the end coordinates, so on a copy of `front`."""
        p, m, width = recurrence.block_size, recurrence.steps, len(pivots.end_link)
        self.advance(recurrence, m - 1)
        alpha, _, widths = blocks(recurrence, m - 1, m)
        link, parts = np.zeros((1, p, p)), self.front.copy()
        link[0, :width] = pivots.end_link
        eliminate(alpha, link, widths, self._parts, parts, self._panels(1))
        singular = ~np.isfinite(parts).all(axis=(0, 1, 2))
        if singular.any():
            raise InputError(f"A + sI is singular at the shift {format_shift(self.shifts[singular][0])}")

        lower = np.moveaxis(parts[0] + 1j * parts[1], -1, 0)
        front = lower + np.tril(lower, -1).swapaxes(1, 2)
        scales = self.column_scales
        norms = np.sqrt(np.abs(np.einsum("sii->si", front.imag)[:, p:] / self._parts[1, :, None])) * scales
        front.imag[self.shifts.imag == 0] = 0
        gauss = -front[:, p:, p:] * np.outer(scales, scales)
        return Cut(
            self.shifts, pivots, gauss, front[:, :width, p:] * scales, np.eye(width) + front[:, :width, :width], norms
        )

    def _panels(self, steps: int) -> np.ndarray:
        p = len(self.column_scales)
        return np.zeros((steps, 2, 3 * p, p, len(self.shifts)))


def start_eliminations(recurrence: Recurrence, shifts: np.ndarray) -> list[Elimination]:
    """One elimination for each batch of shifts."""
    return [
        Elimination(recurrence, shifts[first : first + SHIFTS_A_BATCH])
        for first in range(0, len(shifts), SHIFTS_A_BATCH)
    ]


def join(cuts: list[Cut]) -> Cut:
    """Concatenate cuts along their shifts."""
    if len(cuts) == 1:
        return cuts[0]
    names = ("shifts", "gauss", "coupling", "inward", "solution_norms")
    return Cut(pivots=cuts[0].pivots, **{name: np.concatenate([getattr(c, name) for c in cuts]) for name in names})


def cut_after(eliminations: list[Elimination], recurrence: Recurrence, pivots: Pivots) -> Cut:
    """The cut after the recurrence's last step, at the shifts of all these eliminations."""
    return join([elimination.cut(recurrence, pivots) for elimination in eliminations])


def cuts_after(recurrence: Recurrence, shifts: np.ndarray, counts: Iterable[int]) -> Iterator[tuple[Recurrence, Cut]]:
    """The recurrence and its cut after each of these increasing numbers of steps, from one elimination."""
    eliminations = start_eliminations(recurrence, shifts)
    for earlier in map(recurrence.first, counts):
        yield earlier, cut_after(eliminations, earlier, factor(earlier))
