"""Compiling a kernel once for each block size, and keeping it on disk."""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

from pkn.kernels import simd

# Numba's cache notices a change to a kernel's own file only.
_SIMD_VERSION = zlib.crc32(Path(simd.__file__).read_bytes())


def compile_kernel(function: Callable[..., None], variant: int | str = 0) -> Any:
    """Each variant gets cache files of its own, so that jobs with other block sizes cannot race on one index."""
    function.__qualname__ = f"{function.__name__}_{variant}x{simd.LANES}_{_SIMD_VERSION:x}"
    try:
        return numba.njit(function, nogil=True, cache=True)
    except RuntimeError:  # no writable cache folder
        return numba.njit(function, nogil=True)
