"""Samples of transfer functions at some shifts, and their values at other shifts."""

from dataclasses import dataclass

import numpy as np

from pkn.quadrature.reduced_model import ReducedModel

_POLES_A_DECADE, _MARGIN = 6, 1e3  # of the fit, which has poles this far beyond the shifts on both sides
_CUTOFF = 1e-13  # of its singular values


@dataclass(frozen=True)
class Spectrum(ReducedModel):
    """What bodies add to the F(s) of some pairs of sensors. Plain layers have no shifts."""

    kind, file_version = "spectrum", 3

    shifts: np.ndarray
    samples: np.ndarray  # (3, shifts, pairs): the values, and estimates of the iteration's and the grid's signed errors
    step_count: int = 0

    @property
    def steps(self) -> int:
        return self.step_count

    @property
    def block_size(self) -> int:
        return 0

    @property
    def is_invariant(self) -> bool:
        return False

    def first(self, steps: int) -> "Spectrum":
        """Earlier steps are not kept."""
        return self

    def at(self, shifts: np.ndarray) -> np.ndarray:
        """(4, shifts, pairs): `samples` at these shifts, and then an estimate of the interpolation's signed error."""
        out = np.zeros((4, len(shifts), self.samples.shape[2]), complex)
        if not len(self.shifts):
            return out
        nearest = np.argmin(np.abs(shifts[:, None] - self.shifts), axis=1)
        if np.allclose(self.shifts[nearest], shifts, 1e-10, 0):
            out[:3] = self.samples[:, nearest]
            return out
        parts = np.concatenate([self.samples.real, self.samples.imag], axis=1)
        first, second = (self._interpolation(shifts, power) for power in (1, 2))
        out[:3], out[3] = first @ parts, (second - first) @ parts[0]
        return out

    def _interpolation(self, shifts: np.ndarray, power: int) -> np.ndarray:
        """The matrix from the samples' real and imaginary parts to the values at `shifts`.

        A diffusing field is real on the positive axis, and singular only on the negative one. So it is fitted, with the
        least norm, by the humps (4sp / (s + p)²)^power for p > 0, each scaled as the samples are near |s| = p.
        """
        order = np.argsort(np.abs(self.shifts))
        sizes, every = np.abs(self.samples[0]), np.abs(np.append(self.shifts, shifts))
        largest = sizes.max(axis=0)
        typical = np.log(sizes[:, largest > 0] / largest[largest > 0] + 1e-30).sum(axis=1) / max((largest > 0).sum(), 1)
        low, high = every.min() / _MARGIN, every.max() * _MARGIN
        poles = np.geomspace(low, high, int(_POLES_A_DECADE * np.log10(high / low)))
        scales = np.exp(np.interp(np.log(poles), np.log(np.abs(self.shifts[order])), typical[order]))

        def humps(s: np.ndarray) -> np.ndarray:
            return scales * (4 * s[:, None] * poles / (s[:, None] + poles) ** 2) ** power

        known = humps(self.shifts)
        norms = np.tile(np.linalg.norm(known, axis=1), 2)
        return humps(shifts) @ np.linalg.pinv(np.vstack([known.real, known.imag]) / norms[:, None], _CUTOFF) / norms

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {"shifts": self.shifts, "samples": self.samples, "steps": np.array([self.step_count])}

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> "Spectrum":
        shifts, samples = arrays["shifts"], arrays["samples"]
        if samples.ndim != 3 or samples.shape[:2] != (3, *shifts.shape):
            raise ValueError("the shapes of its arrays do not fit together")
        return cls(shifts, samples, int(arrays["steps"][0]))
