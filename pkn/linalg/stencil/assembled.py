"""A stencil problem as a sparse matrix, for `--operator assembled`."""

from dataclasses import replace

import numpy as np

from pkn.linalg.operator import Operator, Problem
from pkn.linalg.space import BlockSpace
from pkn.linalg.stencil.operator import StencilOperator


class _AssembledStencil(Operator):
    """A stencil's sparse matrix, with the same row numbers and fingerprint, so that checkpoints suit both forms."""

    def __init__(self, stencil: StencilOperator) -> None:
        self.comm, self.rows = stencil.comm, stencil.rows
        self._stencil, self._matrix = stencil, stencil.assemble()

    def space(self, width: int) -> BlockSpace:
        return self._matrix.space(width)

    def fingerprint(self) -> np.ndarray:
        return self._stencil.fingerprint()


def assembled(problem: Problem) -> Problem:
    """The same problem with its stencil assembled. Collective."""
    if not isinstance(problem.operator, StencilOperator):
        raise TypeError("only a stencil can be assembled")
    return replace(problem, operator=_AssembledStencil(problem.operator))
