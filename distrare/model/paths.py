"""Simulated cycles of a regenerative process, laid end to end."""

import math
from dataclasses import dataclass

import numpy as np

from distrare.arrays import Array, Floats, Integers
from distrare.compiled import kernel
from distrare.errors import InputError

MOST_STEPS = 10**7  # of all the cycles in one block


@dataclass(frozen=True)
class Switch:
    """How to run a cycle: tilted until ``sign * score >= level``, then nominal if `finish`.

    `tilt` multiplies the probability of each cell of the process; None leaves them alone.
    `thresholds` are all the levels that will be measured, where `level` is only the highest.
    If it `is_mean`, the score is averaged and the level only ends the tilt.
    """

    tilt: Floats | None = None
    level: float = math.inf
    sign: float = 1.0
    finish: bool = True
    thresholds: Floats | None = None
    is_mean: bool = False


@dataclass(frozen=True)
class Paths:
    """Cycle `i` has the steps from ``ends[i]`` to ``ends[i + 1]``. Other arrays have a row a step.

    `draws` are the random choices of a step, `cells` the entries of a tilt that they fell in, and
    `log_ratios` the logarithms of their nominal over their sampling probability.
    """

    ends: Integers
    scores: Floats
    log_ratios: Floats
    draws: Array
    cells: Array
    durations: Floats

    @property
    def cycles(self) -> Integers:
        """The cycle of each step."""
        return np.repeat(np.arange(len(self.ends) - 1), np.diff(self.ends))

    def log_weights(self) -> Floats:
        """The likelihood ratio of its cycle up to each step."""
        return self.running_sum(self.log_ratios)

    def running_sum(self, values: Floats) -> Floats:
        """The sum of a value for each step, from the start of its cycle."""
        return _running_sum(self.ends, values.astype(float))

    def earlier_peaks(self, sign: float) -> Floats:
        """The highest oriented score before each step, within its cycle."""
        return _earlier_peaks(self.ends, sign * self.scores)

    def until(self, switch: Switch) -> "Paths":
        """Each cycle up to its first passage of the level."""
        kept = self.earlier_peaks(switch.sign) < switch.level
        columns = (self.scores, self.log_ratios, self.draws, self.cells, self.durations)
        return Paths(np.append(0, np.cumsum(kept))[self.ends], *(c[kept] for c in columns))


class Overlong(InputError):
    """Cycles have outgrown their steps or their memory."""


def endless(steps: int) -> Overlong:
    return Overlong(
        f"A path did not end within {steps:,} steps. Raise max_steps if it can be that long. With "
        "no horizon, also check the load and what counts as a regeneration."
    )


def overfull(cycles: int, steps: int) -> Overlong:
    return Overlong(
        f"{cycles:,} cycles filled the memory allowed for them, the longest with {steps:,} steps. "
        "Check the load and what counts as a regeneration, or make a long stay one step with a "
        "duration."
    )


def overdriven() -> Overlong:
    return Overlong(
        "The change of measure that leads to the level makes cycles too long to hold. Heavy-tailed "
        "steps do that, and so does a process that stays at the level. For a probability or a "
        "quantile, use method='auto'."
    )


@kernel
def _running_sum(ends: Integers, values: Floats) -> Floats:
    for i in range(len(ends) - 1):
        for t in range(ends[i] + 1, ends[i + 1]):
            values[t] += values[t - 1]
    return values


@kernel
def _earlier_peaks(ends: Integers, scores: Floats) -> Floats:
    peaks = np.empty_like(scores)
    for i in range(len(ends) - 1):
        peak = -np.inf
        for t in range(ends[i], ends[i + 1]):
            peaks[t] = peak
            peak = max(peak, scores[t])
    return peaks
