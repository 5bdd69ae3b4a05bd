"""Independent replicates of splitting on fixed levels.

A batch of them runs side by side, so that each call of the score is long enough to be cheap. A
block runs whole batches where their chains fit in one. Otherwise the coordinator runs the batch, a
level a round, with its chains spread over many blocks.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from distrare.algorithms.chains import Survivors
from distrare.algorithms.importance import Draws, Weighted
from distrare.algorithms.splitting import FixedLevels, Replicates, Schedule, replicate, split
from distrare.arrays import Floats, total
from distrare.diagnostics.codes import Diagnostic
from distrare.diagnostics.estimates import uneven_populations
from distrare.methods.estimation.estimator import TailSource
from distrare.methods.estimation.questions import Question
from distrare.methods.estimation.splitting_run import chain_blocks
from distrare.methods.protocol import Block, Engine, lengthening, pieces, slices
from distrare.methods.rounds import Rounds, Summing
from distrare.model.context import Context
from distrare.model.target import Target
from distrare.model.values import stacked
from distrare.moves import walker_for
from distrare.stats.resampling import Offer, Reservoir
from distrare.stats.tails import Curve, Tally

Summary = tuple[Tally, int, Offer, Any]  # estimates, replicates that died out, samples, and sums

_SIDE_BY_SIDE = 1000  # chains
_WIDEST_BATCH = 32
_SPREAD_NUMBERS = 2**22


@dataclass
class Replication(Rounds):
    """The replicates run so far on a schedule, and the `batch` that is under way.

    The `reservoir` holds states of the chains, which are not yet inputs. Earlier runs have led to
    the `expected` relative variance of one replicate, with so many degrees of freedom.
    """

    schedule: Schedule
    tally: Tally
    died: int = 0
    batch: Replicates | None = None
    reservoir: Reservoir = field(default_factory=Reservoir)
    expected: tuple[float, float] = (0.0, 0.0)

    @property
    def count(self) -> int:
        return self.tally.count

    @property
    def levels(self) -> Floats:
        """Those of the tally."""
        return self.schedule.thresholds

    @property
    def last(self) -> int:
        return len(self.schedule.stages) - 1

    @property
    def uneven(self) -> list[Diagnostic]:
        return uneven_populations(self.tally, self.last, self.died)

    def curve(self) -> Curve:
        """The estimates are skewed, so a few that are all low also vary too little.

        Their variance is therefore at least its mean with that of the earlier, independent runs.
        """
        curve, own = Curve.of(self.levels, self.tally), self.tally.relative_variance
        variance, freedom = self.expected
        share = freedom / (freedom + max(self.count, 1))
        more = share * max(variance - own[self.last], 0)
        if not own[self.last]:
            return replace(curve, relative_error=np.sqrt((own + more) / self.count))
        return replace(
            curve, relative_error=curve.relative_error * math.sqrt(1 + more / own[self.last])
        )


@dataclass(frozen=True, kw_only=True)
class Replicated(TailSource[Replication]):
    target: Target

    stage = "populations"

    def draw(self, count: int, summing: Summing | None) -> Iterator[None]:
        state, schedule, model = self.state, self.state.schedule, self.target.model
        chains = max(stage.chains for stage in schedule.stages)
        if chains > model.block_size:
            width = min(max(_SPREAD_NUMBERS // (chains * model.dimension), 1), _WIDEST_BATCH)
            if state.batch or count:
                state.batch = state.batch or Replicates.on(schedule, min(count, width))
                yield from self._spread(state.batch, summing, self.engine.scope(state.blocks))
            return
        yield from self._in_blocks(partial(_batch, schedule, summing), count)

    def _in_blocks(self, batch: Callable[..., Summary], count: int) -> Iterator[None]:
        """Whole replicates, by ``batch(size, order, target, context)``."""
        chains = max(stage.chains for stage in self.state.schedule.stages)
        width = min(_SIDE_BY_SIDE, self.target.model.block_size) // chains
        task = partial(_batches, batch, width := min(max(width, 1), _WIDEST_BATCH))
        sizes = lengthening(count, width, self.state.blocks, self.target.cheap)
        for summary in self.engine.map(Block((i,), partial(task, size, i)) for i, size in sizes):
            self._add(*summary)
            yield

    def curve(self) -> Curve:
        return self.state.curve()

    def soundness(self, question: Question) -> tuple[bool, bool]:
        return not self.state.uneven, not self.state.uneven

    def _spread(self, batch: Replicates, summing: Summing | None, engine: Engine) -> Iterator[None]:
        def run(*arguments: Any) -> Survivors:
            blocks = chain_blocks(self.target, (batch.passed,), *arguments)
            return Survivors.joined([*engine.map(blocks)])

        schedule, affords = self.state.schedule, engine.budget.affords
        for _ in split(
            FixedLevels(batch, schedule, run, lambda: engine.rng(batch.passed), affords)
        ):
            yield
        end, values = len(schedule.stages), None
        if len(batch.alive) and (
            batch.passed < end or (summing and not affords(len(batch.scores)))
        ):
            return
        if summing:
            survivors = Draws.of(batch.states, batch.scores)
            values = [*engine.map(slices(_measured, survivors, self.target.batch, end))]
        self._add(*_summary(batch, schedule, summing, values, self.state.blocks, engine.rng(end)))
        yield

    def _add(self, tally: Tally, died: int, offer: Offer, sums: Any) -> None:
        state = self.state
        state.tally, state.died, state.batch = state.tally + tally, state.died + died, None
        state.reservoir.add(offer)
        state.add_sums(sums)


def _measured(survivors: Draws, target: Target, context: Context) -> Floats:
    x, wide = walker_for(target).inputs(survivors.points), np.zeros(len(survivors), bool)
    return target.measured(x, wide, context, survivors.scores)[1]


def _summary(
    batch: Replicates,
    schedule: Schedule,
    summing: Summing | None,
    values: list[Floats] | None,
    order: int,
    rng: np.random.Generator,
) -> Summary:
    log_weights, count = batch.finish(schedule), len(batch.logs)
    offer, sums = Offer.of(batch.states, log_weights, order, rng), None
    if summing:
        sums = summing(Weighted(count, batch.owner, log_weights, stacked(values or [])))
    return Tally.of(batch.logs), count - len(batch.alive), offer, sums


def _batch(
    schedule: Schedule,
    summing: Summing | None,
    size: int,
    order: int,
    target: Target,
    context: Context,
) -> Summary:
    batch = replicate(schedule, size, target, context)
    survivors = Draws.of(batch.states, batch.scores)
    values = [_measured(survivors, target, context)] if summing and len(survivors) else None
    return _summary(batch, schedule, summing, values, order, context.rng)


def _batches(
    batch: Callable[..., Summary],
    width: int,
    count: int,
    order: int,
    target: Target,
    context: Context,
) -> Summary:
    parts = [batch(size, order, target, context) for size in pieces(count, width)]
    tallies, died, offers, sums = zip(*parts, strict=True)
    return total(tallies), sum(died), Offer.merged([*offers], order, context.rng), total(sums)
