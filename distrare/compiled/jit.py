"""Numba's decorator, with the package's options and the function's own type."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])

# Not all of fastmath: scores may be infinite, and tables mark their gaps with NaN.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "nsz"}}


def kernel(function: F) -> F:
    """Compile on first use, and cache on disk where some folder is writable."""
    try:
        return cast(F, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:
        return cast(F, numba.njit(**_OPTIONS)(function))


def inline(function: F) -> F:
    """Compile into each calling kernel."""
    return cast(F, numba.njit(inline="always", **_OPTIONS)(function))
