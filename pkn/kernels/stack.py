"""The Green's function of one mode in a stack of layers. `pkn.earth.layers.stack` has the equations.

Every loop runs over a block of waves, each a wavenumber with a shift, and has no branch or library call, so that it
vectorises. Only decaying exponentials appear, so nothing overflows.
"""

import numpy as np

from pkn.kernels.compiling import inlined, vectorised

WHOLE, REFLECTED, LESS_STATIC = 0, 1, 2  # the function itself, less the direct wave, or less that of free space
_BLOCK = 256  # waves whose coefficients stay in the cache
_ROOT, _CROSSING, _UP, _DOWN, _ONWARD, _ECHO = range(6)  # the rows of a layer's coefficients


@inlined
def _inverse(z: complex) -> complex:
    scale = 1.0 / (z.real * z.real + z.imag * z.imag)
    return complex(z.real * scale, -z.imag * scale)


@inlined
def _times(factor: float, z: complex) -> complex:
    return complex(factor * z.real, factor * z.imag)


@inlined
def _root(z: complex) -> complex:
    """The square root, for Im z ≥ 0."""
    larger = np.sqrt(0.5 * (np.sqrt(z.real * z.real + z.imag * z.imag) + abs(z.real)))
    smaller = 0.5 * z.imag / larger
    return complex(larger if z.real >= 0 else smaller, smaller if z.real >= 0 else larger)


@inlined
def _expm1(z: complex) -> complex:
    """exp(z) - 1 to rounding for |z| < 3, by Taylor's series at z / 16 and four doublings."""
    w = _times(1 / 16, z)
    w2 = w * w
    tail = _times(1 / 362880, w) + 1 / 40320 + _times(1 / 3628800, w2)
    tail = _times(1 / 5040, w) + 1 / 720 + w2 * tail
    tail = _times(1 / 120, w) + 1 / 24 + w2 * tail
    u = w + w2 * (_times(1 / 6, w) + 1 / 2 + w2 * tail)
    u = u * (u + 2)
    u = u * (u + 2)
    u = u * (u + 2)
    return u * (u + 2)


@vectorised
def _decay(roots: np.ndarray, distance: float, out: np.ndarray) -> None:
    """out ← exp(-roots · distance)."""
    if distance == 0 or distance == np.inf:
        out[:] = 1.0 if distance == 0 else 0.0
        return
    for m in range(len(out)):
        z = roots[m]
        is_alive = z.real * distance < 45
        e = _expm1(_times(-distance / 16 if is_alive else 0.0, z)) + 1
        e = e * e
        e = e * e
        e = e * e
        out[m] = _times(1.0 if is_alive else 0.0, e * e)


@vectorised
def _reflect(
    own: np.ndarray, other: np.ndarray, row: int, shifts: np.ndarray, ratio: float, step: float, is_tm: bool
) -> None:
    """The reflection coefficient of a layer towards its neighbour and all beyond; upwards, also the transmission.

    `ratio` is that of their σ for TM, and of their μ for TE. `step` is the difference of their μσ.
    """
    roots, next_roots, crossings, beyond = own[_ROOT], other[_ROOT], other[_CROSSING], other[row]
    reflections, onward = own[row], own[_ONWARD if row == _UP else _ECHO]
    do_roots_differ = is_tm or ratio != 1
    for m in range(len(shifts)):
        inverse = _inverse(roots[m] + _times(ratio, next_roots[m]))
        # The difference of the TE roots would cancel at high wavenumbers.
        by_squares = _times(step, shifts[m]) * inverse
        local = (roots[m] - _times(ratio, next_roots[m]) if do_roots_differ else by_squares) * inverse
        returning = beyond[m] * crossings[m] * crossings[m]
        echoes = _inverse(local * returning + 1)
        reflections[m] = (local + returning) * echoes
        onward[m] = _times(2.0, roots[m]) * inverse * echoes


