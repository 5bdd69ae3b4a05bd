"""Numba's decorator, with the package's options and the function's own type."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numba.core.event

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


def kernel(function: F) -> F:
    """Compile on first use, and cache on disk where some folder is writable."""
    try:
        return cast(F, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:
        return cast(F, numba.njit(**_OPTIONS)(function))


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
