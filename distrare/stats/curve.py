"""A tail, estimated at several levels."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from distrare.arrays import Array, Floats
from distrare.stats.tally import Tally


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

    def after(self, earlier: "Curve") -> "Curve":
        """This curve, continued downward by a rougher one where the two agree in order."""
        lower = earlier.level < self.level[0]
        lower &= earlier.log_probability > self.log_probability[0]
        return Curve.from_rows(np.concatenate([earlier.rows[lower], self.rows]))
