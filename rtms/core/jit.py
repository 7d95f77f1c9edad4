"""The decorators for the code that runs for each sample."""

import logging
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

_Function = TypeVar("_Function", bound=Callable[..., Any])

NO_CACHE = (
    "There is no folder in which rtms can keep what it compiles, so every start is slow. Set the "
    "environment variable NUMBA_CACHE_DIR to a folder that you can write to."
)


def kernel(function: _Function) -> _Function:
    """Compile with numba, cached on disk, free of the GIL, and with NumPy's division by zero.

    Multiply and add may fuse, but nothing is reordered: a sample's result must not depend on
    where in a chunk it lies. numba renews a cached kernel only when its own file changes, so a
    kernel calls only kernels of the same file. Loops compile far sooner than assigning to a slice.
    """
    return _compiled(function, {"contract"})


def summing_kernel(function: _Function) -> _Function:
    """Like `kernel`, but sums may be reordered into vector lanes. For sums within one sample."""
    return _compiled(function, {"contract", "reassoc"})


def subkernel(function: _Function) -> _Function:
    """Like `kernel`, for code that only kernels call. It needs no entry, so it compiles sooner."""
    return register_jitable(error_model="numpy", fastmath={"contract"})(function)


def can_cache() -> bool:
    """Say whether numba can write to the package's folder or to a cache folder of the user's."""
    try:
        numba.njit(cache=True)(can_cache)  # looks for the folder, and compiles nothing
    except RuntimeError:
        return False
    return True


def _compiled(function: _Function, fastmath: set[str]) -> _Function:
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": fastmath}
    try:
        return cast(_Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:
        _warn_once_of_no_cache()
        return cast(_Function, numba.njit(**options)(function))


@cache
def _warn_once_of_no_cache() -> None:
    logging.getLogger(__name__).warning(NO_CACHE)
