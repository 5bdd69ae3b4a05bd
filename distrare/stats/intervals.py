"""From errors to intervals."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from distrare.arrays import Floats
from distrare.checks import between
from distrare.stats.quantiles import is_paired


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


def outermost_crossing(
    levels: Floats, log_tail: Floats, reach: Floats, log_probability: float, side: int
) -> float:
    """Where the lower (`side` -1) or upper edge of a curve's band crosses a probability.

    Between two levels the curve is not known. It may bend as the pieces on either side suggest,
    or have atoms like those at its ends, and the crossing is the outermost of these.
    """
    edge = log_tail + side * reach
    if side < 0:  # a level is below the quantile if any higher one is
        edge = np.maximum.accumulate(edge[::-1])[::-1]
    if not math.isfinite(plain := crossing(levels, edge, log_probability)):
        return plain
    i = int((edge <= log_probability).argmax())
    with np.errstate(all="ignore"):
        drops, atoms = -np.diff(log_tail), is_paired(levels)
        if atoms[i - 1]:
            return plain
        slopes, pieces = drops / np.diff(levels), np.flatnonzero(~atoms)
        place, beside = int(np.searchsorted(pieces, i - 1)), slice(max(i - 2, 0), i + 1)
        sizes = drops[beside][atoms[beside]]
        shifted = log_probability - side * sizes[np.isfinite(sizes)].max(initial=0.0)
        found = [plain, crossing(levels[i - 1 : i + 1], edge[i - 1 : i + 1], shifted)]
        for end, other in ((i - 1, place - 1), (i, place + 1)):
            if 0 <= other < len(pieces):
                found.append(levels[end] + (edge[end] - log_probability) / slopes[pieces[other]])
    return float(np.clip(side * np.nanmax(side * np.array(found)), levels[i - 1], levels[i]))
