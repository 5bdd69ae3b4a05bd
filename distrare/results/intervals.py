"""From errors to intervals."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from distrare.arrays import Floats
from distrare.checks import between


def critical(confidence: float, degrees_of_freedom: ArrayLike) -> Floats:
    """How many standard errors a two-sided Student interval reaches."""
    tail = (1 - between("confidence", confidence, 0, 1)) / 2
    return np.asarray(special.stdtrit(np.maximum(degrees_of_freedom, 1.0), 1 - tail))


def log_binomial(hits: int, trials: int, confidence: float) -> tuple[float, float]:
    """Logarithms of the Clopper-Pearson interval, which stays honest at no hits and at all."""
    tail = (1 - between("confidence", confidence, 0, 1)) / 2
    low = math.log(special.betaincinv(hits, trials - hits + 1, tail)) if hits else -math.inf
    high = special.betaincinv(hits + 1, trials - hits, 1 - tail) if hits < trials else 1.0
    return low, math.log(high)


def crossing(levels: Floats, log_tail: Floats, log_probability: float) -> float:
    """The first level at which a tail curve falls to a probability; infinite if off the curve."""
    fallen = log_tail <= log_probability
    if not fallen.any():
        return math.inf
    i = int(fallen.argmax())
    if i == 0 or levels[i - 1] == -math.inf:
        return -math.inf
    low, high = float(levels[i - 1]), float(levels[i])
    if high in (math.inf, np.nextafter(low, math.inf)):
        return high if high == math.inf else low  # an atom, or nothing known beyond
    if log_tail[i] == -math.inf:
        share = -math.expm1(log_probability - log_tail[i - 1])
    else:
        share = (log_tail[i - 1] - log_probability) / (log_tail[i - 1] - log_tail[i])
    return low + float(share) * (high - low)
