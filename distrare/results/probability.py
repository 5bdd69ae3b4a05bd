"""The result of `estimate`."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import special

from distrare.arrays import Array
from distrare.errors import InputError
from distrare.results.base import Result
from distrare.results.text import digits_for, from_log, percent, some
from distrare.stats.intervals import critical, log_binomial
from distrare.stats.tails import Curve

_SHOWN = 5  # inputs


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ProbabilityResult(Result):
    """The probability of an event.

    Attributes
    ----------
    log_probability : float
        The natural logarithm of the estimate. NaN where the level was not reached, or the error is
        over 500%.
    relative_error : float
        One standard error over the estimate.
    samples : ndarray, shape (n, d)
        Inputs that follow their law given the event. Rows may repeat.
    usual_samples : ndarray, shape (m, d)
        Inputs that follow their own law, to compare with.
    curve : pyarrow.Table
        The tail on the way to the event: ``level``, ``log_probability``, ``relative_error`` and
        ``degrees_of_freedom``.
    level, tail
        The event: the score is at least `level` for the ``"upper"`` tail, at most for ``"lower"``.
        With several outputs, the score is a margin whose level is 0.
    design_point : ndarray, shape (d,), or None
        About the likeliest inputs of the event's main part. None where the samples do not pin it
        down, as is common with hundreds of inputs.
    importance : pyarrow.Table or None
        Each ``input`` and its ``share`` in causing the event. They add up to 1, and are FORM's
        squared direction cosines for a linear margin.
    sensitivities : pyarrow.Table or None
        For each ``input`` and ``parameter``, which is ``"mean"``, ``"std"`` or a fault's ``"p"``:
        the probability's ``derivative``, its ``error``, and the ``elasticity``. NaN where the
        parameter would move the input's support; `sensitivity` serves there.
    cut_sets : pyarrow.Table or None
        Where every input has two values, the minimal sets of faults that the run met, the likeliest
        first: their ``inputs``, and the ``probability`` that all of those have their rarer value.
    parts : pyarrow.Table or None
        For an event of named outputs: each ``output``, and the ``probability`` that it passes its
        own limit, with the ``relative_error``.
    paths : pyarrow.Table or None
        For a process or a simulator, some paths up to the event: ``path``, ``time``, ``score``,
        and ``state`` or ``state[0]``, ``state[1]``, ... where that is numbers.
    mean_time : float or None
        For an overflow of a process, the mean time from the start to the event.
    """

    _kind = "probability"

    log_probability: float
    relative_error: float
    samples: Array
    usual_samples: Array | None = None
    curve: pa.Table
    level: float
    tail: str
    design_point: Array | None = None
    importance: pa.Table | None = None
    sensitivities: pa.Table | None = None
    cut_sets: pa.Table | None = None
    parts: pa.Table | None = None
    paths: pa.Table | None = None
    mean_time: float | None = None
    _mean_time_error: float = math.inf  # relative
    _within: float | None = None
    _limits: list[str] | None = None  # of named outputs, in words
    _every: bool = False
    _fields: dict[str, dict[str, Any]] | None = None  # each one's first column, points and mean
    _degrees_of_freedom: float = math.inf
    _binomial: list[int] | None = None  # hits and trials, where the samples were independent

    @property
    def probability(self) -> float:
        """The estimate. Where it is NaN, `interval` gives a bound."""
        return math.exp(self.log_probability)

    @property
    def reliability_index(self) -> float:
        """Minus the normal quantile of the probability."""
        return -float(special.ndtri_exp(self.log_probability))

    def interval(self, *, confidence: float = 0.95) -> tuple[float, float]:
        """A confidence interval; from 0 to an upper bound where the level was not reached."""
        low, high = self.log_interval(confidence=confidence)
        return math.exp(low), max(math.exp(high), math.ulp(0.0))

    def log_interval(self, *, confidence: float = 0.95) -> tuple[float, float]:
        """The logarithms of `interval`, which do not underflow."""
        if self._binomial:
            return log_binomial(self._binomial[0], self._binomial[1], confidence)
        reach = float(critical(confidence, self._degrees_of_freedom)) * self.relative_error
        if math.isnan(self.log_probability):
            curve = Curve(*map(np.array, self.curve.columns))
            rough = self.relative_error < math.inf
            bound = curve.log_probability[-1] + reach if rough else curve.log_bound(confidence)
            return -math.inf, min(float(bound), 0.0)
        return self.log_probability - reach, min(self.log_probability + reach, 0.0)

    def mean_time_interval(self, *, confidence: float = 0.95) -> tuple[float, float]:
        """A confidence interval for `mean_time`."""
        if self.mean_time is None:
            raise InputError(
                "This result has no mean_time. It takes kind='overflow' on a process, with no "
                "horizon, and a run that has got past its pilot."
            )
        reach = float(critical(confidence, self._degrees_of_freedom)) * self._mean_time_error
        return self.mean_time * math.exp(-reach), self.mean_time * math.exp(min(reach, 700))

    def _tail(self, measure: str = "") -> tuple[float, float]:
        """The logarithm of the probability that the answer is about, and its error."""
        return self.log_probability, self.relative_error

    def _answer(self) -> list[tuple[str, str]]:
        plain = f"score {'>=' if self.tail == 'upper' else '<='} {self.level:.10g}"
        plain += "" if self._within is None else f" within {self._within:.10g}"
        event = ("event", (" and " if self._every else " or ").join(self._limits or [plain]))
        low, high = self.log_interval()
        if math.isnan(self.log_probability):
            return [event, ("probability", f"unknown; at most {from_log(high, 3)} (95% interval)")]
        digits = digits_for(self.relative_error)
        return [
            event,
            ("probability", from_log(self.log_probability, digits)),
            ("95% interval", f"{from_log(low, digits)} to {from_log(high, digits)}"),
            ("relative error", percent(self.relative_error)),
            ("reliability index", f"{self.reliability_index:.3f}"),
            *self._mean_time(),
            *self._causes(),
            *self._cut_sets(),
            *self._parts(),
        ]

    def _mean_time(self) -> list[tuple[str, str]]:
        if self.mean_time is None:
            return []
        (low, high), digits = self.mean_time_interval(), digits_for(self._mean_time_error)
        shown = f"{self.mean_time:.{digits}g} (95% interval {low:.{digits}g} to {high:.{digits}g})"
        return [("mean time", shown)]

    def _leading(self, count: int) -> list[int]:
        """The most important inputs."""
        shares = np.empty(0) if self.importance is None else self.importance["share"].to_numpy()
        return [int(j) for j in np.argsort(-shares, kind="stable")[:count]]

    def _causes(self) -> list[tuple[str, str]]:
        if self.importance is None:
            return []
        point = "none that the samples pin down"
        if self.design_point is not None:
            values = [f"{self.names[j]}={self.design_point[j]:.4g}" for j in self._leading(_SHOWN)]
            point = some(values, len(self.importance))
        ranked = self._ranked()
        importance = [f"{name} {share:.{0 if share > 0.02 else 1}%}" for name, share in ranked]
        return [
            ("design point", point),
            ("importance", some(importance[:_SHOWN], len(ranked))),
        ]

    def _ranked(self) -> list[tuple[str, float]]:
        """The inputs by their importance. A field is one of them."""
        shares = [] if self.importance is None else self.importance["share"].to_pylist()
        pairs = [*zip(self.names, shares, strict=False)]
        for name, own in reversed((self._fields or {}).items()):
            points = slice(own["start"], own["start"] + len(own["mean"]))
            pairs[points] = [(name, sum(shares[points]))] * bool(pairs)
        return sorted(pairs, key=lambda pair: -pair[1])

    def _cut_sets(self) -> list[tuple[str, str]]:
        if self.cut_sets is None:
            return []
        lines = [
            ("cut set", f"{' and '.join(row['inputs'])}: {row['probability']:.3g}")
            for row in self.cut_sets.slice(0, _SHOWN).to_pylist()
        ]
        more = len(self.cut_sets) - _SHOWN
        return lines + [("cut set", f"and {more:,} more")] * (more > 0)

    def _parts(self) -> list[tuple[str, str]]:
        rows = self.parts.to_pylist() if self.parts is not None and len(self.parts) > 1 else []
        return [
            (
                "part",
                f"{limit}: "
                + (
                    f"{row['probability']:.3g} ± {percent(row['relative_error'])}"
                    if row["relative_error"] < math.inf
                    else "not reached"
                ),
            )
            for limit, row in zip(self._limits or [], rows, strict=False)
        ]

    def _json(self) -> dict[str, Any]:
        names = ("probability", "log_probability", "relative_error", "level", "tail")
        intervals = {"interval": self.interval(), "log_interval": self.log_interval()}
        more = {name: getattr(self, name) for name in ("reliability_index", "design_point")}
        if self.mean_time is not None:
            more |= {"mean_time": self.mean_time, "mean_time_interval": self.mean_time_interval()}
        for name in ("importance", "cut_sets", "parts", "sensitivities"):
            more[name] = None if (table := getattr(self, name)) is None else table.to_pylist()
        return {name: getattr(self, name) for name in names} | intervals | super()._json() | more
