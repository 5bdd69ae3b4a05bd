"""The result of `quantile`."""

import math
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from distrare.arrays import Array
from distrare.errors import ResultWarning
from distrare.results.base import Result
from distrare.results.text import digits_for, percent
from distrare.stats.intervals import critical, outermost_crossing
from distrare.stats.shortfall import Shortfall
from distrare.stats.tails import Curve

_NO_MEAN = (
    "The tail beyond the quantile is too heavy, or too little of it was seen, to bound the "
    "shortfall. expect(model, of=...) gives the mean excess over the quantile, if it exists."
)
_UNEXPLORED = (
    "The quantile left too few evaluations to search for rarer and larger losses, which would make "
    "the shortfall too small. expect(model, above=...) searches for them."
)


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
    probability : float
        That of the tail, as asked.
    tail : str
        ``"upper"`` or ``"lower"``, as asked.
    """

    _kind = "quantile"

    value: float
    relative_error: float
    curve: pa.Table
    probability: float
    tail: str
    _searched: bool = True  # whether rare losses were looked for as far as they matter
    _measured: list[float] | None = None  # an oriented shortfall, its error and degrees of freedom
    _examples: Array | None = field(default=None, metadata={"stored": False})  # of the tail

    @property
    def shortfall(self) -> float:
        """The expected shortfall: the mean score in the rarer tail, from the quantile outward.

        Of a tie at the quantile it counts just the share that fills the tail's probability.
        Reading it warns where the curve cannot rule out a tail too heavy to have a mean, or where
        the run had no room to search for larger and rarer losses.
        """
        if math.isfinite(self.value) and not np.isfinite(self.shortfall_interval()).all():
            warnings.warn(ResultWarning(_NO_MEAN, "no-mean"), stacklevel=2)
        elif math.isfinite(self.value) and not self._searched:
            warnings.warn(ResultWarning(_UNEXPLORED, "unexplored"), stacklevel=2)
        return self._tail_mean

    def shortfall_interval(self, *, confidence: float = 0.95) -> tuple[float, float]:
        """A confidence interval. Its far end is infinite where the tail may have no mean."""
        sign = self._sign
        if self._measured:
            value, error, freedom = self._measured
            reach = float(critical(confidence, freedom)) * error
            near, far = (
                max(value - reach, sign * self.interval(confidence=confidence)[sign < 0]),
                value + reach,
            )
        elif math.isfinite(self.value):
            near, far = self._shortfall.interval(confidence)
        else:
            near, far = self.interval(confidence=confidence)[sign < 0] * sign, math.inf
        return (near, far) if sign > 0 else (-far, -near)

    @property
    def _sign(self) -> float:
        """1 if the rarer tail is the upper one."""
        return 1.0 if (self.tail == "upper") == (self.probability <= 0.5) else -1.0

    @property
    def _shortfall(self) -> Shortfall:
        levels, *rest = (column.to_numpy() for column in self.curve.columns)
        draws = math.inf if self.method == "surrogate" else None
        if self.method == "cross-entropy":
            draws = self.history["samples"][-1].as_py()
        rarer, curve = (
            min(self.probability, 1 - self.probability),
            Curve(self._sign * levels, *rest),
        )
        return Shortfall(curve, self._sign * self.value, rarer, draws)

    @property
    def _tail_mean(self) -> float:
        if self._measured:
            return self._sign * self._measured[0]
        return self._sign * self._shortfall.value if math.isfinite(self.value) else self.value

    def _tail(self, measure: str = "") -> tuple[float, float]:
        return math.log(min(self.probability, 1 - self.probability)), self.relative_error

    def interval(self, *, confidence: float = 0.95) -> tuple[float, float]:
        """The levels whose tail probability cannot be told from the one asked for."""
        levels, log_tail, error, freedom = (column.to_numpy() for column in self.curve.columns)
        sign, target = self._sign, math.log(min(self.probability, 1 - self.probability))
        seen = np.isfinite(log_tail)
        reach = critical(confidence, freedom) * np.where(seen, error, 0.0)
        # That no sample went further bounds nothing, if the last level with any is not measured.
        bounding = seen | (error[seen][-1:] <= 1).all()
        near, far = (
            outermost_crossing(sign * levels[rows], log_tail[rows], reach[rows], target, side)
            for side, rows in ((-1, slice(None)), (1, bounding))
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
            *[("shortfall", self._shortfall_text())] * math.isfinite(self.value),
        ]

    def _shortfall_text(self) -> str:
        value, (low, high) = self._tail_mean, self.shortfall_interval()
        if not math.isfinite(high - low):
            near = low if self._sign > 0 else high
            return f"beyond {near:.3g}; the tail is too heavy, or too little seen, to bound it"
        digits = digits_for((high - low) / 4 / abs(value)) if value else 4
        short = "" if self._searched else ", if no rarer loss is far larger"
        return f"{value:.{digits}g} (95% interval {low:.{digits}g} to {high:.{digits}g}){short}"

    def _json(self) -> dict[str, Any]:
        names = ("value", "relative_error", "probability", "tail")
        own = {name: getattr(self, name) for name in names} | {"interval": self.interval()}
        own |= {"shortfall": self._tail_mean, "shortfall_interval": self.shortfall_interval()}
        return own | super()._json()
