"""The result of `expect`."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from distrare.results.base import Result
from distrare.results.text import digits_for, percent
from distrare.stats.intervals import critical

_SHOWN = 12  # columns


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class MeanResult(Result):
    """A mean. Its numbers are arrays where `of` gives several columns.

    Attributes
    ----------
    value : float or ndarray
        The estimate. NaN where the event was not reached.
    error : float or ndarray
        Its standard error, in its own units.
    columns : list of str or None
        The keys of a dict that `of` returns, or else the columns' numbers.
    level, tail
        The event that is given, as in `ProbabilityResult`. The level is None for a plain mean.
    """

    _kind = "mean"

    value: Any
    error: Any
    columns: list[str] | None = None
    level: float | None = None
    tail: str = "upper"
    _degrees_of_freedom: Any = math.inf
    _one_sign: Any = 0.0  # 1 for a column whose values have all had the same sign
    _limits: list[str] | None = None  # of named outputs, in words
    _every: bool = False

    @property
    def relative_error(self) -> Any:
        """One standard error over the estimate's size."""
        with np.errstate(all="ignore"):
            ratios = np.where(
                np.equal(self.error, 0), 0.0, np.divide(self.error, np.abs(self.value))
            )
        return self._shaped(np.where(np.isnan(ratios), math.inf, ratios))

    def interval(self, *, confidence: float = 0.95) -> tuple[Any, Any]:
        """A confidence interval: its lower end and its upper, for each column.

        Where the values are all of one sign it is even in the logarithm, as a probability's is.
        """
        reach = critical(confidence, self._degrees_of_freedom) * self.error
        value = np.nan_to_num(self.value)
        with np.errstate(all="ignore"):
            scaled = np.greater(self._one_sign, 0) & np.isfinite(ratio := reach / value)
            ends = [np.where(scaled, value * np.exp(k * ratio), value + k * reach) for k in (-1, 1)]
        return self._shaped(ends[0]), self._shaped(ends[1])

    def _shaped(self, numbers: Any) -> Any:
        return numbers if np.ndim(self.value) else float(numbers)

    def _answer(self) -> list[tuple[str, str]]:
        sign = ">=" if self.tail == "upper" else "<="
        lines = []
        if self.level is not None:
            limits = self._limits or [f"score {sign} {self.level:.10g}"]
            lines = [("given", (" and " if self._every else " or ").join(limits))]
        numbers = np.column_stack([self.value, self.relative_error, *self.interval()])
        for name, (value, error, low, high) in zip(
            self.columns or [""], numbers[:_SHOWN], strict=False
        ):
            digits = digits_for(error)
            shown = "unknown" if math.isnan(value) else f"{value:.{digits}g}"
            interval = f"{low:.{digits}g} to {high:.{digits}g}"
            if not self.columns:
                return [
                    *lines,
                    ("mean", shown),
                    ("95% interval", interval),
                    ("relative error", percent(error)),
                ]
            lines.append((f"mean of {name}", f"{shown} (95% interval {interval})"))
        return lines + [("", f"and {len(numbers) - _SHOWN:,} more")] * (len(numbers) > _SHOWN)

    def _json(self) -> dict[str, Any]:
        names = ("value", "error", "relative_error", "columns", "level", "tail")
        interval = [np.asarray(end).tolist() for end in self.interval()]
        return (
            {name: getattr(self, name) for name in names} | {"interval": interval} | super()._json()
        )
