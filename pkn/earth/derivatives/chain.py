"""The chain rule from the parameters to the edge masses, dipole ratios and static delays, and its transpose."""

from typing import Any, NamedTuple

import numpy as np

from pkn.earth.derivatives.parameters import Parameters
from pkn.earth.formulation.dipole_ratios import DipoleRatios
from pkn.earth.formulation.edge_mass import EdgeMass, MassDerivative
from pkn.earth.formulation.maxwell import Formulation
from pkn.earth.formulation.readout import Readout
from pkn.earth.formulation.static import delay_derivative
from pkn.linalg.stencil.grid import IndexBox


class Changes(NamedTuple):
    """A perturbation of the discrete problem, or a gradient with respect to it."""

    mass: np.ndarray  # μσ on this rank's edges
    ratios: np.ndarray  # the logarithms of the dipoles' ratios
    delays: np.ndarray  # (sources, receivers): the logarithms of the delays


class Chain:
    """The derivative of the discrete problem by the parameters, on the edges in a box. It needs no communication."""

    def __init__(
        self, parameters: Parameters, formulation: Formulation, readout: Readout, dipoles: DipoleRatios, box: IndexBox
    ) -> None:
        mesh, earth, self._spread = formulation.mesh, formulation.earth.cut_by(parameters.planes), parameters.spread
        self._mass = MassDerivative(EdgeMass(earth, mesh.nodes, mesh.centres), box)
        self._ratios = dipoles.logarithms(earth)[1] @ self._spread
        self._delays = delay_derivative(mesh.survey, readout.calibration.delays, earth) @ self._spread
        self._pairs = readout.calibration.delays.shape

    def apply(self, v: np.ndarray) -> Changes:
        return Changes(self._mass.apply(self._spread @ v), self._ratios @ v, (self._delays @ v).reshape(self._pairs))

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
        return self._mass.transpose(mass) @ self._spread + ratios @ self._ratios[some] + delays @ self._delays[pairs]
