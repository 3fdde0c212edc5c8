"""Solves with an earth that differs from its layers inside a box.

The layered earth L preconditions conjugate gradients (unconjugated, as s is complex), as in Yavich and Zhdanov (2016).
After the first guess L⁻¹b, every residual lies in the box. So the iteration runs on the box alone: it keeps the field
of each direction there, and its product with K + sM. One last solve with L gives the field everywhere.

Where gradients are corrected, the residual's charges Gᵀr have a recurrence of their own. Taken from r they would be
rounding alone in the air, and the correction would divide that by the air's conductivity.

Full tensors only add their terms to each product. The preconditioner stays that of the diagonal ones.
"""

from math import prod

import numpy as np

from pkn.kernels import layered
from pkn.kernels.vectors import add_multiple, add_weighted, dots, scale_and_add
from pkn.linalg.layered.background import MARGIN, STRONG_CONTRAST, Strategy
from pkn.linalg.layered.gradients import GradientCorrection, SharedCorrection
from pkn.linalg.layered.modes import ModeSpace
from pkn.linalg.layered.tensors import CellTensors, TensorTerms
from pkn.linalg.layered.window import Window
from pkn.linalg.pencil import SolveGoal
from pkn.linalg.stencil.grid import box_shape

MOST_ITERATIONS = 5000  # of one solve
_PATIENCE = 400  # iterations in which the residual must halve, or the solve has stalled
_MOST_SHARING_RANKS, _MOST_SHARED_NODES = 4, 5_000_000


class LayeredSolver:
    """L(s) = K + sM₀. It is factored again whenever the shift or the layers change. Nothing here communicates.

    With a `window`, it gives only the field in that window of currents in it, and touches no other planes.
    """

    def __init__(self, space: ModeSpace, window: Window | None = None) -> None:
        self._space, self._planes = space, window.box[2] if window else slice(0, space.planes)
        modes, _, _, count = space.shape
        self._dtype = window.dtype if window else np.dtype(float)
        self._factors = np.empty((modes, 6, self._planes.stop - self._planes.start, count), self._dtype)
        self._factored: tuple[complex, int] | None = None

    def prepare(self, layers: np.ndarray, shift: complex) -> None:
        if self._factored == (shift, id(layers)):
            return
        space, phase = self._space, complex(shift / abs(shift))
        column = space.column(layers, abs(shift))
        layered.factor(space.modes, column, space.top, phase, self._planes.start, self._factors)
        self._operands = [
            np.array(array, self._dtype, order="C")
            for array in (space.modes, column[:, self._planes], [phase.real, phase.imag])
        ]
        self._factored = shift, id(layers)

    def solve(self, x: np.ndarray) -> None:
        """x ← L⁻¹x."""
        layered.solve(self._space.shaped(x), self._factors, *self._operands)

    def respond(self, spectra: np.ndarray, charged: int | None) -> None:
        """Overwrite the window's currents, given in modes, with their field. See `Window.add_forces`."""
        charged = self._planes.stop if charged is None else charged
        layered.respond(spectra, self._factors, *self._operands, charged - self._planes.start)


