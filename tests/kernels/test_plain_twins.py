"""Each kernel against plain NumPy and SciPy, on stretched grids with random conductivity."""

import re

import numpy as np
import pytest
import scipy.sparse as sp
from launch import python
from scipy.sparse.linalg import splu
from twins import check_sweeps, plain_yee, stencil_and_twin

from pkn.kernels.simd import LANES
from pkn.krylov.driver import solve
from pkn.krylov.lanczos import Lanczos
from pkn.linalg.stencil.yee import band_rows
from pkn.problems import maxwell3d
from pkn.quadrature.elimination.pivots import factor


@pytest.mark.parametrize("threads", ["1", "3"])
@pytest.mark.parametrize(
    ("cells", "width"),
    [
        *[((5, 7, 9), 1), ((2, 2, 2), 1), ((4, 3, 16), 2), ((6, 5, 17), 6), ((3, 70, 130), 6), ((9, 17), 1)],
        *[((7, 8), 4), ((3, 4, 3), 5), ((4, 5, 21), 13), ((6, 31), 11)],  # 5, 13 and 11 leave a group of columns short
    ],
)
def test_a_stencil_equals_its_textbook_matrix(cells, width, threads, monkeypatch):
    monkeypatch.setenv("PKN_THREADS", threads)
    operator, matrix = stencil_and_twin(cells)
    check_sweeps(operator, matrix, width)
    assert abs(operator.assemble().local - matrix).max() <= 1e-14 * abs(matrix).max()


@pytest.mark.parametrize("width", [1, 2, 3, 4])
@pytest.mark.parametrize("rows", [8, 9, 13])
def test_the_fused_pass_is_right_across_band_boundaries(width, rows, monkeypatch):
    monkeypatch.setenv("PKN_THREADS", "1")
    monkeypatch.setattr("pkn.linalg.stencil.yee._BAND_BYTES", 1)  # bands of at most four rows
    monkeypatch.setattr("pkn.linalg.stencil.yee.WIDEST_LEAP", 4)  # as with AVX-512
    operator, matrix = stencil_and_twin((5, rows, 11))
    assert operator.space(width).can_leap
    assert band_rows(rows, 1) <= 4
    check_sweeps(operator, matrix, width)


def test_the_other_vector_length_is_right_too():
    """LLVM splits or pads vectors to fit the processor, so the kernels of any other can run here."""
    other = "+avx512f" if LANES == 4 else ""
    program = f"""
import numba
numba.config.CPU_FEATURES, features = "{other}", numba.config.CPU_FEATURES
from pkn.kernels.simd import LANES
numba.config.CPU_FEATURES = features
from pkn.linalg.sparse.matrix import SparseOperator
from twins import Comm, banded, check_sweeps, stencil_and_twin

for cells, width in ((5, 7, 19), 1), ((4, 3, 16), 4), ((3, 5, 41), 9), ((7, 28), 4):
    check_sweeps(*stencil_and_twin(cells), width)
matrix = banded(20_001)
print(LANES, check_sweeps(SparseOperator.from_rows(Comm(), matrix), matrix, 3))
"""
    assert python("-c", program).stdout.split() == [str(12 - LANES), "PanelSpace"]


def test_no_kernel_reads_beyond_the_zeros_round_a_block(monkeypatch):
    monkeypatch.setenv("PKN_THREADS", "1")
    empty = np.empty

    def fenced(shape, *arguments, **options):
        if arguments or options or not isinstance(shape, int):
            return empty(shape, *arguments, **options)
        return np.full(shape + 400, np.nan)[200:-200]

    cases = [(*stencil_and_twin(cells), width) for cells, width in (((3, 3, 5), 4), ((3, 3, 5), 13), ((4, 9), 11))]
    monkeypatch.setattr(np, "empty", fenced)
    for case in cases:
        check_sweeps(*case)


def test_the_kernels_compile_to_vector_instructions(tmp_path):
    program = """
from pkn.kernels.curl_curl_narrow import curl_curl_narrow_kernel
from pkn.kernels.combine import combine_kernel
from pkn.problems.maxwell3d import build
build((13, 13, 13), 1).operator.space(1)
for kernel in curl_curl_narrow_kernel(1, True), combine_kernel(1):
    print(*kernel.inspect_llvm().values(), "\\f")
"""
    for code in python("-c", program, env={"NUMBA_CACHE_DIR": str(tmp_path)}).stdout.split("\f")[:2]:
        assert re.search(rf"fmul contract <{LANES} x double>", code)


@pytest.mark.parametrize(
    ("cells", "width"), [((14, 15, 16), 6), ((20, 21, 22), 6), ((14, 15, 16), 1), ((14, 15, 16), 4)]
)
def test_3000_steps_keep_every_pivot_positive(cells, width, monkeypatch):
    monkeypatch.setattr("pkn.krylov.lanczos._SMALL_BLOCK", 0)
    with Lanczos(maxwell3d.build(cells, width)) as lanczos:
        while lanczos.steps < 3000:
            lanczos.step()
        pivots = factor(lanczos.recurrence)
    # curl curl is singular, so rounding decides the sign at 0 itself. The offset is the least that keeps T definite.
    assert pivots.offset < 1e-12 * pivots.norm


@pytest.mark.parametrize(("width", "decades"), [(1, 2), (3, 4), (6, 2)])
def test_f_equals_a_sparse_direct_solve_within_its_bound(width, decades, monkeypatch):
    monkeypatch.setattr("pkn.krylov.lanczos._SMALL_BLOCK", 0)  # take the path of large grids
    cells, shifts = (13, 13, 14), [0.06, 0.5j, 1 - 2j]
    sigma = np.where(np.random.default_rng(1).random(cells) < 0.1, 10.0**-decades, 1)
    problem = maxwell3d.build(cells, width, None, sigma.__getitem__)
    a, b = plain_yee(problem.operator.grid.steps, sigma), problem.sources.toarray()
    factors = (splu(sp.csc_matrix(a + shift * sp.eye_array(len(b))), "MMD_AT_PLUS_A", 0) for shift in shifts)
    exact = np.array([b.T @ lu.solve(b) for lu in factors])
    run = solve(problem, steps=2000)
    assert abs(run.evaluate(shifts) - exact).max() < 1e-10
    assert np.all(abs(run.evaluate(shifts) - exact) <= run.error_bound(shifts))
