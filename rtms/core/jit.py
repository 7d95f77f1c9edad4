"""The decorator for the per-sample path, and the message that explains a slow start."""

import gc
import logging
import threading
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher

_Function = TypeVar("_Function", bound=Callable[..., Any])
NO_CACHE = (
    "There is no folder in which rtms can keep what it compiles, so every start is slow. Set the "
    "environment variable NUMBA_CACHE_DIR to a folder that you can write to."
)

_log = logging.getLogger(__name__)
_thread = threading.local()


def kernel(function: _Function) -> _Function:
    """Compile with numba, cached on disk, free of the GIL, and with NumPy's division by zero.

    Multiply and add may fuse, but nothing is reordered: a sample's result must not depend on
    where in a chunk it lies. numba renews a cached kernel only when its own file changes, so a
    kernel calls only kernels of the same file. It cannot make an array, and fills those that it is
    given: it then counts no references, and so compiles sooner. Loops also compile far sooner than
    assigning to a slice.

    After adding a kernel or changing its arguments, run ``python -m tools.list_kernels``.
    """
    return cast(_Function, Kernel(function, {"contract"}))


def summing_kernel(function: _Function) -> _Function:
    """Like `kernel`, but sums may be reordered into vector lanes. For sums within one sample."""
    return cast(_Function, Kernel(function, {"contract", "reassoc"}))


def allocating_kernel(function: _Function) -> _Function:
    """Like `kernel`, but it may make arrays, or use ``ravel``. Its callers must be allocating too.

    numba calls back into Python for each array that is returned, which is slow for a small chunk.
    """
    return cast(_Function, Kernel(function, {"contract"}, allocates=True))


class Kernel(CPUDispatcher):
    """What `numba.njit` returns, except that other kernels call a copy that Python cannot call.

    The code that converts Python's arguments takes as long to compile as a small kernel itself.
    """

    def __init__(
        self, function: Callable[..., Any], fastmath: set[str], allocates: bool = False
    ) -> None:
        options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": fastmath}
        options |= {"no_cfunc_wrapper": True, "_nrt": allocates}
        inner: dict[str, Any] = {"no_cpython_wrapper": True, "pipeline_class": _InnerCompiler}
        self._inner = numba.njit(**inner, **options)(function)
        super().__init__(function, targetoptions={"nopython": True, **options})
        self.is_kept = True
        try:
            self.enable_caching()
        except RuntimeError:  # neither the package nor the user's cache folder can be written
            self.is_kept = False

    def compile(self, sig: Any) -> Any:
        """Compile or load for these types. Collecting garbage meanwhile would add a tenth."""
        if was_collecting := gc.isenabled():
            gc.disable()
        try:
            return super().compile(sig)
        finally:
            if was_collecting:
                gc.enable()

    def load(self, types: tuple[Any, ...]) -> bool:
        """Load the code for these types from the cache, and return whether it was there."""
        _thread.only_loads = True
        try:
            self.compile(types)
        except _NotCachedError:
            return False
        finally:
            _thread.only_loads = False
        return True

    @property
    def _numba_type_(self) -> Any:
        return numba.typeof(self._inner)


class _InnerCompiler(Compiler):
    """Leaves optimising to the kernel that Python calls, which optimises all that it takes in."""

    def define_pipelines(self) -> Any:
        codegen, name = self.state.targetctx.codegen(), self.state.func_id.func_qualname
        self.state.library = _UnoptimisedLibrary(codegen, name)
        return super().define_pipelines()


class _UnoptimisedLibrary(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        """If numba renames this private method, compiling only takes longer again."""


class _NotCachedError(Exception):
    pass


class _Announcer(event.Listener):
    """Hears of each kernel that is about to be compiled because the cache does not have it."""

    has_spoken = False

    def on_start(self, start: event.Event) -> None:
        if getattr(_thread, "only_loads", False):
            raise _NotCachedError
        if self.has_spoken or not isinstance(compiled := start.data["dispatcher"], Kernel):
            return
        self.has_spoken = True
        if compiled.is_kept:
            _log.info(
                "Compiling what this run needs. The result is kept, but other options may have to "
                "compile too. To compile for all of them at once, run: rtms compile"
            )
        else:
            _log.warning(NO_CACHE)

    def on_end(self, _: event.Event) -> None:
        pass


announcer = _Announcer()
event.register("numba:compile", announcer)
