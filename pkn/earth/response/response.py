"""What the receivers of a survey record."""

import warnings
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pkn.earth.concerns import named_ranges
from pkn.earth.formulation import reports
from pkn.earth.formulation.readout import Readout
from pkn.earth.model.stations import Stations
from pkn.earth.model.survey import Signal, Survey
from pkn.earth.readers.entries import Table
from pkn.earth.readers.report_list import check_reports, why_not
from pkn.earth.readers.signal import SIGNAL_KEYS, read_signal
from pkn.earth.response import las, stored, table
from pkn.earth.response.convergence import DEFAULT_TOLERANCE, default_rule, recent_change
from pkn.earth.response.fields import Fields
from pkn.earth.response.scales import scales, worst_share
from pkn.earth.response.table import Sheet
from pkn.errors import ConvergenceWarning, InputError
from pkn.files.atomic import PathName
from pkn.quadrature.approximant import Approximant
from pkn.quadrature.kinds import approximate
from pkn.results.info import SPLIT_METHODS
from pkn.results.run import Run, with_info

STORED_ARRAYS = ("values", "error_estimate", "error_bound", "discretisation_error")
_ROUNDING = 1e-13  # the least relative error estimate, for values that have stopped changing


class Response:
    """The result of `simulate` or `load`. Values and errors are arrays of (sources, receivers, frequencies or times).

    With stations, they have one more axis in front.

    Attributes:
        record: the run that its file holds, with its `info`. It is not public.
        sources, receivers: the names.
        units: one for each receiver.
        frequencies, times: in Hz or s; one of them is None.
        grid_error: an estimate of the grid's share of the error, if it was asked for.
        fields: the whole fields, if they were asked for; on rank 0 only.
        stations: their names, or None. `positions` then has their x, y and z, `distances` their measured depth or
            distance along the line, and `station_converged` whether each met the tolerance.
    """

    stations: tuple[str, ...] | None = None
    positions: np.ndarray | None = None
    distances: np.ndarray | None = None
    station_converged: np.ndarray | None = None
    _stations: Stations | None = None

    def __init__(self, run: Run, readout: Readout, rule: str | None = None) -> None:
        self._readout, self._rule = readout, rule or default_rule(readout)
        self._describe(run, readout.survey)

    def _describe(self, run: Run, survey: Survey) -> None:
        self.record, self._survey, signal = run, survey, survey.signal
        self.sources, self.receivers = (tuple(sensor.name for sensor in side) for side in survey.sides)
        self.units = tuple(receiver.kind.unit + "/s" * (signal.waveform == "impulse") for receiver in survey.receivers)
        self.frequencies = None if signal.is_transient else signal.samples
        self.times = signal.samples if signal.is_transient else None
        self.grid_error: np.ndarray | None = None
        self.fields: Fields | None = None
        self._reports: dict[str, np.ndarray] = {}

    @property
    def run(self) -> Run:
        """The Krylov run for the total field; `run.info["problem"]` describes the grid and the treatment of air.

        If the values needed none, the first use makes it, in this process alone.
        """
        return self.record

    def __repr__(self) -> str:
        axes = ("stations", "sources", "receivers", "frequencies" if self.times is None else "times")
        sizes = (f"{size} {name}" for size, name in zip(self.values.shape, axes[-self.values.ndim :], strict=True))
        return f"<Response of {' × '.join(sizes)}>"

    @cached_property
    def values(self) -> np.ndarray:
        """Complex at frequencies, real at times. NaN where the field is infinite, as at a dipole source's position."""
        return self._by_pair(self._values)

    @cached_property
    def error_bound(self) -> np.ndarray:
        """A bound on what further steps could change. It is sharp only at frequencies, for receivers in the block."""
        return self._by_pair(self._bounds + self._extrapolation_error)

    @cached_property
    def error_estimate(self) -> np.ndarray:
        """An estimate of the same, from how the values last changed. Neither covers the grid's error."""
        return self._by_pair(self._estimates + self._extrapolation_error)

    @cached_property
    def discretisation_error(self) -> np.ndarray:
        """An estimate of the error that no steps remove. It is NaN if the grid was not checked."""
        return np.full(self.values.shape, np.nan) if self.grid_error is None else self.grid_error

    @property
    def converged(self) -> bool | None:
        """Whether the tolerance was met; None if only a number of steps was asked for."""
        return self.record.converged

    def at(
        self,
        *,
        frequencies: ArrayLike | None = None,
        times: ArrayLike | None = None,
        waveform: Any = None,
        gates: Any = None,
        base_frequency: float | None = None,
    ) -> "Response":
        """The same survey at other frequencies, or times or gates with a waveform, as in a model. It takes no steps."""
        samples = {"frequencies": frequencies, "times": times, "gates": gates}
        response = at_other_samples(self, samples | {"waveform": waveform, "base_frequency": base_frequency})
        for doubt in doubts(response):
            warnings.warn(doubt, ConvergenceWarning, stacklevel=2)
        return response

    def report(self, name: str) -> np.ndarray:
        """What an instrument reports, shaped like `values`. It is NaN for pairs to which it does not apply.

        `name` is "secondary", "ppm", "amplitude", "phase", "apparent-conductivity" or "apparent-resistivity".
        """
        (name,) = check_reports([name], self._survey, "the response")
        if name not in self._reports:
            self._reports[name] = self._report(name)
        return self._reports[name].copy()

    def save(self, path: PathName) -> None:
        """Write a result file, without the whole fields. Call it on one rank."""
        stored_run(self).save(path)

    def write_csv(self, path: PathName) -> None:
        """Write the table that `pkn run --csv` writes. Call it on one rank."""
        table.write_csv(sheet_of(self), path)

    def write_las(self, path: PathName) -> None:
        """Write the stations as a log in LAS 2.0, as `pkn run --las` does. Call it on one rank."""
        las.write_las(sheet_of(self), path)

    def _report(self, name: str) -> np.ndarray:
        return self._by_pair(reports.report(name, self._readout, self._values, self._values - self._readout.primary()))

    def _pack(self) -> dict[str, np.ndarray]:
        return stored.pack(self._readout)

    def _at_signal(self, signal: Signal, rule: str | None, steps: int | None) -> "Response":
        run, readout = self.record, self._readout.at_signal(signal)
        run = replace(run, reduced=run.reduced.first(min(steps or run.steps, run.steps)))
        response, tol = Response(run, readout, rule), run.info.get("tol", DEFAULT_TOLERANCE)
        worst = worst_share(readout, response._estimates, response._values)
        nodes = {name: array for name, array in run.attachments.items() if name.startswith("nodes")}
        response.record = replace(with_info(run, tol=tol, bound=worst), converged=worst <= tol, attachments=nodes)
        return response

    def __getstate__(self) -> dict[str, Any]:
        """Compute the values before pickling, so that every rank receives the same ones."""
        for name in ("values", "error_estimate", "error_bound"):
            getattr(self, name)
        return {name: value for name, value in vars(self).items() if name != "_approximant"}

    @cached_property
    def _approximant(self) -> Approximant:
        return approximate(self.record.reduced, self._rule)

    @cached_property
    def _values(self) -> np.ndarray:
        return self._readout.values(self._approximant)

    @cached_property
    def _bounds(self) -> np.ndarray:
        return self._readout.bounds(self._approximant)

    @cached_property
    def _estimates(self) -> np.ndarray:
        change = recent_change(self._readout, self._approximant, self._values)
        return np.fmin(self._bounds, change + _ROUNDING * scales(self._readout, self._values))

    @cached_property
    def _extrapolation_error(self) -> np.ndarray | float:
        return self._readout.extrapolation_error(self._approximant)

    def _by_pair(self, array: np.ndarray, is_blank: np.ndarray | None = None) -> np.ndarray:
        blank = complex(np.nan, np.nan) if np.iscomplexobj(array) else np.nan
        is_blank = self._readout.survey.is_infinite if is_blank is None else is_blank
        return np.where(is_blank, blank, array).transpose(1, 2, 0)


