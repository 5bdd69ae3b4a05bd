"""Sending the user's functions to another process of the same run, never to a file."""

import io
import linecache
import marshal
import os
import sys
from types import CodeType
from typing import Any

import cloudpickle

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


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
        return super().reducer_override(value)


def dumps(value: Any) -> bytes:
    """Bytes for ``pickle.loads``. Unlike Ray's own, they give arrays that can be written to."""
    file = io.BytesIO()
    _Pickler(file).dump(value)
    return file.getvalue()


def _code(data: bytes, lines: list[str]) -> CodeType:
    code: CodeType = marshal.loads(data)
    if lines:
        linecache.cache.setdefault(code.co_filename, (0, None, lines, code.co_filename))
    return code
