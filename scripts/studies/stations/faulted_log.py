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
        middle = replace(self, dip_azimuth=90.0).middle()  # level beds that face east have the model's own axes
        fault = {"position": middle, "dip": self.fault_dip, "dip_azimuth": self.dip_azimuth, "throw": self.throw}
        return super().model(count) | {"fault": [fault]}

    def reference(self, count: int) -> np.ndarray:
        axes = self.tool_axes()
        tensors = [
            [magnetic_tensor(self._conductivity, coils, f, self.reference_cells) for f in self.frequencies]
            for coils in self.coils(count)
        ]
        return np.einsum("ai,nfab,bj->nijf", axes, np.array(tensors), axes)

    def _conductivity(self, x: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Horizontal and vertical, with x towards `dip_azimuth`."""
        (x0, _, z0), dip = self.middle(), np.radians(self.fault_dip)
        has_dropped = (x - x0) * np.sin(dip) + (z - z0) * np.cos(dip) > 0
        bed = np.searchsorted(self.levels(), z + self.throw * has_dropped)
        return 1 / np.transpose(self.resistivities[::-1])[:, bed]
