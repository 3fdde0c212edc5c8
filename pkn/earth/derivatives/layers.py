"""The Jacobian of an earth of parallel layers by its resistivities, from their exact fields.

With every choice of quadrature kept, those fields are smooth to rounding, so central differences give six digits.
"""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from pkn.earth.derivatives.explicit import Block, parts_of
from pkn.earth.derivatives.parameters import has_cells, labelled, parameter_shape
from pkn.earth.formulation.split_readout import SplitReadout
from pkn.earth.layers.host import Layers
from pkn.earth.layers.stack import Stack
from pkn.earth.model.cut_cells import centres_of, closed
from pkn.earth.model.description import Description
from pkn.earth.model.frame import Frame
from pkn.earth.model.grid_map import GridMap
from pkn.earth.model.sampling import faces_in
from pkn.earth.response.response import Response, readout_of
from pkn.parallel.comm import Comm

_STEP = 2e-3  # of ln(resistivity)


@dataclass(frozen=True)
class LayerParameters:
    layers: Layers  # with an interface wherever a parameter ends, even between equal resistivities
    places: np.ndarray  # like the stack's induction: the index of each entry's parameter; -1 for none

    @classmethod
    def of(cls, description: Description, frame: Frame) -> "LayerParameters | None":
        """None unless every change of the parameters leaves a stack of layers."""
        geology = description.earth
        faces, sloping = faces_in(geology, GridMap(frame))
        if has_cells(description) or sloping or len(faces[0]) or len(faces[1]):
            return None
        points = frame.to_model(centres_of(closed(faces)))[0, 0]
        materials, places = geology.at(points), labelled(description).at(points).labels
        if not np.array_equal(places[0], places[1]):
            return None
        stack = Stack(faces[2], materials.induction[[0, 2]], materials.mu_r)
        return cls(Layers(stack, frame), np.where(materials.is_air, -1, places[[0, 2]]))

    def column(self, readout: SplitReadout, parameter: int) -> np.ndarray:
        """The derivative of a readout's values by one parameter, as (sources, receivers, samples)."""
        stack, is_changed = self.layers.stack, self.places == parameter
        change = np.zeros((len(readout.shifts), len(readout.pairing.pairs)), complex)
        for sign in (1, -1) if is_changed.any() else ():
            varied = replace(stack, factors=np.exp(-sign * _STEP * is_changed))
            change += sign * replace(self.layers, stack=varied).transfer(readout.pairing, readout.shifts)
        return np.moveaxis(readout.earths_part(change / (2 * _STEP)), 0, -1)

    def blocks(self, response: Response, description: Description, comm: Comm) -> list[Block]:
        """This rank's share of the columns."""
        own, blocks = np.arange(parameter_shape(description)[0])[comm.rank :: comm.size], []
        for place, part in parts_of(response, description) if len(own) else ():
            columns = np.stack([self.column(cast(SplitReadout, readout_of(part)), n) for n in own], axis=-1)
            blocks.append(Block(place.places, own, columns.reshape(-1, *columns.shape[2:])[place.pairs]))
        return blocks
