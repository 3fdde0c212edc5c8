"""The coefficients of a block Lanczos run, which are all that quadrature needs."""

from dataclasses import dataclass

import numpy as np

from pkn.quadrature.reduced_model import ReducedModel


@dataclass(frozen=True)
class Recurrence(ReducedModel):
    """m steps of A Q_i = Q_{i-1} β_iᵀ + Q_i α_i + Q_{i+1} β_{i+1}, with B = Q_1 R.

    Every block is stored p × p. After deflation only the leading `widths[i]` columns of Q_{i+1} are in use, and the
    other rows and columns of the blocks are zero. `widths` never grows; a last width of 0 means that the Krylov space
    is invariant, so that the Gauss rule is exact. β and R need not be triangular.
    """

    file_version = 1
    kind = "recurrence"
    optional_arrays = ("noise",)  # it is stored only where it is not zero

    alpha: np.ndarray  # (m, p, p), symmetric: α_1 … α_m
    beta: np.ndarray  # (m, p, p): β_2 … β_{m+1}
    r: np.ndarray  # (p, p)
    widths: np.ndarray  # (m + 1,), integers
    observed: np.ndarray | None = None  # (m + 1, receivers, p): Cᵀ Q_1 … Cᵀ Q_{m+1}
    noise: float = 0.0  # the relative error of a step, where that is more than a few eps

    @property
    def steps(self) -> int:
        return len(self.alpha)

    @property
    def block_size(self) -> int:
        return self.r.shape[1]

    @property
    def is_invariant(self) -> bool:
        return bool(self.widths[-1] == 0)

    def first(self, steps: int) -> "Recurrence":
        """The recurrence as it stood after `steps` steps; shares its arrays."""
        observed = None if self.observed is None else self.observed[: steps + 1]
        return Recurrence(self.alpha[:steps], self.beta[:steps], self.r, self.widths[: steps + 1], observed, self.noise)

    def to_arrays(self) -> dict[str, np.ndarray]:
        arrays = vars(self) | {"noise": np.array(self.noise) if self.noise else None}
        return {name: array for name, array in arrays.items() if array is not None}

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> "Recurrence":
        noise = abs(float(arrays.get("noise", 0.0)))
        recurrence = cls(arrays["alpha"], arrays["beta"], arrays["r"], arrays["widths"], arrays.get("observed"), noise)
        m, p = recurrence.steps, recurrence.block_size
        blocks = (recurrence.alpha, recurrence.beta, recurrence.r)
        if not m or [a.shape for a in (*blocks, recurrence.widths)] != [(m, p, p), (m, p, p), (p, p), (m + 1,)]:
            raise ValueError("the shapes of its arrays do not fit together")
        if recurrence.observed is not None and recurrence.observed.shape[::2] != (m + 1, p):
            raise ValueError("the shape of its receivers' array does not fit")
        if (np.diff(recurrence.widths, prepend=p, append=0) > 0).any():
            raise ValueError("the widths of its blocks are impossible")
        if not all(np.isfinite(array).all() for array in (*blocks, noise)):
            raise ValueError("its recurrence holds NaN or infinite values")
        return recurrence
