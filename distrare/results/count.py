"""The result of `count`."""

import math
from dataclasses import dataclass
from typing import Any

from distrare.results.probability import ProbabilityResult
from distrare.results.text import digits_for, from_log, percent


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class CountResult(ProbabilityResult):
    """The number of points in an event: its probability times the size of the space.

    Attributes
    ----------
    log_size : float
        The natural logarithm of the number of points in the whole space.
    samples : ndarray, shape (n, d)
        Points of the event, each about as likely as any other. Rows may repeat.
    """

    _kind = "count"

    log_size: float

    @property
    def log_count(self) -> float:
        """The natural logarithm of the estimate, which does not overflow."""
        return self.log_probability + self.log_size

    @property
    def count(self) -> float:
        """The estimate. NaN where the level was not reached: `interval` then gives a bound."""
        return _exp(self.log_count)

    def interval(self, *, confidence: float = 0.95) -> tuple[float, float]:
        """A confidence interval for the count; from 0 where the level was not reached."""
        low, high = self.log_interval(confidence=confidence)
        return _exp(low), _exp(high)

    def log_interval(self, *, confidence: float = 0.95) -> tuple[float, float]:
        """The logarithms of `interval`, which do not overflow."""
        low, high = super().log_interval(confidence=confidence)
        return low + self.log_size, high + self.log_size

    def _answer(self) -> list[tuple[str, str]]:
        event = super()._answer()[0]
        low, high = self.log_interval()
        if math.isnan(self.log_count):
            return [event, ("count", f"unknown; at most {from_log(high, 3)} (95% interval)")]
        digits = max(digits_for(self.relative_error), 4)
        return [
            event,
            ("count", f"{from_log(self.log_count, digits)} of {from_log(self.log_size, digits)}"),
            ("95% interval", f"{from_log(low, digits)} to {from_log(high, digits)}"),
            ("relative error", percent(self.relative_error)),
        ]

    def _json(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in ("count", "log_count", "log_size")}
        return own | super()._json()


def _exp(logarithm: float) -> float:
    try:
        return math.exp(logarithm)
    except OverflowError:
        return math.inf
