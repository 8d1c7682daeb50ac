"""How kernels are compiled, cached and threaded."""

import contextlib
import functools
import os
import sys
from collections.abc import Callable
from typing import Any

import numba
from numba.core import event
from numba.core.compiler_lock import global_compiler_lock

from torchpet.kernels import threads
from torchpet.locks import Taken, lock

# No "nnan" or "ninf": a diverging chain has to stay visible as a non-finite energy.
_OPTIONS: dict[str, Any] = {"fastmath": {"contract"}, "error_model": "numpy", "nogil": True}


def inline(function: Callable[..., Any]) -> Any:
    """Compile a helper that only kernels call."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)


def uncounted(function: Callable[..., Any]) -> Any:
    """As ``inline``, for a helper that makes no arrays. It counts no references to its own."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, _nrt=False, **_OPTIONS)(function)


def serial(function: Callable[..., Any]) -> Any:
    """Compile a function that Python's own threads may call at once, and cache it on disk."""
    return cached(function, **_OPTIONS)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function whose ``prange`` loops are threaded, and cache it on disk."""
    compiled = cached(function, parallel=True, **_OPTIONS)

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        threads.ready()
        return compiled(*arguments, **keywords)

    return call


def cached(function: Callable[..., Any], **options: Any) -> Any:
    """``numba.njit`` with a cache on disk, if there is room for one, that processes can share."""
    try:
        dispatcher = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no folder to cache in
        dispatcher = numba.njit(**options)(function)
    if numba.config.DISABLE_JIT:
        return dispatcher
    folder, load_or_compile = dispatcher.stats.cache_path, dispatcher.compile

    def in_turn(signature: Any) -> Any:
        with global_compiler_lock, contextlib.ExitStack() as stack:
            if folder:
                file = os.path.join(folder, f"{function.__name__}.lock")
                with contextlib.suppress(OSError, Taken):  # another user's file, say
                    stack.enter_context(lock(file, wait=True))
            stack.enter_context(event.install_listener("numba:compile", _Notice(dispatcher)))
            return load_or_compile(signature)

    dispatcher.compile = in_turn
    return dispatcher


class _Notice(event.Listener):
    """Hears when a kernel is really compiled, and not loaded from the cache."""

    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher = dispatcher

    def on_start(self, started: event.Event) -> None:
        if started.data["dispatcher"] is self._dispatcher:
            _announce(kept=bool(self._dispatcher.stats.cache_path))

    def on_end(self, ended: event.Event) -> None:
        pass


@functools.cache
def _announce(kept: bool) -> None:
    later = "Later runs reuse them." if kept else "To keep them, set NUMBA_CACHE_DIR to a folder."
    print(f"Compiling the CPU kernels, which can take a minute. {later}", file=sys.stderr)
