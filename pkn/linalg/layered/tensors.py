"""Full tensors in the cells of a Yee grid, each stored as xx, yy, zz, yz, xz and xy."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pkn.linalg.layered.background import SAME, Background


@dataclass(frozen=True)
class CellTensors:
    """Arrays are (6, nx, ny, nz), or have one cell along y if nothing changes along it."""

    mass: np.ndarray | None  # only its entries off the diagonal are used
    reluctivity: np.ndarray | None  # ν

    def widened(self, background: Background, cells: tuple[int, ...]) -> Background:
        """The background of the diagonal terms, with these tensors as a part of its anomaly."""
        differs = [] if self.mass is None else [self.mass[3:].any(axis=0)]
        if self.reluctivity is not None:
            differs += [np.abs(entry - (n < 3)) > SAME for n, entry in enumerate(self.reluctivity)]
        is_used, box = np.broadcast_to(np.any(differs, axis=0), cells), []
        if not is_used.any():
            return background
        for axis, count in enumerate(cells):
            used = np.flatnonzero(is_used.any(axis=tuple({0, 1, 2} - {axis})))
            own = background.anomaly[axis] if background.anomaly else slice(count, 0)
            box.append(slice(min(int(used[0]), own.start), max(min(int(used[-1]) + 2, count), own.stop)))
        has_strike = all(
            each is None or (each.shape[2] == 1 and not each[[3, 5]].any()) for each in vars(self).values()
        )
        has_strike = has_strike and (background.has_strike or not background.anomaly)
        return replace(background, anomaly=tuple(box), has_strike=has_strike)

    @cached_property
    def weakest(self) -> float:
        """A factor c with c (K₀ + sM₀) ⪯ K + sM, where K₀ and M₀ are without these tensors."""
        least = 1.0 if self.reluctivity is None else _least_eigenvalue(self.reluctivity)
        if self.mass is not None:
            x, y, z = np.sqrt(self.mass[:3])
            least = min(least, _least_eigenvalue(self.mass / [x * x, y * y, z * z, y * z, x * z, x * y]))
        return min(least, 1.0)


def _least_eigenvalue(tensors: np.ndarray) -> float:
    """A lower bound: the inverse of the trace of the inverse."""
    xx, yy, zz, yz, xz, xy = tensors
    minors = yy * zz - yz**2, xx * zz - xz**2, xx * yy - xy**2
    return float(np.min((xx * minors[0] - yy * xz**2 - zz * xy**2 + 2 * yz * xz * xy) / sum(minors)))
