"""Independent populations on the inputs' own levels, as a source for any functional."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from distrare.algorithms.cooling import populations
from distrare.algorithms.importance import Weighted
from distrare.algorithms.splitting import Schedule
from distrare.arrays import Array, Floats
from distrare.methods.estimation.replication import Replicated, Replication, Summary
from distrare.methods.rounds import Summing
from distrare.model.context import Context
from distrare.model.target import Target
from distrare.model.tempered import Cooling, Tempered
from distrare.model.values import stacked
from distrare.stats.resampling import Offer
from distrare.stats.tails import Curve


@dataclass(kw_only=True)
class CooledReplication(Replication):
    """The schedule's levels are times, and the tally is at these `thresholds` of the score."""

    thresholds: Floats

    @property
    def levels(self) -> Floats:
        return self.thresholds

    @property
    def last(self) -> int:
        return 0


@dataclass(frozen=True, kw_only=True)
class CooledPopulations(Replicated):
    """For a quantile, the curve begins on the `plateau` of the score that lies below the event."""

    cooling: Cooling
    plateau: tuple[float, float] | None = None

    def draw(self, count: int, summing: Summing | None) -> Iterator[None]:
        state = self.state
        task = partial(_batch, self.cooling, state.schedule, state.levels, summing)
        return self._in_blocks(task, count)

    def curve(self) -> Curve:
        return self.state.curve().from_plateau(self.plateau)


def _batch(
    cooling: Cooling,
    schedule: Schedule,
    thresholds: Floats,
    summing: Summing | None,
    size: int,
    order: int,
    target: Target,
    context: Context,
) -> Summary:
    found, sums = populations(schedule, size, Tempered.of(cooling, target), context), None
    if summing:
        values = _measured(cooling, found.states, target, context)
        sums = summing(Weighted(size, found.unit, found.log_weights, values))
    offer = Offer.of(found.states, found.log_weights, order, context.rng)
    tally = found.tally(cooling.scores(found.states), thresholds, size)
    return tally, size - len(np.unique(found.unit)), offer, sums


def _measured(cooling: Cooling, states: Array, target: Target, context: Context) -> Floats:
    values = []
    for first in range(0, len(states), target.stride):
        own = states[first : first + target.stride]
        x, wide = cooling.inputs(own, target), np.zeros(len(own), bool)
        values.append(target.measured(x, wide, context, cooling.scores(own))[1])
    return stacked(values)
