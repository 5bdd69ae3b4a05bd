"""Where to call a score next. That takes only an emulator's predictions, and not how it fits."""

from typing import Protocol

import numpy as np

from distrare import tuning
from distrare.arrays import Floats, Integers


class Posterior(Protocol):
    def bounds(self, rows: Floats, deviations: float) -> Floats:
        """The predicted scores, raised by so many of their standard deviations."""

    def covariance(self, rows: Floats, deciding: Integers) -> Floats: ...


def upper_confidence_bound(emulator: Posterior, rows: Floats) -> Floats:
    """Scores whose event also holds the places that may be misclassified."""
    return emulator.bounds(rows, tuning.UPPER_BOUND)


def variance_reduction(emulator: Posterior, rows: Floats, deciding: Integers, n: int) -> Integers:
    """One by one, the `n` rows whose calls remove the largest share of the variance at them all."""
    covariance = emulator.covariance(rows, deciding)
    spreads = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
    left = np.clip(covariance / np.outer(spreads, spreads), -1, 1)
    picked: list[int] = []
    for _ in range(min(n, len(rows))):
        variances = np.maximum(left.diagonal(), 0) + 1e-3
        gains = np.einsum("ij,ij->j", left, left) / variances
        gains[picked] = -np.inf
        picked.append(best := int(gains.argmax()))
        left = np.clip(left - np.outer(left[best], left[best] / variances[best]), -1, 1)
    return np.array(picked, int)
