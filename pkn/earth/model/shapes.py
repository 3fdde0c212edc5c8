"""The shapes of bodies that no tensor mesh holds exactly: spheres, dipping boxes and thin plates."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Sphere:
    centre: np.ndarray
    radius: float


@dataclass(frozen=True)
class Block:
    """A box with axes of its own."""

    centre: np.ndarray
    axes: np.ndarray  # (3, 3): the columns are orthonormal and right-handed
    size: np.ndarray  # (3,): its full extent along each


@dataclass(frozen=True)
class Plate:
    """A rectangular sheet without thickness. Its conductance adds to that of whatever it lies in."""

    centre: np.ndarray
    axes: np.ndarray  # (3, 3): the columns point along the strike, down the dip and along the normal
    size: np.ndarray  # (2,): its length and its width
    induction: float  # μ times its conductance, in s/m
    name: str = ""
