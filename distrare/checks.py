"""Checks of numeric arguments."""

import math
import numbers
from collections.abc import Mapping

from distrare.errors import InputError

_MOST_NAMES = 200


def whole_number(name: str, value: object, least: int = 1, most: float = math.inf) -> int:
    """Check an integer argument. Floats such as ``1e6`` pass, since people write budgets so."""
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not float(value).is_integer()
        or not least <= float(value) <= most
    ):
        limits = f"of at least {least}" if most == math.inf else f"from {least} to {most:,.0f}"
        raise InputError(f"{name} must be a whole number {limits}, not {value!r}.")
    return int(value) if isinstance(value, numbers.Integral) else int(float(value))


def number(name: str, value: object) -> float:
    """Check a real argument, which may be infinite but not NaN."""
    if getattr(value, "shape", None) == ():
        value = value.item()  # type: ignore[attr-defined]
    if not isinstance(value, numbers.Real) or math.isnan(value):
        raise InputError(f"{name} must be a number, not {value!r}.")
    return float(value)


def between(name: str, value: object, low: float, high: float) -> float:
    """Check that a real argument lies strictly between two limits."""
    checked = number(name, value)
    if not low < checked < high:
        limits = f"above {low:g}" if high == math.inf else f"strictly between {low:g} and {high:g}"
        raise InputError(f"{name} must be {limits}, not {value!r}.")
    return checked


def by_name(label: str, given: object, least: int = 1) -> dict[str, object]:
    """Check that an argument is a dict with names for keys."""
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise InputError(f"{label} must be a dict with names for keys, not {given!r:.80}.")
    whole_number(f"The number of entries in {label}", len(given), least, _MOST_NAMES)
    return dict(given)
