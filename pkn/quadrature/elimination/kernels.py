"""The O(m) loops over a block tridiagonal T.

All are banded LDLᵀ eliminations, which stay backward stable where explicit inverses of the blocks would not.
Complex arrays are split into real and imaginary parts, with the shifts last, so that the inner loops vectorise.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit

from pkn.kernels.compiling import cached

# The coupling to the first block decays to 0. Below this it is flushed, as subnormal squares are slow.
_NEGLIGIBLE = 1e-100


def _compiled(function: Callable[..., Any]) -> Any:
    return cached(njit(function, nogil=True, error_model="numpy", fastmath={"contract"}))


@_compiled
def factor_pivots(
    alpha: np.ndarray, beta: np.ndarray, widths: np.ndarray, shift: float, roots: np.ndarray, links: np.ndarray
) -> bool:
    """Block Cholesky factor of T + shift: D_i = C_i C_iᵀ into `roots`, and E_i = β_{i+1} C_i⁻ᵀ into `links[1:]`.

    `links[0]` is the link before the first of these steps. Returns whether every pivot is positive.
    """
    p = alpha.shape[1]
    for step in range(len(alpha)):
        root, before, link = roots[step], links[step], links[step + 1]
        for j in range(widths[step]):
            for i in range(j, widths[step]):
                entry = alpha[step, i, j] + (shift if i == j else 0.0)
                for k in range(p):
                    entry -= before[i, k] * before[j, k]
                for k in range(j):
                    entry -= root[i, k] * root[j, k]
                if i == j and not entry > 0.0:
                    return False
                root[i, j] = np.sqrt(entry) if i == j else entry / root[j, j]
            for i in range(p):
                entry = beta[step, i, j]
                for k in range(j):
                    entry -= link[i, k] * root[j, k]
                link[i, j] = entry / root[j, j]
    return True


@_compiled
def eliminate(
    alpha: np.ndarray, beta: np.ndarray, widths: np.ndarray, shifts: np.ndarray, front: np.ndarray, panels: np.ndarray
) -> None:
    """Eliminate these steps from T + s, bordered by the right-hand side, for each shift.

    `shifts` is (2, lanes), with one lane for each shift. `front` is (2, 2p, 2p, lanes), the lower triangle of the Schur
    complement on the next block and the border: [[-β g_mm βᵀ, ·], [Xᵀ, -F]]. `panels` is (steps or 1, 2, 3p, p, lanes)
    and receives the columns of L, for every step or for the last one only.
    """
    p, lanes = alpha.shape[1], shifts.shape[1]
    re, im = np.zeros((3 * p, p, lanes)), np.zeros((3 * p, p, lanes))
    front_re, front_im = front[0], front[1]
    inverse_re, inverse_im = np.empty(lanes), np.empty(lanes)
    for step in range(len(alpha)):
        slot = min(step, len(panels) - 1)
        low_re, low_im = panels[slot, 0], panels[slot, 1]
        for i in range(p):
            for j in range(p):
                diagonal, block, link = 1.0 if i == j else 0.0, alpha[step, i, j], beta[step, i, j]
                for n in range(lanes):
                    re[i, j, n] = block + front_re[i, j, n] + diagonal * shifts[0, n]
                    im[i, j, n] = front_im[i, j, n] + diagonal * shifts[1, n]
                for n in range(lanes):
                    x, y = front_re[p + i, j, n], front_im[p + i, j, n]
                    keep = 1.0 if abs(x) + abs(y) > _NEGLIGIBLE else 0.0
                    re[2 * p + i, j, n], im[2 * p + i, j, n] = keep * x, keep * y
                for n in range(lanes):
                    re[p + i, j, n], im[p + i, j, n] = link, 0.0
                    front_re[i, j, n], front_im[i, j, n] = 0.0, 0.0
                    front_re[p + i, j, n], front_im[p + i, j, n] = 0.0, 0.0
        for k in range(widths[step]):
            for n in range(lanes):
                scale = 1.0 / (abs(re[k, k, n]) + abs(im[k, k, n]))
                x, y = re[k, k, n] * scale, im[k, k, n] * scale
                scale /= x * x + y * y
                inverse_re[n], inverse_im[n] = x * scale, -y * scale
            for i in range(k + 1, 3 * p):
                for n in range(lanes):
                    x, y = re[i, k, n], im[i, k, n]
                    low_re[i, k, n] = x * inverse_re[n] - y * inverse_im[n]
                    low_im[i, k, n] = x * inverse_im[n] + y * inverse_re[n]
                for j in range(k + 1, min(i + 1, p)):
                    for n in range(lanes):
                        a, b, x, y = low_re[i, k, n], low_im[i, k, n], re[j, k, n], im[j, k, n]
                        re[i, j, n] = re[i, j, n] - a * x + b * y
                        im[i, j, n] = im[i, j, n] - a * y - b * x
        for i in range(2 * p):
            for j in range(i + 1):
                for k in range(widths[step]):
                    for n in range(lanes):
                        a, b, x, y = low_re[p + i, k, n], low_im[p + i, k, n], re[p + j, k, n], im[p + j, k, n]
                        front_re[i, j, n] = front_re[i, j, n] - a * x + b * y
                        front_im[i, j, n] = front_im[i, j, n] - a * y - b * x


@_compiled
def substitute(panels: np.ndarray, widths: np.ndarray, blocks: np.ndarray) -> None:
    """Back substitution with the panels of `eliminate`. `blocks` is (steps + 1, p, p, lanes), its last one given."""
    p, lanes = blocks.shape[1], blocks.shape[3]
    for step in range(len(panels) - 1, -1, -1):
        low_re, low_im = panels[step, 0], panels[step, 1]
        for k in range(widths[step] - 1, -1, -1):
            for j in range(p):
                for n in range(lanes):
                    blocks[step, k, j, n] = complex(low_re[2 * p + j, k, n], low_im[2 * p + j, k, n])
                for i in range(k + 1, 2 * p):
                    known = blocks[step + i // p, i % p, j]
                    for n in range(lanes):
                        blocks[step, k, j, n] -= complex(low_re[i, k, n], low_im[i, k, n]) * known[n]


@_compiled
def accumulate(factors: np.ndarray, products: np.ndarray) -> None:
    """products[i + 1] = factors[i] products[i], from the given products[0]; the rest start as zeros."""
    for step in range(len(factors)):
        for i in range(factors.shape[1]):
            for k in range(factors.shape[2]):
                for j in range(products.shape[2]):
                    products[step + 1, i, j] += factors[step, i, k] * products[step, k, j]


@_compiled
def walk_back(roots: np.ndarray, links: np.ndarray, limit: float, kappa: np.ndarray, strain: np.ndarray) -> int:
    """Recur backward from kappa[0] = κ̂_{m+1}: strain[n] = C_iᵀκ̂_i and kappa[n + 1] = κ̂_i for i = m - n.

    Returns the number of steps made before the arrays end, or the size of the strain leaves [1 / limit, limit].
    """
    p, width = kappa.shape[1], kappa.shape[2]
    for n in range(len(kappa) - 1):
        root, link, size = roots[len(roots) - 1 - n], links[len(roots) - 1 - n], 0.0
        for j in range(width):
            for i in range(p - 1, -1, -1):
                entry = 0.0
                for k in range(p):
                    entry -= link[k, i] * kappa[n, k, j]
                strain[n, i, j], size = entry, max(size, abs(entry))
                for k in range(i + 1, p):
                    entry -= root[k, i] * kappa[n + 1, k, j]
                kappa[n + 1, i, j] = entry / root[i, i] if root[i, i] else 0.0
        if not 1 / limit < size < limit:
            return n
    return len(kappa) - 1
