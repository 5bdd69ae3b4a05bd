"""The one verdict, and the checks that hold for every method."""

import math
from dataclasses import replace
from typing import Any, TypeVar

from distrare import tuning
from distrare.diagnostics.codes import CAUTION, CODES, Diagnostic, diagnostic, recognised
from distrare.model.context import Usage
from distrare.results.base import Result, Status
from distrare.results.text import percent

R = TypeVar("R", bound=Result)

# A run with no answer says why, which matters more than any doubt about one.
_GRAVEST_FIRST = (
    Status.LEVEL_NOT_REACHED,
    Status.INFEASIBLE,
    Status.OUT_OF_BUDGET,
    Status.UNRELIABLE,
    CAUTION,
)


def verdict(found: list[Diagnostic], met: bool) -> dict[str, Any]:
    """A result's status and warnings, given whether the run has `met` its goal."""
    found = sorted(dict.fromkeys(found), key=lambda each: _GRAVEST_FIRST.index(each.status))
    status = found[0].status if found else CAUTION
    if status:  # then precision is not what the answer lacks
        found = [each for each in found if each.code != "short-of-goal"]
    return {
        "status": Status(status or (Status.CONVERGED if met else Status.OUT_OF_BUDGET)),
        "warnings": [each.text for each in found],
        "_codes": [each.code for each in found],
    }


def codes_of(result: Result) -> list[str]:
    """The code of each warning. Format 1 stored none."""
    return result._codes or [recognised(text).code for text in result.warnings]


def has_answer(result: Result) -> bool:
    return not any(CODES[code][0] in _GRAVEST_FIRST[:3] for code in codes_of(result))


def warned(result: R, more: Diagnostic) -> R:
    """The result with one more warning."""
    codes = [*codes_of(result), more.code]
    return replace(result, warnings=[*result.warnings, more.text], _codes=codes)


def amended(result: R, doubts: list[Diagnostic]) -> R:
    """The result with more warnings, each of which gives it its status, if it has one."""
    for doubt in doubts:
        result = replace(warned(result, doubt), status=Status(doubt.status or result.status))
    return result


def precision(error: float, wanted: float | None) -> list[Diagnostic]:
    """What a relative error that was not asked for has to say."""
    if wanted is not None and error <= wanted:
        return []
    if error == math.inf:
        return [diagnostic("outside-levels")]
    if error > tuning.ROUGH_ERROR:
        return [diagnostic("rough-error", error=percent(error))]
    where = wanted and f"at a relative error of {percent(error)}, short of {percent(wanted)}"
    return [diagnostic("short-of-goal", where=where)] if where else []


def failures(usage: Usage, effect: str, sought: bool = False) -> list[Diagnostic]:
    """Failures that count as the event are `sought` out, so only all of them is suspicious."""
    failed, size = usage.failures, usage.evaluations
    if failed > max(size - 1 if sought else size / 2, 0):
        return [diagnostic("mostly-failed", failures=failed, size=size, effect=effect)]
    few = sought and 0 < failed < tuning.FEW_FAILURES
    return [diagnostic("few-failures", failures=failed)] if few else []
