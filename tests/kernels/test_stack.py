"""Kernels that keep vectors on the stack align it. Without that, their speed would differ from process to process."""

import numba
import numpy as np

from pkn.kernels.simd import align_stack


def test_the_compiler_is_told_to_align_the_stack():
    def plain(x):
        return x.sum()

    def aligned(x):
        align_stack()
        return x.sum()

    kernels = [numba.njit(function) for function in (plain, aligned)]
    assert [kernel(np.ones(3)) for kernel in kernels] == [3, 3]
    assert ["alignstack=64" in kernel.inspect_llvm(kernel.signatures[0]) for kernel in kernels] == [False, True]
