"""Gates and repeating waveforms, against an RL circuit that is integrated through many periods."""

import numpy as np
import pytest
from scipy.integrate import trapezoid
from scipy.signal import lsim

from pkn import InputError
from pkn.earth.model.transients import initial_current, transient_contour
from pkn.earth.readers.entries import Table
from pkn.earth.readers.signal import SIGNAL_KEYS, read_signal

PULSE = {"times": [-0.4, -0.3, -0.05, 0], "currents": [0, 1, 0.9, 0]}
REVERSAL = {"times": [-0.1, 0], "currents": [-1, 1]}


def signal_of(**entries):
    return read_signal(Table(entries, SIGNAL_KEYS, "model", {}))


def circuit(signal, rate):
    """The current in a circuit with the transfer function rate / (s + rate)."""
    contour = transient_contour(signal)
    return contour.integrate(rate / (contour.shifts + rate)) + initial_current(signal)


@pytest.mark.parametrize("rate", [0.7, 9.0])
@pytest.mark.parametrize("waveform", [PULSE, REVERSAL])
def test_gates_of_a_repeating_table_hold_the_means_of_a_long_simulation(waveform, rate):
    start, clock = waveform["times"][0], np.arange(-24_000, 1001) / 1000
    phases = clock % 1 + start
    _, current, _ = lsim(([rate], [1, rate]), (-1) ** (clock // 1) * np.interp(phases, *waveform.values()), clock + 24)
    edges = [[0, 70], [50, 420], [400, 430], [550, 1000]]
    means = [trapezoid(current[24_000 + a : 24_001 + b]) / (b - a) for a, b in edges]
    gated = signal_of(gates=np.array(edges) / 1000 + start, waveform=waveform, base_frequency=0.5)
    np.testing.assert_allclose(circuit(gated, rate), means, atol=2e-5)


@pytest.mark.parametrize("rate", [1e-3, 1.0, 30.0])
def test_a_square_wave_has_the_sum_of_its_geometric_series(rate):
    times, quarter = np.array([1e-3, 0.1, 0.5]), np.exp(-rate / 2)
    off, on = (circuit(signal_of(times=times, waveform=w, base_frequency=0.5), rate) for w in ("step-off", "step-on"))
    np.testing.assert_allclose(off, np.exp(-rate * times) * (1 - quarter) / (1 + quarter**2), rtol=1e-5, atol=1e-13)
    np.testing.assert_allclose(on, 1 - np.exp(-rate * times) * (1 + quarter) / (1 + quarter**2), rtol=1e-5, atol=1e-9)


def test_gates_in_a_range_are_contiguous_and_average_a_single_decay():
    signal, edges = signal_of(gates={"from": 1e-3, "to": 1, "count": 3}, waveform="step-off"), np.logspace(-3, 0, 4)
    np.testing.assert_allclose(circuit(signal, 5.0), -np.diff(np.exp(-5 * edges)) / 5 / np.diff(edges), rtol=1e-10)


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        ({"gates": [[2, 1]], "waveform": "step-off"}, "gate 1 must close after it opens"),
        ({"gates": [1, 2, 3], "waveform": "step-off"}, "opens, closes"),
        ({"gates": [[1, 2]], "times": [1], "waveform": "step-off"}, "give either"),
        ({"times": [0.6], "waveform": "step-off", "base_frequency": 0.5}, "from 0 to 0.5 s, not at 0.6"),
        ({"times": [0.1], "waveform": PULSE, "base_frequency": 2}, "half a period is 0.25 s"),
        ({"times": [0.1], "waveform": REVERSAL | {"currents": [1, 0]}, "base_frequency": 1}, "start and end at zero"),
        ({"frequencies": [1], "base_frequency": 1}, "does not apply"),
    ],
)
def test_bad_gates_and_repeats_are_refused(entries, message):
    with pytest.raises(InputError, match=message):
        signal_of(**entries)
