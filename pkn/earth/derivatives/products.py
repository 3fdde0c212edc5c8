"""The response of one survey on one grid, and products with its derivative by the discrete problem."""

import warnings
from collections.abc import Callable, Iterator
from math import prod
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from pkn.earth.derivatives.adjoint import ShiftedSolves, shifted_solves
from pkn.earth.derivatives.chain import Chain, Changes, MassForm
from pkn.earth.derivatives.parameters import Parameters
from pkn.earth.derivatives.sensor_fields import batches, converge_fields, copy_fields, one_sided
from pkn.earth.derivatives.shift_rule import as_real, row_scales, shortest_rule
from pkn.earth.formulation.dipole_ratios import DipoleRatios
from pkn.earth.formulation.maxwell import MASS
from pkn.earth.mesh.design import Mesh
from pkn.earth.response.response import Response, readout_of
from pkn.earth.solve.solution import Solution, solving
from pkn.errors import ConvergenceWarning
from pkn.linalg.layered.window import Window
from pkn.linalg.layered.yee_pencil import YeePencil
from pkn.linalg.stencil.grid import box_shape
from pkn.parallel.memory import require_memory
from pkn.quadrature.kinds import approximate


class Products:
    """Call every method on every rank. Each rank keeps a stretch of y of every field.

    By reciprocity, sources and receivers play the same part. `few` is the side with fewer sensors, whose fields are
    always kept. The fields of the other side, `many`, are kept on request; without them, a product takes a solve at
    each shift for each sensor of the smaller side.

    Inside this class, arrays over pairs are (few, many, …). Values are the rows of a ShiftRule.

    Attributes:
        scales: what the tolerance is relative to, as (sources, receivers, rows).
        counts: of the sensors on the smaller and the larger side.
        converged: whether the response, the fields and every product so far met the tolerance.
    """

    def __init__(self, solution: Solution, response: Response, dipoles: DipoleRatios) -> None:
        """From a solution whose basis still exists. If that lacks the smaller side's fields, `complete` adds them."""
        plan, block = solution.plan, solution.plan.formulation.block
        self._plan, self._dipoles, self._tol, self._comm = plan, dipoles, plan.tol, solution.iteration.comm
        self.response, self.converged, self._ground = response, bool(response.converged), plan.formulation.ground
        sources, receivers = map(len, plan.mesh.survey.sides)
        self._is_swapped = block == "receivers" or (block == "both" and receivers < sources)
        self._few_side, self._many_side = ("receivers", "sources") if self._is_swapped else ("sources", "receivers")
        self.counts = (receivers, sources) if self._is_swapped else (sources, receivers)
        is_receiver = dipoles.owners >= sources
        self._owners, self._is_of_few = dipoles.owners - sources * is_receiver, is_receiver == self._is_swapped
        self._few: Any = None
        self._many: Any = None
        if plan.is_rational and block == self._few_side:
            self._keep_few(solution)

    def complete(self) -> None:
        """Call it before any product. It waits until the response's own basis has been freed."""
        if self._few is None:
            with solving(one_sided(self._plan, self._few_side), self._comm) as solution:
                self._keep_few(solution)

    @property
    def has_all_fields(self) -> bool:
        return self._many is not None

    def field_bytes(self, sensors: int) -> float:
        """On each rank, for the fields of so many sensors."""
        nx, ny, nz = box_shape(self._ground)
        return 16.0 * len(self._rule.shifts) * sensors * 3 * nx * -(-ny // self._comm.size) * nz

    def keep_all_fields(self) -> None:
        if self.has_all_fields:
            return
        fields = self._allocate(self._many_side, self.counts[1])
        for batch in batches(self.counts[1]):
            with solving(one_sided(self._plan, self._many_side, batch), self._comm) as solution:
                self._note(converge_fields(solution), f"fields of the {self._many_side}")
                copy_fields(solution.iteration, self._window(solution), self._rule.shifts, fields[:, batch])
        self._many = fields

    def chain(self, parameters: Callable[[Mesh], Parameters]) -> Chain:
        plan = self._plan
        return Chain(parameters(plan.mesh), plan.formulation, readout_of(self.response), self._dipoles, self._form)

    def apply(self, changes: Changes) -> np.ndarray:
        """The change of the values, as (sources, receivers, rows)."""
        transfer = np.zeros((*self.counts, len(self._rule.shifts)), complex)
        of_many, of_few = (self._by_owner(changes.ratios, is_of_few) for is_of_few in (False, True))
        for n, fields in enumerate(self._few):
            transfer[..., n] = (of_many @ fields.T).T
            if self.has_all_fields:
                transfer[..., n] += (of_few @ self._many[n].T) + self._by_mass[n] * (
                    self._form.times(changes.mass, fields) @ self._many[n].T
                )
        transfer = self._comm.sum(transfer) + self._taper * self._oriented(changes.delays)[..., None]
        values = self._rule.apply(transfer)
        if not self.has_all_fields:
            with shifted_solves(self._plan.formulation.one_sided(self._few_side), self._comm) as solves:
                for i in range(self.counts[0]):
                    self._add_scattering(solves, i, changes.mass, of_few[[i]].toarray()[0], values[i])
        return self._oriented(values)

    def transpose(self, values: np.ndarray) -> Changes:
        """This rank's share of the gradient of Σ values · `apply`."""
        strengths = self._rule.transpose(self._oriented(values))
        gradient = Changes(np.zeros(self._form.size), np.zeros(len(self._owners)), np.zeros(self.counts))
        gradient.delays[:] = (strengths * self._taper).sum(axis=-1).real * self._comm.is_root
        of_many = ~self._is_of_few
        for n, fields in enumerate(self._few):
            readings = self._stencils[of_many] @ fields.T
            gradient.ratios[of_many] += (readings * strengths[:, self._owners[of_many], n].T).sum(axis=1).real
            if self.has_all_fields:
                for i, adjoint in enumerate(strengths[..., n] @ self._many[n]):
                    self._add_adjoint(n, i, adjoint, gradient)
        if not self.has_all_fields:
            with shifted_solves(self._plan.formulation.one_sided(self._few_side), self._comm) as solves:
                for i in range(self.counts[0]):
                    self._solve_adjoint(solves, i, [solves.from_sensors(w) for w in strengths[i].T], gradient)
        return gradient._replace(delays=self._oriented(gradient.delays))

    def rows(self, chain: Chain) -> Iterator[tuple[tuple[int, int], np.ndarray]]:
        """Each pair of a source and a receiver, with its (rows, parameters) of the Jacobian."""
        self.keep_all_fields()
        rule, numbers = self._rule, self._oriented(np.arange(prod(self.counts)).reshape(self.response.values.shape[:2]))
        for i, j in np.ndindex(self.counts):
            x, z = self._few[:, i], self._many[:, j]
            weights = rule.strengths[i, j] * rule.weights[rule.kinds[i, j]]
            mixing = np.ascontiguousarray(weights).view(complex).conj()
            own = [np.flatnonzero((self._owners == n) & (self._is_of_few == few)) for n, few in ((i, True), (j, False))]
            readings = np.vstack([self._stencils[own[0]] @ z.T, self._stencils[own[1]] @ x.T])
            rows = chain.rows(
                (self._by_mass * mixing @ self._form.gradient(x, z)).real,
                (mixing @ readings.T).real,
                (mixing @ self._taper[i, j, :, None]).real * self._comm.is_root,
                np.concatenate(own),
                [numbers[i, j]],
            )
            yield ((j, i) if self._is_swapped else (i, j)), self._comm.sum(rows)

    def _keep_few(self, solution: Solution) -> None:
        """Choose the shifts, and keep the fields of the solution's block at them."""
        self._note(converge_fields(solution), f"fields of the {self._few_side}")
        readout, discrete, iteration = readout_of(self.response), solution.discrete, solution.iteration

        def choose() -> Any:
            sizes = row_scales(readout, np.moveaxis(np.nan_to_num(self.response.values), -1, 0))
            return shortest_rule(discrete.readout, approximate(iteration.reduced), sizes, self._tol), sizes

        rule, self.scales = self._comm.on_root(choose)
        self._rule = rule.swapped() if self._is_swapped else rule
        self._taper = self._oriented(readout.by_delays(rule.shifts))
        # dF = -c(s) xᵀ dM z, for the coefficient c of the term that changes.
        assert isinstance(discrete.problem, YeePencil)
        self._by_mass = -np.array([discrete.problem.coefficients.terms(shift)[MASS] for shift in rule.shifts])
        window, self._few = self._window(solution), self._allocate(self._few_side, self.counts[0])
        copy_fields(iteration, window, rule.shifts, self._few)
        formulation = self._plan.formulation
        self._form = MassForm(window, formulation)
        self._stencils = self._dipoles.in_window(formulation.currents, formulation.grid, window)

    def _window(self, solution: Solution) -> Window:
        pencil = solution.discrete.problem
        assert isinstance(pencil, YeePencil)
        return Window(pencil.space, self._ground)

    def _allocate(self, side: str, count: int) -> np.ndarray:
        what = f"{self._plan.mesh.description.origin}: keeping the fields of {count:,} {side}"
        require_memory(self.field_bytes(count + 3), self._comm, f"{what} at {len(self._rule.shifts)} shifts")
        (nx, ny, nz), comm = box_shape(self._ground), self._comm
        own = (comm.rank + 1) * ny // comm.size - comm.rank * ny // comm.size
        return np.empty((len(self._rule.shifts), count, 3 * nx * own * nz), complex)

    def _oriented(self, array: np.ndarray) -> np.ndarray:
        """From (sources, receivers, …) to (few, many, …), or back."""
        return array.swapaxes(0, 1) if self._is_swapped else array

    def _by_owner(self, ratios: np.ndarray, is_of_few: bool) -> Any:
        """(sensors of one side, edges), sparse: the change of their currents."""
        chosen = np.flatnonzero(self._is_of_few == is_of_few)
        shape = self.counts[not is_of_few], len(ratios)
        return csr_array((ratios[chosen], (self._owners[chosen], chosen)), shape) @ self._stencils

    def _add_scattering(
        self, solves: ShiftedSolves, i: int, mass: np.ndarray, currents: np.ndarray, values: np.ndarray
    ) -> None:
        """Add sensor i's scattered field, sampled at the opposite sensors, to Jv."""
        rule, sizes = self._rule, self._oriented(self.scales)[i]

        def add(n: int, x: np.ndarray) -> tuple[float, float]:
            readings = as_real(self._comm.sum(solves.readings(x))[:, None] * rule.strengths[i, :, None])
            change = np.einsum("jrp,jp->jr", rule.weights[..., 2 * n : 2 * n + 2][rule.kinds[i]], readings)
            values[:] += change
            return float(np.linalg.norm(change / sizes)), float(np.linalg.norm(values / sizes))

        sides = [
            solves.from_edges(currents + c * self._form.times(mass, x))
            for c, x in zip(self._by_mass, self._few[:, i], strict=True)
        ]
        self._note(solves.refine(rule.shifts, sides, add, self._tol), "product with the Jacobian")

    def _solve_adjoint(self, solves: ShiftedSolves, i: int, sides: list[np.ndarray], gradient: Changes) -> None:
        """Solve for sensor i's adjoint source at each shift, and add its share to the gradient."""
        total = np.zeros_like(solves.mass)

        def add(n: int, x: np.ndarray) -> tuple[float, float]:
            change = solves.mass * self._add_adjoint(n, i, solves.field(x), gradient)[: len(total)]
            total[:] += change
            return tuple(np.sqrt(self._comm.sum([change @ change, total @ total])))

        self._note(solves.refine(self._rule.shifts, sides, add, self._tol), "product with the transposed Jacobian")

    def _add_adjoint(self, n: int, i: int, adjoint: np.ndarray, gradient: Changes) -> np.ndarray:
        """Add sensor i's adjoint field at shift n to the gradient. Returns what that adds to the gradient by M."""
        change = (self._by_mass[n] * self._form.gradient(self._few[n, i], adjoint)).real
        gradient.mass[:] += change
        if len(own := np.flatnonzero(self._is_of_few & (self._owners == i))):
            gradient.ratios[own] += (self._stencils[own] @ adjoint).real
        return change

    def _note(self, error: float, what: str) -> None:
        if not error <= self._tol:
            self.converged = False
            warnings.warn(
                f"derivatives not converged: the relative error of the {what} is about {error:.1e}, above the "
                f"tolerance {self._tol:g}; ask for a larger tolerance, or use a model with less contrast",
                ConvergenceWarning,
                stacklevel=2,
            )
