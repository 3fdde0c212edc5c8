"""A tri-axial tool in a straight, deviated well through three dipping, anisotropic beds."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from oracles.layered import layered_reference
from scipy.spatial.transform import Rotation


@dataclass(frozen=True)
class WellLog:
    """Angles are in degrees. The well starts at the origin, and the middle bed lies across its middle."""

    frequencies: tuple[float, ...] = (2e4,)
    resistivities: tuple[tuple[float, float], ...] = ((1, 2), (10, 40), (2, 5))  # from the top
    thickness: float = 2.0
    spacing: float = 1.0
    length: float = 12.0
    inclination: float = 30.0
    azimuth: float = 70.0
    dip: float = 30.0
    dip_azimuth: float = 230.0

    @classmethod
    def random(cls, seed: int) -> "WellLog":
        draw = np.random.default_rng(seed).uniform
        beds = tuple((rho, rho * draw(1, 5)) for rho in 10 ** draw(-0.3, 2, 3))
        angles = draw(0, 45), draw(0, 360), draw(5, 35), draw(0, 360)
        return cls((10 ** draw(4, 5.6),), beds, draw(0.5, 3), draw(0.5, 1.5), 12.0, *angles)

    def model(self, count: int) -> dict[str, Any]:
        dip = {"dip": self.dip, "dip_azimuth": self.dip_azimuth}
        lower, upper = self.levels() / np.cos(np.radians(self.dip))
        top, middle, bottom = map(list, self.resistivities)
        well = {"md": [0, self.length], "inclination": self.inclination, "azimuth": self.azimuth}
        return {
            "frequencies": list(self.frequencies),
            "earth": {"resistivity": top, **dip},
            "layer": [
                {"z": [lower, upper], "resistivity": middle, **dip},
                {"z": [-np.inf, lower], "resistivity": bottom, **dip},
            ],
            "stations": {"well": well, "md": {"from": 0, "to": self.length, "count": count}},
            "source": [{"kind": "magnetic", "position": [0, 0, -self.spacing / 2], "direction": "xyz"}],
            "receiver": [{"kind": "magnetic", "position": [0, 0, self.spacing / 2], "direction": "xyz"}],
        }

    def reference(self, count: int) -> np.ndarray:
        """From empymod, in the beds' own axes."""
        axes, (top, middle, bottom), (lower, upper) = self.tool_axes(), self.resistivities, self.levels()
        layers = [{"z": [lower, upper], "resistivity": middle}, {"z": [-np.inf, lower], "resistivity": bottom}]
        # empymod 2.5 gives NaN for a receiver in its uppermost layer and a source below, so add one far above.
        layers.append({"z": [1e4, np.inf], "resistivity": (1.0, 1.0)})
        beds = {"frequencies": self.frequencies, "earth": {"resistivity": top}, "layer": layers}
        tensors = []
        for coils in self.coils(count):
            source, receiver = ({"kind": "magnetic", "position": coil, "direction": "xyz"} for coil in coils)
            tensors.append(layered_reference(beds | {"source": [source], "receiver": [receiver]}))
        return np.einsum("ai,nabf,bj->nijf", axes, np.array(tensors), axes)

    def coils(self, count: int) -> np.ndarray:
        """Positions as (stations, source and receiver, 3), in the beds' axes."""
        up_the_hole = np.array([-0.5, 0.5]) * self.spacing - np.linspace(0, self.length, count)[:, None]
        return up_the_hole[..., None] * self.tool_axes()[:, 2]

    def middle(self) -> np.ndarray:
        """Of the well, in the beds' axes."""
        return -self.length / 2 * self.tool_axes()[:, 2]

    def tool_axes(self) -> np.ndarray:
        """As columns, in the beds' axes."""
        tool = Rotation.from_euler("ZY", [90 - self.azimuth, -self.inclination], degrees=True)
        beds = Rotation.from_euler("ZY", [90 - self.dip_azimuth, self.dip], degrees=True)
        return (beds.inv() * tool).as_matrix()

    def levels(self) -> np.ndarray:
        """Of the middle bed's faces, along the beds' normal."""
        return self.middle()[2] + np.array([-0.5, 0.5]) * self.thickness
