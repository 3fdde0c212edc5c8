"""Textbook matrices for the kernels to be checked against, on stretched grids with random conductivity."""

from functools import reduce

import numpy as np
import scipy.sparse as sp

from pkn.linalg.stencil.diffusion import DiffusionOperator, NodeGrid
from pkn.linalg.stencil.yee import YeeGrid, YeeOperator, edge_mean
from pkn.parallel.comm import Comm

RANDOM = np.random.default_rng(0)


def kron(*factors):
    return reduce(sp.kron, factors).tocsr()


def derivative(steps):
    """From the interior nodes to the cells."""
    return sp.diags_array(1 / steps) @ sp.diags_array([1.0, -1.0], offsets=[0, -1], shape=(len(steps), len(steps) - 1))


def volumes(steps, spans):
    return reduce(np.kron, [h if across else (h[1:] + h[:-1]) / 2 for h, across in zip(steps, spans, strict=True)])


def plain_yee(steps, sigma):
    """The textbook curl as Kronecker products, and σ times the volume of each edge."""
    curl, masses = [[None] * 3 for _ in range(3)], []
    for edge in range(3):
        weighted = sigma * volumes(steps, [True] * 3).reshape(sigma.shape)
        for axis in {0, 1, 2} - {edge}:
            weighted = (np.delete(weighted, 0, axis) + np.delete(weighted, -1, axis)) / 2
            face = 3 - edge - axis
            parts = [derivative(h) if a == axis else sp.eye_array(len(h) - (a != edge)) for a, h in enumerate(steps)]
            curl[face][edge] = kron(*parts) * (1 if (axis - face) % 3 == 1 else -1)
        masses.append(weighted.ravel())
    curl = sp.block_array(curl)
    faces = np.concatenate([volumes(steps, [a != face for a in range(3)]) for face in range(3)])
    scale = sp.diags_array(np.concatenate(masses) ** -0.5)
    return (scale @ curl.T @ sp.diags_array(faces) @ curl @ scale).tocsr()


def plain_laplace(steps, sigma):
    total = 0
    for axis in range(2):
        slope = kron(*(derivative(h) if a == axis else sp.eye_array(len(h) - 1) for a, h in enumerate(steps)))
        total = total + slope.T @ sp.diags_array(volumes(steps, [a == axis for a in range(2)])) @ slope
    scale = sp.diags_array((sigma[1:, 1:].ravel() * volumes(steps, [False, False])) ** -0.5)
    return (scale @ total @ scale).tocsr()


def stencil_and_twin(cells, comm=None):
    comm = comm or Comm()
    steps, sigma = [RANDOM.uniform(0.3, 3, n) for n in cells], 10 ** RANDOM.uniform(-2, 2, cells)
    if len(cells) == 2:
        return DiffusionOperator(NodeGrid(steps), lambda _, box: sigma[box], comm), plain_laplace(steps, sigma)
    grid = YeeGrid(steps)
    return YeeOperator(grid, edge_mean(grid, lambda _, box: sigma[box]), comm), plain_yee(steps, sigma)


def banded(size, values="random"):
    """Diagonals with holes, which reach the first and the last column, and a few stray entries."""
    offsets = [0, 1, -1, 7, -30, 1001, 1 - size, size - 1]
    diagonals = RANDOM.normal(size=(len(offsets), size if values == "random" else 1)) * np.ones(size)
    diagonals[RANDOM.random(diagonals.shape) < 0.02] = 0
    strays = sp.csr_array((RANDOM.normal(size=99), RANDOM.integers(0, size, (2, 99))), (size, size))
    return sp.dia_array((diagonals, offsets), (size, size)).tocsr() + strays


def assert_near(values, expected):
    np.testing.assert_allclose(values, expected, rtol=0, atol=1e-13 * abs(expected).max())


def check_sweeps(operator, matrix, width):
    """Every rank draws the same numbers, and holds the whole of `matrix`. Returns the kind of space."""
    space, mine, total = operator.space(width), operator.rows.numbers(), operator.comm.sum
    w, v = RANDOM.normal(size=(2, matrix.shape[0], width))
    c, s, d = RANDOM.normal(size=(3, width, width))
    blocks = space.allocate(), space.allocate()

    def fill():
        for block, values in zip(blocks, (w, v), strict=True):
            for column in range(width):
                space.set_column(block, column, values[mine, column])

    def stored(block):
        whole = np.zeros((matrix.shape[0], width))
        whole[mine] = np.column_stack([space.column(block, column) for column in range(width)])
        return total(whole)

    fill()
    w = matrix @ v - w @ c
    assert_near(total(space.advance(*blocks, c)), v.T @ w)
    assert_near(stored(blocks[0]), w)
    w = w @ np.triu(s) - v @ d
    assert_near(total(space.combine(blocks[0], np.triu(s), blocks[1], d)), w.T @ w)
    assert_near(stored(blocks[0]), w)
    assert_near(total(space.inner(blocks[1], blocks[0])), v.T @ w)
    for is_changed in (False, True):  # faces that have set out early must not outlive their block
        w = w @ np.triu(s) - v @ d
        assert_near(total(space.combine_next(blocks[0], np.triu(s), blocks[1], d)), w.T @ w)
        if is_changed:
            space.transform(blocks[0], c)
            w = w @ c
        v = matrix @ w - v @ c
        assert_near(total(space.advance(blocks[1], blocks[0], c)), w.T @ v)
        assert_near(stored(blocks[1]), v)
        w, v = RANDOM.normal(size=(2, *w.shape))
        fill()
    w = w @ np.triu(s) - v @ d
    v = matrix @ w - v @ c
    products = total(space.leap(blocks[0], np.triu(s), blocks[1], d, c))
    for product, expected in zip(products, (w.T @ v, v.T @ v, w.T @ w), strict=True):
        assert_near(product, expected)
    assert_near(stored(blocks[1]), v)
    space.transform(blocks[0], s)
    assert_near(stored(blocks[0]), w @ s)
    space.close()
    return type(space).__name__
