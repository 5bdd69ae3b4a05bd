"""The keywords that every verb takes, and the one way from a verb to the runtime."""

import math
import numbers
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextvars import ContextVar
from typing import Any, TypeAlias, TypedDict, TypeVar

import numpy as np

from distrare.checks import between, number, whole_number
from distrare.errors import InputError
from distrare.methods.protocol import Goal, Method, Problem
from distrare.results.base import Result
from distrare.runtime.launch import Options, launch

Seed: TypeAlias = (
    int | Sequence[int] | np.random.SeedSequence | np.random.BitGenerator | np.random.Generator
)
T = TypeVar("T")

DEFAULT_REL_ERROR = 0.05
_LEAST_BUDGET = 10

_planning = ContextVar("planning", default=False)


class _Planned(BaseException):
    """Carries the arguments of `solve` out of a verb."""


class Keywords(TypedDict, total=False):
    """See `estimate`."""

    rel_error: float | None
    max_evaluations: int | float | None
    max_time: float | None
    rng: Seed | None
    workers: int | None
    address: str | None
    out: str | os.PathLike[str] | None
    progress: bool | None


def checked(
    verb: str, keywords: Keywords, *, rel_error: float | None = DEFAULT_REL_ERROR
) -> Options:
    """Check the common keywords. `rel_error` is the goal where no stopping rule is given."""
    for name in keywords.keys() - Keywords.__annotations__.keys():
        hint = " The seed is called rng." if name in ("seed", "random_state") else ""
        raise TypeError(f"{verb}() got an unexpected keyword argument {name!r}.{hint}")
    given: dict[str, Any] = {name: value for name, value in keywords.items() if value is not None}
    limits: dict[str, Any] = {
        name: between(name, given[name], 0, math.inf)
        for name in ("rel_error", "max_time")
        if name in given
    }
    if "max_evaluations" in given:
        budget = given["max_evaluations"]
        limits["max_evaluations"] = whole_number("max_evaluations", budget, _LEAST_BUDGET)
    workers = given.get("workers")
    if workers is not None and workers != -1:
        workers = whole_number("workers, unless it is -1 for every CPU,", workers)
    if not isinstance(given.get("address", ""), str):
        raise InputError(f"address must be 'auto' or 'ray://host:port', not {given['address']!r}.")
    if "out" in given and not (isinstance(given["out"], str | os.PathLike) and given["out"]):
        raise InputError(f"out must be a folder or a URI, not {given['out']!r}.")
    return Options(
        goal=Goal(**limits) if limits else Goal(rel_error),
        entropy=_entropy(given["rng"]) if "rng" in given else None,
        workers=workers,
        address=given.get("address"),
        out=os.fspath(given["out"]) if "out" in given else None,
        progress=given.get("progress"),
    )


def side(above: float | None, below: float | None) -> tuple[bool, float]:
    """Whether the event is above its level, and the level."""
    if (above is None) == (below is None):
        given = "neither" if above is None else f"both (above={above!r}, below={below!r})"
        raise InputError(f"Give exactly one of above and below; got {given}.")
    if above is None:
        return False, number("The level, below,", below)
    return True, number("The level, above,", above)


def named(method: object, choices: Mapping[str, T], settings: Sequence[type] = ()) -> T:
    """The choice that a method's name stands for. `settings` are named in the error."""
    if isinstance(method, str) and method in choices:
        return choices[method]
    allowed = [*map(repr, choices), *(f"{kind.__name__}(...)" for kind in settings)]
    raise InputError(f"method must be one of {', '.join(allowed)}; not {method!r}.")


def solve(problem: Problem, method: Method[Any], options: Options) -> Any:
    """Run, and raise the result's warnings at the line that called the verb."""
    if _planning.get():
        raise _Planned(problem, method, options)
    result = launch(problem, method, options)
    warn_about(result, stacklevel=3)
    return result


def warn_about(result: Result, stacklevel: int) -> None:
    for warning in result.warnings:
        warnings.warn(warning, RuntimeWarning, stacklevel=stacklevel + 1)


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


def _entropy(rng: Any) -> int:
    """An integer is its own entropy, so that a result's entropy repeats the run."""
    if isinstance(rng, numbers.Integral) and int(rng) >= 0:
        return int(rng)
    try:
        return int.from_bytes(np.random.default_rng(rng).bytes(16))
    except (TypeError, ValueError):
        raise InputError(
            f"rng must be a non-negative integer, a SeedSequence or a Generator, not {rng!r}."
        ) from None
