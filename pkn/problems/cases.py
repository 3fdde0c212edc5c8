"""What the paper's two cases share: their default sizes and shifts, and the grid steps of an unbounded axis."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Case:
    name: str
    cells: tuple[int, ...]
    components: int  # unknowns in each cell
    max_sources: int
    steps: int
    shifts: tuple[complex, ...]

    def describe(self, cells: Sequence[int], sources: int) -> dict[str, Any]:
        return {"kind": self.name, "cells": [int(n) for n in cells], "sources": sources}


MAXWELL3D = Case("maxwell3d", (80, 100, 120), 3, 6, 600, (0.061359, 0.0152j))
DIFFUSION2D = Case("diffusion2d", (300, 300), 1, 4, 400, (2.31e-4, 2.31e-4j))


def open_axis(steps: int, exterior: int) -> np.ndarray:
    """Unit steps between `exterior` steps at each end that grow by the optimal factor exp(π/√exterior)."""
    outward = np.exp(np.pi / np.sqrt(exterior)) ** np.arange(1, exterior + 1)
    return np.concatenate([outward[::-1], np.ones(steps - 2 * exterior), outward])
