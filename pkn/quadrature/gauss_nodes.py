"""The Gauss rule's nodes and weights, which are the eigenvalues of T and the first rows of its eigenvectors."""

from itertools import pairwise

import numpy as np

from pkn.parallel.memory import require_own_memory
from pkn.quadrature.elimination.kernels import factor_pivots
from pkn.quadrature.elimination.pivots import EPS, blocks
from pkn.quadrature.recurrence import Recurrence


def gauss_nodes(recurrence: Recurrence) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues of T, and the rows Vᵀ E_1 R whose outer products are their weights."""
    (nodes, vectors), width = eigenpairs(recurrence), recurrence.widths[0]
    return nodes, vectors[:width].T @ recurrence.r[:width]


def eigenpairs(recurrence: Recurrence) -> tuple[np.ndarray, np.ndarray]:
    """The eigenpairs of T, without the rows and columns that deflation has emptied."""
    from scipy.linalg import eigh, eigh_tridiagonal

    starts = np.append(0, np.cumsum(recurrence.widths[:-1]))
    if not starts[-1]:
        return np.empty(0), np.empty((0, 0))
    require_own_memory(32.0 * starts[-1] ** 2, f"computing the {starts[-1]:,} eigenvectors of T")
    if starts[1] == 1:
        return eigh_tridiagonal(recurrence.alpha[:, 0, 0], recurrence.beta[:-1, 0, 0])
    lower = np.zeros((starts[-1], starts[-1]), order="F")
    for step, (start, stop) in enumerate(pairwise(starts)):
        below = lower[stop : stop + recurrence.widths[step + 1], start:stop]
        lower[start:stop, start:stop] = recurrence.alpha[step, : stop - start, : stop - start]
        below[:] = recurrence.beta[step, : len(below), : stop - start]
    return eigh(lower, overwrite_a=True, driver="evd")


def ritz_range(recurrence: Recurrence) -> tuple[float, float]:
    """Numbers just below the least eigenvalue of T and just above the largest, by bisection in O(m) work.

    The first is 0 if that eigenvalue is within rounding error of 0.
    """
    alpha, beta, widths = blocks(recurrence, 0, recurrence.steps)
    roots, links = np.zeros_like(alpha), np.zeros((len(alpha) + 1, *alpha.shape[1:]))
    size = 4 * recurrence.block_size * max(np.abs(alpha).max(), np.abs(beta).max())
    if not size:
        return 0.0, 0.0

    def bisect(diagonal: np.ndarray, sign: float, inside: float, outside: float) -> float:
        for _ in range(36):
            middle = float(np.sqrt(inside) * np.sqrt(outside))
            is_definite = factor_pivots(diagonal, beta, widths, sign * middle, roots, links)
            inside, outside = (inside, middle) if is_definite else (middle, outside)
        return outside

    least = bisect(alpha, -1.0, size, EPS * size)
    return least if least > EPS * size else 0.0, bisect(-alpha, 1.0, EPS * size, size)


def recurrence_of_nodes(nodes: np.ndarray, rows: np.ndarray) -> Recurrence:
    """The inverse of `gauss_nodes`: block Lanczos on diag(nodes), with full reorthogonalisation, until breakdown."""
    size, p = rows.shape
    norms = np.linalg.norm(rows, axis=0)
    block, negligible = rows / np.where(norms > 0, norms, 1), 64 * EPS
    basis, used = np.zeros((size, size), order="F"), 0
    alphas, betas, widths = [], [], []
    while True:
        left, values, right = np.linalg.svd(block, full_matrices=False)
        width = min(int(np.sum(values > negligible)), size - used)
        known, new = basis[:, :used], left[:, :width]
        new = new - known @ (known.T @ new)
        new, triangle = np.linalg.qr(new) if width else (new, np.empty((0, 0)))
        alpha, beta = np.zeros((2, p, p))
        beta[:width, : block.shape[1]] = triangle * values[:width] @ right[:width]
        betas.append(beta)
        widths.append(width)
        if not width:
            break
        basis[:, used : used + width], used = new, used + width
        block = nodes[:, None] * new
        alpha[:width, :width] = new.T @ block
        alphas.append((alpha + alpha.T) / 2)
        block -= basis[:, :used] @ (basis[:, :used].T @ block)
        negligible = 4 * EPS * np.abs(nodes).max()
    if not alphas:
        return Recurrence(np.zeros((1, p, p)), np.zeros((1, p, p)), betas[0], np.zeros(2, np.int64))
    return Recurrence(np.array(alphas), np.array(betas[1:]), betas[0] * norms, np.array(widths))
