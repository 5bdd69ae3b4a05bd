"""The result of `quantile`."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from distrare.results.base import Result
from distrare.results.text import digits_for, percent
from distrare.stats.intervals import critical, outermost_crossing


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class QuantileResult(Result):
    """The level that the score passes with a given probability.

    Attributes
    ----------
    value : float
        The estimate. NaN where the run did not get that far: `interval` then bounds it on one side.
    relative_error : float
        The relative standard error of the tail probability at `value`.
    curve : pyarrow.Table
        The estimated tail, as in `ProbabilityResult`. For a probability above a half it is the
        opposite tail, which is then the rare one.
    probability, tail
        The question.
    """

    _kind = "quantile"

    value: float
    relative_error: float
    curve: pa.Table
    probability: float
    tail: str

    def interval(self, *, confidence: float = 0.95) -> tuple[float, float]:
        """The levels whose tail probability cannot be told from the one asked for."""
        levels, log_tail, error, freedom = (column.to_numpy() for column in self.curve.columns)
        sign = 1.0 if (self.tail == "upper") == (self.probability <= 0.5) else -1.0
        target = math.log(min(self.probability, 1 - self.probability))
        reach = critical(confidence, freedom) * np.where(np.isfinite(log_tail), error, 0.0)
        near, far = (
            outermost_crossing(sign * levels, log_tail, reach, target, side) for side in (-1, 1)
        )
        if near == math.inf:
            near = float(np.max(sign * levels, initial=-math.inf))
        if far == -math.inf:
            far = float(np.min(sign * levels[np.isfinite(levels)], initial=math.inf))
        return (near, far) if sign > 0 else (-far, -near)

    def _answer(self) -> list[tuple[str, str]]:
        low, high = self.interval()
        digits = digits_for((high - low) / 4 / abs(self.value)) if self.value else 4
        value = "unknown" if math.isnan(self.value) else f"{self.value:.{digits}g}"
        return [
            ("question", f"the {self.tail} tail of probability {self.probability:g}"),
            ("quantile", value),
            ("95% interval", f"{low:.{digits}g} to {high:.{digits}g}"),
            ("relative error", f"{percent(self.relative_error)} of the tail probability"),
        ]

    def _json(self) -> dict[str, Any]:
        names = ("value", "relative_error", "probability", "tail")
        own = {name: getattr(self, name) for name in names} | {"interval": self.interval()}
        return own | super()._json()
