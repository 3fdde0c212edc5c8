"""The small matrices of the programs and the samples, and their direct solves."""

import numpy as np
import scipy.io
import scipy.sparse as sp

_LINE = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(9, 9))
AX, AY = sp.kron(_LINE, sp.eye_array(9)).tocsr(), 0.75 * sp.kron(sp.eye_array(9), _LINE).tocsr()
A = AX + AY
M = sp.diags_array([0.125, 1.0, 0.125], offsets=[-1, 0, 1], shape=A.shape).tocsr()
B, C = np.eye(81)[:, [30, 42]] * [1, 2], np.eye(81)[:, [21, 33, 50]]
SHIFTS = [0.5, 1j]


def write_matrices():
    for name, matrix in {"A": A, "Ax": AX, "Ay": AY, "M": M, "B": B, "C": C}.items():
        scipy.io.mmwrite(f"{name}.mtx", matrix)


def solutions(shifts, a=A):
    """(a + sM)⁻¹B."""
    return np.array([np.linalg.solve((a + shift * M).toarray(), B) for shift in shifts])
