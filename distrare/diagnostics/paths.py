"""Whether populations of paths, and a change of measure beside them, can be believed."""

import math

import numpy as np

from distrare import tuning
from distrare.arrays import Floats
from distrare.diagnostics.codes import Diagnostic, diagnostic
from distrare.diagnostics.estimates import is_uneven, unbalanced
from distrare.results.text import from_log
from distrare.stats.tails import Curve


def uneven_paths(count: int, variance: float) -> list[Diagnostic]:
    """Of so many populations, each with this relative variance."""
    effective = count / (1 + variance)
    uneven = is_uneven(count, effective)
    return [diagnostic("uneven-paths", size=count, effective=effective)] * uneven


def lost_paths(lost: Floats, reaching: float, inside: float, error: float) -> list[Diagnostic]:
    """Whether paths that were cut or that failed could move the answer by half of its error.

    All else is logarithms: the weights of an ensemble's `lost`, that of the paths `reaching` the
    last level, and their time `inside` the event.
    """
    cut, failed, time = lost - math.log(np.clip(error, 1e-9, 1) / 2)
    found = [diagnostic("cut-paths", probability=from_log(lost[0], 1))]
    found *= bool(cut > reaching or time > inside)
    return found + [diagnostic("failing-step", probability=from_log(lost[1], 1))] * bool(
        failed > reaching
    )


def adds_evenly(shares: Floats, logs: list[float]) -> bool:
    """Whether a mean grows alike with each power of ten in rarity, as far as levels were found.

    `shares` are those of it from each leg on, and `logs` the probabilities at the legs' ends.
    """
    depths = np.arange(0, -min(logs, default=0.0), tuning.EVEN_STRIDE)
    beyond = np.interp(depths, [0, *np.negative(logs)], shares[: len(logs) + 1])
    return bool((-np.diff(beyond) > tuning.EVEN_SHARE).sum() >= max(len(depths) - 3, 5))


def coarse_durations(stay: float, within: float, paths: list[Floats] | None) -> list[Diagnostic]:
    """Durations that differ by state may be means, which matters if the first `stay` is long."""
    steps = np.concatenate([[stay], *(np.diff(rows[:, 0]) for rows in paths or [])])
    even = bool(paths) and np.allclose(steps, stay)
    return [diagnostic("coarse-durations", stay=stay)] * (stay > within / 20 and not even)


def off_balance(solved: Floats | None, curve: Curve, place: int, sign: float) -> list[Diagnostic]:
    """Whether a steady-state tail is far from the one that the balance equations give."""
    if solved is None or not solved[place] > 1e-290:
        return []
    level, log_tail, error, _ = curve.rows[place]
    claim = f"give {solved[place]:.4g} for the tail at {sign * level:g}, far from the estimate"
    return unbalanced([claim], log_tail - np.log(solved[[place]]), error)


def apart(tilted: Curve, split: Curve, level: float) -> float:
    """By how many errors a change of measure's tail lies below splitting's at a level."""
    (low, first), (high, second) = _at(tilted, level), _at(split, level)
    gap = (high - low) / max(math.hypot(first, second), 1e-9)
    return math.inf if math.isnan(gap) else gap


def below_splitting(tilted: Curve, split: Curve, level: float) -> list[Diagnostic]:
    return [diagnostic("below-splitting")] * (apart(tilted, split, level) > tuning.REFUTED)


def _at(curve: Curve, level: float) -> tuple[float, float]:
    if not curve.level[0] <= level <= curve.level[-1]:
        return math.nan, math.nan
    return float(np.interp(level, curve.level, curve.log_probability)), curve.at(level)[1]
