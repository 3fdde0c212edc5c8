"""The stations of a response as a well log in LAS 2.0."""

import re
from collections.abc import Iterator

import numpy as np

from pkn import __version__
from pkn.earth.response.table import Sheet, unit_of
from pkn.errors import InputError
from pkn.files.atomic import PathName, replacing

_MNEMONICS = {
    "": "",
    "secondary": "SEC",
    "ppm": "PPM",
    "amplitude": "AMP",
    "phase": "PHA",
    "apparent-conductivity": "COND",
    "apparent-resistivity": "RES",
}
_UNITS = {"°": "deg", "Ωm": "ohmm"}
_NULL = -999.25  # LAS's customary mark for a missing value
NEEDS_STATIONS = "a LAS file is a log along [stations], and this survey has none; write CSV instead"


def write_las(sheet: Sheet, path: PathName) -> None:
    import lasio

    if not (stations := sheet.stations):
        raise InputError(NEEDS_STATIONS)
    log = lasio.LASFile()
    del log.version["DLM"]  # of LAS 3.0
    log.well["WELL"].value, log.well["NULL"].value = _plain(sheet.title), _NULL
    log.other = f"Simulated by pkn {__version__}. SI units, z up, time dependence exp(+iwt)."
    log.append_curve("DEPT", stations.distances, "m", "measured depth" if stations.is_well else "distance on the line")
    for axis, coordinates in zip("XYZ", stations.positions.T, strict=True):
        log.append_curve(axis, coordinates, "m", f"{axis.lower()} of the station")
    if sheet.station_converged is not None:
        log.append_curve("CONVERGED", sheet.station_converged.astype(float), "", "1 if the tolerance was met")
    taken = set(log.keys())
    for stem, unit, meaning, values in _curves(sheet):
        mnemonic = next(name for n in range(len(taken) + 1) if (name := stem + f"_{n + 1}" * bool(n)) not in taken)
        taken.add(mnemonic)
        log.append_curve(mnemonic, np.where(np.isfinite(values), values, np.nan), unit, meaning)
    steps = np.diff(stations.distances)
    step = steps.mean() if len(steps) and np.ptp(steps) <= 1e-6 * np.abs(steps).max() else 0  # 0 marks uneven steps
    ends = {"STRT": stations.distances[0], "STOP": stations.distances[-1], "STEP": step}
    with replacing(path) as partial, partial.open("w", encoding="ascii", newline="\r\n") as stream:
        options = {"fmt": "%.10g", "column_fmt": dict.fromkeys(range(4), "%.5f"), "len_numeric_field": 17}
        log.write(stream, version=2.0, wrap=False, **options, **{key: f"{value:.5f}" for key, value in ends.items()})


def _curves(sheet: Sheet) -> Iterator[tuple[str, str, str, np.ndarray]]:
    """The mnemonic, unit, description and values of each curve, such as TZ_RZ_F1_IM."""
    letter, symbol = ("T", "s") if sheet.signal.is_transient else ("F", "Hz")
    samples = sheet.signal.samples
    for name, array in ({"": sheet.values} | sheet.reports).items():
        parts = {"RE": array.real, "IM": array.imag} if np.iscomplexobj(array) else {"": array}
        for i, j, k in np.ndindex(array.shape[1:]):
            source, receiver, unit = sheet.sources[i], sheet.receivers[j], unit_of(name, sheet.units[j])
            for part, values in parts.items():
                words = filter(None, (source, receiver, f"{letter}{k + 1}", _MNEMONICS[name], part))
                suffix = {"RE": ", real part", "IM": ", imaginary part"}.get(part, "")
                meaning = f"{name or 'total field'} from {source} to {receiver} at {samples[k]:.9g} {symbol}{suffix}"
                stem = re.sub("[^A-Z0-9_]", "_", "_".join(words).upper())
                yield stem, _UNITS.get(unit, unit), _plain(meaning), values[:, i, j, k]


def _plain(text: str) -> str:
    """LAS is ASCII, and a colon ends a field."""
    return text.replace(":", ";").encode("ascii", "backslashreplace").decode()
