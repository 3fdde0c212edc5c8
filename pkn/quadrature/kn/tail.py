"""The `kn` rule: extrapolate the Stieltjes parameters beyond the last step, and end with an outgoing-wave condition.

The continuation is itself a string with positive masses and lengths, whatever the data. So the rule is a Stieltjes
function, lies between Gauss and Gauss-Radau, and obeys the error bound.
"""

from dataclasses import dataclass

import numpy as np

from pkn.quadrature.elimination.kernels import walk_back
from pkn.quadrature.elimination.pivots import Pivots
from pkn.quadrature.kn.forecast import AHEAD, FIRST, MOST_WINDOWS, forecast, hat_means
from pkn.quadrature.kn.symmetric import exponential, logarithm, positive, power

# The fit uses only steps whose strain is within this factor of the end's; a spectral gap makes it grow without limit.
_RANGE = 1e6
_TREND_KNOTS = np.array([FIRST, 0.45, 0.55, 0.65, 0.9, 1.0])  # the trend is measured at the third and the last
_STEEPEST = 25.0  # if log Z changes by more over a section, its channels can no longer be separated numerically
_OPAQUE = 20.0  # reflections from beyond this many e-foldings of decay are neglected


@dataclass(frozen=True)
class Tail:
    """The extrapolated string, with masses τ Z and lengths τ Z⁻¹.

    In each section the impedance at step n is Z = P diag(e^(2 r n)) Pᵀ. The columns of P are the section's "channels":
    scalar strings that do not couple within it.
    """

    tau: float
    steps: np.ndarray  # (sections - 1,): the last section is infinite
    rates: np.ndarray  # (sections, w): r
    turns: np.ndarray  # (sections, w, w): from each section's channels to those before it, or to the end coordinates
    mass: np.ndarray  # γ̂_{m+1}, the last that is known

    def __call__(self, shifts: np.ndarray) -> np.ndarray:
        """The admittance Y(s), as (shifts, w, w). Each channel of a section is solved in closed form."""
        half_mass = shifts[:, None] * self.tau**2 / 2
        decays = 2 * np.arcsinh(np.sqrt(np.sinh(self.rates[:, None] / 2) ** 2 + half_mass / 2))
        depths = np.cumsum(decays.real.min(axis=2)[:-1] * self.steps[:, None], axis=0)
        identity = np.eye(len(self.mass))
        admittance = np.zeros((len(shifts), *identity.shape), complex)
        for index in reversed(range(len(self.rates))):
            seen = depths[index - 1] < _OPAQUE if index else slice(None)
            slope, decay = np.sinh(self.rates[index]), decays[index, seen]
            wave = np.sinh(decay)
            if index == len(self.steps):
                inner = (slope + wave)[:, None] * identity
            else:
                loss = np.expm1(-self.steps[index] * decay)
                across = -2 * wave * (1 + loss) / (loss * (2 + loss))  # sinh θ / sinh nθ
                own = wave + across * (1 + loss)  # sinh θ coth nθ
                beyond = np.linalg.inv(admittance[seen] + (own - slope)[:, None] * identity)
                inner = (own + slope)[:, None] * identity - across[:, None] * beyond * across[:, :, None]
            if index == 0:
                inner -= half_mass[:, None] * identity  # the true mass takes the place of the forecast one
            turn = self.turns[index]
            admittance[seen] = np.tensordot(np.tensordot(inner, turn, (1, 1)), turn, (1, 1))
        return admittance / self.tau + shifts[:, None, None] * self.mass


@dataclass(frozen=True)
class Impedance:
    """The known string's impedance, as Z = channels · x^(exponents/2) e^deviation x^(exponents/2) · channelsᵀ."""

    channels: np.ndarray  # (w, w)
    exponents: np.ndarray  # (w,)
    deviations: np.ndarray  # (windows, w, w)
    reach: float  # the steps from x = 0 to the cut at x = 1
    tau: float  # the travel time of a step
    mass: np.ndarray  # γ̂_{m+1}


def fit_tail(pivots: Pivots) -> Tail:
    """The continuation of the string of these pivots, which must cover all steps."""
    return continue_impedance(read_impedance(pivots))