@vectorised
def _coefficients(
    bounds: np.ndarray,
    induction: np.ndarray,
    mu_r: np.ndarray,
    is_tm: bool,
    wavenumbers: np.ndarray,
    shifts: np.ndarray,
    lowest: int,
    highest: int,
    out: np.ndarray,
) -> None:
    """Only the layers from `lowest` to `highest` get all of theirs."""
    count, weights = len(out), induction[0] if is_tm else mu_r
    for n in range(count):
        roots, horizontal = out[n, _ROOT], mu_r[n] * induction[0, n]
        stretch = induction[0, n] / induction[1, n] if is_tm else 1.0
        for m in range(len(shifts)):
            roots[m] = _root(_times(horizontal, shifts[m]) + stretch * wavenumbers[m] ** 2)
        _decay(roots, bounds[n + 1] - bounds[n], out[n, _CROSSING])
    out[0, _DOWN], out[-1, _UP] = 0, 0
    for n in range(1, highest + 1):
        step = mu_r[n] * (induction[0, n] - induction[0, n - 1])
        _reflect(out[n], out[n - 1], _DOWN, shifts, weights[n] / weights[n - 1], step, is_tm)
    for n in range(count - 2, lowest - 1, -1):
        step = mu_r[n] * (induction[0, n] - induction[0, n + 1])
        _reflect(out[n], out[n + 1], _UP, shifts, weights[n] / weights[n + 1], step, is_tm)
    for n in range(lowest, highest + 1):
        up, down, crossings, echoes = out[n, _UP], out[n, _DOWN], out[n, _CROSSING], out[n, _ECHO]
        for m in range(len(shifts)):
            echoes[m] = up[m] * down[m] * crossings[m] * crossings[m]


@vectorised
def _multiply(values: np.ndarray, factors: np.ndarray) -> None:
    for m in range(len(values)):
        values[m] *= factors[m]


