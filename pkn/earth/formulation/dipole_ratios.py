"""How the currents of electric dipoles depend on the resistivity.

A dipole interpolates the current density along its own direction. So its weight in each grid cell on that line is
proportional to the ratio ρ(dipole) / ρ(cell). The cells of its stencil, and the side of an interface it belongs to,
are choices that stay fixed with the grid.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product
from math import prod
from typing import Any

import numpy as np
from scipy.sparse import coo_array, csr_array

from pkn.earth.formulation.currents import Currents
from pkn.earth.formulation.slope_currents import is_beside_slope
from pkn.earth.model.sampling import SampledEarth
from pkn.earth.model.sensors import Sensor
from pkn.earth.model.tensor import Axes, TensorEarth
from pkn.linalg.layered.window import Window
from pkn.linalg.stencil.yee import YeeGrid

_Octant = tuple[bool, ...]  # for each axis, whether it lies above the point


class DipoleRatios:
    """The ratios of all electric dipoles among some sensors, in one list.

    Attributes:
        owners: for each ratio, the index of its sensor.
    """

    def __init__(
        self, sensors: Sequence[Sensor], currents: Sequence[list[Currents]], earth: TensorEarth, nodes: Axes
    ) -> None:
        self._currents, self._nodes = currents, nodes
        self._lines: list[Any] = [
            (n, axis, *np.unique(part.indices[:, axis], return_inverse=True))
            for n, sensor in enumerate(sensors)
            for axis, part in enumerate(currents[n])
            if len(part.values) and _has_ratios(sensor, earth, nodes)
        ]
        self._homes = {n: (sensors[n].points[0], _octants(earth, sensors[n].points[0])) for n, *_ in self._lines}
        self.owners: np.ndarray = np.array([n for n, _, cells, _ in self._lines for _ in cells], int)
        self._first = self.logarithms(earth)[0]

    def logarithms(self, earth: TensorEarth) -> tuple[np.ndarray, Any]:
        """The logarithms of the ratios, and their sparse derivative by ln(resistivity) in the earth's cells."""
        values, shape = np.zeros(len(self.owners)), (3, *earth.materials.shape)
        entries = [(np.empty(0), np.empty(0, int), np.empty(0, int))]
        for rows, (n, axis, cells, _) in zip(self._rows(), self._lines, strict=True):
            (point, octants), x = self._homes[n], self._nodes[axis]
            bounds = np.concatenate([[-np.inf], earth.planes[axis], [np.inf]])
            lengths = np.diff(np.clip(bounds, x[cells, None], x[cells + 1, None]), axis=1)
            for home, count in Counter(_cell(earth, point, octant) for octant in octants).items():
                resistivity, share = earth.profile(axis, home).resistivity[axis], count / len(octants)
                resistances = lengths @ resistivity
                values[rows] += share * np.log(resistivity[home[axis]] / resistances)
                slopes = -share * lengths * resistivity / resistances[:, None]
                slopes[:, home[axis]] += share
                at, along = np.nonzero(slopes)
                place = (axis, *(along if a == axis else home[a] for a in range(3)))
                entries.append((slopes[at, along], rows[at], np.ravel_multi_index(place, shape)))
        data, row, column = map(np.concatenate, zip(*entries, strict=True))
        return values, csr_array(coo_array((data, (row, column)), (len(values), prod(shape))))

    def currents_in(self, earth: TensorEarth) -> tuple[list[Currents], ...]:
        """The currents of all sensors in another earth."""
        factors, currents = np.exp(self.logarithms(earth)[0] - self._first), [list(c) for c in self._currents]
        for rows, (n, axis, _, slots) in zip(self._rows(), self._lines, strict=True):
            currents[n][axis] = replace(currents[n][axis], values=currents[n][axis].values * factors[rows[slots]])
        return tuple(currents)

    def in_window(self, currents: Sequence[list[Currents]], grid: YeeGrid, window: Window) -> Any:
        """(ratios, this rank's edges), sparse: the part of its sensor's current that each ratio multiplies."""
        entries = [(np.empty(0), np.empty(0, int), np.empty(0, int))]
        for rows, (n, axis, _, slots) in zip(self._rows(), self._lines, strict=True):
            is_inside = currents[n][axis].indices[:, 2] < window.box[2].stop  # the rest lies in the air
            indices = currents[n][axis].indices[is_inside].T
            scaled = currents[n][axis].values[is_inside] / np.sqrt(grid.weights(grid.components[axis], indices))
            is_own, places = window.locate(axis, *indices)
            entries.append((scaled[is_own], rows[slots][is_inside][is_own], places))
        data, row, column = map(np.concatenate, zip(*entries, strict=True))
        return csr_array(coo_array((data, (row, column)), (len(self.owners), window.size)))

    def _rows(self) -> Iterator[np.ndarray]:
        start = 0
        for _, _, cells, _ in self._lines:
            yield np.arange(start, start := start + len(cells))


def _has_ratios(sensor: Sensor, earth: TensorEarth, nodes: Axes) -> bool:
    """Beside a sloping interface, a dipole's weights are fitted within its own material instead."""
    if sensor.is_inductive or not sensor.is_dipole:
        return False
    return not (isinstance(earth, SampledEarth) and is_beside_slope(earth, nodes, sensor.points[0]))


def _octants(earth: TensorEarth, point: np.ndarray) -> list[_Octant]:
    """The octants round a point that hold the dipole's own material. They share its derivative evenly."""
    own = earth.materials[earth.cell_of(point)]
    return [
        octant for octant in product((False, True), repeat=3) if earth.materials[_cell(earth, point, octant)] == own
    ]


def _cell(earth: TensorEarth, point: np.ndarray, octant: _Octant) -> tuple[int, int, int]:
    i, j, k = (
        int(planes.searchsorted(x, "right" if is_above else "left"))
        for planes, x, is_above in zip(earth.planes, point, octant, strict=True)
    )
    return i, j, k
