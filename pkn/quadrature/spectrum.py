"""Samples of transfer functions at some shifts, and their values at other shifts."""

from dataclasses import dataclass

import numpy as np

from pkn.quadrature.reduced_model import ReducedModel

_POLES_A_DECADE, _MARGIN = 10, 1e3  # of the fit, which has poles this far beyond the shifts on both sides
_CUTOFF = 1e-11  # of its singular values


@dataclass(frozen=True)
class Spectrum(ReducedModel):
    """What bodies add to the F(s) of some pairs of sensors. Plain layers have no shifts."""

    kind, file_version = "spectrum", 3

    shifts: np.ndarray
    samples: np.ndarray  # (3, shifts, pairs): the values, and estimates of the iteration's and the grid's signed errors
    step_count: int = 0

    @classmethod
    def empty(cls, pairs: int) -> "Spectrum":
        return cls(np.empty(0, complex), np.empty((3, 0, pairs), complex))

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
        first, second = (self._interpolation(shifts, power) for power in (0, 0.25))
        out[:3], out[3] = first @ parts, 3 * (second - first) @ parts[0]
        return out

    def _interpolation(self, shifts: np.ndarray, power: float) -> np.ndarray:
        """The matrix from the samples' real and imaginary parts to the values at `shifts`.

        A diffusing field is real on the positive axis, and singular only on the negative one. So it is fitted by the
        sum of c_p p^(1 - power) / (s + p) over many p > 0 whose weights have the least norm. If it rises or falls as s
        goes to 0, that power of s is taken out first.
        """
        every, lowest = np.abs(np.append(self.shifts, shifts)), np.argsort(np.abs(self.shifts))[:3]
        low, high = every.min() / _MARGIN, every.max() * _MARGIN
        poles = np.geomspace(low, high, int(_POLES_A_DECADE * np.log10(high / low)))
        sizes = np.log(np.abs(self.samples[0, lowest]) + 1e-300)
        slope = np.median(sizes[-1] - sizes[0]) / (np.ptp(np.log(np.abs(self.shifts[lowest]))) or 1)
        order = int(slope > 0.9) - int(slope < -0.7)

        def terms(s: np.ndarray) -> np.ndarray:
            return s[:, None] ** order * poles ** (1 - power) / (s[:, None] + poles)

        known = terms(self.shifts)
        norms = np.tile(np.linalg.norm(known, axis=1), 2)
        left, singular, right = np.linalg.svd(np.vstack([known.real, known.imag]) / norms[:, None], False)
        kept = singular > _CUTOFF * singular[0]
        return (terms(shifts) @ right[kept].T / singular[kept]) @ left[:, kept].T / norms

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {"shifts": self.shifts, "samples": self.samples, "steps": np.array([self.step_count])}

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> "Spectrum":
        shifts, samples = arrays["shifts"], arrays["samples"]
        if samples.ndim != 3 or samples.shape[:2] != (3, *shifts.shape):
            raise ValueError("the shapes of its arrays do not fit together")
        return cls(shifts, samples, int(arrays["steps"][0]))