def read_impedance(pivots: Pivots) -> Impedance:
    masses, lengths = _known_string(pivots)
    span = len(lengths)
    reach = span / (1 - FIRST)
    nodes = 1 - np.arange(span, -1, -1) / reach
    middles = (nodes[1:] + nodes[:-1]) / 2

    def smooth(masses: np.ndarray, lengths: np.ndarray, knots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The long-wave impedance (the geometric mean of mean mass and inverse mean length), and the travel time."""
        mass, length = hat_means(masses, np.array([FIRST, *middles, 1]), knots), hat_means(lengths, nodes, knots)
        root, inverse = power(length, 0.5), power(length, -0.5)
        speeds = power(root @ mass @ root, 0.5)
        return inverse @ speeds @ inverse, np.einsum("kii->k", speeds) / len(speeds[0])

    # Channels in which Z is nearly diag(x^k) keep the matrix logarithm small, and so nearly linear.
    early, late = smooth(masses, lengths, _TREND_KNOTS)[0][[2, -1]]
    early_log, late_log = hat_means(np.log(middles), nodes, _TREND_KNOTS)[[2, -1]]
    whiten = power(late, -0.5)
    ratios, rotation = np.linalg.eigh(whiten @ early @ whiten)
    exponents = np.log(positive(ratios)) / min(early_log - late_log, -0.4)
    basis = whiten @ rotation * np.exp(exponents * late_log / 2)
    dual = power(late, 0.5) @ rotation * np.exp(-exponents * late_log / 2)
    masses = _scaled(basis.T @ masses @ basis, nodes[:, None] ** (-exponents / 2))
    lengths = _scaled(dual.T @ lengths @ dual, middles[:, None] ** (exponents / 2))
    tau = float(smooth(masses, lengths, np.array([FIRST, 0.85, 1]))[1][-1])
    known = logarithm(smooth(masses, lengths, np.linspace(FIRST, 1, min(MOST_WINDOWS, span + 1)))[0])
    return Impedance(dual, exponents, known, reach, tau, np.diag(1 / (pivots.end_scale**2).sum(axis=0)))


def continue_impedance(known: Impedance) -> Tail:
    steps = np.unique(np.round((AHEAD - 1) * known.reach))
    logs = np.log1p(steps / known.reach)
    weights = np.array([np.interp(logs, np.log(AHEAD), unit) for unit in np.eye(len(AHEAD))])
    ahead = np.tensordot(weights, forecast(known.deviations, known.exponents), (0, 0))
    rates, turns = _sections(ahead, np.outer(logs, known.exponents), steps)
    turns[0] = known.channels @ turns[0]
    # A last section whose impedance grows, however slowly, puts no weight at 0, so A^(-1/2) and log A stay finite.
    rates[-1] = np.maximum(rates[-1], 0.5 / (known.reach + steps[len(rates) - 1]))
    return Tail(known.tau, np.diff(steps)[: len(rates) - 1], rates, turns, known.mass)


def _scaled(matrices: np.ndarray, scales: np.ndarray) -> np.ndarray:
    return matrices * scales[..., :, None] * scales[..., None, :]


def _known_string(pivots: Pivots) -> tuple[np.ndarray, np.ndarray]:
    """The last masses, up to γ̂_{m+1}, and the lengths between them, in the end coordinates."""
    m, p, width = pivots.steps, pivots.roots.shape[1], len(pivots.end_scale)
    span = min(round((1 - FIRST) * (m + 1)), m - 1)
    kappa, strain = np.zeros((2, span + 2, p, width))
    kappa[0, :width] = pivots.end_scale / (pivots.end_scale**2).sum(axis=0)
    span = max(walk_back(pivots.roots, pivots.links, _RANGE, kappa, strain), 1)
    # The strain's condition number grows slowly, so a sample of steps finds where it exceeds `_RANGE`.
    sample = np.unique(np.linspace(0, span - 1, 64).astype(int))
    sizes = np.linalg.svd(strain[sample], compute_uv=False)
    span = max(sample[sizes[:, -1] * _RANGE < np.maximum(sizes[:, 0], 1)].min(initial=span), 1)
    kappa, strain = kappa[span::-1], strain[span - 1 :: -1]
    stiffness = strain.swapaxes(1, 2) @ strain
    stiffness += 1e-15 * np.einsum("kii->k", stiffness)[:, None, None] * np.eye(width)
    return kappa.swapaxes(1, 2) @ kappa, np.linalg.inv(stiffness)


def _sections(deviations: np.ndarray, trends: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rates and turns of geodesics through Z = e^(trend/2) e^deviation e^(trend/2) at the given steps."""
    roots, spreads = exponential(deviations / 2), np.ptp(np.linalg.eigvalsh(deviations), axis=1)
    frame = roots[0]  # Z = e^(trend/2) frame frameᵀ e^(trend/2) at the start of a section
    rates, turns = [], []
    for index, length in enumerate(np.diff(steps)):
        growth = np.exp((trends[index + 1] - trends[index]) / 2)[:, None]
        following = roots[index + 1]
        left, values, right = np.linalg.svd(np.linalg.solve(frame, growth * following))
        changes = np.log(positive(values[::-1]))[::-1]
        rates.append(changes / length)
        turns.append(frame @ left if index == 0 else left)
        frame = following @ right.T
        if 2 * np.abs(changes).max() > _STEEPEST or spreads[index + 1] > _STEEPEST:
            break
    return np.array([*rates, rates[-1]]), np.array([*turns, np.eye(len(frame))])
