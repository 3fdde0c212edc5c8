"""The correction of gradients on many ranks, through PETSc. Import it only where PETSc is installed."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from pkn.linalg.layered.gradients import GradientCorrection, gradient_rows, node_numbers
from pkn.linalg.layered.multigrid import STRONG
from pkn.linalg.layered.window import Window

_BOOMERAMG = {
    "pc_type": "hypre",
    "pc_hypre_boomeramg_strong_threshold": STRONG,
    "pc_hypre_boomeramg_coarsen_type": "HMIS",
    "pc_hypre_boomeramg_interp_type": "ext+i",
    "pc_hypre_boomeramg_P_max": 2,
    "pc_hypre_boomeramg_relax_type_down": "l1-Gauss-Seidel",
    "pc_hypre_boomeramg_relax_type_up": "backward-l1-Gauss-Seidel",
    "pc_hypre_boomeramg_no_CF": True,
}
_GAMG = {"pc_type": "gamg", "pc_gamg_threshold": 0.05, "mg_levels_pc_type": "sor"}  # for a PETSc without hypre


class DistributedCorrection(GradientCorrection):
    """Each rank holds the nodes of its own edges. The cycle is a PC that takes options with the prefix -gradient_."""

    def __init__(self, window: Window, mass: np.ndarray) -> None:
        numbers = node_numbers(window, by_rank=True)
        comm, rows, self.mass = window.space.comm, gradient_rows(window, numbers), mass.astype(window.dtype)
        first = window.own[1].start - window.box[1].start
        nodes = int(np.count_nonzero(numbers[..., first : first + window.shape[3]] >= 0))
        csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
        self._gradient = PETSc.Mat().createAIJ(((len(mass), None), (nodes, None)), csr=csr, comm=comm.mpi)
        self._potential, self._edges = self._gradient.createVecs()
        self._charges, self._edges.array[:] = self._potential.duplicate(), mass
        self._currents = self._gradient.copy()
        self._currents.diagonalScale(self._edges)
        self._matrix = self._gradient.transposeMatMult(self._currents)
        self._pc = PETSc.PC().create(comm.mpi)
        self._pc.setOptionsPrefix("gradient_")
        self._pc.setOperators(self._matrix)
        options = PETSc.Options("gradient_")
        defaults = _BOOMERAMG if PETSc.Sys.hasExternalPackage("hypre") else _GAMG
        added = [name for name in defaults if not options.hasName(name)]
        for name in added:
            options.setValue(name, defaults[name])
        self._pc.setFromOptions()
        self._pc.setUp()
        for name in added:
            options.delValue(name)

    def charges(self, currents: np.ndarray) -> np.ndarray:
        return self._transposed(self._gradient, currents)

    def charges_of_field(self, field: np.ndarray) -> np.ndarray:
        return self._transposed(self._currents, field)

    def correct(self, charges: np.ndarray, out: np.ndarray) -> None:
        for part, gradient in zip(charges, out, strict=True):
            self._charges.array[:] = part
            self._pc.apply(self._charges, self._potential)
            self._gradient.mult(self._potential, self._edges)
            gradient[:] = self._edges.array_r

    def close(self) -> None:
        for item in (
            self._pc,
            self._matrix,
            self._currents,
            self._gradient,
            self._potential,
            self._charges,
            self._edges,
        ):
            item.destroy()

    def _transposed(self, matrix: Any, edges: np.ndarray) -> np.ndarray:
        nodes = np.empty((2, self._charges.getLocalSize()), edges.dtype)
        for part, charges in zip(edges, nodes, strict=True):
            self._edges.array[:] = part
            matrix.multTranspose(self._edges, self._charges)
            charges[:] = self._charges.array_r
        return nodes
