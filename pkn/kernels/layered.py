"""Maxwell's equations in a layered earth, one lateral mode at a time. `pkn.linalg.layered.modes` has the formulas.

A complex vector is an array [part, i, component, z, j]: real or imaginary part, x mode i and y mode j. The components
are t, φ and u. The innermost loops run over j, so that they vectorise. A slab is the data of one x mode.

`modes` is [3, i, j], holding k, a/k and b/k. `column` is [4, z], holding the weights of the lower and the upper node in
d_z, and the horizontal and vertical μσ. Cartesian fields and currents are [component, i, part, z, j]. Forces are
right-hand sides in the components t, φ and u.
"""

import numpy as np

from pkn.kernels.compiling import vectorised

TE, POTENTIAL, TM = 0, 1, 2  # the components t, φ and u
LOWER, UPPER, HORIZONTAL, VERTICAL = 0, 1, 2, 3  # the rows of `column`


@vectorised
def _inverse(value: complex) -> complex:
    scale = 1.0 / (value.real * value.real + value.imag * value.imag)
    return complex(value.real * scale, -value.imag * scale)


@vectorised
def factor(modes: np.ndarray, column: np.ndarray, top: np.ndarray, shift: complex, first: int, out: np.ndarray) -> None:
    """The inverse pivots of the TE and the TM system, and γ = μσ_v / (k² + sμσ_v), on the planes from `first`.

    `out` is [i, 6, z, j], with real and imaginary parts alternating. The planes outside its range are eliminated into
    its first and last pivots. `top` is the TE admittance of the medium above the last plane. Pivots are built as sums
    of admittances, since the usual differences cancel at high contrast.
    """
    planes, count, last = column.shape[1], modes.shape[2], first + out.shape[2] - 1
    # The admittance of the cells below or above a node: TE and TM, each as real and imaginary part.
    below, above = np.zeros((4, count)), np.zeros((4, count))
    for i in range(len(out)):
        for z in range(planes - 1, last - 1, -1):
            low, high = column[LOWER, z] ** 2, column[UPPER, z] ** 2
            mass, vertical = column[HORIZONTAL, min(z + 1, planes - 1)], column[VERTICAL, z]
            for j in range(count):
                square = modes[0, i, j] ** 2
                gamma = vertical * _inverse(square + shift * vertical)
                if z == planes - 1:
                    te, tm = complex(low + top[i, j]), gamma * low
                else:
                    te = complex(above[0, j], above[1, j]) + square + shift * mass
                    tm = complex(above[2, j], above[3, j]) + mass
                    te, tm = low * te * _inverse(te + high), low * gamma * tm * _inverse(tm + gamma * high)
                above[0, j], above[1, j], above[2, j], above[3, j] = te.real, te.imag, tm.real, tm.imag
        for z in range(last + 1):
            low, high = column[LOWER, z] ** 2, column[UPPER, z] ** 2
            mass, vertical = column[HORIZONTAL, z], column[VERTICAL, z]
            slot, inner, end = max(z - first, 0), 1.0 * (z > 0), 1.0 * (z == last)
            for j in range(count):
                square = modes[0, i, j] ** 2
                gamma = vertical * _inverse(square + shift * vertical)
                te = complex(below[0, j], below[1, j]) + square + shift * mass
                tm = complex(below[2, j], below[3, j]) + mass
                te_inverse = inner * _inverse(te + (1 - end) * low + end * complex(above[0, j], above[1, j]))
                tm_inverse = inner * _inverse(tm + (1 - end) * low * gamma + end * complex(above[2, j], above[3, j]))
                te, tm = high * (te * te_inverse + (1 - inner)), high * gamma * (tm * tm_inverse + (1 - inner))
                below[0, j], below[1, j], below[2, j], below[3, j] = te.real, te.imag, tm.real, tm.imag
                out[i, 0, slot, j], out[i, 1, slot, j] = te_inverse.real, te_inverse.imag
                out[i, 2, slot, j], out[i, 3, slot, j] = tm_inverse.real, tm_inverse.imag
                out[i, 4, slot, j], out[i, 5, slot, j] = gamma.real, gamma.imag