def readout_of(response: Response) -> Readout:
    return response._readout


def survey_of(response: Response) -> Survey:
    """With stations, its sensors are the instrument's, at their offsets."""
    return response._survey


def sheet_of(response: Response) -> Sheet:
    return Sheet(
        response.record.info["problem"]["title"],
        response.sources,
        response.receivers,
        response.units,
        response._survey.signal,
        response.values,
        {"error_estimate": response.error_estimate, "error_bound": response.error_bound},
        response.grid_error,
        response.discretisation_error,
        {name: response.report(name) for name in reports_of(response)},
        response._stations,
        response.station_converged,
    )


def stored_run(response: Response) -> Run:
    """The run with all that `load` needs, and with the values for programs other than pkn."""
    arrays = {name: getattr(response, name) for name in (*STORED_ARRAYS, "grid_error")}
    arrays = {name: array for name, array in arrays.items() if array is not None}
    return replace(response.record, attachments=response.record.attachments | response._pack() | arrays)


def at_other_samples(
    response: Response, changes: dict[str, Any], rule: str | None = None, steps: int | None = None
) -> Response:
    """The response at the signal that `changes` describes, or at its own, with its convergence checked again.

    A transient keeps the settings that `changes` omits, but a new waveform repeats only with a new base frequency.
    """
    entries = {key: value for key, value in changes.items() if value is not None}
    signal = survey_of(response).signal
    if entries and signal.is_transient and "frequencies" not in entries:
        if not {"times", "gates"} & set(entries):
            entries |= {"times": signal.samples} if signal.gates is None else {"gates": signal.gates}
        if "waveform" not in entries:
            entries["waveform"] = signal.waveform if isinstance(signal.waveform, str) else vars(signal.waveform)
            entries = ({"base_frequency": signal.base_frequency} if signal.base_frequency else {}) | entries
    if entries:
        signal = read_signal(Table(entries, SIGNAL_KEYS, "the new samples", {}))
    if signal.is_transient and rule not in (None, "gauss"):
        raise InputError(f"times are evaluated by the gauss rule only, not by {rule!r}")
    other = response._at_signal(signal, rule, steps)
    if not entries:
        other.grid_error, other.discretisation_error = response.grid_error, response.discretisation_error
    return other


