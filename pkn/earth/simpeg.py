"""pkn as a simulation of SimPEG, whose regularisations, optimisers and directives then drive it.

SimPEG is an optional extra: `pip install 'pkn[simpeg]'`.
"""

from collections.abc import Mapping
from math import prod
from typing import Any

import numpy as np
from scipy.sparse import csr_array, issparse

try:
    from simpeg import props
    from simpeg.simulation import BaseSimulation
    from simpeg.survey import BaseRx, BaseSrc, BaseSurvey
except ModuleNotFoundError as error:
    raise ModuleNotFoundError("pkn.earth.simpeg needs SimPEG: pip install 'pkn[simpeg]'", name=error.name) from error

from pkn.earth.derivatives.api import linearise
from pkn.earth.derivatives.fixed_grid import Grid
from pkn.earth.derivatives.linearisation import Linearisation
from pkn.earth.derivatives.shift_rule import as_real
from pkn.earth.model.groups import values_shape
from pkn.earth.readers.cell_arrays import mesh_nodes
from pkn.earth.readers.describe import describe
from pkn.errors import InputError

__all__ = ["Simulation"]


class Simulation(BaseSimulation):
    """A survey of pkn over an earth that SimPEG's model describes. All models share the first one's grid.

    The data are `Response.values`, flattened, with real and imaginary parts interleaved.

    Args:
        mesh: a 3D TensorMesh of discretize.
        survey: a dictionary with the keys of a model, but for "earth".
        sigmaMap, rhoMap: one of them. It gives the conductivity or the resistivity of every cell, air included. Twice
            or three times as many values are [horizontal, vertical] or [x, y, z], one after the other.
        mu_r: the relative permeability of each cell. It is not inverted for.
        tol, refine, method, comm, keep_fields: as for `linearise`.
    """

    sigma, sigmaMap, sigmaDeriv = props.Invertible("Electrical conductivity (S/m)")
    rho, rhoMap, rhoDeriv = props.Invertible("Electrical resistivity (Ohm m)")
    props.Reciprocal(sigma, rho)

    def __init__(
        self,
        mesh: Any,
        survey: Mapping[str, Any],
        *,
        sigmaMap: Any = None,
        rhoMap: Any = None,
        mu_r: Any = 1.0,
        tol: float | None = None,
        refine: float = 1.0,
        method: str = "auto",
        comm: Any = None,
        keep_fields: bool | None = None,
    ) -> None:
        if not isinstance(survey, Mapping) or "earth" in survey:
            raise InputError("survey must be a dictionary with the keys of a model of pkn, but without 'earth'")
        if (sigmaMap is None) == (rhoMap is None):
            raise InputError("give either sigmaMap or rhoMap")
        mesh_nodes(mesh, "mesh")  # refuses any other kind
        self.mesh, self._entries, self._mu_r = mesh, dict(survey), mu_r
        self._options: dict[str, Any] = {
            "tol": tol,
            "refine": refine,
            "method": method,
            "comm": comm,
            "keep_fields": keep_fields,
        }
        description = describe(self._model_of(np.ones(mesh.n_cells)))
        self._shape, self._is_complex = values_shape(description), not description.survey.signal.is_transient
        # SimPEG's Data and misfits ask a survey only how many data it has.
        count = prod(self._shape) * (1 + self._is_complex)
        super().__init__(survey=BaseSurvey([BaseSrc([BaseRx(np.zeros((count, 1)))])]))
        self.sigmaMap, self.rhoMap = sigmaMap, rhoMap
        self._grid: Grid | None = None
        self._last: tuple[np.ndarray, Linearisation] | None = None

    def to_data(self, values: Any) -> np.ndarray:
        """SimPEG's vector of data, from an array shaped like `Response.values`."""
        if np.shape(values) != self._shape:
            raise InputError(f"the values must have the shape {self._shape}, not {np.shape(values)}")
        return as_real(np.array(values, complex if self._is_complex else float)).ravel()

    def to_values(self, data: Any) -> np.ndarray:
        """The inverse of `to_data`."""
        if np.shape(data) != (self.survey.nD,):
            raise InputError(f"expected a vector of {self.survey.nD} data, not the shape {np.shape(data)}")
        return np.array(data, float).view(complex if self._is_complex else float).reshape(self._shape)

    def fields(self, m: Any = None) -> Linearisation:
        """The linearisation at a model. The last one is kept, as SimPEG asks for it again and again."""
        resistivity = self._resistivity(m)
        if self._last is None or not np.array_equal(self._last[0], resistivity):
            self._last = None
            linear = linearise(self._model_of(resistivity), grid=self._grid, **self._options)
            if np.isnan(linear.response.values).any():
                raise InputError("a dipole touches its partner, and SimPEG cannot leave that infinite value out")
            self._grid, self._last = linear.grid, (resistivity, linear)
        return self._last[1]

    def dpred(self, m: Any = None, f: Linearisation | None = None) -> np.ndarray:
        return self.to_data((f or self.fields(m)).response.values)

    def Jvec(self, m: Any, v: np.ndarray, f: Linearisation | None = None) -> np.ndarray:
        linear = f or self.fields(m)
        return self.to_data(linear.jvec((self._logarithm_derivative(m) @ v).reshape(linear.shape)))

    def Jtvec(self, m: Any, v: np.ndarray, f: Linearisation | None = None) -> np.ndarray:
        return self._logarithm_derivative(m).T @ (f or self.fields(m)).jtvec(self.to_values(v)).ravel()

    def getJ(self, m: Any, f: Linearisation | None = None) -> np.ndarray:
        rows = (f or self.fields(m)).jacobian().reshape(prod(self._shape), -1) @ self._logarithm_derivative(m)
        return as_real(rows.T).T

    def getJtJdiag(self, m: Any, W: Any = None, f: Linearisation | None = None) -> np.ndarray:
        """The diagonal of JᵀWᵀWJ, for a diagonal W."""
        squares = np.ones(self.survey.nD) if W is None else (W.diagonal() if issparse(W) else np.asarray(W)) ** 2
        derivative = self._logarithm_derivative(m)
        if np.bincount(derivative.nonzero()[1]).max(initial=0) > 1:  # a parameter that sets several cells
            return squares @ self.getJ(m, f) ** 2
        weights = self.to_values(squares)
        return derivative.power(2).T @ (f or self.fields(m)).jtj_diagonal(weights.real, weights.imag).ravel()

    def _resistivity(self, m: Any) -> np.ndarray:
        if m is not None:
            self.model = m
        return np.array(self.rho, float)

    def _logarithm_derivative(self, m: Any) -> Any:
        """The derivative of ln(resistivity) by the model, as a sparse matrix."""
        scales = 1 / self._resistivity(m)
        return csr_array(csr_array(self.rhoDeriv).multiply(scales[:, None]))

    def _model_of(self, resistivity: np.ndarray) -> dict[str, Any]:
        cells = self.mesh.n_cells
        if resistivity.size not in (cells, 2 * cells, 3 * cells):
            raise InputError(f"the map gives {resistivity.size:,} values, but the mesh has {cells:,} cells")
        earth = {"mesh": self.mesh, "resistivity": resistivity.reshape(-1, cells), "mu_r": self._mu_r}
        return self._entries | {"earth": earth}
