"""Solves with A + qM by a PETSc KSP, which takes options with the prefix -shifted_."""

import numpy as np
from petsc4py import PETSc

from pkn.linalg.shifted.solver import CG_TOLERANCE, MOST_ITERATIONS, NotDefinite, ShiftedSolver, SolveFailed
from pkn.linalg.sparse.conversion import aij_matrix
from pkn.linalg.sparse.matrix import SparseOperator

PREFIX = "shifted_"
_REASONS = PETSc.KSP.ConvergedReason


def has_user_options() -> bool:
    """Whether the user named a preconditioner, which then takes the place of pkn's own choice."""
    return bool(PETSc.Options(PREFIX).hasName("pc_type"))


class KspSolver(ShiftedSolver):
    """A Cholesky factorisation, or conjugate gradients with multigrid, from the best package that PETSc has."""

    def __init__(self, matrix: SparseOperator, factorise: bool) -> None:
        self._comm, self._matrix = matrix.comm, aij_matrix(matrix)
        self._matrix.setOption(PETSc.Mat.Option.SPD, True)
        self._solution, self._right_side = self._matrix.createVecs()
        self._blocks: dict[int, list[PETSc.Mat]] = {}  # right sides and solutions, by their width
        self._ksp = PETSc.KSP().create(matrix.comm.mpi)
        self._ksp.setOptionsPrefix(PREFIX)
        self._ksp.setOperators(self._matrix)
        self._ksp.setTolerances(rtol=CG_TOLERANCE, atol=1e-300, divtol=1e100, max_it=MOST_ITERATIONS)
        try:
            self._configure(factorise)
        except PETSc.Error as error:
            self.close()
            detail = str(error).strip().splitlines()[-1].removeprefix(f"[{self._comm.rank}]").strip()
            raise SolveFailed(f"PETSc cannot set up the solves with A + qM: {detail}", "") from None

    def _configure(self, factorise: bool) -> None:
        ksp, pc, has = self._ksp, self._ksp.getPC(), PETSc.Sys.hasExternalPackage
        options, defaults = PETSc.Options(PREFIX), {}
        if has_user_options():
            defaults["ksp_type"] = "preonly" if options.getString("pc_type") in ("lu", "cholesky") else "cg"
        elif not factorise:
            defaults = {"ksp_type": "cg", "pc_type": "hypre" if has("hypre") else "gamg"}
        elif self._comm.size == 1 and has("suitesparse"):  # CHOLMOD solves several times faster than MUMPS
            defaults = {"pc_type": "cholesky", "pc_factor_mat_solver_type": "cholmod"}
        elif has("mumps"):
            defaults = {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": "50"}
        elif self._comm.size == 1:
            defaults = {"pc_type": "cholesky", "pc_factor_mat_ordering_type": "nd"}
        else:
            defaults = {"pc_type": "redundant", "redundant_pc_type": "cholesky"}
            defaults["redundant_pc_factor_mat_ordering_type"] = "nd"
        added = {key: value for key, value in ({"ksp_type": "preonly"} | defaults).items() if not options.hasName(key)}
        try:
            for key, value in added.items():
                options.setValue(key, value)
            ksp.setFromOptions()
            if ksp.getType() == "cg" and not options.hasName("ksp_norm_type"):
                ksp.setNormType(PETSc.KSP.NormType.NATURAL)
            ksp.setUp()
        finally:
            for key in added:
                options.delValue(key)
        self._is_direct = ksp.getType() == "preonly"
        package = pc.getFactorSolverType() if pc.getType() in ("cholesky", "lu") else None
        self._solves_blocks = self._is_direct and package in ("cholmod", "mumps")
        self.name = (
            f"{pc.getType()} ({package or 'petsc'})" if self._is_direct else f"{ksp.getType()} with {pc.getType()}"
        )

    def solve(self, right_sides: np.ndarray, solutions: np.ndarray) -> None:
        # A single column goes through the KSP, which reports a failed factorisation.
        if self._solves_blocks and right_sides.shape[1] > 1:
            self._solve_block(right_sides, solutions)
            return
        for right_side, solution in zip(right_sides.T, solutions.T, strict=True):
            self._right_side.array[:] = right_side
            self._ksp.solve(self._right_side, self._solution)
            self._check_outcome()
            solution[:] = self._solution.array_r

    def _solve_block(self, right_sides: np.ndarray, solutions: np.ndarray) -> None:
        width = right_sides.shape[1]
        if width not in self._blocks:
            sizes = (self._matrix.getSizes()[0], (PETSc.DECIDE, width))
            self._blocks[width] = [PETSc.Mat().createDense(sizes, comm=self._comm.mpi) for _ in range(2)]
            for block in self._blocks[width]:
                block.setUp()
                block.assemble()
        given, found = self._blocks[width]
        given.getDenseArray()[...] = right_sides
        self._ksp.getPC().getFactorMatrix().matSolve(given, found)
        solutions[...] = found.getDenseArray()

    def _check_outcome(self) -> None:
        reason, count = self._ksp.getConvergedReason(), self._ksp.getIterationNumber()
        if reason == _REASONS.DIVERGED_INDEFINITE_MAT or (reason < 0 and self._is_direct and not self._lacks_memory()):
            raise NotDefinite
        if reason < 0 and self._is_direct:
            raise SolveFailed("MUMPS ran out of memory while it factorised A + qM")
        if reason < 0:
            raise self._stalled(count, f", or another solver such as -{PREFIX}pc_type cholesky")
        if not self._is_direct:
            self._note_iterations(count, self._ksp.getTolerances()[0])

    def _lacks_memory(self) -> bool:
        pc = self._ksp.getPC()
        is_mumps = self._solves_blocks and pc.getFactorSolverType() == "mumps"
        return is_mumps and pc.getFactorMatrix().getMumpsInfog(1) not in (0, -6, -10, -40)  # those mean bad pivots

    def close(self) -> None:
        blocks = [block for pair in self._blocks.values() for block in pair]
        for item in (self._ksp, self._solution, self._right_side, self._matrix, *blocks):
            item.destroy()
