"""A sphere in one layer, as the currents on its surface that scatter as it does.

Each vector spherical harmonic has the exact impedance Z = 1 / (Y₁ - Y₀) + 1 / (Y₀ - Y₂). The Y are the ratios of H to x
along the surface: of the regular waves in the sphere (1) and in the host (0), and of the outgoing wave (2). With
a = sμ₀σ and a radial function f, Y = (r f)' / (μr r f) for the TE modes, and a r f / (r f)' for the TM modes.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pkn.earth.layers.stack import Stack
from pkn.earth.scattering.compact.axis import gauss
from pkn.earth.scattering.compact.potentials import Cloud, Coupling, real_times

_FOLDS = 3.5  # factors e by which the last harmonic is excited less than the first, at refinement 1


@dataclass(frozen=True)
class Ball:
    centre: np.ndarray
    radius: float
    induction: float
    mu_r: float = 1.0

    @property
    def extent(self) -> float:
        return 2 * self.radius

    def outline(self) -> np.ndarray:
        """Points all over it."""
        return self.centre + self.radius * _grid(9)[0][0]

    def nearest(self, points: np.ndarray) -> np.ndarray:
        """Its closest point to each of these."""
        spans = points - self.centre
        return self.centre + spans * self.radius / np.maximum(np.linalg.norm(spans, axis=1, keepdims=True), self.radius)

    def layers(self, stack: Stack) -> np.ndarray:
        return stack.layers_at(self.centre[2:])


class SphereCurrents:
    def __init__(self, stack: Stack, ball: Ball, sources: np.ndarray, rate: float, refinement: float) -> None:
        self._stack, self._ball = stack, ball
        self._host = stack.induction[0, ball.layers(stack)[0]]
        self._waves = ball.radius * np.sqrt(rate * self._host)
        gaps = np.abs(stack.levels - ball.centre[2])
        self._images = ball.centre + np.outer(2 * gaps - ball.radius, [0, 0, 1])  # their closest points
        self._folds = _FOLDS * np.sqrt(refinement)
        self._degree = max(self._rings(sources, self._folds), self._rings(self._images, self._folds / 2)) - 1
        self.unknowns = 2 * self._degree * (self._degree + 2)
        self.are_loops = np.arange(self.unknowns) < self.unknowns // 2  # the TE modes

    def _rings(self, sources: np.ndarray, folds: float) -> int:
        """The rings of points that interpolate the fields of these sources to so many factors e."""
        distance = np.linalg.norm(sources - self._ball.centre, axis=1).min(initial=np.inf)
        return int(3 + folds / np.log(distance / self._ball.radius) + np.sqrt(folds * self._waves))

    def samples(self, sources: np.ndarray, folds: float) -> tuple[int, int]:
        """How many points and heights a cloud has."""
        rings = self._rings(sources, folds)
        return 2 * rings**2, rings

    def own_samples(self) -> tuple[int, int]:
        """How many values of each kernel the reflections need, and at how many heights."""
        points, heights = self.samples(self._images, self._folds)
        return points**2, heights

    def cloud(self, sources: np.ndarray, folds: float) -> Cloud:
        from scipy.special import factorial, lpmv

        rings, radius = self._rings(sources, folds), self._ball.radius
        (outward, south, east), azimuths, weights = _grid(rings)
        degrees, orders = _modes(self._degree)
        cosines, sines, m = outward[:, 2:], -south[:, 2:], np.abs(orders)
        norms = np.sqrt(
            (2 * degrees + 1) * (1 + (m > 0)) / (4 * np.pi) * factorial(degrees - m) / factorial(degrees + m)
        )
        scales = weights[:, None] * norms * (degrees < rings) / np.sqrt(degrees * (degrees + 1))
        values, higher = (np.repeat(lpmv(n, degrees, cosines[:: 2 * rings]), 2 * rings, 0) * scales for n in (m, m + 1))
        phases = m * azimuths[:, None] - np.pi / 2 * (orders < 0)
        southward = (higher + m * cosines / sines * values) * np.cos(phases) * radius
        eastward = -m / sines * values * np.sin(phases) * radius
        south, east = south.T[..., None], east.T[..., None]
        currents = np.concatenate([east * southward - south * eastward, south * southward + east * eastward], axis=2)
        charges = -degrees * (degrees + 1) * values * np.cos(phases)
        return Cloud(self._ball.centre + radius * outward, np.array([*currents, np.hstack([0 * charges, charges])]))

    def reader(self, sources: np.ndarray, folds: float) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        """Points, and the map from x there as (3, points, fields) to ∫ j · x."""
        cloud = self.cloud(sources, folds)
        currents = cloud.weights[:3].reshape(-1, self.unknowns).T
        return cloud.points, lambda fields: real_times(currents, fields.reshape(-1, fields.shape[2]))

    def impedance(self, shifts: np.ndarray) -> Callable[[complex], np.ndarray]:
        """1 / sΔ + G, as a function of the shift."""
        radius, mu_r, degrees = self._ball.radius, self._ball.mu_r, np.arange(1, self._degree + 1)
        inductions = np.array([self._ball.induction, self._host])
        inductions[0] *= 1 + 1e-9 * (inductions[0] == inductions[1])
        cloud = self.cloud(self._images, self._folds) if len(self._images) else None
        reflected = Coupling(self._stack, cloud, cloud, shifts) if cloud else None

        def at(shift: complex) -> np.ndarray:
            rates = shift * inductions
            inner, host = (_regular(x, self._degree) / radius for x in radius * np.sqrt(rates * [mu_r, 1]))
            outgoing = _outgoing(radius * np.sqrt(rates[1]), self._degree) / radius
            static = (degrees + 1) / radius
            electric = 1 / (inner / mu_r - host + static * (1 / mu_r - 1)) + 1 / (static + host - outgoing)
            inner, host, outgoing = rates[0] / (static + inner), rates[1] / (static + host), rates[1] / outgoing
            magnetic = 1 / (inner - host) + 1 / (host - outgoing)
            own = np.diag(np.repeat([electric, magnetic], 2 * degrees + 1, axis=1).ravel())
            return own + reflected.at(shift) if reflected else own

        return at


def _regular(x: complex, degree: int) -> np.ndarray:
    """x iₙ₊₁(x) / iₙ(x) for n = 1, …, degree. Such ratios neither overflow nor underflow."""
    from scipy.special import ive

    top = degree + 20
    ratios = [x * ive(top + 1.5, x) / ive(top + 0.5, x) if abs(x) > 1 else 0]
    for n in range(top - 1, 0, -1):
        ratios.append(x**2 / (2 * n + 3 + ratios[-1]))
    return np.array(ratios[::-1][:degree])


def _outgoing(x: complex, degree: int) -> np.ndarray:
    """(x kₙ)' / kₙ for n = 1, …, degree."""
    ratios = [x]  # x kₙ₋₁ / kₙ
    for n in range(degree):
        ratios.append(x**2 / (2 * n + 1 + ratios[-1]))
    return -np.array(ratios[1:]) - np.arange(1, degree + 1)


def _modes(degree: int) -> np.ndarray:
    """The degrees and the orders of the real harmonics. A negative order has a sine."""
    return np.array([(n, m) for n in range(1, degree + 1) for m in range(-n, n + 1)]).T


def _grid(rings: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A rule on the unit sphere: the unit vectors outward, south and east at its points, their azimuths and weights."""
    cosines, weights = np.repeat(gauss(rings), 2 * rings, axis=1)
    azimuths, sines = np.tile(np.arange(2 * rings) * np.pi / rings, rings), np.sqrt(1 - cosines**2)
    x, y = np.cos(azimuths), np.sin(azimuths)
    frames = np.array([[sines * x, sines * y, cosines], [cosines * x, cosines * y, -sines], [-y, x, 0 * x]])
    return frames.swapaxes(1, 2), azimuths, weights * np.pi / rings
