"""A tri-axial tool where its well crosses a fault in level beds. The reference is a 2D solve for each wavenumber."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from oracles.long_bodies import magnetic_tensor

from studies.stations.well_log import WellLog


@dataclass(frozen=True)
class FaultedLog(WellLog):
    """The fault goes through the well's middle, and falls towards `dip_azimuth`. The beds' `dip` must stay zero."""

    length: float = 2.0
    dip: float = 0.0
    fault_dip: float = 50.0
    throw: float = 1.3
    reference_cells: int = 20

    @classmethod
    def random(cls, seed: int) -> "FaultedLog":
        draw = np.random.default_rng([seed, 1]).uniform
        in_beds = cls(**vars(WellLog.random(seed)))
        return replace(in_beds, length=cls.length, dip=0.0, fault_dip=draw(30, 90), throw=draw(-3, 3))

    def model(self, count: int) -> dict[str, Any]:
        azimuth, inclination = np.radians([self.azimuth, self.inclination])
        down = np.array([np.sin(azimuth), np.cos(azimuth), 0]) * np.sin(inclination) - [0, 0, np.cos(inclination)]
        fault = {"position": self.length / 2 * down, "dip": self.fault_dip, "dip_azimuth": self.dip_azimuth}
        return super().model(count) | {"fault": [fault | {"throw": self.throw}]}

    def reference(self, count: int) -> np.ndarray:
        axes, tensors = self.tool_axes(), []
        for depth in np.linspace(0, self.length, count):
            coils = [(end * self.spacing - depth) * axes[:, 2] for end in (-0.5, 0.5)]
            tensors.append(
                [magnetic_tensor(self._conductivity, coils, f, self.reference_cells) for f in self.frequencies]
            )
        return np.einsum("ai,nfab,bj->nijf", axes, np.array(tensors), axes)

    def _conductivity(self, x: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Horizontal and vertical, with x towards `dip_azimuth`."""
        (x0, _, z0), dip = -self.length / 2 * self.tool_axes()[:, 2], np.radians(self.fault_dip)
        has_dropped = (x - x0) * np.sin(dip) + (z - z0) * np.cos(dip) > 0
        bed = np.searchsorted(self.levels(), z + self.throw * has_dropped)
        return 1 / np.transpose(self.resistivities[::-1])[:, bed]