class AnomalySolver:
    """Collective. `mass` is M in the window, whose precision the iteration takes, and `excess` is M - M₀."""

    def __init__(
        self,
        window: Window,
        layers: np.ndarray,
        mass: np.ndarray,
        excess: np.ndarray,
        strategy: Strategy,
        tensors: CellTensors | None,
    ) -> None:
        self._window, self._layers = window, layers
        self._comm, self._timers = window.space.comm, window.space.timers
        self._unit = float(layers.max())  # of μσ, which keeps single precision in range
        self._exact_excess = excess
        self._excess = (excess / self._unit).astype(window.dtype)
        self._layered = LayeredSolver(window.space, window)
        self._tensors = tensors and TensorTerms(window, tensors, self._unit)
        self._gradients: GradientCorrection | None = None
        self._is_factored, self._charged = strategy.is_factored, strategy.charged
        if strategy.is_factored:
            is_strong = np.abs(np.log(mass / (mass - excess))) > np.log(STRONG_CONTRAST)
            self._gradients = SharedCorrection(window, mass / self._unit, is_strong, margin=0)
        elif strategy.corrects_gradients:
            # The slow potentials of a resistor lie inside it, but those of a conductor reach far out.
            has_conductor = self._comm.max(excess.max(initial=0)) > 0
            self._gradients = _gradient_correction(window, mass / self._unit, (excess != 0) | has_conductor)
        self._vectors = [window.allocate() for _ in range(6 + strategy.corrects_gradients)]

    def scattering_currents(self, shift: complex, field: np.ndarray, energy: float, goal: SolveGoal) -> bool:
        """Overwrite the field of L⁻¹b with the currents j for which L⁻¹(b + j) solves the true earth.

        `energy` is |bᴴL⁻¹b|. Returns whether the goal was met.
        """
        total, residual, guess, guess_product, direction, product = self._vectors[:6]
        gradients, rate = self._gradients, shift * self._unit
        size = float(self._comm.max(np.abs(field).max(initial=0))) * abs(rate)
        self._timers.counts["reductions"] += 1
        if not size:
            return True
        self._layered.prepare(self._layers, shift)
        np.multiply(field, 1 / size, total)
        for vector in (residual, direction, product):
            vector.fill(0)
        self._add_anomaly(-1, rate, total, residual)
        charges = np.empty(0)
        if gradients:
            exact = gradients.charges(self._exact_excess * field)
            charges = np.zeros_like(exact)
            add_multiple(charges, -shift / size, exact)
            charges = charges.astype(total.dtype)
            self._add_tensors_charges(-rate, total, charges)
            if self._is_factored:  # the residual then keeps free of charges, so one correction a step is enough
                gradients.correct(charges, guess)
                add_multiple(total, 1 / rate, guess)
                add_weighted(residual, -1 + 0j, gradients.mass, guess)
                add_multiple(charges, -1 + 0j, gradients.charges_of_field(guess))
        allowed, previous, best = 0.0, complex(np.inf), (np.inf, 0)
        for iteration in range(MOST_ITERATIONS):
            self._precondition(rate, residual, charges, guess, guess_product)
            if self._tensors:
                self._tensors.add(1, rate, guess, guess_product)
            weight, measure = self._window.space.sum(dots(residual, guess))
            allowed = allowed or goal.energy(min(abs(measure) * size**2, energy), energy) / size**2
            best = (abs(measure), iteration) if abs(measure) < best[0] / 4 else best
            verdict = abs(measure) <= allowed, not np.isfinite(measure * weight), iteration > best[1] + _PATIENCE
            has_converged, is_broken, has_stalled = self._comm.broadcast(verdict)
            if has_converged or is_broken or has_stalled:
                break
            ratio = complex(weight / previous) if iteration else 0j
            scale_and_add(direction, ratio, guess)
            scale_and_add(product, ratio, guess_product)
            length, previous = complex(weight / self._window.space.sum(dots(direction, product))[0]), weight
            add_multiple(total, length, direction)
            add_multiple(residual, -length, product)
            if gradients:
                add_multiple(charges, -length * rate, gradients.charges_of_field(direction))
                self._add_tensors_charges(-length * rate, direction, charges)
        self._timers.counts["inner_iterations"] += iteration + 1
        self._add_anomaly(1, rate, total, residual)
        field[:] = 0 if is_broken else residual
        field *= -size
        return bool(has_converged)

    def close(self) -> None:
        if self._gradients:
            self._gradients.close()

    def _add_anomaly(self, sign: int, rate: complex, x: np.ndarray, out: np.ndarray) -> None:
        """out += sign · (K + sM - L) x."""
        add_weighted(out, sign * rate, self._excess, x)
        if self._tensors:
            self._tensors.add(sign, sign * rate, x, out)

    def _add_tensors_charges(self, factor: complex, x: np.ndarray, charges: np.ndarray) -> None:
        if self._tensors and self._gradients:
            currents = self._vectors[-1]
            currents.fill(0)
            self._tensors.add(0, factor, x, currents)
            charges += self._gradients.charges(currents)

    def _precondition(
        self, rate: complex, residual: np.ndarray, charges: np.ndarray, guess: np.ndarray, product: np.ndarray
    ) -> None:
        """guess ← P residual, and product ← (K + sM) guess. P is L⁻¹, between two corrections of the gradients."""
        window, gradients, gradient = self._window, self._gradients, self._vectors[-1]
        product[:] = residual
        if gradients and not self._is_factored:
            gradients.correct(charges, gradient)
            add_weighted(product, -1 + 0j, gradients.mass, gradient)
        window.to_spectra(product)
        self._layered.respond(window.spectra, self._charged)
        window.from_spectra(guess)
        if gradients:
            product[:] = residual
        add_weighted(product, rate, self._excess, guess)
        if gradients:
            if not self._is_factored:
                add_multiple(guess, 1 / rate, gradient)
            left = gradients.charges_of_field(guess)
            scale_and_add(left, -rate, charges)
            gradients.correct(left, gradient)
            add_multiple(guess, 1 / rate, gradient)
            add_weighted(product, 1 + 0j, gradients.mass, gradient)


def _gradient_correction(window: Window, mass: np.ndarray, is_anomalous: np.ndarray) -> GradientCorrection:
    comm = window.space.comm
    if comm.size == 1 or (comm.size <= _MOST_SHARING_RANKS and prod(box_shape(window.box)) <= _MOST_SHARED_NODES):
        return SharedCorrection(window, mass, is_anomalous, MARGIN - 1)
    from pkn.linalg.layered.petsc_gradients import DistributedCorrection

    return DistributedCorrection(window, mass)
