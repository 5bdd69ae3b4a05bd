"""Running sums of independent estimates, held as logarithms."""

from dataclasses import dataclass

import numpy as np

from distrare.arrays import Floats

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
        squares = weights * weights
        passed = np.searchsorted(thresholds, scores, side="right")
        bins = [
            np.bincount(passed, power, len(thresholds) + 1)
            for power in (weights, squares, squares * weights, squares * squares)
        ]
        sums = np.cumsum(np.array(bins, dtype=float)[:, :0:-1], axis=1)[:, ::-1]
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
