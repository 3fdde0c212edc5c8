"""Other ways to the same answers on the paper's Maxwell grid."""

from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np

from pkn.earth.model import MU0
from pkn.problems import maxwell3d

Conductivity = Callable[[tuple[slice, ...]], np.ndarray]


def column_by_emg3d(
    sigma: np.ndarray, shift: complex, source: int, options: dict[str, Any]
) -> tuple[np.ndarray, float]:
    """A column of F at an imaginary shift, and the seconds of the solver alone."""
    import emg3d

    grid = maxwell3d.paper_grid(sigma.shape)
    mesh = emg3d.TensorMesh(grid.steps, (0, 0, 0))
    loops = maxwell3d.dipole_currents(grid, 6).tocsc()
    fields = [emg3d.Field(mesh, frequency=shift.imag / (2 * np.pi * MU0)) for _ in range(6)]
    for column, field in enumerate(fields):
        loop = loops[:, [column]]
        axes, indices = grid.places(loop.indices.astype(np.int64))
        for axis, *at, current in zip(axes, *indices, loop.data, strict=True):
            (field.fx, field.fy, field.fz)[axis][tuple(at)] = current * grid.steps[axis][at[axis]]
    model = emg3d.Model(mesh, sigma, mapping="Conductivity")
    started = perf_counter()
    solution = emg3d.solve(model, fields[source], verb=0, **options)
    seconds = perf_counter() - started
    return np.array([field.field @ solution.field for field in fields]), seconds


class ShiftedSolver:
    """One preconditioned KSP solve of (A + s) x = b for each real shift. Collective."""

    def __init__(self, matrix: Any, shift: float, preconditioner: str, tol: float) -> None:
        from petsc4py import PETSc

        self._shifted = matrix.copy()
        self._shifted.shift(shift)
        self._ksp = PETSc.KSP().create(matrix.getComm())
        self._ksp.setOptionsPrefix("peer_")
        PETSc.Options().setValue("peer_sub_pc_type", "icc")
        self._ksp.setOperators(self._shifted)
        self._ksp.setType("cg")
        self._ksp.getPC().setType(preconditioner)
        self._ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        self._ksp.setTolerances(rtol=tol, max_it=5000)
        self._ksp.setFromOptions()

    def column(self, sources: np.ndarray, source: int) -> np.ndarray:
        """This rank's share of a column of F."""
        solution, right_side = self._shifted.createVecs()
        right_side.array[:] = sources[:, source]
        self._ksp.solve(right_side, solution)
        values = sources.T @ solution.array_r
        for item in (solution, right_side, self._ksp, self._shifted):
            item.destroy()
        return values
