"""Which of the quantities that instruments report a model asks for."""

from typing import Any

from pkn.earth.model.survey import Survey, Waveform
from pkn.earth.readers.entries import Table

REPORTS = ("secondary", "ppm", "amplitude", "phase", "apparent-conductivity", "apparent-resistivity")


def read_reports(model: Table, survey: Survey) -> tuple[str, ...]:
    return check_reports(model["report"], survey, model.place("report")) if "report" in model else ()


def check_reports(words: Any, survey: Survey, place: str) -> tuple[str, ...]:
    """The names in one word or a list of them. Each must apply to this survey."""
    names = []
    for word in words if isinstance(words, list | tuple) else [words]:
        table = Table({"report": word}, ["report"], place, {})
        names.append(table.choice("report", REPORTS))
        if obstacle := why_not(names[-1], survey):
            raise table.error(None, f"{names[-1]!r} {obstacle}")
    return tuple(dict.fromkeys(names))


def why_not(name: str, survey: Survey) -> str:
    """What keeps a survey from having a report, or "" if nothing does."""
    signal = survey.signal
    if name in ("amplitude", "phase"):
        return "applies to frequencies, not to times" if signal.is_transient else ""
    if not all(any(sensor.is_inductive for sensor in side) for side in survey.sides):
        return "needs a source and a receiver without electrodes: magnetic dipoles, coils or loops"
    has_peak = isinstance(signal.waveform, Waveform) or (
        signal.waveform != "impulse" and not all(receiver.kind.records_voltage for receiver in survey.receivers)
    )
    if name == "ppm" and signal.is_transient and not has_peak:
        return (
            f"is relative to the peak of the primary, which is infinite for {signal.waveform}; give a table of currents"
        )
    return ""
