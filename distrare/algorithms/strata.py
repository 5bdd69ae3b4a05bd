"""Weighted samples from all around an event, by splitting, where no mixture fits it.

Each level's states that stop short of the next are a stratum, whose probability is known without
bias. So the samples give any integral without bias, and there are as many near the event as far.
"""

import math

import numpy as np

from distrare import tuning
from distrare.algorithms.chains import Seeds, Stage, Survivors, run_chains
from distrare.algorithms.splitting import FixedLevels, Level, Replicates, Schedule, split
from distrare.arrays import Floats
from distrare.model.context import Context
from distrare.model.target import Target

_WHOLE, _THINNING = 4, 8  # the last strata are kept whole, and of the others one state in so many


def stratified(
    levels: list[Level], size: int, target: Target, context: Context
) -> tuple[Floats, Floats, Floats]:
    """The normals, their scores and their log-weights, from so many states on each level."""
    schedule = Schedule.of(levels, np.empty(0), size, tuning.RARITY)
    population, strata = Replicates.on(schedule, 1), []

    def run(stage: Stage, seeds: Seeds | None, chains: range, level: float) -> Survivors:
        states = run_chains(stage, seeds, chains, -math.inf, target, context)
        left = len(schedule.stages) - population.passed
        chance = 1 if left <= _WHOLE else 1 / _THINNING
        kept = ((states.scores < level) | (left == 1)) & (context.rng.random(stage.size) < chance)
        weight = population.log_probabilities[0] - math.log(stage.size * chance)
        strata.append((states.states[kept], states.scores[kept], np.full(kept.sum(), weight)))
        return states

    for _ in split(FixedLevels(population, schedule, run, lambda: context.rng)):
        pass
    z, scores, logs = map(np.concatenate, zip(*strata, strict=True))
    return z, scores, logs
