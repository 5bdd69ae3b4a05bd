"""Splitting on the inputs' own levels: where it can start, and what its populations estimate.

The states with a known cut set are left out of its estimate and sampled directly, so that

    P(event) = P(event, with a known cut set) + P(event, with none).
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from distrare import tuning
from distrare.algorithms.splitting import Schedule, replicate
from distrare.arrays import Array, Floats, Integers, Rows, quiet_log
from distrare.inputs.parts import Parts
from distrare.model.context import Context
from distrare.model.target import Target
from distrare.model.tempered import LOG_REST, Cooling, Start, Tempered
from distrare.stats.tails import Tally

_EVEN = 0.5  # odds that a power has brought this near to 1 can rise little more
_SUREST = 16.0  # odds, at which a system that needs nearly all its faults fails


def ladders(parts: Parts) -> list[list[Start]]:
    """Ever wider starts, of up to three kinds. Each kind finds parts that the others hide.

    A power keeps the order of the cut sets. Equal odds find a few very rare faults among many
    likely ones, and the spread alone finds what needs no fault.
    """
    spreads = [
        Start(spread=2 ** (i / 4)) for i in range(1, round(4 * math.log2(tuning.WIDEST)) + 1)
    ]
    found = [spreads] * bool(len(parts.others))
    if not len(chances := parts.chances[parts.chances > 0]):
        return found
    least, powers = float((chances / (1 - chances)).min()), []
    for i in itertools.count(1):
        spread = min(2 ** (i / 4), tuning.WIDEST) if len(parts.others) else 1.0
        powers.append(Start(power := 2 ** (-i / 4), 0.0, spread))
        if least**power >= _EVEN and spread in (1, tuning.WIDEST):
            break
    odds = _SUREST / 2 ** np.arange(0, math.log2(4 * _SUREST * len(chances)), 0.5)[::-1]
    return [powers, [Start(odds=float(each)) for each in odds if each > least], *found]


def at_the_start(cooling: Cooling, count: int, target: Target, context: Context) -> Array:
    """Of so many draws, the states that are in the event or on which the score failed."""
    states, times = cooling.first(count, context.rng), np.zeros(count)
    return states[~(cooling.score(states, times, target, context) < cooling.level)]


def without_known(cooling: Cooling, count: int, target: Target, context: Context) -> Array:
    """The hits among draws at the start, each of which loses a fault of every known cut set.

    Half of them are given all but one fault of a known set, to find the sets that are much like it.
    """
    states, times = cooling.first(count, context.rng), np.zeros(count)
    cooling.known.avoid(states, cooling.parts, context.rng)
    return states[cooling.score(states, times, target, context) >= cooling.level]


@dataclass(frozen=True)
class Members(Rows):
    """States in the event. A `unit`'s sum of weights is an unbiased estimate of its probability."""

    states: Array
    unit: Integers
    log_weights: Floats

    def tally(self, scores: Floats, thresholds: Floats, units: int) -> Tally:
        shift = self.log_weights.max(initial=-1e9)
        weights = np.exp(self.log_weights - shift)
        sums = [np.bincount(self.unit, weights * (scores >= each), units) for each in thresholds]
        return Tally.of(shift + quiet_log(np.transpose(sums)))


def known_draws(schedule: Schedule, cooling: Cooling) -> int:
    """How many a population has beside it."""
    return math.ceil(tuning.KNOWN_SHARE * schedule.cost) * bool(len(cooling.known))


def populations(schedule: Schedule, count: int, target: Tempered, context: Context) -> Members:
    batch = replicate(schedule, count, target, context)
    found = Members(batch.states, batch.owner, batch.finish(schedule) - LOG_REST)
    if not (draws := known_draws(schedule, target.cooling)):
        return found
    cooling = target.cooling
    known = with_known(cooling, draws, target.inner, context, count)
    return Members.joined([found[cooling.known.held(found.states, cooling.parts) == 0], known])


def with_known(
    cooling: Cooling, draws: int, target: Target, context: Context, units: int = 1
) -> Members:
    """The part of the event that holds a known cut set, by so many draws for each unit."""
    known, parts, count = cooling.known, cooling.parts, draws * units
    states = cooling.blank(count, context.rng)
    states[:, : parts.words] = known.draw(count, parts, context.rng)
    scores = cooling.score(states, np.ones(count), target, context)
    log_weights = known.log_total(parts) - np.log(draws * known.held(states, parts))
    return Members(states, np.arange(count) // draws, log_weights)[scores >= cooling.level]
