"""Compilation and thread settings for the numerical hot paths."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar, cast

import numba
import scipy.linalg  # noqa: F401  (loads the BLAS that Numba calls, so that it can be pinned)
import threadpoolctl

_log = logging.getLogger(__name__)
_Function = TypeVar("_Function", bound=Callable[..., Any])
# No fastmath: with it, a call is inlined and so rounded differently in code just compiled than in
# code from the cache, and a run resumed in another process would not repeat.
# Numba's cache does not notice a change to these options.
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}


def _cached(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """Compile a function with a cache on disk, or with none if Numba finds no folder to write to.

    The shared temporary folder is not used instead: a cache holds code, which others could plant
    there.
    """
    try:
        return numba.njit(cache=True, nogil=True, **options)(function)
    except RuntimeError:
        _warn_of_no_cache()
        return numba.njit(nogil=True, **options)(function)


@cache
def _warn_of_no_cache() -> None:
    _log.warning(
        "neither the installation nor the home folder is writable, so kernels are compiled anew "
        "each time; set NUMBA_CACHE_DIR to a folder of your own to keep them"
    )


def kernel(function: _Function) -> _Function:
    """Compile with Numba on first use and keep the result on disk.

    Numba notices edits to a kernel's own file only, so kernels call no kernel in another file.
    """
    return cast(_Function, _cached(function, _OPTIONS))


def reordering_kernel(function: _Function) -> _Function:
    """A kernel whose sums may be reordered into vector instructions.

    It must call no other compiled function: only then is its code the same fresh and cached.
    """
    options = {"fastmath": {"reassoc", "contract"}, **_OPTIONS}
    return cast(_Function, _cached(function, options))


def in_place_kernel(function: _Function) -> _Function:
    """Compile a kernel that neither makes nor returns an array, without reference counting.

    It is like `inner`, but can be called from Python.
    """
    return cast(_Function, _cached(function, {"_nrt": False, **_OPTIONS}))


def pasted(function: _Function) -> _Function:
    """Mark a large part of a kernel that has a single caller, so that Numba inlines it there.

    This shortens compilation, because Numba optimises each level of calls again, together with
    everything that it calls.
    """
    return cast(_Function, numba.njit(inline="always", **_OPTIONS)(function))


def helper(function: _Function) -> _Function:
    """Compile a function that only kernels call. With no wrapper for Python it compiles faster."""
    return cast(_Function, numba.njit(no_cpython_wrapper=True, _nrt=True, **_OPTIONS)(function))


def inner(function: _Function) -> _Function:
    """A helper that neither makes nor returns an array, and so need not count references to them.

    On 4 × 4 matrices that counting costs more than the arithmetic.
    """
    return cast(_Function, numba.njit(no_cpython_wrapper=True, _nrt=False, **_OPTIONS)(function))


class _FirstCompilation(numba.core.event.Listener):  # type: ignore[misc]
    """Logs a line when Numba starts its first compilation."""

    said = False

    def on_start(self, event: Any) -> None:
        if not self.said:
            _log.info("compiling numerical kernels: some seconds, once after installing")
        self.said = True

    def on_end(self, event: Any) -> None:
        pass


@cache
def announce_compilation() -> None:
    """Log one line if a kernel has to be compiled, since that looks like a hang."""
    numba.core.event.register("numba:compile", _FirstCompilation())


@cache
def _thread_pools() -> list[Any]:
    return list(threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers)


@contextmanager
def one_thread() -> Iterator[None]:
    """Pin BLAS to one thread: faster on small matrices, and the same sums on any core count.

    The pools are set directly, since threadpoolctl's own context takes as long as a quick round.
    """
    wider = [(pool, count) for pool in _thread_pools() if (count := pool.get_num_threads()) != 1]
    try:
        for pool, _ in wider:
            pool.set_num_threads(1)
        yield
    finally:
        for pool, count in wider:
            pool.set_num_threads(count)
