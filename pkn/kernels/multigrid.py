"""The sweeps of a multigrid cycle, and the gradient and divergence in a box, for both parts of a complex vector.

A matrix is CSR without its diagonal: (row starts, where each row's upper part starts, columns, values). Vectors on
the levels are flat, with real and imaginary parts alternating.
In a box, edges are [part, component, x, z, y], and nodes are [part, x, z, y] with one more entry along each axis.
"""

from typing import Any

import numpy as np
from numba import uint64

from pkn.kernels.compiling import vectorised

_ONE, _TWO = uint64(1), uint64(2)  # keep indices unsigned, so that Numba omits its check for negative ones


@vectorised
def descend(
    matrix: Any, inverse: np.ndarray, interpolation: Any, b: np.ndarray, x: np.ndarray, coarse: np.ndarray
) -> None:
    """A forward Gauss-Seidel sweep from x = 0, and its residual restricted to the coarse level."""
    (starts, middles, columns, values), (firsts, parents, weights) = matrix, interpolation
    for row in range(uint64(len(inverse))):
        re, im, entry, stop = b[_TWO * row], b[_TWO * row + _ONE], uint64(starts[row]), uint64(middles[row])
        while entry < stop:
            at = _TWO * columns[entry]
            re, im, entry = re - values[entry] * x[at], im - values[entry] * x[at + _ONE], entry + _ONE
        x[_TWO * row], x[_TWO * row + _ONE] = re * inverse[row], im * inverse[row]
    coarse[:] = 0
    for row in range(uint64(len(inverse))):
        re = im = x.dtype.type(0)
        for entry in range(uint64(middles[row]), uint64(starts[row + _ONE])):
            at = _TWO * columns[entry]
            re, im = re - values[entry] * x[at], im - values[entry] * x[at + _ONE]
        for entry in range(uint64(firsts[row]), uint64(firsts[row + _ONE])):
            at, weight = _TWO * parents[entry], weights[entry]
            coarse[at], coarse[at + _ONE] = coarse[at] + weight * re, coarse[at + _ONE] + weight * im


@vectorised
def ascend(
    matrix: Any, inverse: np.ndarray, interpolation: Any, b: np.ndarray, x: np.ndarray, coarse: np.ndarray
) -> None:
    """Add the coarse correction to x, then do a backward Gauss-Seidel sweep. Each row reads its newest value last."""
    (starts, middles, columns, values), (firsts, parents, weights) = matrix, interpolation
    rows = uint64(len(inverse))
    for row in range(rows):
        re, im = x[_TWO * row], x[_TWO * row + _ONE]
        for entry in range(uint64(firsts[row]), uint64(firsts[row + _ONE])):
            at = _TWO * parents[entry]
            re, im = re + weights[entry] * coarse[at], im + weights[entry] * coarse[at + _ONE]
        x[_TWO * row], x[_TWO * row + _ONE] = re, im
    for count in range(rows):
        row = rows - count - _ONE
        re, im = b[_TWO * row], b[_TWO * row + _ONE]
        for entry in range(uint64(starts[row]), uint64(middles[row])):
            at = _TWO * columns[entry]
            re, im = re - values[entry] * x[at], im - values[entry] * x[at + _ONE]
        entry, stop = uint64(starts[row + _ONE]), uint64(middles[row])
        while entry > stop:
            entry -= _ONE
            at = _TWO * columns[entry]
            re, im = re - values[entry] * x[at], im - values[entry] * x[at + _ONE]
        x[_TWO * row], x[_TWO * row + _ONE] = re * inverse[row], im * inverse[row]


@vectorised
def gradient(nodes: np.ndarray, weights: np.ndarray, first: int, edges: np.ndarray) -> None:
    """edges ← weights times the differences of the nodes, for the edges from y = `first` on."""
    for part in range(2):
        for x in range(edges.shape[2]):
            for z in range(edges.shape[3]):
                here = nodes[part, x, z, first:]
                for axis, there in enumerate((nodes[part, x + 1, z, first:], here[1:], nodes[part, x, z + 1, first:])):
                    for y in range(edges.shape[4]):
                        edges[part, axis, x, z, y] = weights[axis, x, z, y] * (there[y] - here[y])


@vectorised
def divergence(edges: np.ndarray, weights: np.ndarray, first: int, nodes: np.ndarray) -> None:
    """The transpose of `gradient`."""
    nodes[:] = 0
    for part in range(2):
        for x in range(edges.shape[2]):
            for z in range(edges.shape[3]):
                here = nodes[part, x, z, first:]
                for axis, there in enumerate((nodes[part, x + 1, z, first:], here[1:], nodes[part, x, z + 1, first:])):
                    for y in range(edges.shape[4]):
                        there[y] += weights[axis, x, z, y] * edges[part, axis, x, z, y]
                    for y in range(edges.shape[4]):
                        here[y] -= weights[axis, x, z, y] * edges[part, axis, x, z, y]


@vectorised
def gather(nodes: np.ndarray, places: np.ndarray, out: np.ndarray) -> None:
    """Copy the entries `places` of a (2, n) vector to an (m, 2) one."""
    for row in range(len(places)):
        out[row, 0], out[row, 1] = nodes[0, places[row]], nodes[1, places[row]]


@vectorised
def scatter(values: np.ndarray, places: np.ndarray, nodes: np.ndarray) -> None:
    """The inverse of `gather`."""
    for row in range(len(places)):
        nodes[0, places[row]], nodes[1, places[row]] = values[row, 0], values[row, 1]
