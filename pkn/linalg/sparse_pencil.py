"""A and M by their entries, which the rational iteration needs in order to solve with A + qM."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import eye_array

from pkn.kernels.csr import padded_block
from pkn.linalg.operator import Operator
from pkn.linalg.sparse.mass import MassOperator
from pkn.linalg.sparse.matrix import SparseOperator

_MASS_MARGIN = 8.0  # by which inverse iteration may overestimate M's least eigenvalue


@dataclass(frozen=True)
class SparsePencil:
    """A + sM. Every method is collective.

    Attributes:
        mass: M with its unit diagonal, or None for I.
        least_mass: an estimate of M's least eigenvalue.
    """

    stiffness: SparseOperator
    mass: SparseOperator | None = None
    least_mass: float = 1.0

    @cached_property
    def norm(self) -> float:
        """An estimate of the largest eigenvalue of M⁻¹A."""
        return (self.stiffness.largest_row_sum() or 1.0) / self.least_mass

    @property
    def ceiling(self) -> float:
        """A number above every eigenvalue of M⁻¹A."""
        return self.norm * (1.01 if self.mass is None else _MASS_MARGIN)

    def shifted(self, pole: float) -> SparseOperator:
        """A + qM."""
        rows = self.stiffness.own_rows()
        first = int(self.stiffness.rows.starts[0]) if rows.shape[0] else 0
        mass = eye_array(*rows.shape, k=first, format="csr") if self.mass is None else self.mass.own_rows()
        return SparseOperator.from_rows(self.stiffness.comm, rows + pole * mass)


def pencil_of(operator: Operator) -> SparsePencil | None:
    """None if A is known only by its products. Collective."""
    if isinstance(operator, MassOperator) and isinstance(operator.stiffness, SparseOperator):
        return SparsePencil(operator.stiffness, operator.mass, operator.least_mass)
    return SparsePencil(operator) if isinstance(operator, SparseOperator) else None


class Multiplier:
    """Products of an operator with (local rows, width) arrays of any layout. Collective; close it when done."""

    def __init__(self, operator: Operator, width: int) -> None:
        self._space = operator.row_major_space(width)
        self._factor, self._product = (padded_block(operator.rows.local_size, width) for _ in range(2))

    def __call__(self, block: np.ndarray) -> np.ndarray:
        """The next call overwrites the result."""
        self._factor[...] = block
        self._space.advance(self._product, self._factor, np.zeros((self._space.width,) * 2))
        return self._product

    def close(self) -> None:
        self._space.close()
