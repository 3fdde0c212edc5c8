"""A survey's results as a table, for the terminal, CSV and LAS.

Rows go by station, then source, then receiver, then frequency or time as given.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pkn.earth.model.stations import Stations
from pkn.earth.model.survey import Signal
from pkn.files.atomic import PathName
from pkn.files.csv_writer import as_text, write_rows

_HEADINGS = {
    "phase": "phase_deg",
    "apparent-conductivity": "apparent_conductivity_s_m",
    "apparent-resistivity": "apparent_resistivity_ohm_m",
}
_UNITS = {"ppm": "ppm", "phase": "°", "apparent-conductivity": "S/m", "apparent-resistivity": "Ωm"}


@dataclass(frozen=True)
class Sheet:
    """What the writers of tables and logs need of a response. `errors` and `reports` hold arrays like `values`."""

    title: str
    sources: tuple[str, ...]
    receivers: tuple[str, ...]
    units: tuple[str, ...]
    signal: Signal
    values: np.ndarray
    errors: dict[str, np.ndarray]
    grid_error: np.ndarray | None
    discretisation_error: np.ndarray
    reports: dict[str, np.ndarray]
    stations: Stations | None
    station_converged: np.ndarray | None


def unit_of(report: str, receiver_unit: str) -> str:
    return _UNITS.get(report, receiver_unit)


def columns(sheet: Sheet) -> dict[str, np.ndarray]:
    """Each column by its heading, broadcast to the shape of the values."""
    values = sheet.values
    table: dict[str, np.ndarray] = {
        "source": np.array(sheet.sources, object)[:, None, None],
        "receiver": np.array(sheet.receivers, object)[:, None],
    }
    if sheet.signal.is_transient:
        table |= {"time_s": sheet.signal.samples, "value": values}
    else:
        table |= {"frequency_hz": sheet.signal.samples, "real": values.real, "imag": values.imag}
    table |= sheet.errors
    table["unit"] = np.array(sheet.units, object)[:, None]
    if sheet.grid_error is not None:
        table["grid_error"] = sheet.grid_error
    table |= {name: column[:, None, None, None] for name, column in _station_columns(sheet).items()}
    if (gates := sheet.signal.gates) is not None:
        table |= {"gate_opens_s": gates[:, 0], "gate_closes_s": gates[:, 1]}
    for name, report in sheet.reports.items():
        heading = _HEADINGS.get(name, name)
        is_complex = np.iscomplexobj(report)
        table |= {f"{heading}_real": report.real, f"{heading}_imag": report.imag} if is_complex else {heading: report}
    table["discretisation_error"] = sheet.discretisation_error
    return {name: np.broadcast_to(column, values.shape) for name, column in table.items()}


def _station_columns(sheet: Sheet) -> dict[str, np.ndarray]:
    if not (stations := sheet.stations):
        return {}
    table = {"station": np.array(stations.names, object)}
    table |= {f"station_{axis}_m": column for axis, column in zip("xyz", stations.positions.T, strict=True)}
    table["md_m" if stations.is_well else "distance_m"] = stations.distances
    if sheet.station_converged is not None:
        table["converged"] = sheet.station_converged.astype(int)
    return table


def rows(table: dict[str, np.ndarray], number_format: str) -> Iterator[list[str]]:
    formats = ["" if c.dtype == object else ".2e" if "error" in name else number_format for name, c in table.items()]
    for row in zip(*(column.flat for column in table.values()), strict=True):
        yield [format(cell, spec) for cell, spec in zip(row, formats, strict=True)]


def write_csv(sheet: Sheet, path: PathName) -> None:
    table = columns(sheet)
    is_name = [heading in ("source", "receiver", "station") for heading in table]
    safe = ([as_text(c) if named else c for c, named in zip(row, is_name, strict=True)] for row in rows(table, ""))
    write_rows(path, table, safe)
