"""The chain rule from the parameters to the edge masses, dipole ratios and static delays, and its transpose."""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pkn.earth.derivatives.parameters import Parameters
from pkn.earth.formulation.dipole_ratios import DipoleRatios
from pkn.earth.formulation.edge_mass import EdgeMass, MassDerivative
from pkn.earth.formulation.maxwell import Formulation
from pkn.earth.formulation.readout import Readout
from pkn.earth.formulation.static import delay_derivative
from pkn.linalg.layered.tensor_terms import Couplings
from pkn.linalg.layered.window import Window


class Changes(NamedTuple):
    """A perturbation of the discrete problem, or a gradient with respect to it."""

    mass: np.ndarray  # μσ on this rank's edges, and then any couplings between them
    ratios: np.ndarray  # the logarithms of the dipoles' ratios
    delays: np.ndarray  # (sources, receivers): the logarithms of the delays


class MassForm:
    """M on a window, as a linear function of `Changes.mass`. Fields are complex (…, edges). Products are collective."""

    def __init__(self, window: Window, formulation: Formulation) -> None:
        tensors, self.own, self.edges = formulation.tensors, window.own, window.size
        self.couplings = Couplings(window) if tensors and tensors.mass is not None else None
        self.size = self.edges + (self.couplings.size if self.couplings else 0)

    def times(self, mass: np.ndarray, fields: np.ndarray) -> np.ndarray:
        currents = mass[: self.edges] * fields
        if self.couplings:
            for at in np.ndindex(fields.shape[:-1]):
                currents[at] += self.couplings.times(mass[self.edges :], fields[at])
        return currents

    def gradient(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """That of first · `times`(mass, second)."""
        if not self.couplings:
            return first * second
        skew = [self.couplings.gradient(first[at], second[at]) for at in np.ndindex(first.shape[:-1])]
        return np.concatenate([first * second, np.reshape(skew, (*first.shape[:-1], self.couplings.size))], axis=-1)


class Chain:
    """The derivative of the discrete problem by the parameters, on the edges of a window. It needs no communication."""

    def __init__(
        self, parameters: Parameters, formulation: Formulation, readout: Readout, dipoles: DipoleRatios, form: MassForm
    ) -> None:
        mesh, earth, self._spread = formulation.mesh, formulation.earth.cut_by(parameters.planes), parameters.spread
        stretched = formulation.earth.stretched().cut_by(parameters.planes)
        self._mass, self._edges = MassDerivative(EdgeMass(stretched, mesh.nodes, mesh.centres), form.own), form.edges
        self._skew = csr_array((0, self._spread.shape[1]))
        if form.couplings:
            self._skew = form.couplings.of_cells() @ parameters.skew
        self._ratios = dipoles.logarithms(earth)[1] @ self._spread
        self._delays = delay_derivative(mesh.survey, readout.calibration.delays, earth) @ self._spread
        self._pairs = readout.calibration.delays.shape

    def apply(self, v: np.ndarray) -> Changes:
        mass = np.append(self._mass.apply(self._spread @ v), self._skew @ v)
        return Changes(mass, self._ratios @ v, (self._delays @ v).reshape(self._pairs))

    def transpose(self, gradient: Changes) -> np.ndarray:
        return self.rows(gradient.mass[None], gradient.ratios[None], gradient.delays.reshape(1, -1))[0]

    def rows(
        self,
        mass: np.ndarray,
        ratios: np.ndarray,
        delays: np.ndarray,
        some: Any = slice(None),
        pairs: Any = slice(None),
    ) -> np.ndarray:
        """`transpose` for several rows, which may have entries for only `some` of the ratios and for some `pairs`."""
        by_mass = self._mass.transpose(mass[:, : self._edges]) @ self._spread + mass[:, self._edges :] @ self._skew
        return by_mass + ratios @ self._ratios[some] + delays @ self._delays[pairs]
