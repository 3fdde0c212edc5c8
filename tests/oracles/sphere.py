"""A conducting sphere at the origin of a whole space, under a magnetic dipole: the full multipole series."""

import numpy as np
from scipy.special import ive, kve, lpmv


def secondary_in_air(
    radius: float,
    induction: float,
    source: np.ndarray,
    receiver: np.ndarray,
    shifts: np.ndarray,
    mu_r: float = 1,
) -> np.ndarray:
    """H by shift, for dipoles that are (2, 3): a position and a direction.

    A magnetic pole at r' causes the potential
    Σ n / (n + 1) · (D - (n + 1) μr) / (D + n μr) · a²ⁿ⁺¹ / (r r')ⁿ⁺¹ · Pₙ / 4π,
    with D = (x iₙ)' / iₙ at x = a √(sμσ). The dipoles are differences of poles.
    """
    n, x, step = np.arange(1, 41), radius * np.sqrt(shifts * induction * mu_r)[:, None], 1e-4 * radius
    excess = np.where(abs(x) > 1e-4, x * ive(n + 1.5, x) / (ive(n + 0.5, x) + 1e-300), x**2 / (2 * n + 3))  # D - n - 1
    factors, total = (excess + (n + 1) * (1 - mu_r)) / (excess + n + 1 + n * mu_r), np.zeros(len(n))
    for ours in (1, -1):
        for theirs in (1, -1):
            here, there = receiver[0] + ours * step * receiver[1], source[0] + theirs * step * source[1]
            product = np.linalg.norm(here) * np.linalg.norm(there)
            total += ours * theirs * (radius**2 / product) ** (n + 1) * lpmv(0, n, min(here @ there / product, 1))
    return -(n / (n + 1) * factors) @ total / (16 * np.pi * radius * step**2)


def secondary_in_host(
    radius: float,
    inductions: tuple[float, float],
    source: np.ndarray,
    receiver: np.ndarray,
    shifts: np.ndarray,
    mu_r: float = 1,
) -> np.ndarray:
    """H by shift, with the μ₀σ of the sphere and of the host, from the Mie series of the dyadic Green's function.

    The source must lie on the positive z axis and point along x, and the receiver along the azimuth or the radius.
    That source excites both kinds of mode, with the order 1.
    """
    n = np.arange(1, 31)
    inner, outer = (np.sqrt(shifts * slowness)[:, None] for slowness in (mu_r * inductions[0], inductions[1]))

    def regular(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """iₙ without its factor exp(Re x), and (x iₙ)' / iₙ."""
        return np.sqrt(np.pi / (2 * x)) * ive(n + 0.5, x), x * ive(n - 0.5, x) / ive(n + 0.5, x) - n

    def outgoing(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.sqrt(2 / (np.pi * x)) * kve(n + 0.5, x) * np.exp(-x), -x * kve(n - 0.5, x) / kve(n + 0.5, x) - n

    (_, within), (i, beside), (k, beyond) = regular(inner * radius), regular(outer * radius), outgoing(outer * radius)
    ratio, contrast = i * np.exp(outer.real * radius) / k, inductions[1] / inductions[0]
    inductive = -ratio * (within / mu_r - beside) / (within / mu_r - beyond)
    galvanic = -ratio * (contrast * within - beside) / (contrast * within - beyond)
    height, distance = source[0, 2], float(np.linalg.norm(receiver[0]))
    (k_source, slope_source), (k_receiver, slope_receiver) = outgoing(outer * height), outgoing(outer * distance)
    outward, azimuth = receiver[0] / distance, np.arctan2(receiver[0, 1], receiver[0, 0])
    east = np.array([-np.sin(azimuth), np.cos(azimuth), 0])
    cosine, sine = outward[2], np.hypot(*outward[:2])
    pi = -lpmv(1, n, cosine) / sine
    tau = n * (n + 1) * lpmv(0, n, cosine) - cosine * pi
    along = receiver[1] @ outward * np.cos(azimuth), receiver[1] @ np.cross(east, outward) * np.cos(azimuth)
    around = -(receiver[1] @ east) * np.sin(azimuth)
    poloidal = along[0] * n * (n + 1) * sine * pi + slope_receiver * (along[1] * tau + around * pi)
    toroidal = along[1] * pi + around * tau
    modes = inductive * slope_source * poloidal / (height * distance) - outer**2 * galvanic * toroidal
    return (outer * (2 * n + 1) / (4 * np.pi * n * (n + 1)) * k_source * k_receiver * modes).sum(axis=1)
