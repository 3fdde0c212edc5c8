"""The apparent conductivity of inductive pairs: that of a uniform earth which gives the same secondary field."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from pkn.earth.formulation.readout import Readout
from pkn.earth.model.materials import MU0
from pkn.earth.model.sampling import SampledEarth
from pkn.earth.model.sensors import Sensor
from pkn.earth.model.tensor import TensorEarth

_AIRBORNE = 5.0  # m; a pair this high over the ground counts as airborne
_BURIED = 0.1  # a pair deeper than this share of its extent counts as lying in a whole space
NULL_COUPLING = 1e-6  # relative to the strongest possible; a smaller coupling vanishes by symmetry
# For a half-space under sensors whose heights add up to Z: the wavenumbers times Z, and the values of ωμσZ².
_WAVENUMBERS, _INDUCTIONS = np.geomspace(1e-7, 40, 700), np.geomspace(1e-7, 1e5, 361)


def heights_over_ground(earth: TensorEarth, sensors: Sequence[Sensor]) -> np.ndarray:
    """The height of each sensor's centre over the highest ground at its x and y; -inf if no air lies above that."""
    centres = np.array([sensor.centre for sensor in sensors])
    if isinstance(earth, SampledEarth):
        return np.array([earth.geology.height_over_ground(point) for point in earth.grid_map.to_model(centres)])
    i, j = (np.searchsorted(earth.planes[axis], centres[:, axis]) for axis in range(2))
    columns = earth.materials[i, j]
    air = columns.is_air & (columns.mu_r == 1)
    tops = np.where(air, -np.inf, np.append(earth.planes[2], np.inf)).max(axis=1)
    return centres[:, 2] - tops


def moment_of(sensor: Sensor) -> np.ndarray:
    """The magnetic moment at unit strength: a dipole's direction, or a loop's vector area."""
    if sensor.is_dipole:
        return sensor.direction
    corners = sensor.points - sensor.centre
    return np.cross(corners[:-1], corners[1:]).sum(axis=0) / 2


def apparent_conductivity(readout: Readout, secondary: np.ndarray) -> np.ndarray:
    """In S/m, as (samples, sources, receivers), from the secondary field. NaN where there is none."""
    survey, heights = readout.survey, readout.calibration.heights
    assert heights is not None
    conductivity = np.full(secondary.shape, np.nan)
    if survey.signal.is_transient:
        late = readout.of_transfer((MU0 * readout.shifts[:, None, None]) ** 1.5 * np.ones(secondary.shape[1:]))
        late[survey.signal.is_on()] = np.nan
    for i, j in np.argwhere(readout.galvanic_ends == 0):
        pair, levels = (survey.sources[i], survey.receivers[j]), heights[[i, len(survey.sources) + j]]
        extent = np.linalg.norm(np.ptp(np.concatenate([sensor.points for sensor in pair]), axis=0))
        is_buried = levels.min() < -_BURIED * extent
        with np.errstate(divide="ignore", invalid="ignore"):
            if survey.signal.is_transient:
                conductivity[:, i, j] = (secondary[:, i, j] / late[:, i, j] / _late_factor(*pair, is_buried)) ** (2 / 3)
            else:
                transfer = secondary[:, i, j] / readout.gains[:, i, j]
                conductivity[:, i, j] = _induction(*pair, levels, is_buried, transfer) / (MU0 * readout.shifts.imag)
    return conductivity


def _late_factor(source: Sensor, receiver: Sensor, is_buried: bool) -> float:
    """The factor of (sμσ)^(3/2) in F(s), which dominates the late times in a whole space or a half-space."""
    first, second = moment_of(source), moment_of(receiver)
    factor = first @ second / 6 if is_buried else first * [0.5, 0.5, 1] @ second / 15
    return factor / np.pi if abs(factor) > NULL_COUPLING * np.linalg.norm(first) * np.linalg.norm(second) else np.nan


def _induction(
    source: Sensor, receiver: Sensor, heights: np.ndarray, is_buried: bool, transfer: np.ndarray
) -> np.ndarray | float:
    """ωμσ at each frequency, from the secondary part of F. Loops count as dipoles, so they must be small."""
    span, moments = receiver.centre - source.centre, np.array([moment_of(source), moment_of(receiver)])
    distance, lateral, sizes = np.linalg.norm(span), np.hypot(*span[:2]), np.linalg.norm(moments, axis=1)
    is_airborne = heights.min() >= _AIRBORNE and np.isfinite(heights).all() and 2 * heights.sum() >= lateral
    widest = max(np.ptp(sensor.points, axis=0).max() for sensor in (source, receiver))
    if widest >= (heights.sum() if is_airborne else distance) / 2:
        return np.nan
    transfer, (first, second) = transfer / sizes.prod(), moments / sizes[:, None]
    if is_buried:
        coupling = first @ second + (first @ span) * (second @ span) / distance**2
        return -8 * np.pi * distance * transfer.imag / (coupling if abs(coupling) > NULL_COUPLING else 1)
    along = np.append(span[:2], 0) / lateral if lateral else np.eye(3)[0]
    (mr, mt, mz), (nr, nt, nz) = np.array([first, second]) @ np.array([along, np.cross([0, 0, 1], along), [0, 0, 1]]).T
    if is_airborne:
        weights = mz * nz + mr * nr, mz * nr - mr * nz, mt * nt - mr * nr
        return (
            _match_half_space(weights, lateral / heights.sum(), np.abs(transfer) * heights.sum() ** 3)
            / heights.sum() ** 2
        )
    coupling = mz * nz + mt * nt + mz * nr - mr * nz
    return -16 * np.pi * distance * transfer.imag / (coupling if abs(coupling) > NULL_COUPLING else 1)


def _match_half_space(weights: tuple[float, float, float], offset: float, amplitudes: np.ndarray) -> np.ndarray:
    """The ωμσ at which a half-space reflects these amplitudes. Lengths are in units of the sum of the heights.

    `weights` are those of J₀(x), J₁(x) and J₁(x) / x in the Hankel transform.
    """
    from scipy.special import j0, j1

    x = _WAVENUMBERS * max(offset, 1e-9)
    bessel = weights[0] * j0(x) + weights[1] * j1(x) + weights[2] * j1(x) / x
    reflected = np.abs(_reflections() @ bessel)
    if reflected[-1] < NULL_COUPLING:
        return np.full(len(amplitudes), np.nan)
    rising = np.logical_and.accumulate(np.diff(reflected, prepend=0) > 0)
    logs = np.interp(np.log(amplitudes), np.log(reflected[rising]), np.log(_INDUCTIONS[rising]), np.nan, np.nan)
    return np.exp(logs)


@cache
def _reflections() -> np.ndarray:
    """(inductions, wavenumbers): the TE reflection coefficient, with the weights of the Hankel transform."""
    k, squares = _WAVENUMBERS, 1j * _INDUCTIONS[:, None]
    return -squares / (k + np.sqrt(k**2 + squares)) ** 2 * k**3 * np.exp(-k) * np.log(k[1] / k[0]) / (4 * np.pi)
