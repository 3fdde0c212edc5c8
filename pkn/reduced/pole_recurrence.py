"""The small model that the rational iteration for matrices leaves."""

from dataclasses import dataclass, replace

import numpy as np

from pkn.reduced.base import ReducedModel
from pkn.reduced.recurrence import Recurrence

_NUMBERS = ("pole", "ceiling", "solve_error", "step_error", "gram_error")


@dataclass(frozen=True)
class PoleRecurrence(ReducedModel):
    """Block Lanczos on A (A + qM)⁻¹, in the inner product of (A + qM)⁻¹. Its eigenvalues are λ / (λ + q)."""

    kind = "pole-recurrence"
    optional_arrays = Recurrence.optional_arrays

    recurrence: Recurrence
    gram: np.ndarray  # (p, p): BᵀM⁻¹B
    pole: float  # q
    ceiling: float  # above every eigenvalue λ of M⁻¹A
    solve_error: float  # of the solves, relative and in the energy norm
    step_error: float  # the part that differs from step to step, and so moves even the eigenvalues near 1
    gram_error: float  # relative

    @property
    def steps(self) -> int:
        return self.recurrence.steps

    @property
    def block_size(self) -> int:
        return self.recurrence.block_size

    @property
    def is_invariant(self) -> bool:
        return self.recurrence.is_invariant

    def first(self, steps: int) -> "PoleRecurrence":
        return replace(self, recurrence=self.recurrence.first(steps))

    def mirrored(self, lowest: float = 0.0) -> Recurrence:
        """The recurrence whose eigenvalues are q / (λ + q), less `lowest`."""
        own = self.recurrence
        in_use = np.arange(own.block_size) < own.widths[:-1, None]
        identities = in_use[:, None] * np.eye(own.block_size)
        return replace(own, alpha=(1 - lowest) * identities - own.alpha, beta=-own.beta)

    def to_arrays(self) -> dict[str, np.ndarray]:
        return self.recurrence.to_arrays() | {name: np.array(getattr(self, name)) for name in ("gram", *_NUMBERS)}

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> "PoleRecurrence":
        numbers = [float(arrays[name]) for name in _NUMBERS]
        model = cls(Recurrence.from_arrays(arrays), arrays["gram"], *numbers)
        if model.gram.shape != (model.block_size,) * 2 or not np.isfinite(model.gram).all():
            raise ValueError("its Gram matrix does not fit")
        if not all(0 <= number < np.inf for number in numbers) or not model.pole or not model.ceiling:
            raise ValueError("its pole or its error allowances are impossible")
        return model
