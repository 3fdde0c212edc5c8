"""A stencil problem in the form that `--operator` names."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from pkn.operators.base import BlockSpace, Operator, Problem
from pkn.operators.stencil import StencilOperator


class _Twin(Operator):
    """Another form of a stencil, under the stencil's row numbers, so that each resumes the other's checkpoints."""

    def __init__(self, stencil: StencilOperator, form: Operator) -> None:
        self.comm, self.rows = stencil.comm, stencil.rows
        self._stencil, self._form = stencil, form

    def space(self, width: int) -> BlockSpace:
        return self._form.space(width)

    def fingerprint(self) -> np.ndarray:
        return self._stencil.fingerprint()


@contextmanager
def in_form(problem: Problem, *, assembled: bool) -> Iterator[Problem]:
    """Under PETSc the operator becomes a shell or an AIJ Mat, which is then taken like a user's. Collective."""
    stencil = problem.operator
    if not isinstance(stencil, StencilOperator):
        raise TypeError("only a stencil has forms")
    if stencil.comm.mpi is None:
        yield replace(problem, operator=_Twin(stencil, stencil.assemble() if assembled else stencil))
        return
    from pkn.operators.petsc import aij_matrix, from_petsc, shell_matrix

    matrix = aij_matrix(stencil.assemble()) if assembled else shell_matrix(stencil)
    yield replace(problem, operator=_Twin(stencil, from_petsc(matrix, stencil.comm)))
    matrix.destroy()
