"""The Yee operator of the ground alone, under air that has been eliminated exactly.

With σ = 0 above a plane, the air's unknowns can be solved for whatever the shift. They leave one more term in the
energy: y(k) t², for the TE part t of the field on that plane, in lateral modes. A stays symmetric and semi-definite,
and its norm is that of the ground. Wang and Hohmann (1993) treat air similarly.
"""

import numpy as np

from pkn.linalg.fingerprint import fingerprint
from pkn.linalg.layered.modes import AxisModes, wavenumbers
from pkn.linalg.space import BlockSpace
from pkn.linalg.stencil.operator import Conductivity
from pkn.linalg.stencil.tiled import TiledSpace
from pkn.linalg.stencil.yee import YeeGrid, YeeOperator
from pkn.parallel.comm import Comm


class SurfaceOperator(YeeOperator):
    """The surface is the grid's last inner node in z. `admittance` is y(k), for the modes of `axes`. Collective."""

    def __init__(
        self, grid: YeeGrid, conductivity: Conductivity, axes: tuple[AxisModes, ...], admittance: np.ndarray, comm: Comm
    ) -> None:
        super().__init__(grid, conductivity, comm)
        self.axes, self.admittance = axes, admittance

    def space(self, width: int) -> BlockSpace:
        space = super().space(width)
        assert isinstance(space, TiledSpace)
        space.extra_term = _AirTerm(self, space).add
        return space

    def fingerprint(self) -> np.ndarray:
        # Modes with equal singular values may come in any order, so only the sum over them counts.
        air = fingerprint(np.zeros(1, np.int64), 9, self.admittance.sum()[None])
        return super().fingerprint() + air * self.comm.is_root


class _AirTerm:
    """Each rank transforms its own patch of the surface, and one reduction adds the patches up."""

    def __init__(self, operator: SurfaceOperator, space: BlockSpace) -> None:
        grid, (x, y, z), self._comm, self._timers = operator.grid, operator.box, operator.comm, space.timers
        surface = grid.cells[2] - 1
        x, y = (x, y) if z.start <= surface < z.stop else (slice(0, 0),) * 2
        _, cosine, sine = wavenumbers(*(axis.singular for axis in operator.axes))
        self._admittance, self._parts = operator.admittance, []
        for component, share in ((0, -sine), (1, cosine)):
            edges = (*grid.unknowns_in(component, (x, y, z))[:2], slice(surface, surface + 1))
            indices = np.ogrid[edges]
            numbers = grid.numbers(component, *indices)[..., 0]
            scale = operator.scale(numbers.ravel()).reshape(numbers.shape)
            scale *= np.sqrt(grid.weights(grid.components[component], indices))[..., 0]
            offsets = space.offsets(operator.rows.locate(numbers.ravel())).reshape(numbers.shape)
            places = offsets + space.column_stride * np.arange(space.width)[:, None, None]
            left, right = (
                (m.on_cells if a == component else m.on_nodes)[edges[a]] for a, m in enumerate(operator.axes)
            )
            self._parts.append((places, scale, left, right, share))

    def add(self, v: np.ndarray, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Add the air's share of A v to w. Returns what that adds to vᵀw and to wᵀw."""
        with self._timers("halo"):
            factors = [v.reshape(-1).take(places) for places, *_ in self._parts]
            te = sum(
                share * (left.T @ (scale * values) @ right)
                for values, (_, scale, left, right, share) in zip(factors, self._parts, strict=True)
            )
            forces, width = self._admittance * self._comm.sum(te), len(factors[0])
            inner, half = np.zeros((2, width, width))
            for values, (places, scale, left, right, share) in zip(factors, self._parts, strict=True):
                change, old = scale * (left @ (share * forces) @ right.T), w.reshape(-1).take(places)
                w.reshape(-1)[places] = old + change
                inner += np.tensordot(values, change, ((1, 2), (1, 2)))
                half += np.tensordot(old + change / 2, change, ((1, 2), (1, 2)))
        self._timers.counts["reductions"] += self._comm.size > 1
        return inner, half + half.T
