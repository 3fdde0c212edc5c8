"""The quantities that instruments report, from the total fields. docs/conventions.md defines them."""

import numpy as np

from pkn.earth.formulation.apparent import NULL_COUPLING, apparent_conductivity, moment_of
from pkn.earth.formulation.readout import Readout
from pkn.earth.model.materials import MU0
from pkn.earth.model.survey import Waveform
from pkn.errors import InputError


def report(name: str, readout: Readout, values: np.ndarray, secondary: np.ndarray) -> np.ndarray:
    """The report of this name, from the values and their secondary part. All are (samples, sources, receivers)."""
    if name == "amplitude":
        return np.abs(values)
    if name == "phase":
        return np.angle(values, deg=True)
    if name == "secondary":
        return secondary
    with np.errstate(divide="ignore", invalid="ignore"):
        if name == "ppm":
            return 1e6 * secondary / (_peak_gains(readout) * _reference_couplings(readout))
        if readout.calibration.heights is None:
            raise InputError(f"{name!r} needs the sensors' heights, which this older result lacks; run the model again")
        conductivity = apparent_conductivity(readout, secondary)
        return conductivity if name == "apparent-conductivity" else 1 / conductivity


def _peak_gains(readout: Readout) -> np.ndarray:
    """The factor from a static coupling to the primary field or, for a transient, to its peak."""
    waveform = readout.survey.signal.waveform
    if waveform is None:
        return readout.gains
    current, slope = np.nan if waveform == "impulse" else 1.0, np.nan
    if isinstance(waveform, Waveform):
        current = np.abs(waveform.currents).max()
        slope = np.abs(np.diff(waveform.currents) / np.diff(waveform.times)).max()
    return readout.strengths * np.where(readout.is_voltage, MU0 * slope, current)


def _reference_couplings(readout: Readout) -> np.ndarray:
    """The static couplings. A null-coupled receiver takes that of a receiver aligned with the primary field."""
    survey, couplings = readout.survey, readout.calibration.free_space
    moments, theirs = (np.array([moment_of(sensor) for sensor in side]) for side in survey.sides)
    sources, receivers = (np.array([sensor.centre for sensor in side]) for side in survey.sides)
    spans = receivers - sources[:, None]
    distances = np.linalg.norm(spans, axis=2)
    along = np.einsum("ijk,ik->ij", spans, moments) / distances
    fields = np.sqrt((moments**2).sum(axis=1)[:, None] + 3 * along**2) / (4 * np.pi * distances**3)
    strongest = fields * np.linalg.norm(theirs, axis=1)
    # A source's field is that of a dipole only from afar.
    sizes = np.array([[np.ptp(source.points, axis=0).max()] for source in survey.sources])
    is_far = distances > 2 * sizes
    largest = np.where(is_far, strongest, np.linalg.norm(theirs, axis=1) / sizes)
    return np.where(np.abs(couplings) > NULL_COUPLING * largest, couplings, np.where(is_far, strongest, np.nan))
