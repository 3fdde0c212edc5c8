"""The frequencies of a model, or its times or gates with their waveform."""

from collections.abc import Mapping

import numpy as np

from pkn.earth.model.survey import NAMED_WAVEFORMS, Signal, Waveform
from pkn.earth.readers.entries import Table
from pkn.parallel.memory import require_own_memory

SIGNAL_KEYS = ("frequencies", "times", "gates", "waveform", "base_frequency")
_ROUNDING = 1e-9  # relative, in times that a user has worked out


def read_signal(model: Table) -> Signal:
    given = [key for key in ("frequencies", "times", "gates") if key in model]
    if len(given) != 1:
        raise model.error(None, "give either 'frequencies' (Hz) or 'times' (s), or 'gates' in place of the times")
    if (key := given[0]) == "frequencies":
        model.refuse(["waveform", "base_frequency"], "to frequencies")
        return Signal(_read_samples(model, key, positive=True))
    if "waveform" not in model:
        raise model.error(key, f"{key} need a 'waveform': {', '.join(NAMED_WAVEFORMS)}, or a table of currents")
    waveform = _read_waveform(model)
    positive = isinstance(waveform, str)
    gates = _read_gates(model, positive=positive) if key == "gates" else None
    samples = _read_samples(model, key, positive=positive) if gates is None else gates.mean(axis=1)
    signal = Signal(samples, waveform, gates, model.positive("base_frequency") if "base_frequency" in model else None)
    if isinstance(waveform, Waveform):
        sizes = f"{len(samples):,} times × {len(waveform.times):,} nodes of the waveform"
        require_own_memory(3 * 8 * len(samples) * len(waveform.times), f"{model.place()}: a table of {sizes}")
        if not signal.lags.any():
            raise model.error(key, f"no time lies after the start of the waveform, {waveform.times[0]:g} s")
    if signal.base_frequency:
        _check_half_cycle(model, key, signal, 0.5 / signal.base_frequency)
    return signal


def _read_waveform(model: Table) -> str | Waveform:
    if not isinstance(model["waveform"], Mapping):
        return model.choice("waveform", NAMED_WAVEFORMS)
    table = model.table("waveform", ("times", "currents"))
    nodes = table.vector("times", (), "a list of times")
    if np.abs(nodes).max() > 1e12:
        raise table.error("times", "times must lie within 1e12 s of zero")
    if len(nodes) < 2 or (nodes[1:] <= nodes[:-1]).any():
        raise table.error("times", "expected two or more times, each later than the one before")
    return Waveform(nodes, table.vector("currents", [len(nodes)], f"{len(nodes)} currents, one for each time"))


def _read_gates(model: Table, *, positive: bool) -> np.ndarray:
    if isinstance(model["gates"], Mapping):
        span = model.table("gates", ("from", "to", "count"))
        edges = _log_spaced(span, span.count("count") + 1)
        gates = np.column_stack([edges[:-1], edges[1:]])
    else:
        expected = "a list of [opens, closes], or {from = …, to = …, count = …}"
        gates = np.atleast_2d(model.array("gates", expected))
        if gates.shape[1:] != (2,):
            raise model.error("gates", f"expected {expected}")
    _check_range(model, "gates", gates, positive=positive)
    if len(empty := np.flatnonzero(gates[:, 1] <= gates[:, 0])):
        raise model.error("gates", f"gate {empty[0] + 1} must close after it opens, at {gates[empty[0], 0]:g} s")
    return gates


def _read_samples(model: Table, key: str, *, positive: bool) -> np.ndarray:
    if isinstance(model[key], Mapping):
        span = model.table(key, ("from", "to", "count"))
        samples = _log_spaced(span, span.count("count"))
    else:
        samples = model.vector(key, (), "a list of numbers, or {from = …, to = …, count = …}")
    _check_range(model, key, samples, positive=positive)
    return samples


def _log_spaced(span: Table, count: int) -> np.ndarray:
    """As `np.geomspace`, which takes several times as long."""
    first, last = span.positive("from"), span.positive("to")
    low, high = np.log10([first, last])
    samples = np.power(10.0, np.arange(count) * ((high - low) / max(count - 1, 1)) + low)
    samples[-1], samples[0] = last, first
    return samples


def _check_range(model: Table, key: str, samples: np.ndarray, *, positive: bool) -> None:
    if positive and samples.min() <= 0:
        raise model.error(key, f"{key} must be positive, but one is {samples.min():g}")
    if np.abs(samples).max() > 1e12 or (positive and samples.min() < 1e-12):
        raise model.error(key, f"{key} must lie between 1e-12 and 1e12")


def _check_half_cycle(model: Table, key: str, signal: Signal, half: float) -> None:
    """The waveform must fit into half a period and join its negative, and the samples must lie within that half."""
    if not 1e-12 <= half <= 1e12:
        raise model.error("base_frequency", "the base frequency must lie between 1e-12 and 1e11 Hz")
    waveform, start, length = signal.waveform, 0.0, half if signal.waveform == "impulse" else half / 2
    if isinstance(waveform, Waveform):
        start, length = float(waveform.times[0]), half
        if np.ptp(waveform.times) > half * (1 + _ROUNDING):
            lasts = f"the waveform lasts {np.ptp(waveform.times):g} s, but half a period is {half:g} s"
            raise model.error("base_frequency", f"{lasts}; give one pulse, which pkn repeats with alternating sign")
        if abs(waveform.currents[0] + waveform.currents[-1]) > _ROUNDING * np.abs(waveform.currents).max():
            raise model.error("waveform", "a repeating pulse must start and end at zero, or at opposite currents")
    instants = signal.samples if signal.gates is None else signal.gates
    if len(outside := instants[np.abs(instants - start - length / 2) > length * (0.5 + _ROUNDING)]):
        raise model.error(
            key, f"at this base frequency, {key} must lie from {start:g} to {start + length:g} s, not at {outside[0]:g}"
        )
