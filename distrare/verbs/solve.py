"""The one way from a verb to the runtime."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from contextvars import ContextVar
from typing import Any

from distrare.diagnostics.verdict import codes_of
from distrare.errors import InputError, ResultWarning
from distrare.methods.protocol import Method, Problem
from distrare.results.base import Result
from distrare.runtime.launch import Options, launch

_planning = ContextVar("planning", default=False)


class _Planned(BaseException):
    """Carries the arguments of `solve` out of a verb."""


def solve(problem: Problem, method: Method[Any], options: Options) -> Any:
    """Run, and raise the result's warnings at the line that called the verb."""
    if _planning.get():
        raise _Planned(problem, method, options)
    result = launch(problem, method, options)
    warn_about(result, stacklevel=3)
    return result


def warn_about(result: Result, stacklevel: int) -> None:
    for text, code in zip(result.warnings, codes_of(result), strict=True):
        warnings.warn(ResultWarning(text, code), stacklevel=stacklevel + 1)


def planned(
    verb: Callable[..., Any], args: Sequence[Any], keywords: Mapping[str, Any]
) -> tuple[Problem, Method[Any], Options]:
    """What a call of a verb would run. The verb checks its arguments and stops at `solve`."""
    if getattr(verb, "__module__", "").startswith(f"{__package__}."):
        token = _planning.set(True)
        try:
            verb(*args, **keywords)
        except _Planned as plan:
            return plan.args
        finally:
            _planning.reset(token)
    raise InputError(f"verb must be one of distrare's, such as dr.estimate, not {verb!r:.80}.")
