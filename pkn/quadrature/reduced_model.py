"""The base class of the small models that the iterations produce."""

from abc import ABC, abstractmethod
from typing import ClassVar, Self

import numpy as np


class ReducedModel(ABC):
    """The small, immutable arrays from which F(s) is evaluated without the operator."""

    kind: ClassVar[str]  # its name in result files and checkpoints
    file_version: ClassVar[int] = 2  # the first version of result files that has this kind
    optional_arrays: ClassVar[tuple[str, ...]] = ()  # a checkpoint may lack these, even if the resuming run has them

    @property
    @abstractmethod
    def steps(self) -> int:
        """The block steps that made it."""

    @property
    @abstractmethod
    def block_size(self) -> int:
        """p, the number of columns of B."""

    @property
    @abstractmethod
    def is_invariant(self) -> bool:
        """Whether the Krylov space is invariant, so that the model is exact up to rounding."""

    @abstractmethod
    def first(self, steps: int) -> Self:
        """The model as it stood after `steps` steps."""

    @abstractmethod
    def to_arrays(self) -> dict[str, np.ndarray]:
        """The arrays that a file stores, by name."""

    @classmethod
    @abstractmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> Self:
        """The inverse of `to_arrays`; other names are ignored. Raises KeyError or ValueError if they do not fit."""
