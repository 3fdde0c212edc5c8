"""Materials: the physical properties of the ground, at a point or in an array of cells.

Only this module and `pkn.earth.formulation` know what those properties are. Other code assigns, samples and compares
materials, and asks them for the few derived quantities that size a grid.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pkn.earth.model import symmetric

MU0 = 4e-7 * np.pi
VACUUM_PERMEABILITY = (1.0, MU0)  # as a file may give it: relative, or in H/m
AIR_CONDUCTIVITY = 1e-6  # S/m; whatever conducts no better counts as air
AIR_INDUCTION = MU0 * AIR_CONDUCTIVITY  # the same limit, as μσ
HIGHEST_RESISTIVITY = 1e20  # Ωm; it replaces inf and any higher value
COMPONENTS = {1: [0, 0, 0], 2: [0, 0, 1], 3: [0, 1, 2]}  # by the number of resistivities: which holds along x, y, z


@dataclass
class Materials:
    """Indexing picks cells. Every property has its components first, and then the axes of the cells."""

    conductivity: np.ndarray  # S/m, along x, y and z
    permeability: np.ndarray | None = None  # relative, with one component; None stands for 1 in every cell

    @classmethod
    def of_resistivity(cls, resistivity: np.ndarray, mu_r: np.ndarray | float = 1.0) -> "Materials":
        """From one, two (horizontal, vertical) or three resistivities in Ωm along the first axis."""
        conductivity = 1 / np.minimum(resistivity, HIGHEST_RESISTIVITY)[COMPONENTS[len(resistivity)]]
        return cls(conductivity, np.ones_like(conductivity[:1]) * mu_r if np.any(mu_r != 1) else None)

    @classmethod
    def of_labels(cls, labels: np.ndarray) -> "Materials":
        """Dummy materials that encode an index, or -1, for each component, to trace it through a geology."""
        return cls(labels + 1.0)

    def __getitem__(self, cells: Any) -> "Materials":
        index = (slice(None), *(cells if isinstance(cells, tuple) else [cells]))
        return Materials(self.conductivity[index], None if self.permeability is None else self.permeability[index])

    def __setitem__(self, cells: Any, other: "Materials") -> None:
        _components_last(self.conductivity)[cells] = _components_last(other.conductivity)
        if self.permeability is None and other.is_magnetic:
            self.permeability = np.ones((1, *self.shape))
        if self.permeability is not None:
            _components_last(self.permeability)[cells] = other.mu_r[..., None]

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Materials)
            and np.array_equal(self.conductivity, other.conductivity)
            and np.array_equal(self.mu_r, other.mu_r)
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the array of cells."""
        return self.conductivity.shape[1:]

    @property
    def labels(self) -> np.ndarray:
        """The inverse of `of_labels`. True air gives -1."""
        return self.conductivity.round().astype(int) - 1

    @property
    def resistivity(self) -> np.ndarray:
        """In Ωm, for a direct current."""
        return 1 / self.conductivity

    @property
    def induction(self) -> np.ndarray:
        """μ₀σ in s/m², the coefficient of s in Maxwell's equations."""
        return MU0 * self.conductivity

    @property
    def mu_r(self) -> np.ndarray:
        """The relative permeability of each cell."""
        return np.broadcast_to(1.0, self.shape) if self.permeability is None else self.permeability[0]

    @property
    def is_magnetic(self) -> bool:
        """Whether any cell has another permeability than a vacuum."""
        return self.permeability is not None and bool((self.permeability != 1).any())

    @property
    def slowness(self) -> np.ndarray:
        """μσ in s/m², the inverse of the magnetic diffusivity. It sets skin depths and diffusion times."""
        return self.induction if self.permeability is None else self.induction * self.permeability

    @property
    def logarithms(self) -> np.ndarray:
        """Of the conductivities and then of any permeability, along the first axis. Their differences are contrasts."""
        return np.log(self._properties)

    @property
    def _properties(self) -> np.ndarray:
        return np.concatenate([self.conductivity, self.mu_r[None]]) if self.is_magnetic else self.conductivity

    @property
    def is_air(self) -> np.ndarray:
        """Which cells insulate in every direction."""
        x, y, z = self.conductivity  # `max` along this axis is slow for cells that were picked by index
        return np.maximum(np.maximum(x, y), z) <= AIR_CONDUCTIVITY

    def tensors(self, axes: np.ndarray | None = None) -> np.ndarray:
        """The conductivity as `pkn.earth.model.symmetric` holds it, for components along the columns of `axes`."""
        if axes is None:
            return symmetric.of_diagonal(self.conductivity)
        return np.tensordot(symmetric.squared(axes), self.conductivity, 1)

    def best_conductor(self) -> tuple[int, ...]:
        """The cell that conducts best."""
        return tuple(map(int, np.unravel_index(np.argmax(self.conductivity.prod(axis=0)), self.shape)))

    def typical(self) -> "Materials":
        """The geometric mean of the ground's cells, with one horizontal resistivity."""
        logs = self.logarithms
        logs = logs.reshape(len(logs), -1) if self.is_air.all() else logs[:, ~self.is_air]
        mu_r = np.exp(logs[3:].mean(axis=1)) if self.is_magnetic else None
        return Materials(np.exp([logs[:2].mean(), logs[:2].mean(), logs[2].mean()]), mu_r)

    def changes(self, axis: int) -> np.ndarray:
        """Whether anything differs between each two neighbouring slices across an axis."""
        slices = self._properties.swapaxes(0, axis + 1)
        return (slices[1:] != slices[:-1]).any(axis=tuple(range(1, slices.ndim)))

    def with_air_at_most(self, resistivity: float) -> "Materials":
        sigma = self.conductivity
        capped = np.where(sigma <= AIR_CONDUCTIVITY, np.maximum(sigma, 1 / resistivity), sigma)
        return Materials(capped, self.permeability)

    def at_most(self, ratio: float, other: "Materials") -> "Materials":
        """With no resistivity above `ratio` times the other's."""
        return Materials(np.maximum(self.conductivity, other.conductivity / ratio), self.permeability)


def _components_last(values: np.ndarray) -> np.ndarray:
    return values.transpose(*range(1, values.ndim), 0)


AIR = Materials.of_resistivity(np.array([np.inf]))


def skin_depth(induction: np.ndarray | float, angular_frequency: np.ndarray | float) -> np.ndarray:
    return np.sqrt(2 / (np.asarray(induction) * angular_frequency))


def sheet_induction(conductance: float) -> float:
    """μσ times the thickness."""
    return MU0 * conductance
