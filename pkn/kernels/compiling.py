"""Compiling Numba kernels, with a cache on disk that the ranks and later runs share."""

import logging
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba import njit
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

from pkn.kernels import simd
from pkn.parallel.launch import launched_as

# Numba's cache detects changes to a kernel's own file only, so each name includes a checksum of the shared files.
_SHARED_VERSION = zlib.crc32(b"".join(Path(__file__).with_name(name).read_bytes() for name in ("simd.py", "tiles.py")))


def _log(notice: str) -> None:
    if launched_as()[0] == 0:
        logging.getLogger("pkn").warning("pkn: %s", notice)  # the lowest level that Python shows by default


_listeners: list[Callable[[str], None]] = [_log]
_may_compile = True


def before_first_compile(listener: Callable[[str], None]) -> None:
    """Send the one notice that kernels are being compiled to `listener` instead of the log."""
    _listeners[:] = [listener]


def _announce() -> None:
    while _listeners:
        _listeners.pop()("Compiling kernels for this job; later runs load them from the cache")


class _NotCachedError(Exception):
    """A kernel is missing from the cache, and this rank must wait for rank 0 to compile it."""


def load_together(comm: Any, work: Callable[[], Any]) -> None:
    """Load the kernels that `work` calls on empty input. Rank 0 compiles missing ones first. Collective."""
    global _may_compile
    _may_compile, is_missing = comm.size == 1, False
    try:
        work()
    except _NotCachedError:
        is_missing = True
    finally:
        _may_compile = True
    if comm.max(int(is_missing)):
        comm.root_first(work)


def compile_kernel(function: Callable[..., Any], variant: int | str = 0) -> Any:
    """A cached kernel. `variant` must encode every value in the function's closure, such as the block size.

    Each variant has its own cache files, so that jobs with different block sizes cannot race on one index file.
    """
    function.__qualname__ = f"{function.__name__}_{variant}x{simd.LANES}_{_SHARED_VERSION:x}"
    return cached(numba.njit(function, nogil=True))


def vectorised(function: Callable[..., Any]) -> Any:
    """A cached kernel of plain loops for LLVM to vectorise. It may fuse multiply-adds, but not reorder sums."""
    return cached(njit(function, nogil=True, error_model="numpy", fastmath={"contract"}))


def summing(function: Callable[..., Any]) -> Any:
    """Like `vectorised`, but sums may be reordered, which vectorising a reduction requires."""
    return cached(njit(function, nogil=True, error_model="numpy", fastmath={"contract", "reassoc", "nsz"}))


def inlined(function: Callable[..., Any]) -> Any:
    """A function to inline into kernels. It has no reference counting, so it must not allocate arrays."""
    return numba.njit(function, forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False)


def cached(kernel: Any) -> Any:
    """Give the kernel a disk cache. Without a writable folder it is compiled in every run instead."""
    with suppress(RuntimeError, OSError):  # no writable folder
        kernel._cache = _ForgivingCache(kernel.py_func)
    return kernel


class _ForgivingCache(FunctionCache):
    """A cache that survives a full or read-only folder and damaged files, on which Numba's own raises an error."""

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        # Numba would add a hash of the closure, which differs in every process if that holds an `inlined` function.
        return signature, codegen.magic_tuple()

    def load_overload(self, signature: Any, context: Any) -> Any:
        code = self._load_quickly(signature, context)
        if code is None:
            if not _may_compile:
                raise _NotCachedError
            _announce()
        return code

    def _load_quickly(self, signature: Any, context: Any) -> Any:
        # Skip Numba's import of its whole compiler: it takes longer than many runs, and cached code does not need it.
        with suppress(Exception):
            rtsys.initialize(context)
            return self._load_overload(signature, context)
        with suppress(Exception):
            return super().load_overload(signature, context)
        with suppress(OSError):
            self.flush()
        return None

    def save_overload(self, *arguments: Any) -> None:
        try:
            super().save_overload(*arguments)
        except Exception:
            # Numba writes the index before the code, so the index may now point to an older version of the kernel.
            with suppress(OSError):
                Path(self._cache_file._index_path).unlink()
