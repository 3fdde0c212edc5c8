"""The QR step of block Lanczos: Cholesky QR where it is safe, and a rank-revealing one where it is not."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from pkn.linalg.space import Block, BlockSpace
from pkn.parallel.comm import Comm


class Factors(NamedTuple):
    """QR factors of a stored block V. Q = V scale is never formed. `triangle` and `scale` are upper triangular."""

    triangle: np.ndarray  # V = Q triangle
    scale: np.ndarray
    beta: np.ndarray  # the block before orthonormalisation was Q beta
    width: int


def _cholesky(gram: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray] | None:
    """The Cholesky factor of the leading width × width part and its inverse, padded with zeros; None if it fails."""
    from scipy.linalg.lapack import dpotrf, dtrtri  # slow to import, and most surveys never come here

    triangle, inverse = np.zeros((2, *gram.shape))
    if width:
        triangle[:width, :width], failed = dpotrf(gram[:width, :width])
        if failed:
            return None
        inverse[:width, :width] = dtrtri(triangle[:width, :width])[0]
    return triangle, inverse


def cholesky_qr(gram: np.ndarray, width: int, negligible: float, amplification: float) -> Factors | None:
    """Factors from the Gram matrix alone; None if the block has a negligible direction or is too ill conditioned.

    Its error is eps · cond² of the block scaled to unit columns; that of the next α is eps · cond of the block itself.
    """
    factors = _cholesky(gram, width)
    if factors is None:
        return None
    triangle, inverse = factors
    squares, inverse_squares = gram.diagonal(), (inverse * inverse).sum(axis=1)
    limit, inverse_norm = amplification * width, inverse_squares.sum()
    is_safe = squares @ inverse_squares <= limit and squares.sum() * inverse_norm <= limit**2
    return Factors(triangle, inverse, triangle, width) if is_safe and inverse_norm * negligible**2 < 1 else None


def deflating_qr(
    comm: Comm, space: BlockSpace, block: Block, gram: np.ndarray, negligible: float, refresh: Callable[[], np.ndarray]
) -> Factors:
    """Orthonormalise `block` in place, dropping directions whose singular value is at most `negligible`. Collective.

    This is repeated SVQB (Stathopoulos and Wu). `refresh` returns the block's Gram matrix after each pass, and may
    first restore its orthogonality to the previous block.
    """
    beta = np.eye(len(gram))
    for _ in range(8):  # each pass resolves six more digits of the singular values
        # Eigenvectors are not unique, so all ranks must use those of rank 0.
        transform, beta, width = comm.on_root(partial(_rotation, gram, beta, negligible))
        space.transform(block, transform)
        gram = refresh()
        factors = comm.on_root(partial(_accept, gram, beta, width))
        if factors:
            return factors
    raise ArithmeticError("a Lanczos block could not be orthonormalised")


def _rotation(gram: np.ndarray, beta: np.ndarray, negligible: float) -> tuple[np.ndarray, np.ndarray, int]:
    """One pass: the matrix that multiplies the block, the new β, and the number of directions kept."""
    used = np.flatnonzero(gram.diagonal() > 0)
    norms = np.sqrt(gram.diagonal()[used])
    squares, directions = np.linalg.eigh(gram[np.ix_(used, used)] / np.outer(norms, norms))
    # Eigenvalues below 1e-13 are rounding noise. Raising them drops no direction early; the next pass resolves them.
    lengths = np.sqrt(np.maximum(squares, 1e-13))
    left, singular, right = np.linalg.svd((directions * lengths).T * norms @ beta[used], full_matrices=False)
    width = int(np.sum(singular > negligible))
    transform, beta = np.zeros((2, *gram.shape))
    transform[used, :width] = directions / lengths / norms[:, None] @ left[:, :width]
    beta[:width] = singular[:width, None] * right[:width]
    return transform, beta, width


def _accept(gram: np.ndarray, beta: np.ndarray, width: int) -> Factors | None:
    """The factors, once the block is so nearly orthonormal that Cholesky QR can finish it."""
    factors = _cholesky(gram, width)
    if factors and np.linalg.norm(gram[:width, :width] - np.eye(width)) < 0.25:
        return Factors(*factors, factors[0] @ beta, width)
    return None
