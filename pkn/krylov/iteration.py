"""What the driver, checkpoints and whole fields ask of a Krylov iteration."""

from abc import ABC, abstractmethod
from itertools import accumulate
from typing import Any, ClassVar, Self

import numpy as np

from pkn.errors import InputError
from pkn.linalg.fingerprint import Identity
from pkn.parallel.comm import Comm
from pkn.parallel.interruptions import Interruptions
from pkn.parallel.ownership import Ownership
from pkn.parallel.timers import Timers
from pkn.quadrature.reduced_model import ReducedModel


class Iteration(ABC):
    """Builds a small model of F(s), one block step at a time. Call every method on every rank, in a `with` block.

    Ranks on different processors round differently. So rank 0 makes every choice of a basis or a branch, and shares it.
    """

    method: ClassVar[str]  # as --method names it
    steps_between_checks: ClassVar[int] = 5  # of the tolerance; more on a long run

    comm: Comm
    rows: Ownership  # of the vectors that a checkpoint stores
    timers: Timers

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        # Closing is collective, and only an InputError is sure to be on every rank.
        if kind is None or issubclass(kind, InputError) or self.comm.size == 1:
            self.close()

    @property
    @abstractmethod
    def reduced(self) -> ReducedModel:
        """The small model so far. Later steps leave it unchanged. It does not communicate."""

    @property
    @abstractmethod
    def steps(self) -> int:
        """The block steps so far."""

    @property
    @abstractmethod
    def dead_end(self) -> str:
        """Why no further step is possible, as a run's `stop_reason`; otherwise empty."""

    @abstractmethod
    def step(self, votes: Any = ()) -> np.ndarray:
        """Take one step. Returns `votes` summed over the ranks, as part of a reduction that the step needs anyway."""

    def check(self) -> None:  # noqa: B027
        """Raise InputError if the steps so far show that the operator is invalid. Only rank 0 calls it."""

    def finish(self) -> ReducedModel:
        """The small model to keep, with anything that is worked out only at the end."""
        return self.reduced

    @abstractmethod
    def solutions(self, reduced: ReducedModel, shifts: np.ndarray, interruptions: Interruptions) -> np.ndarray | None:
        """The full solution vectors of the finished model, as (shifts, p, local rows); None if interrupted."""

    @abstractmethod
    def identity(self) -> Identity:
        """The sizes and fingerprints by which a checkpoint recognises this problem."""

    @abstractmethod
    def state(self) -> dict[str, np.ndarray]:
        """The small arrays from which `restore` continues, those of `reduced` among them."""

    @abstractmethod
    def restore(self, state: dict[str, np.ndarray]) -> None:
        """Continue from `state`. The caller then sets every vector, in order."""

    @property
    @abstractmethod
    def vector_count(self) -> int:
        """How many distributed vectors belong to the state."""

    @abstractmethod
    def vector(self, index: int) -> np.ndarray:
        """This rank's rows of one of them."""

    @abstractmethod
    def set_vector(self, index: int, values: np.ndarray) -> None:
        """The inverse of `vector`."""

    @abstractmethod
    def close(self) -> None:
        """Destroy the parallel objects."""

    def _sum(self, *parts: Any) -> list[np.ndarray]:
        """Real arrays summed over the ranks in one reduction."""
        arrays = [np.asarray(part, float) for part in parts]
        total = self.timers.sum(self.comm, np.concatenate([array.ravel() for array in arrays]))
        ends = accumulate(array.size for array in arrays)
        return [total[end - array.size : end].reshape(array.shape) for array, end in zip(arrays, ends, strict=True)]