def reports_of(response: Response) -> list[str]:
    """The reports that its model asked for, as far as they apply to its present signal."""
    return [name for name in response.record.info.get("report", ()) if not why_not(name, survey_of(response))]


def ask_for_reports(response: Response, names: Any, place: str) -> None:
    response.record = with_info(response.record, report=list(check_reports(names, survey_of(response), place)))


def doubts(response: Response) -> list[str]:
    """Why a response at other samples may be less accurate than the run's own."""
    info, found = response.record.info, []
    signal, is_split = survey_of(response).signal, info.get("method") in SPLIT_METHODS
    (low, high), (lowest, highest) = signal.band(), info["problem"]["band"]
    if info.get("method") != "layers" and (low < lowest / 1.5 or high > highest * 1.5):
        made_for = f"{lowest / 2 / np.pi:.3g} to {highest / 2 / np.pi:.3g} Hz"
        made_for = f"{1 / highest:.3g} to {1 / lowest:.3g} s" if signal.is_transient else made_for
        found.append(
            f"the bodies' field was solved for {made_for}, and is extrapolated to these samples"
            if is_split
            else f"the grid and the cap on air were chosen for {made_for}, and may not serve these samples"
        )
    if (missing := info["problem"].get("groups", 0) - info.get("solved_groups", 0)) > 0:
        found.append(f"the run was stopped with {missing} group(s) of stations to go, whose values are nan; resume it")
    if not response.converged and "bound" in info and not info["bound"] <= info["tol"]:
        flagged = () if response.station_converged is None else np.flatnonzero(~response.station_converged)
        where = f" at station(s) {named_ranges(flagged, response.stations)}" if response.stations else ""
        after = f" after {response.record.steps} steps" * (not is_split)
        found.append(
            f"not converged at these samples{where}: the relative error is up to {info['bound']:.1e}{after}, above the "
            f"tolerance {info['tol']:g}; run the model with them"
        )
    return found
