"""The keywords that every verb takes, and the checks that verbs share."""

import inspect
import math
import numbers
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias, TypedDict, TypeVar

import numpy as np

from distrare import tuning
from distrare.checks import between, number, whole_number
from distrare.errors import InputError
from distrare.methods.budget import Goal
from distrare.runtime.launch import Options
from distrare.runtime.runtime_env import RuntimeEnv

Seed: TypeAlias = (
    int | Sequence[int] | np.random.SeedSequence | np.random.BitGenerator | np.random.Generator
)
T = TypeVar("T")
Verb = TypeVar("Verb", bound=Callable[..., Any])

_LEAST_BUDGET = 10


class Keywords(TypedDict, total=False):
    """See `estimate`."""

    rel_error: float | None
    max_evaluations: int | float | None
    max_time: float | None
    rng: Seed | None
    workers: int | None
    address: str | None
    runtime_env: Mapping[str, Any] | None
    out: str | os.PathLike[str] | None
    progress: bool | None


def with_keywords(verb: Verb) -> Verb:
    """Spell out the common keywords in the signature that ``help()`` and notebooks show."""
    signature, kind = inspect.signature(verb), inspect.Parameter.KEYWORD_ONLY
    *own, _ = signature.parameters.values()
    common = [
        inspect.Parameter(name, kind, default=None, annotation=annotation)
        for name, annotation in Keywords.__annotations__.items()
    ]
    vars(verb)["__signature__"] = signature.replace(parameters=[*own, *common])
    return verb


def checked(
    verb: str, keywords: Keywords, *, rel_error: float | None = tuning.MEASURE_ERROR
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
        runtime_env=RuntimeEnv.of(given.get("runtime_env", {})),
    )


def side(above: float | None, below: float | None) -> tuple[bool, float]:
    """Whether the event is above its level, and the level."""
    if (above is None) == (below is None):
        given = "neither" if above is None else f"both (above={above!r}, below={below!r})"
        raise InputError(f"Give exactly one of above and below; got {given}.")
    if above is None:
        return False, number("The level, below,", below)
    return True, number("The level, above,", above)


def named(method: object, choices: Mapping[str, T], settings: Sequence[type]) -> T:
    """The choice that a method's name stands for. `settings` are named in the error."""
    if isinstance(method, str) and method in choices:
        return choices[method]
    allowed = [*map(repr, choices), *(f"{kind.__name__}(...)" for kind in settings)]
    raise InputError(f"method must be one of {', '.join(allowed)}; not {method!r}.")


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
