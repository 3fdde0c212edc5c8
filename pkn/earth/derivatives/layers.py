"""The Jacobian of an earth of parallel layers by its resistivities, from their exact fields.

With every choice of quadrature kept, those fields are smooth to rounding, so central differences give six digits.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from pkn.earth.derivatives.fixed_grid import Grid
from pkn.earth.derivatives.linearisation import Linearisation, LinearisingHost
from pkn.earth.derivatives.parameters import (
    has_cells,
    labelled,
)
from pkn.earth.derivatives.shift_rule import row_scales
from pkn.earth.formulation.split_readout import SplitReadout
from pkn.earth.layers.host import Layers
from pkn.earth.layers.stack import Stack
from pkn.earth.model.cut_cells import centres_of, closed, sort_planes
from pkn.earth.model.description import Description
from pkn.earth.model.frame import Frame
from pkn.earth.model.groups import tile_of
from pkn.earth.response.grouped import GroupedResponse
from pkn.earth.response.response import readout_of
from pkn.earth.solve.choice import prepare
from pkn.earth.solve.simulation import Options
from pkn.parallel.comm import Comm
from pkn.parallel.failures import aborting_if_uncaught

_STEP = 2e-3  # of ln(resistivity)


@dataclass(frozen=True)
class LayerParameters:
    layers: Layers  # with an interface wherever a parameter ends, even between equal resistivities
    places: np.ndarray  # like the stack's induction: the index of each entry's parameter; -1 for none

    @classmethod
    def of(cls, description: Description, frame: Frame) -> "LayerParameters | None":
        """None unless every change of the parameters leaves a stack of layers."""
        geology = description.earth
        faces, sloping = sort_planes(geology, frame)
        if has_cells(description) or sloping or len(faces[0]) or len(faces[1]):
            return None
        points = frame.to_model(centres_of(closed(faces)))[0, 0]
        materials, places = geology.at(points), labelled(description).at(points).labels
        if not np.array_equal(places[0], places[1]):
            return None
        stack = Stack(faces[2], materials.induction[[0, 2]])
        return cls(Layers(stack, frame), np.where(materials.is_air, -1, places[[0, 2]]))

    def column(self, readout: SplitReadout, parameter: int) -> np.ndarray:
        """The derivative of a readout's values by one parameter, as (sources, receivers, samples)."""
        stack, is_changed = self.layers.stack, self.places == parameter
        change = np.zeros((len(readout.shifts), len(readout.pairing.pairs)), complex)
        for sign in (1, -1) if is_changed.any() else ():
            varied = replace(stack, factors=np.exp(-sign * _STEP * is_changed))
            change += sign * replace(self.layers, stack=varied).transfer(readout.pairing, readout.shifts)
        return np.moveaxis(readout.earths_part(change / (2 * _STEP)), 0, -1)


class LayeredLinearisation(Linearisation):
    """It has no grid, and few parameters, so every rank holds the whole Jacobian."""

    def __init__(self, description: Description, comm: Comm, options: Options, parameters: LayerParameters) -> None:
        simulation, host = prepare(description, comm, options), LinearisingHost(None)
        simulation.review(host)
        self.response, self.grid, self._converged = simulation.run(host), Grid(()), True
        self._comm, self._parameters = comm, parameters
        self._describe(description)
        whole = self.response
        parts = whole.parts if isinstance(whole, GroupedResponse) else [(tile_of(description, np.empty(0)), whole)]
        self._readouts = [(place, cast(SplitReadout, readout_of(part))) for place, part in parts]

    @cached_property
    def _matrix(self) -> np.ndarray:
        """The Jacobian, with 0 where there is no value."""

        def column(parameter: int) -> np.ndarray:
            whole = np.zeros(self._values_shape, self._type)
            for place, readout in self._readouts:
                place.put(self._parameters.column(readout, parameter), whole)
            return whole

        with aborting_if_uncaught(self._comm):
            return np.stack(self._comm.share_out(column, range(self.shape[0])), axis=-1) * self._has_value[..., None]

    def jvec(self, v: ArrayLike) -> np.ndarray:
        change = self._checked(v, self.shape, float, "v", "the parameters")
        return np.where(self._has_value, self._matrix @ change, self.response.values)

    def jtvec(self, w: ArrayLike) -> np.ndarray:
        return np.tensordot(self._weights(w, complex, "w").conj(), self._matrix, len(self._values_shape)).real

    def jacobian(self) -> np.ndarray:
        return np.where(self._has_value[..., None], self._matrix, np.nan)

    def jtj_diagonal(self, weights: ArrayLike = 1.0, imaginary_weights: ArrayLike | None = None) -> np.ndarray:
        of_parts = (
            (weights, self._matrix.real),
            (weights if imaginary_weights is None else imaginary_weights, self._matrix.imag),
        )
        return np.sum(
            [np.tensordot(self._weights(w, float, "weights"), part**2, part.ndim - 1) for w, part in of_parts], axis=0
        )

    def scales(self) -> np.ndarray:
        sizes = np.zeros(self._values_shape)
        for place, readout in self._readouts:
            own = place.take(np.nan_to_num(self.response.values), (*readout.galvanic_ends.shape, sizes.shape[-1]))
            place.put(row_scales(readout, np.moveaxis(own, -1, 0))[..., :: 1 + (self._type.kind == "c")], sizes)
        return sizes
