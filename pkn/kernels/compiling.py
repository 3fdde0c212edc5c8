"""Compiling a kernel once for each block size, and keeping it on disk."""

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

# Numba's cache notices a change to a kernel's own file only, so the files that kernels share go into their names.
_SHARED_VERSION = zlib.crc32(b"".join(Path(__file__).with_name(name).read_bytes() for name in ("simd.py", "tiles.py")))


def _log(notice: str) -> None:
    if launched_as()[0] == 0:
        logging.getLogger("pkn").warning("pkn: %s", notice)  # the lowest level that Python shows by default


_listeners: list[Callable[[str], None]] = [_log]
_may_compile = True


def before_first_compile(listener: Callable[[str], None]) -> None:
    """Give `listener` the notice that a kernel is being compiled, once, in place of the log."""
    _listeners[:] = [listener]


def _announce() -> None:
    while _listeners:
        _listeners.pop()("Compiling kernels for this job; later runs load them from the cache")


class _NotCachedError(Exception):
    pass


def load_together(comm: Any, work: Callable[[], Any]) -> None:
    """Do `work`, which calls kernels on nothing, on every rank. If any must be compiled, rank 0 goes first, alone."""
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
    """`variant` must name all that the function's closure depends on.

    Each variant gets cache files of its own, so that jobs with other block sizes cannot race on one index.
    """
    function.__qualname__ = f"{function.__name__}_{variant}x{simd.LANES}_{_SHARED_VERSION:x}"
    return cached(numba.njit(function, nogil=True))


def inlined(function: Callable[..., Any]) -> Any:
    """A part of a kernel. It counts no references to its arrays, so it may not make any."""
    return numba.njit(function, forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False)


def cached(kernel: Any) -> Any:
    """The kernel with a cache on disk, if there is a folder for it. Without one it is compiled in every run."""
    with suppress(RuntimeError, OSError):  # no writable folder
        kernel._cache = _ForgivingCache(kernel.py_func)
    return kernel


class _ForgivingCache(FunctionCache):
    """Numba's own cache ends the run if its folder is full, read-only or holds a damaged file."""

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
        # Numba would first load all of its compiler, which takes longer than many a run. Machine code needs none of it.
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
            # Numba writes its index first, which may now name the code of an earlier version of the kernel.
            with suppress(OSError):
                Path(self._cache_file._index_path).unlink()


def vectorised(function: Callable[..., Any]) -> Any:
    """The order of the arithmetic is kept."""
    return cached(njit(function, nogil=True, error_model="numpy", fastmath={"contract"}))


def summing(function: Callable[..., Any]) -> Any:
    """Sums may be reordered, as they must be to run in vector registers."""
    return cached(njit(function, nogil=True, error_model="numpy", fastmath={"contract", "reassoc", "nsz"}))
