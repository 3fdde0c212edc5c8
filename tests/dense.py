"""Small problems whose answers dense linear algebra knows."""

import json
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from hypothesis import strategies as st


def with_spectrum(values, seed=0):
    basis = np.linalg.qr(np.random.default_rng(seed).normal(size=(len(values),) * 2))[0]
    matrix = basis * values @ basis.T
    return (matrix + matrix.T) / 2


def transfer(a, b, shifts):
    return np.array([b.T @ np.linalg.solve(a + shift * np.eye(len(a)), b) for shift in shifts])


@st.composite
def problems(draw, most_width=4):
    """(A, B) with an even, graded, gapped, clustered or singular spectrum, and columns of very different sizes."""
    random = np.random.default_rng(draw(st.integers(0, 10**6)))
    size, width = draw(st.integers(60, 120)), draw(st.integers(1, most_width))
    spectra = {
        "even": random.uniform(0, 1, size),
        "graded": np.logspace(-6, 0, size),
        "gapped": np.where(random.random(size) < 0.5, 0.1, 0.9) + random.uniform(0, 0.1, size),
        "clustered": random.choice(random.uniform(0, 1, 40), size) + random.uniform(0, 1e-3, size),
        "singular": np.maximum(random.uniform(-0.1, 1, size), 0),
    }
    a = with_spectrum(spectra[draw(st.sampled_from(sorted(spectra)))], random)
    return a, random.normal(size=(size, width)) * 10 ** random.uniform(-2, 2, width)


class Plane:
    """The five-point Laplacian on a square with two point sources. Sines diagonalise it."""

    def __init__(self, n):
        line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
        self.a, self.b = sp.kronsum(line, line).tocsr(), np.zeros((n * n, 2))
        self.b[[n // 2 * (n + 1), n // 2 * (n + 1) - 5 * n + 4], [0, 1]] = 1, 2
        values, sines = np.linalg.eigh(line.toarray())
        self._values = np.add.outer(values, values).ravel()
        self._weights = np.stack([(sines.T @ column.reshape(n, n) @ sines).ravel() for column in self.b.T])

    def function(self, f):
        return self._weights * f(self._values) @ self._weights.T


def reference(name):
    """The shifts and F(s) of one of the paper's cases. The last two shifts are the paper's."""
    data = json.loads((Path(__file__).parent / "data" / f"{name}.json").read_text())
    return np.array(data["shifts"]) @ [1, 1j], np.array(data["real"]) + 1j * np.array(data["imag"])