@vectorised
def _solve_slab(
    re: np.ndarray,
    im: np.ndarray,
    f: np.ndarray,
    k: np.ndarray,
    column: np.ndarray,
    phase: np.ndarray,
    carry: np.ndarray,
) -> None:
    """Overwrite forces [3, z, j] with the solution, for |s| = 1. All arrays and the arithmetic have one precision."""
    planes, count, cos, sin = re.shape[1], re.shape[2], phase[0], phase[1]
    carry[:] = 0
    for z in range(planes):
        low, high = column[LOWER, z], column[UPPER, z]
        for j in range(count):
            x, y = re[TE, z, j] + carry[0, j], im[TE, z, j] + carry[1, j]
            x, y = x * f[0, z, j] - y * f[1, z, j], x * f[1, z, j] + y * f[0, z, j]
            re[TE, z, j], im[TE, z, j], carry[0, j], carry[1, j] = x, y, low * high * x, low * high * y
        for j in range(count):
            p, q, g, h = re[TM, z, j], im[TM, z, j], f[4, z, j], f[5, z, j]
            x, y = re[POTENTIAL, z, j], im[POTENTIAL, z, j]
            x, y = (
                x * cos + y * sin + low * (g * p - h * q) + carry[2, j],
                y * cos - x * sin + low * (g * q + h * p) + carry[3, j],
            )
            x, y = x * f[2, z, j] - y * f[3, z, j], x * f[3, z, j] + y * f[2, z, j]
            re[POTENTIAL, z, j], im[POTENTIAL, z, j] = x, y
            x, y = high * (low * x - p), high * (low * y - q)
            carry[2, j], carry[3, j] = g * x - h * y, g * y + h * x
    carry[:] = 0
    for z in np.arange(planes - 1, -1, -1):  # LLVM's test for overlaps fails on a falling range, and leaves it scalar
        low, high, vertical = column[LOWER, z], column[UPPER, z], column[VERTICAL, z]
        for j in range(count):
            p, q = low * high * carry[0, j], low * high * carry[1, j]
            x, y = re[TE, z, j] + p * f[0, z, j] - q * f[1, z, j], im[TE, z, j] + p * f[1, z, j] + q * f[0, z, j]
            re[TE, z, j], im[TE, z, j], carry[0, j], carry[1, j] = x, y, x, y
        for j in range(count):
            g, h, up_x, up_y = f[4, z, j], f[5, z, j], high * carry[2, j], high * carry[3, j]
            p, q, square = low * (g * up_x - h * up_y), low * (g * up_y + h * up_x), k[j] * k[j]
            x = re[POTENTIAL, z, j] / square + p * f[2, z, j] - q * f[3, z, j]
            y = im[POTENTIAL, z, j] / square + p * f[3, z, j] + q * f[2, z, j]
            re[POTENTIAL, z, j], im[POTENTIAL, z, j], carry[2, j], carry[3, j] = x, y, x, y
            x, y = up_x - low * x, up_y - low * y
            p, q = re[TM, z, j] / vertical - (x * cos - y * sin), im[TM, z, j] / vertical - (x * sin + y * cos)
            re[TM, z, j], im[TM, z, j] = g * p - h * q, g * q + h * p


@vectorised
def _add_forces(
    fields: np.ndarray,
    i: int,
    part: int,
    modes: np.ndarray,
    column: np.ndarray,
    first: int,
    out: np.ndarray,
    charged: int,
) -> None:
    """Add one slab of Cartesian currents to forces [3, z, j], from plane `first` on."""
    for z in range(fields.shape[3]):
        at, before = first + z, max(z - 1, 0)
        low, high = column[LOWER, at], column[UPPER, first + before]
        high = high if z else high - high
        for j in range(fields.shape[4]):
            out[TE, at, j] += modes[1, i, j] * fields[1, i, part, z, j] - modes[2, i, j] * fields[0, i, part, z, j]
            out[TM, at, j] += fields[2, i, part, z, j]
        if at < charged:
            for j in range(fields.shape[4]):
                along = modes[1, i, j] * fields[0, i, part, z, j] + modes[2, i, j] * fields[1, i, part, z, j]
                rising = high * fields[2, i, part, before, j] - low * fields[2, i, part, z, j]
                out[POTENTIAL, at, j] += modes[0, i, j] * along + rising


@vectorised
def _to_fields(
    x: np.ndarray, i: int, part: int, modes: np.ndarray, column: np.ndarray, first: int, fields: np.ndarray
) -> None:
    """One slab of Ex, Ey and Ez from t, φ and u, from plane `first` on."""
    for z in range(fields.shape[3]):
        at = first + z
        after, low, high = min(at + 1, x.shape[1] - 1), column[LOWER, at], column[UPPER, at]
        for j in range(fields.shape[4]):
            across, along = x[TE, at, j], modes[0, i, j] * x[POTENTIAL, at, j]
            fields[0, i, part, z, j] = modes[1, i, j] * along - modes[2, i, j] * across
            fields[1, i, part, z, j] = modes[2, i, j] * along + modes[1, i, j] * across
            fields[2, i, part, z, j] = x[TM, at, j] + (high * x[POTENTIAL, after, j] - low * x[POTENTIAL, at, j])


