"""The result of `design`."""

import math
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa

from distrare.errors import InputError
from distrare.results.base import Result
from distrare.results.text import near_one
from distrare.stats.intervals import critical


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class DesignResult(Result):
    """The best parameters that were found within the bounds and the limits.

    Attributes
    ----------
    x : dict
        The parameters, by name. NaN where the limits cannot be met: ``details["nearest"]`` then
        has the point that comes nearest.
    fun, fun_error : float
        The objective at `x`, and its standard error as an estimate of the least value.
    measures : dict
        Each measure at `x`, from a run that is independent of the search.
    errors : dict
        The standard error of each parameter, as an estimate of the optimum, and of each
        simulated measure.
    limits : dict
        The lowest and the highest value allowed, for each measure that has limits.
    slices : pyarrow.Table
        The response to each parameter around `x`, to second order: ``parameter``, ``at``, ``fun``
        and a column ``measures.<name>`` for each measure.
    """

    _kind = "design"

    x: dict[str, float]
    fun: float
    fun_error: float
    measures: dict[str, float]
    errors: dict[str, float]
    limits: dict[str, list[float]]
    slices: pa.Table
    _probabilities: list[str] = field(default_factory=list)

    def interval(self, name: str | None = None, *, confidence: float = 0.95) -> tuple[float, float]:
        """A confidence interval for a parameter's optimum or a measure at `x`; else for `fun`."""
        centre, error = self.fun, self.fun_error
        if name is not None:
            known = self.x | self.measures
            if name not in known:
                raise InputError(
                    f"{name!r} is not a parameter or a measure; they are {', '.join(known)}."
                )
            centre, error = known[name], self.errors[name]
        reach = float(critical(confidence, math.inf)) * error
        if name in self._probabilities and 0 < centre < 1:  # symmetric in the log odds
            factor = math.exp(min(reach / centre / (1 - centre), 700))
            low, high = (centre / (centre + (1 - centre) * f) for f in (factor, 1 / factor))
            return low, high
        return centre - reach, centre + reach

    @property
    def _parameters(self) -> dict[str, float]:
        return self.x

    def _tail(self, measure: str) -> tuple[float, float]:
        value = self.measures[measure]
        return math.log(value or 1e-300), self.errors[measure] / (value or 1)

    def _answer(self) -> list[tuple[str, str]]:
        def shown(value: float, error: float) -> str:
            return near_one(value, 5) + (f" ± {error:.2g}" if error > 0 else "")

        lines = [("design", "none")]
        if "nearest" not in self.details:
            lines = [(name, shown(value, self.errors[name])) for name, value in self.x.items()]
            lines.append(("objective", shown(self.fun, self.fun_error)))
        for name, value in self.measures.items():
            ends = [near_one(end, 6) for end in self.limits.get(name, [])]
            limits = f" (limits {' to '.join(ends)})" if ends else ""
            lines.append((name, shown(value, self.errors[name]) + limits))
        return lines

    def _json(self) -> dict[str, Any]:
        names = ("x", "fun", "fun_error", "measures", "errors", "limits")
        return {name: getattr(self, name) for name in names} | super()._json()
