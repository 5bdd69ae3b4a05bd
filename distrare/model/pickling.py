"""Sending the user's functions to another process of the same run, never to a file."""

import functools
import io
import linecache
import marshal
import os
import sys
from types import CodeType
from typing import Any

import cloudpickle

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_CACHED: Any = type(functools.cache(abs))


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def reducer_override(self, value: Any) -> Any:
        # Cloudpickle drops a function's file name, and a traceback needs that and the lines too.
        if isinstance(value, CodeType) and not value.co_filename.startswith(_PACKAGE):
            return _code, (marshal.dumps(value), linecache.getlines(value.co_filename))
        # SciPy's families are recognised by identity, and a copy would take a slower, other path.
        if type(value).__module__.startswith("scipy.stats."):
            stats, family = sys.modules["scipy.stats"], getattr(value, "name", None)
            if isinstance(family, str) and vars(stats).get(family) is value:
                return getattr, (stats, family)
        # Numba sends a compiled function as its source, which every worker would compile anew.
        own = type(value).__name__ == "CPUDispatcher" and value.__module__.startswith("distrare.")
        if own and vars(sys.modules[value.__module__]).get(name := value.__name__) is value:
            return name
        # These would go by name, or with a lock, even where their function goes by value.
        if isinstance(value, _CACHED) and not _is_importable(value):
            return _cached, (value.__wrapped__, value.cache_parameters())
        if type(value) is functools.cached_property:
            return functools.cached_property, (value.func,), {"attrname": value.attrname}
        return super().reducer_override(value)


def dumps(value: Any) -> bytes:
    """Bytes for ``pickle.loads``. Unlike Ray's own, they give arrays that can be written to."""
    file = io.BytesIO()
    _Pickler(file).dump(value)
    return file.getvalue()


def _is_importable(function: Any) -> bool:
    module, by_value = function.__module__, cloudpickle.list_registry_pickle_by_value()
    if module == "__main__" or any(f"{module}.".startswith(f"{name}.") for name in by_value):
        return False
    found = sys.modules.get(module)
    for name in function.__qualname__.split("."):
        found = getattr(found, name, None)
    return found is function


def _cached(function: Any, parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)


def _code(data: bytes, lines: list[str]) -> CodeType:
    code: CodeType = marshal.loads(data)
    if lines:
        linecache.cache.setdefault(code.co_filename, (0, None, lines, code.co_filename))
    return code
