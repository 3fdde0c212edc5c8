"""The sweeps of an operator that is spread over ranks, against its textbook matrix."""

import pytest
from launch import needs_petsc, python

PROGRAM = """
import sys
import pkn.linalg.stencil.yee, pkn.parallel.ownership
from pkn.parallel.launch import start
from twins import check_sweeps, stencil_and_twin

comm = start()
pkn.linalg.stencil.yee._DOUBLES_BETWEEN_POLLS = 1
for cells, parts, width in eval(sys.argv[1]):
    pkn.parallel.ownership._work = lambda _, tried, __: tried != parts
    operator, matrix = stencil_and_twin(cells, comm)
    assert operator._boxes.parts == parts
    check_sweeps(operator, matrix, width)
"""

CUTS = {
    3: [((7, 5, 9), (3, 1, 1), 1), ((4, 40, 6), (1, 3, 1), 6), ((9, 11, 7), (1, 1, 3), 2), ((8, 29), (1, 3), 1)],
    8: [
        ((9, 12, 27), (2, 2, 2), 1),
        ((5, 4, 4), (2, 2, 2), 2),
        ((6, 7, 70), (1, 2, 4), 6),
        ((17, 19, 27), (2, 2, 2), 6),
        ((9, 30), (4, 2), 1),
    ],
}


@needs_petsc
@pytest.mark.parametrize("ranks", CUTS)
def test_cuts_across_every_axis_give_the_textbook_product(ranks):
    python("-m", "mpi4py", "-c", PROGRAM, CUTS[ranks], ranks=ranks)


@needs_petsc
def test_a_matrix_in_diagonal_terms_gives_the_plain_product_on_several_ranks():
    program = """
from pkn.linalg.sparse.matrix import SparseOperator
from pkn.parallel.launch import start
from twins import banded, check_sweeps

comm, matrix = start(), banded(20_003)
first, last = (0, 9001, 9001, 20_003)[comm.rank : comm.rank + 2]  # rank 1 has no rows
operator = SparseOperator.from_rows(comm, matrix[first:last])
assert check_sweeps(operator, matrix, 2) == "PanelSpace"
"""
    python("-m", "mpi4py", "-c", program, ranks=3)