@vectorised
def solve(x: np.ndarray, factors: np.ndarray, modes: np.ndarray, column: np.ndarray, phase: np.ndarray) -> None:
    """x ← (K + sM)⁻¹ x on all planes. `column` holds |s| μσ, and `phase` the two parts of s / |s|."""
    carry = np.empty((4, x.shape[4]), x.dtype)
    for i in range(x.shape[1]):
        _solve_slab(x[0, i], x[1, i], factors[i], modes[0, i], column, phase, carry)


@vectorised
def respond(
    fields: np.ndarray, factors: np.ndarray, modes: np.ndarray, column: np.ndarray, phase: np.ndarray, charged: int
) -> None:
    """Overwrite currents on a range of planes with their electric field there. `column` covers only those planes."""
    slab = np.empty((2, 3, fields.shape[3], fields.shape[4]), fields.dtype)
    carry = np.empty((4, fields.shape[4]), fields.dtype)
    first = np.int64(0)
    for i in range(fields.shape[1]):
        slab[:] = 0
        for part in range(2):
            _add_forces(fields, i, part, modes, column, first, slab[part], charged)
        _solve_slab(slab[0], slab[1], factors[i], modes[0, i], column, phase, carry)
        for part in range(2):
            _to_fields(slab[part], i, part, modes, column, first, fields)


@vectorised
def add_forces(
    fields: np.ndarray, modes: np.ndarray, column: np.ndarray, first: int, x: np.ndarray, charged: int
) -> None:
    """Add currents on the planes from `first` to x. From plane `charged` on, their divergence counts as 0."""
    for i in range(x.shape[1]):
        for part in range(2):
            _add_forces(fields, i, part, modes, column, first, x[part, i], charged)


@vectorised
def to_fields(x: np.ndarray, modes: np.ndarray, column: np.ndarray, first: int, fields: np.ndarray) -> None:
    """Ex, Ey and Ez of x on the planes from `first`."""
    for i in range(x.shape[1]):
        for part in range(2):
            _to_fields(x[part, i], i, part, modes, column, first, fields)


@vectorised
def multiply(
    x: np.ndarray, modes: np.ndarray, column: np.ndarray, top: np.ndarray, stiff: float, shift: complex, out: np.ndarray
) -> None:
    """out ← (stiff · K + shift · M) x."""
    planes, count, cos, sin = x.shape[3], x.shape[4], shift.real, shift.imag
    carry = np.empty((4, count))
    for i in range(x.shape[1]):
        re, im, new_re, new_im, k = x[0, i], x[1, i], out[0, i], out[1, i], modes[0, i]
        carry[:] = 0
        for z in range(planes):
            low, high, mass, vertical = column[LOWER, z], column[UPPER, z], column[HORIZONTAL, z], column[VERTICAL, z]
            after, inner, end = min(z + 1, planes - 1), 1.0 * (z > 0), 1.0 * (z == planes - 1)
            for j in range(count):
                p, q, own = re[TE, z, j], im[TE, z, j], k[j] * k[j] + end * top[i, j]
                slope_re, slope_im = high * re[TE, after, j] - low * p, high * im[TE, after, j] - low * q
                new_re[TE, z, j] = inner * (
                    stiff * (own * p - low * slope_re + carry[0, j]) + mass * (cos * p - sin * q)
                )
                new_im[TE, z, j] = inner * (
                    stiff * (own * q - low * slope_im + carry[1, j]) + mass * (cos * q + sin * p)
                )
                carry[0, j], carry[1, j] = high * slope_re, high * slope_im
            for j in range(count):
                p, q, u, v, square = re[POTENTIAL, z, j], im[POTENTIAL, z, j], re[TM, z, j], im[TM, z, j], k[j] * k[j]
                rise_re = vertical * (u + (high * re[POTENTIAL, after, j] - low * p))
                rise_im = vertical * (v + (high * im[POTENTIAL, after, j] - low * q))
                new_re[TM, z, j] = stiff * square * u + cos * rise_re - sin * rise_im
                new_im[TM, z, j] = stiff * square * v + cos * rise_im + sin * rise_re
                p, q = square * mass * p - low * rise_re + carry[2, j], square * mass * q - low * rise_im + carry[3, j]
                new_re[POTENTIAL, z, j], new_im[POTENTIAL, z, j] = (
                    inner * (cos * p - sin * q),
                    inner * (cos * q + sin * p),
                )
                carry[2, j], carry[3, j] = high * rise_re, high * rise_im
