"""The layers of an earth, in the axes in which they are level."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pkn.earth.layers.fields import couplings
from pkn.earth.layers.stack import Stack
from pkn.earth.model.frame import Frame
from pkn.earth.model.pairing import Pairing
from pkn.earth.model.sensors import Sensor


@dataclass(frozen=True)
class Layers:
    stack: Stack
    frame: Frame

    def turned(self, sensors: Sequence[Sensor]) -> Sequence[Sensor]:
        """In the axes of the stack."""
        faces = np.empty(0), np.empty(0), self.stack.levels
        return [self.frame.turn(sensor, faces) for sensor in sensors] if self.frame.is_turned else sensors

    def transfer(self, pairing: Pairing, shifts: np.ndarray) -> np.ndarray:
        """F as (shifts, pairs), without the static coupling of inductive pairs."""
        return couplings(self.stack, self.turned(pairing.sensors), pairing.pairs, shifts)

    def to_arrays(self) -> dict[str, np.ndarray]:
        frame = np.vstack([self.frame.origin, self.frame.axes])
        arrays = {"layer_levels": self.stack.levels, "layer_induction": self.stack.induction, "layer_frame": frame}
        return arrays | ({"layer_mu_r": self.stack.mu_r} if self.stack.is_magnetic else {})

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> "Layers":
        levels, frame = arrays["layer_levels"], arrays["layer_frame"].reshape(4, 3)
        mu_r = arrays["layer_mu_r"].reshape(len(levels) + 1) if "layer_mu_r" in arrays else None
        stack = Stack(levels, arrays["layer_induction"].reshape(2, len(levels) + 1), mu_r)
        return cls(stack, Frame(frame[0], frame[1:]))
