"""Axes that stand for an unbounded domain."""

import numpy as np


def open_axis(steps: int, exterior: int) -> np.ndarray:
    """Unit steps between `exterior` steps at each end that grow by the optimal factor exp(π/√exterior)."""
    outward = np.exp(np.pi / np.sqrt(exterior)) ** np.arange(1, exterior + 1)
    return np.concatenate([outward[::-1], np.ones(steps - 2 * exterior), outward])
