"""The shifts that give a survey's frequencies or times, and how their values combine."""

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from pkn.earth.model.survey import Signal, Survey, Waveform
from pkn.quadrature.functions.contours import Contour, exponential_contour

# A grounded source's steady field G(0) is extrapolated from these real shifts, in units of 1 / the latest time.
_STEADY_SHIFTS = 0.03 * 2.0 ** np.arange(4)
_STEADY_POWERS = np.array([0, 1, 1.5, 2])  # of s, in the expansion of a diffusing field about s = 0
_MOST_TERMS = 100_000  # of the weights at a time, to limit the memory
_EARLIER_PULSES = 8  # of a repeating waveform; their weighted sum gives that of all earlier pulses to 1e-6


def initial_current(signal: Signal) -> float:
    """The current before the waveform begins; 0 for a repeating one, which has no beginning."""
    if signal.base_frequency:
        return 0.0
    if isinstance(signal.waveform, Waveform):
        return float(signal.waveform.currents[0])
    return float(signal.waveform == "step-off")


def current_and_slope(signal: Signal) -> tuple[np.ndarray, np.ndarray]:
    """The current and its rate of change just before each time, or their means over each gate."""
    waveform, times = signal.waveform, signal.samples
    if not isinstance(waveform, Waveform):
        return np.full(len(times), float(waveform == "step-on")), np.zeros(len(times))
    nodes, currents = waveform.times, waveform.currents
    if signal.gates is None:
        return np.interp(times, nodes, currents), waveform.slopes[(signal.lags > 0).sum(axis=1)]
    corners = np.clip(np.concatenate([[-np.inf], nodes, [np.inf]]), *signal.gates.T[..., None])
    at_corners, widths = np.interp(corners, nodes, currents), np.diff(signal.gates)[:, 0]
    charges = (np.diff(corners) * (at_corners[:, 1:] + at_corners[:, :-1])).sum(axis=1) / 2
    return charges / widths, (at_corners[:, -1] - at_corners[:, 0]) / widths


def needs_steady_state(survey: Survey) -> bool:
    """Whether current that flows through the ground before the waveform begins leaves a field at a receiver."""
    is_grounded = not all(source.is_inductive for source in survey.sources)
    is_recorded = any(not (r.is_inductive and r.kind.records_voltage) for r in survey.receivers)
    return bool(initial_current(survey.signal)) and is_grounded and is_recorded


def transient_contour(signal: Signal, accuracy: float = 1e-15) -> Contour:
    """The response to the changes of the current, as weights of the transfer function.

    A change at a lag t gives the shift s the weight exp(st) / s^order. A gate takes the exact mean over its window.
    """
    instants, sizes, order = _changes(signal)
    windows = signal.samples[:, None] if signal.gates is None else signal.gates
    least = 1e-12 * np.abs(signal.waveform.times).max() if isinstance(signal.waveform, Waveform) else 0.0
    lags = windows[..., None] - instants
    shortest = lags[lags > least].min()
    contour = exponential_contour([shortest, lags.max()], accuracy)
    shifts, weights = contour.shifts, np.empty((len(windows), len(contour.shifts)), complex)

    def summed(lags: np.ndarray, counts: np.ndarray) -> np.ndarray:
        return ((sizes * counts)[:, None] @ np.exp((lags * counts)[..., None] * shifts))[:, 0]

    batch = _MOST_TERMS // (len(instants) * len(shifts)) + 1
    for rows in (slice(start, start + batch) for start in range(0, len(windows), batch)):
        opening, closing = lags[rows, 0], lags[rows, -1]
        before = opening > least
        weights[rows] = summed(opening, before)
        if signal.gates is not None:
            phases = np.diff(windows[rows]) * shifts
            weights[rows] *= np.expm1(phases * before.any(axis=1, keepdims=True))
            weights[rows] = (weights[rows] + summed(closing, ~before & (closing > least))) / phases
    return Contour(shifts, weights * contour.weights[0] * np.exp(-shifts * shortest) / shifts**order)


def _changes(signal: Signal) -> tuple[np.ndarray, np.ndarray, int]:
    """The times and sizes of the current's changes, and their order: impulses (0), steps (1) or kinks (2)."""
    waveform = signal.waveform
    if isinstance(waveform, Waveform):
        instants, sizes, order = waveform.times, np.diff(waveform.slopes), 2
    else:
        instants, sizes, order = (
            np.zeros(1),
            np.array([-1 if waveform == "step-off" else 1]),
            int(waveform != "impulse"),
        )
    if not signal.base_frequency:
        return instants, sizes, order
    half = 0.5 / signal.base_frequency
    if order == 1:  # a square wave, which is on for half the time
        instants, sizes = np.array([0, half / 2]) - half / 2 * (waveform == "step-off"), np.array([1, -1])
    signs = np.append(1, -_alternating_weights(_EARLIER_PULSES))
    return (instants - half * np.arange(len(signs))[:, None]).ravel(), np.outer(signs, sizes).ravel(), order


def _alternating_weights(count: int) -> np.ndarray:
    """Weights w with Σ w_k a_k ≈ a_0 - a_1 + a_2 - …, to 5.8^-count, if a_k is a sum of decaying exponentials in k.

    This is the acceleration of Cohen, Rodriguez Villegas and Zagier. With P(x) = T_count(1 - 2x), the weights are the
    coefficients of (1 - P(x) / P(-1)) / (1 + x).
    """
    chebyshev = Chebyshev.basis(count, domain=[1, 0]).convert(kind=Polynomial)
    return ((1 - chebyshev / chebyshev(-1)) // Polynomial([1, 1])).coef


def steady_contour(signal: Signal, scale: float = 1.0) -> Contour:
    """Two rows: G(0), and what the extrapolation's last term adds to it. `scale` multiplies the shifts."""
    rows = [np.linalg.inv(_STEADY_SHIFTS[:n, None] ** _STEADY_POWERS[:n])[0] for n in (4, 3)]
    shifts = scale * _STEADY_SHIFTS * signal.band()[0] + 0j
    return Contour(shifts, np.array([rows[0], rows[0] - np.append(rows[1], 0)]))
