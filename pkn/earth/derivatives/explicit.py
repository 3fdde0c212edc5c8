"""A linearisation that holds its Jacobian, in blocks that are spread over the ranks."""

from collections.abc import Callable
from functools import cached_property
from math import prod
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pkn.earth.derivatives.fixed_grid import Grid
from pkn.earth.derivatives.linearisation import Linearisation
from pkn.earth.derivatives.shift_rule import row_scales
from pkn.earth.model.description import Description
from pkn.earth.model.groups import Placement, tile_of
from pkn.earth.response.grouped import GroupedResponse
from pkn.earth.response.response import Response, readout_of
from pkn.parallel.comm import Comm
from pkn.parallel.failures import aborting_if_uncaught


class Block(NamedTuple):
    places: np.ndarray  # flat indices into (stations, sources, receivers)
    parameters: np.ndarray  # flat indices
    entries: np.ndarray  # (places, samples, parameters)


def parts_of(response: Response, description: Description) -> list[tuple[Placement, Response]]:
    if isinstance(response, GroupedResponse):
        return list(response.parts)
    return [(tile_of(description, np.empty(0)), response)]


class ExplicitLinearisation(Linearisation):
    """`blocks` gives this rank's, when they are first needed. No two blocks share an entry."""

    def __init__(
        self, description: Description, comm: Comm, response: Response, grid: Grid, blocks: Callable[[], list[Block]]
    ) -> None:
        self.response, self.grid, self._converged = response, grid, bool(response.converged)
        self._comm, self._parts, self._find_blocks = comm, parts_of(response, description), blocks
        self._describe(description)

    @cached_property
    def _blocks(self) -> list[Block]:
        with aborting_if_uncaught(self._comm):
            return self._find_blocks()

    def jvec(self, v: ArrayLike) -> np.ndarray:
        change = self._checked(v, self.shape, float, "v", "the parameters").ravel()
        values = np.zeros(self._values_shape, self._type)
        for places, parameters, entries in self._blocks:
            _by_place(values)[places] += entries @ change[parameters]
        return np.where(self._has_value, self._comm.sum(values), self.response.values)

    def jtvec(self, w: ArrayLike) -> np.ndarray:
        return self._summed(self._weights(w, complex, "w").conj(), lambda entries: entries)

    def jacobian(self) -> np.ndarray:
        matrix = self._empty_jacobian()
        for places, parameters, entries in self._blocks:
            matrix.reshape(-1, *matrix.shape[-2:])[places[:, None], :, parameters] = entries.swapaxes(1, 2)
        for part in matrix:
            part[...] = self._comm.sum(part)
        matrix[~self._has_value] = np.nan
        return matrix.reshape(*self._values_shape, *self.shape)

    def jtj_diagonal(self, weights: ArrayLike = 1.0, imaginary_weights: ArrayLike | None = None) -> np.ndarray:
        real, imaginary = (
            self._weights(weights if given is None else given, float, "weights") for given in (None, imaginary_weights)
        )
        return self._summed(real, lambda part: part.real**2) + self._summed(imaginary, lambda part: part.imag**2)

    def scales(self) -> np.ndarray:
        sizes = np.zeros(self._values_shape)
        for place, part in self._parts:
            readout = readout_of(part)
            own = place.take(np.nan_to_num(self.response.values), (*readout.galvanic_ends.shape, sizes.shape[-1]))
            place.put(row_scales(readout, np.moveaxis(own, -1, 0))[..., :: 1 + (self._type.kind == "c")], sizes)
        return sizes

    def _summed(self, weights: np.ndarray, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """The real part of Σ weights · function(J) over the values."""
        total = np.zeros(prod(self.shape))
        for places, parameters, entries in self._blocks:
            total[parameters] += np.tensordot(_by_place(weights)[places], function(entries), 2).real
        return self._comm.sum(total).reshape(self.shape)


def _by_place(values: np.ndarray) -> np.ndarray:
    return values.reshape(-1, values.shape[-1])
