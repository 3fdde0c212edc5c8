"""One process in the part of one rank of many, so that its work can be timed at the real sizes."""

from math import prod
from typing import Any

import numpy as np
from mpi4py import MPI

from pkn.kernels.simd import LANES
from pkn.linalg.faces import grouped, request
from pkn.linalg.stencil.grid import box_shape
from pkn.linalg.stencil.operator import StencilOperator
from pkn.linalg.stencil.tiled import row_chunks
from pkn.linalg.stencil.yee import WIDEST_LEAP
from pkn.parallel.comm import Comm
from pkn.parallel.ownership import Boxes


class _Silent(MPI.Intracomm):
    """Its collectives involve this process alone, and its messages go nowhere."""

    def Alltoallv(self, *_: Any) -> None:
        pass

    def Isend(self, message: Any, _rank: int) -> Any:
        return super().Isend(message, MPI.PROC_NULL)

    def Irecv(self, message: Any, _rank: int) -> Any:
        return super().Irecv(message, MPI.PROC_NULL)


class Pretend(Comm):
    """It also does rank 0's work, for which any other rank would wait."""

    def __init__(self, rank: int, size: int) -> None:
        self.mpi, self.rank, self.size = _Silent(MPI.COMM_SELF), rank, size
        self.answers: list[dict[int, Any]] = []  # what the other ranks say in the next calls of `alltoall`

    @property
    def is_root(self) -> bool:
        return True

    @property
    def has_petsc(self) -> bool:
        """PETSc refuses this communicator. Its Mat would only pass the call on to the same sweep."""
        return False

    def sum(self, values: Any) -> np.ndarray:
        """The real ranks all play the same part, and here they wait for the slowest, as in a real reduction."""
        MPI.COMM_WORLD.Barrier()
        return super().sum(values)

    def alltoall(self, values: list[Any]) -> list[Any]:
        return list(map(self.answers.pop(0).get, range(self.size)))


def busiest_rank(cells: tuple[int, ...], ranks: int) -> int:
    """Of those with the most neighbours, the one with the largest box."""
    boxes = Boxes(cells, ranks)

    def load(rank: int) -> tuple[int, int]:
        box = boxes.box(rank)
        return sum((part.start > 0) + (part.stop < n) for part, n in zip(box, cells, strict=True)), prod(box_shape(box))

    return max(range(ranks), key=load)


def neighbours_answers(operator: StencilOperator, width: int) -> list[dict[int, Any]]:
    """What `Faces` would hear at its set-up: the rows that each neighbour needs, and the layout of those it sends."""
    assert operator._coupling
    rows, columns, values, owners = operator._coupling
    grid, of_columns, needs, layouts = operator.grid, owners(columns), {}, {}
    for rank in set(of_columns.tolist()) - {operator.comm.rank}:
        share = of_columns == rank
        box = operator._boxes.box(rank)
        components, indices = grid.places(columns[share])
        *leading, last = (index - part.start for index, part in zip(indices, box, strict=True))
        shape = (*box_shape(box)[:-1], row_chunks(grid, box), len(grid.components), width, LANES)
        offsets = np.asarray(np.ravel_multi_index((*leading, last // LANES, components, 0, last % LANES), shape))
        # As A is symmetric, the neighbour's entries are these, transposed.
        numbers, row_size = operator.rows.numbers(rows[share]), prod(shape[-4:])
        needs[rank] = request(offsets, numbers, values[share], row_size, width > WIDEST_LEAP)
        face, places = grouped(offsets[np.unique(columns[share], return_index=True)[1]], row_size)
        layouts[rank] = face.size, places
    return [needs, layouts]
