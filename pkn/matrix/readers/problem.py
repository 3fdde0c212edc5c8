"""A checked, distributed problem from matrix files."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from scipy.sparse import csr_array

from pkn.errors import InputError
from pkn.linalg.operator import Problem
from pkn.linalg.sparse.adapt import as_columns
from pkn.linalg.sparse.checks import check_operator
from pkn.linalg.sparse.mass_operator import with_mass
from pkn.linalg.sparse.matrix import SparseOperator
from pkn.matrix.readers.matrix_file import MatrixFile
from pkn.matrix.readers.reading import read_rows
from pkn.parallel.comm import Comm
from pkn.parallel.memory import require_memory

_SMALL_MATRICES = 200  # p × p blocks that a run of a few dozen steps holds on every rank


def read_problem(sources: Mapping[str, MatrixFile], comm: Comm, *, negate: bool = False) -> Problem:
    """`sources` has the roles A and B, and perhaps M. With `negate`, the file of A holds -A. Collective."""
    matrix, rows = read_rows(sources["A"], comm)
    if rows.size != matrix.shape[1]:
        hint = "; a list of entries needs the Matrix Market header" if matrix.shape[1] == 3 else ""
        raise sources["A"].error(f"A must be square, but it is {rows.size} × {matrix.shape[1]}{hint}")
    columns = _read_beside(sources["B"], sources["A"], rows.size, comm)
    width = columns.shape[1]
    require_memory(8 * _SMALL_MATRICES * width**2, comm, f"{sources['B']}: a block of {width} columns")
    with naming_files(sources):
        matrix = -csr_array(matrix) if negate else csr_array(matrix)
        matrix.sum_duplicates()
        operator = SparseOperator.from_rows(comm, matrix)
        del matrix
        check_operator(operator, "-A" if negate else "A")
        description: dict[str, Any] = {
            "kind": "matrix",
            "files": {role: str(source) for role, source in sources.items()},
        }
        description |= {"negated": True} if negate else {}
        problem = Problem(operator, as_columns(columns, operator), description=description)
        if "M" not in sources:
            sources["A"].warn_of_unused_mass()
            return problem
        return with_mass(problem, _read_beside(sources["M"], sources["A"], rows.size, comm))


@contextmanager
def naming_files(sources: Mapping[str, MatrixFile]) -> Iterator[None]:
    """Prefix the file's name to an InputError whose message begins with A, B or M."""
    try:
        yield
    except InputError as error:
        source = sources.get(str(error).partition(" ")[0].removeprefix("-"))
        if source is None:
            raise
        raise source.error(str(error)) from None


def _read_beside(source: MatrixFile, a_source: MatrixFile, size: int, comm: Comm) -> Any:
    """This rank's rows of a matrix that must have as many as A."""
    matrix, rows = read_rows(source, comm, size)
    if rows.size == size:
        return matrix
    hint = ""
    if matrix.shape[1] == size and source.role == "B":
        hint = "; transpose it"
    elif rows.size == size + 1:
        hint = "; if its first row holds column numbers, delete that"
    raise source.error(f"{source.role} is {rows.size} × {matrix.shape[1]}, but A ({a_source}) has {size} rows{hint}")