@vectorised
def _add_direct_less_static(
    roots: np.ndarray,
    wavenumbers: np.ndarray,
    shifts: np.ndarray,
    induction: float,
    gap: float,
    order: int,
    sign: float,
    direct: np.ndarray,
    static: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add sign · (γ^(order - 1) e^(-γ gap) - k^(order - 1) e^(-k gap)) / 2, without cancellation where γ is near k."""
    for m in range(len(out)):
        root, k = roots[m], wavenumbers[m]
        excess = _times(induction, shifts[m]) * _inverse(root + k)
        is_near = (abs(excess.real) + abs(excess.imag)) * gap < 1
        near = static[m] * _expm1(_times(-gap if is_near else 0.0, excess))
        change, rest = near if is_near else direct[m] - static[m], excess * static[m]
        value = (change - _times(1 / k, rest)) * _inverse(root) if order == 0 else change
        out[m] += _times(sign / 2, root * change + rest if order == 2 else value)


@vectorised
def greens_functions(
    bounds: np.ndarray,
    induction: np.ndarray,
    mu_r: np.ndarray,
    is_tm: bool,
    part: int,
    all_wavenumbers: np.ndarray,
    all_shifts: np.ndarray,
    heights: np.ndarray,
    layers: np.ndarray,
    derivatives: np.ndarray,
    out: np.ndarray,
) -> None:
    """out[d, pair, wave] ← the function between two `heights[pair]`, differentiated `derivatives[d]` times at each.

    The waves come in whole blocks. At one height, the first point counts as the upper one. LESS_STATIC needs μr = 1.
    """
    stack, work = np.empty((len(bounds) - 1, 6, _BLOCK), np.complex128), np.empty((7, _BLOCK), np.complex128)
    below, above, direct, passage, amplitude, static, real_roots = (
        work[0], work[1], work[2], work[3], work[4], work[5], work[6]
    )  # fmt: skip
    lowest, highest = len(stack) - 1, 0
    for layer in layers.flat:
        lowest, highest = min(lowest, layer), max(highest, layer)
    for start in range(0, len(all_shifts), _BLOCK):
        wavenumbers, shifts = all_wavenumbers[start : start + _BLOCK], all_shifts[start : start + _BLOCK]
        _coefficients(bounds, induction, mu_r, is_tm, wavenumbers, shifts, lowest, highest, stack)
        for m in range(_BLOCK):
            real_roots[m] = wavenumbers[m]
        for pair in range(len(heights)):
            is_first_lower = layers[pair, 0] < layers[pair, 1] or (
                layers[pair, 0] == layers[pair, 1] and heights[pair, 0] < heights[pair, 1]
            )
            lower, upper = (0, 1) if is_first_lower else (1, 0)
            n1, n2, z1, z2 = layers[pair, lower], layers[pair, upper], heights[pair, lower], heights[pair, upper]
            roots, upper_roots, echoes = stack[n1, _ROOT], stack[n2, _ROOT], stack[n1, _ECHO]
            _decay(roots, 2 * (z1 - bounds[n1]), below)
            _multiply(below, stack[n1, _DOWN])
            _decay(upper_roots, 2 * (bounds[n2 + 1] - z2), above)
            _multiply(above, stack[n2, _UP])
            _decay(roots, (z2 if n1 == n2 else bounds[n1 + 1]) - z1, direct)
            for n in range(n1, n2):
                _decay(stack[n + 1, _ROOT], min(z2, bounds[n + 2]) - bounds[n + 1], passage)
                _multiply(direct, passage)
                _multiply(direct, stack[n, _ONWARD])
            for m in range(_BLOCK):
                weight = _times(induction[0, n1] / 2, shifts[m]) if is_tm else mu_r[n1] / 2 + 0j
                amplitude[m] = weight * direct[m] * _inverse(roots[m] * (1 - echoes[m]))
            if part == LESS_STATIC:
                _decay(real_roots, z2 - z1, static)
            has_direct = part == WHOLE or n1 != n2
            for d in range(len(derivatives)):
                at_lower, at_upper = derivatives[d, lower], derivatives[d, upper]
                first, second, order = 1.0 - 2 * at_lower, 1.0 - 2 * at_upper, at_lower + at_upper
                values = out[d, pair, start : start + _BLOCK]
                for m in range(_BLOCK):
                    down, up = _times(first, below[m]), _times(second, above[m])
                    waves = (down + 1) * (up + 1) if has_direct else down + up + down * up + echoes[m]
                    slopes = (roots[m] if at_lower else 1 + 0j) * (-upper_roots[m] if at_upper else 1 + 0j)
                    values[m] = amplitude[m] * waves * slopes
                if part == LESS_STATIC and n1 == n2:
                    _add_direct_less_static(
                        roots, wavenumbers, shifts, induction[0, n1], z2 - z1, order, second, direct, static, values
                    )
                elif part == LESS_STATIC:
                    for m in range(_BLOCK):
                        values[m] -= _times(second / 2 * wavenumbers[m] ** (order - 1), static[m])


def in_whole_blocks(waves: np.ndarray) -> np.ndarray:
    return np.resize(waves, -(-waves.size // _BLOCK) * _BLOCK)


@vectorised
def add_interpolated(
    tables: np.ndarray, rows: np.ndarray, taps: np.ndarray, factors: np.ndarray, targets: np.ndarray, out: np.ndarray
) -> None:
    """out[targets[n], c] += factors[n, c] · Σ_t taps[n, t] · tables[rows[n] + t], for every n and component c."""
    value = np.empty(tables.shape[1])
    for n in range(len(rows)):
        value[:] = 0
        for t in range(taps.shape[1]):
            tap, row = taps[n, t], tables[rows[n] + t]
            for m in range(len(value)):
                value[m] += tap * row[m]
        for c in range(factors.shape[1]):
            factor, total = factors[n, c], out[targets[n], c]
            if factor != 0:
                for m in range(len(value)):
                    total[m] += factor * value[m]


@vectorised
def lagrange_taps(places: np.ndarray, count: int) -> np.ndarray:
    """The weights of the nodes 0, 1, …, count - 1 in the polynomial through them, at each place."""
    scales, taps = np.ones(count), np.empty((len(places), count))
    for t in range(count):
        for other in range(count):
            scales[t] /= t - other if other != t else 1
    for n in range(len(places)):
        before, after = 1.0, 1.0
        for t in range(count):
            taps[n, t] = scales[t] * before
            before *= places[n] - t
        for t in range(count - 1, -1, -1):
            taps[n, t] *= after
            after *= places[n] - t
    return taps
