"""Bodies that lie close together, with the grid that they share, and their pencil on each of its levels."""

from dataclasses import replace
from functools import cached_property
from math import prod

import numpy as np

from pkn.earth.formulation.edge_mass import EdgeMass
from pkn.earth.model.tensor import TensorEarth
from pkn.earth.scattering.gridded.anomaly import Anomaly
from pkn.earth.scattering.gridded.edges import EdgeSources
from pkn.earth.scattering.gridded.grid import BodyGrid
from pkn.earth.scattering.gridded.incident import Incident
from pkn.earth.scattering.gridded.lattice import Lattice
from pkn.linalg.layered.background import STRONG_CONTRAST, Background, choose_strategy, edge_values
from pkn.linalg.layered.modes import ModeSpace
from pkn.linalg.layered.window import Window
from pkn.linalg.layered.yee_pencil import YeePencil
from pkn.linalg.stencil.yee import YeeGrid
from pkn.parallel.comm import Comm

_AIR_OVER_BODIES, _AIR_OVER_ROCK = 1e6, 1e4  # the least ratios of resistivity
_VOID_OVER_HOST = 1e5  # the greatest ratio; a body that insulates better scatters no more
_SINGLE_CONTRAST = 1e4
_DIGITS, _SECONDS_PER_UNKNOWN, _SECONDS_PER_VECTOR, _SECONDS_PER_SOLVE = 1.7, 5e-8, 1.3e-9, 2.5e-3


class Cluster:
    """It holds no parallel objects. `anomaly` may replace the grid's own, within the same boxes and layers."""

    def __init__(self, grid: BodyGrid, anomaly: Anomaly | None = None) -> None:
        self.grid, self.anomaly = grid, anomaly or grid.anomaly
        self.lattices = [
            Lattice(box, tuple(grid.samples(box, axis) for axis in range(3))) for box in grid.anomaly.boxes
        ]

    @property
    def points(self) -> int:
        return sum(prod(each.shape) for each in self.lattices)

    def cost(self, level: int, solves: float) -> tuple[float, float]:
        """The seconds and the bytes of so many solves."""
        grid, _, background = self._discretised(level)
        strategy = choose_strategy(background, grid.cells)
        # Multigrid, unlike a factorisation, leaves errors that the contrast multiplies.
        slowness = 1 if strategy.is_factored or not strategy.corrects_gradients else 1 + np.sqrt(background.excess) / 5
        each = _DIGITS * slowness * strategy.seconds + _SECONDS_PER_SOLVE
        each += grid.size * (_SECONDS_PER_UNKNOWN + _SECONDS_PER_VECTOR * solves)
        return solves * each, 8 * grid.size * (2 * solves + 70)

    def pencil(self, level: int, incident: Incident, comm: Comm) -> tuple[YeePencil, EdgeSources, EdgeMass]:
        """With its sources B, and its M. Collective."""
        nodes, host = self.grid.nodes(level), self.anomaly.host
        grid, mass, background = self._discretised(level)
        strategy = comm.on_root(lambda: choose_strategy(background, grid.cells))
        # The solves are rough, and the basis forms its residuals anew, so single precision reaches further here.
        strategy = replace(strategy, is_single=strategy.is_single or background.contrast <= _SINGLE_CONTRAST)
        assert strategy.box
        # The air above the ground and the bodies is eliminated.
        ground = np.append(host.planes[2], np.inf)[~host.materials.is_air[0, 0]].max(initial=-np.inf)
        planes = min(grid.cells[2], max(int(np.searchsorted(nodes[2], ground)) + 2, strategy.box[2].stop + 1))
        window = Window(ModeSpace(grid, planes, comm), strategy.box)
        excess = edge_values(grid, mass, window.own) - background.layers[[0, 0, 1], None, None, window.own[2]]
        sources = EdgeSources(self.lattices, incident.basis, nodes, window, np.nan_to_num(excess).swapaxes(2, 3))
        return YeePencil(window.space, mass, background, strategy, sources), sources, mass

    @cached_property
    def _earths(self) -> tuple[TensorEarth, ...]:
        """The earth and its layers. A void, or air round a body, conducts a little, lest rounding swamp its field."""
        earth, host = self.anomaly.earth, self.anomaly.host
        earth = replace(earth, materials=earth.materials.at_most(_VOID_OVER_HOST, host.cut_by(earth.planes).materials))
        if not self.anomaly.touches_air:
            return earth, host
        rock = host.materials.resistivity[:, ~host.materials.is_air].max(initial=0)
        cap = max(_AIR_OVER_BODIES * earth.materials.resistivity.min(), _AIR_OVER_ROCK * rock)
        return tuple(replace(each, materials=each.materials.with_air_at_most(cap)) for each in (earth, host))

    def _discretised(self, level: int) -> tuple[YeeGrid, EdgeMass, Background]:
        nodes, centres = self.grid.nodes(level), self.grid.centres(level)
        grid = YeeGrid.between(nodes, centres)
        mass, of_layers = (EdgeMass(each, nodes, centres) for each in self._earths)
        ends = (x.searchsorted(bounds) for x, bounds in zip(nodes, self.anomaly.bounds, strict=True))
        box = tuple(slice(int(low), int(high) + 1) for low, high in ends)
        layers = np.array([of_layers(axis, np.s_[1:2, 1:2, 0 : grid.cells[2]])[0, 0] for axis in (0, 2)])
        least, greatest, strong = layers.copy(), layers.copy(), 0
        for axis in range(3):
            values, row = mass(axis, box), (axis // 2, box[2])
            strong += np.count_nonzero(np.abs(np.log(values / layers[row])) > np.log(STRONG_CONTRAST))
            least[row] = np.minimum(least[row], values.min(axis=(0, 1)))
            greatest[row] = np.maximum(greatest[row], values.max(axis=(0, 1)))
        return grid, mass, Background(layers, least, greatest, box, strong / 3)
