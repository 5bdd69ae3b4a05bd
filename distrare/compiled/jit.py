"""Numba's decorator, with the package's options and the function's own type."""

import contextlib
import fcntl
import os
import pickle
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import numba
import numba.core.event
from numba.core.caching import FunctionCache

F = TypeVar("F", bound=Callable[..., Any])

# Each is told the seconds spent compiling so far, and whether more is starting.
WATCHERS: list[Callable[[float, bool], Any]] = []

_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    # Not all of fastmath: scores may be infinite, and tables mark their gaps with NaN.
    "fastmath": {"contract", "nsz"},
    "no_cfunc_wrapper": True,  # no kernel is called through a C pointer, so skip compiling one
}


class _SharedCache(FunctionCache):  # type: ignore[misc]
    """Numba's cache, for a folder that may be full or that other machines write at once."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            with self._locked(fcntl.LOCK_SH):
                return super().load_overload(signature, context)
        except (OSError, EOFError, pickle.UnpicklingError):
            return None

    def save_overload(self, signature: Any, data: Any) -> None:
        # Two writers of the index would give one file to two different kernels.
        with contextlib.suppress(OSError), self._locked(fcntl.LOCK_EX):
            try:
                super().save_overload(signature, data)
            except (OSError, EOFError, pickle.UnpicklingError):
                # The index is written first, and must not name a file that was not.
                os.remove(self._cache_file._index_path)

    @contextlib.contextmanager
    def _locked(self, kind: int) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            with contextlib.suppress(OSError):  # some shared file systems have no locks
                fcntl.flock(stack.enter_context(open(f"{self.cache_path}/lock", "a+b")), kind)
            yield


def kernel(function: F) -> F:
    """Compile on first use, and cache on disk where some folder is writable."""
    compiled = numba.njit(**_OPTIONS)(function)
    with contextlib.suppress(RuntimeError, OSError):
        compiled._cache = _SharedCache(function)
    return cast(F, compiled)


def inline(function: F) -> F:
    """Compile into each calling kernel. LLVM inlines it, which compiles faster than Numba's way."""
    return cast(F, numba.njit(forceinline=True, **_OPTIONS)(function))


class _Stopwatch(numba.core.event.TimingListener):  # type: ignore[misc]
    seconds = 0.0

    def on_start(self, event: Any) -> None:
        if not self._depth:
            self._tell(True)
        super().on_start(event)

    def on_end(self, event: Any) -> None:
        super().on_end(event)
        if not self._depth:
            self.seconds += self.duration
            self._tell(False)

    def _tell(self, compiling: bool) -> None:
        for watcher in WATCHERS:
            watcher(self.seconds, compiling)


_stopwatch = _Stopwatch()
numba.core.event.register("numba:compile", _stopwatch)


def compile_seconds() -> float:
    """The time that this process has spent compiling."""
    return _stopwatch.seconds
