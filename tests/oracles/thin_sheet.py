"""A thin rectangular sheet in free space under magnetic dipoles, by a stream function in sines.

With the current curl(ψ n), (R + sL) ψ = -s × the source's flux. R is diagonal in the sines, and L is the integral of
|k| ψ̂ ψ̂' / 2 over the plane of wavenumbers, which is summed on a lattice: that of a sheet repeated at a large distance.
"""

import numpy as np

_PERIOD, _REACH = 8, 12  # in sides of the sheet, and in wavenumbers of the last sine


def secondary_field(
    centre: np.ndarray,
    axes: np.ndarray,
    size: np.ndarray,
    induction: float,
    sources: np.ndarray,
    receivers: np.ndarray,
    shifts: np.ndarray,
    sines: int = 24,
) -> np.ndarray:
    """H as (shifts, pairs). Sources and receivers are (pairs, 2, 3): a position and a direction.

    The error falls as 1 / `sines` at high induction numbers, and faster at low ones.
    """
    orders, (nodes, weights) = np.arange(1, sines + 1), np.polynomial.legendre.leggauss(4 * sines)
    spectra, wavenumbers, profiles = [], [], []
    for side in size:
        step = 2 * np.pi / (_PERIOD * size.max())
        k, own = np.arange(step / 2, _REACH * sines * np.pi / side, step), orders[:, None] * np.pi / side
        plus, minus = (np.sinc((k + sign * own) * side / (2 * np.pi)) for sign in (1, -1))
        shapes = np.sqrt(side / 2) * (minus - (-1.0) ** orders[:, None] * plus)
        phases = np.cos(np.subtract.outer(orders, orders) * np.pi / 2).round()  # the transforms' powers of i
        spectra.append((phases[..., None] * shapes[:, None] * shapes).reshape(sines**2, -1) * step / np.pi)
        wavenumbers.append(k)
        profiles.append(np.sqrt(side / 2) * weights * np.sin(own * side * (nodes + 1) / 2))
    inductance = spectra[0] @ (np.hypot.outer(*wavenumbers) / 2) @ spectra[1].T
    inductance = inductance.reshape((sines,) * 4).swapaxes(1, 2).reshape(sines**2, -1)
    resistance = np.add.outer(*((orders * np.pi / side) ** 2 for side in size)).ravel() / induction
    points = centre + (nodes[:, None, None] * size[0] * axes[:, 0] + nodes[:, None] * size[1] * axes[:, 1]) / 2

    def fluxes(dipoles: np.ndarray) -> np.ndarray:
        spans, moments = points - dipoles[:, 0, None, None], dipoles[:, 1, None, None]
        squares = (spans**2).sum(axis=-1)
        normal = 3 * (spans * moments).sum(axis=-1) * (spans @ axes[:, 2]) / squares - moments @ axes[:, 2]
        return (profiles[0] @ (normal / (4 * np.pi * squares**1.5)) @ profiles[1].T).reshape(len(dipoles), -1)

    times, modes = np.linalg.eigh(inductance / np.sqrt(np.outer(resistance, resistance)))
    driven, read = (fluxes(dipoles) / np.sqrt(resistance) @ modes for dipoles in (sources, receivers))
    return -(shifts[:, None] / (1 + shifts[:, None] * times)) @ (driven * read).T
