"""A tail at several levels: running sums of independent estimates, and the curve they give."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distrare.arrays import Array, Floats, Integers
from distrare.compiled import kernel
from distrare.stats.intervals import critical

_POWERS = np.arange(1, 5)[:, None]


@dataclass
class Tally:
    """The first four power sums of `count` non-negative vectors, over ``exp(shift)``."""

    count: int
    shift: Floats
    sums: Floats

    @classmethod
    def of(cls, logs: Floats) -> "Tally":
        """From the logarithms of the vectors, one to a row."""
        shift = logs.max(axis=0, initial=-np.inf)
        values = np.exp(logs - np.where(np.isfinite(shift), shift, 0.0))
        return cls(len(logs), shift, (values[None] ** _POWERS[..., None]).sum(axis=1))

    @classmethod
    def empty(cls, width: int) -> "Tally":
        return cls.of(np.empty((0, width)))

    @classmethod
    def of_tails(
        cls, scores: Floats, log_weights: Floats, thresholds: Floats, count: int
    ) -> "Tally":
        """Of ``weight * (score >= threshold)`` for `count` samples; those left out give 0."""
        shift = log_weights.max(initial=-np.inf)
        weights = np.exp(log_weights - (shift if np.isfinite(shift) else 0.0))
        sums = _tail_sums(np.searchsorted(thresholds, scores, "right"), weights, len(thresholds))
        return cls(count, np.full(len(thresholds), shift), sums)

    def __add__(self, other: "Tally") -> "Tally":
        shift = np.maximum(self.shift, other.shift)
        base = np.where(np.isfinite(shift), shift, 0.0)
        sums = [tally.sums * np.exp(_POWERS * (tally.shift - base)) for tally in (self, other)]
        return Tally(self.count + other.count, shift, sums[0] + sums[1])

    @property
    def log_mean(self) -> Floats:
        with np.errstate(divide="ignore"):
            return np.asarray(self.shift + np.log(self.sums[0] / max(self.count, 1)))

    @property
    def relative_variance(self) -> Floats:
        """The variance of one vector over its squared mean; infinite where nothing is known."""
        first, second = self.sums[:2]
        if self.count < 2:
            return np.full_like(first, np.inf)
        with np.errstate(all="ignore"):
            spread = np.maximum(self.count * second / first**2 - 1, 0.0)
        return np.where(first > 0, spread * self.count / (self.count - 1), np.inf)

    @property
    def relative_error(self) -> Floats:
        return np.asarray(np.sqrt(self.relative_variance / max(self.count, 1)))

    @property
    def degrees_of_freedom(self) -> Floats:
        """Fewer than the count where a few vectors carry the variance (Satterthwaite's rule)."""
        first, second, third, fourth = self.sums / max(self.count, 1)
        variance = second - first**2
        central = fourth - 4 * third * first + 6 * second * first**2 - 3 * first**4
        with np.errstate(all="ignore"):
            excess = np.nan_to_num(central / variance**2 - 1, nan=2.0, posinf=2.0)
        return np.asarray(np.maximum(2 * (self.count - 1) / np.maximum(excess, 2.0), 1.0))


@dataclass(frozen=True)
class Curve:
    """Estimates of the tail at rising levels."""

    level: Floats
    log_probability: Floats
    relative_error: Floats
    degrees_of_freedom: Floats

    @classmethod
    def of(cls, thresholds: Floats, tally: Tally) -> "Curve":
        return cls(thresholds, tally.log_mean, tally.relative_error, tally.degrees_of_freedom)

    @classmethod
    def binomial(cls, levels: Floats, hits: Array, trials: int) -> "Curve":
        """The tail from counts among independent samples."""
        with np.errstate(divide="ignore"):
            error = np.sqrt((1 - hits / trials) / hits)
            return cls(levels, np.log(hits / trials), error, np.full(len(levels), np.inf))

    @classmethod
    def from_rows(cls, rows: Any) -> "Curve":
        return cls(*np.array(rows, dtype=float).reshape(-1, 4).T)

    @classmethod
    def pooled(cls, curves: list["Curve"], weights: list[float]) -> "Curve":
        """The mean of independent estimates at the same levels, with weights fixed beforehand."""
        logs = np.array([curve.log_probability for curve in curves])
        logs += np.log(np.array(weights) / sum(weights))[:, None]
        total = np.logaddexp.reduce(logs, axis=0)
        with np.errstate(all="ignore"):
            shares = np.exp(logs - total)
            parts = np.where(shares > 0, shares * [c.relative_error for c in curves], 0.0) ** 2
            variance = parts.sum(axis=0)
            freedom = variance**2 / (parts**2 / [c.degrees_of_freedom for c in curves]).sum(axis=0)
        error = np.where(np.isfinite(total), np.sqrt(variance), np.inf)
        return cls(curves[0].level, total, error, np.nan_to_num(freedom, nan=1.0))

    @property
    def rows(self) -> Floats:
        return np.column_stack(list(vars(self).values()))

    def at(self, level: float) -> tuple[float, float]:
        """The logarithm of the tail and its error, at one of the levels."""
        i = min(int(np.searchsorted(self.level, level)), len(self.level) - 1)
        return float(self.log_probability[i]), float(self.relative_error[i])

    def reaching(self, level: float, log_upper: float) -> "Curve":
        """With errors so large that two of them take the tail at a level to this one."""
        least = max(min(log_upper, 0.0) - self.at(level)[0], 0.0) / 2
        return replace(self, relative_error=np.fmax(self.relative_error, least))

    def log_bound(self, confidence: float = 0.95) -> float:
        """The least upper limit among the levels whose errors can be trusted."""
        return float(np.min(self._log_limits(confidence)[self.relative_error <= 1], initial=0.0))

    def measured_up_to(self, count: int) -> "Curve":
        """With the errors beyond so many levels large enough to reach the upper limit there."""
        bound = np.min(self._log_limits(0.95)[:count][-1:], initial=0.0)
        least = (bound - self.log_probability) / critical(0.95, self.degrees_of_freedom)
        least[:count] = 0.0
        return replace(self, relative_error=np.fmax(self.relative_error, least))

    def _log_limits(self, confidence: float) -> Floats:
        error = np.minimum(self.relative_error, 1e100)
        reach = error**2 / 2 + critical(confidence, self.degrees_of_freedom) * error
        return np.asarray(self.log_probability + reach)

    def from_plateau(self, plateau: tuple[float, float] | None) -> "Curve":
        """With a level just below this curve, and its tail. The jump has this curve's error."""
        if plateau is None:
            return self
        return Curve.from_rows([[*plateau, *self.rows[0, 2:]], *self.rows])

    def after(self, earlier: "Curve") -> "Curve":
        """This curve, continued downward by a rougher one where the two agree in order."""
        lower = earlier.level < self.level[0]
        lower &= earlier.log_probability > self.log_probability[0]
        return Curve.from_rows(np.concatenate([earlier.rows[lower], self.rows]))


@kernel
def _tail_sums(passed: Integers, weights: Floats, levels: int) -> Floats:
    """For each level, the first four power sums of the weights that have passed it."""
    sums = np.zeros((levels + 1, 4))
    for i in range(len(passed)):
        weight, square, own = weights[i], weights[i] ** 2, sums[passed[i]]
        own[0], own[1] = own[0] + weight, own[1] + square
        own[2], own[3] = own[2] + square * weight, own[3] + square * square
    tails = np.zeros((4, levels))
    for power in range(4):
        total = 0.0
        for k in range(levels, 0, -1):
            total += sums[k, power]
            tails[power, k - 1] = total
    return tails
