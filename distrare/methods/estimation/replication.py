"""Independent replicates of splitting on fixed levels.

A batch of them runs side by side, so that each call of the score is long enough to be cheap. A
block runs whole batches where their chains fit in one. Otherwise the coordinator runs the batch, a
level a round, with its chains spread over many blocks.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from distrare.algorithms.chains import Survivors
from distrare.algorithms.splitting import FixedLevels, Replicates, Schedule, replicate, split
from distrare.diagnostics.codes import Diagnostic
from distrare.diagnostics.estimates import uneven_populations
from distrare.methods.estimation.splitting_run import chain_blocks
from distrare.methods.protocol import Block, Engine, lengthening, pieces
from distrare.model.context import Context
from distrare.model.target import Target
from distrare.stats.resampling import Offer, Reservoir
from distrare.stats.tails import Tally

Summary = tuple[Tally, int, Offer]  # the estimates, how many replicates died out, and samples

_SIDE_BY_SIDE = 1000  # chains
_WIDEST_BATCH = 32
_SPREAD_NUMBERS = 2**22


@dataclass
class Replication:
    """The replicates run so far on a schedule, and the `batch` that is under way.

    The `reservoir` holds states of the chains, which are not yet inputs.
    """

    schedule: Schedule
    tally: Tally
    planned: int = 0
    batches: int = 0
    died: int = 0
    batch: Replicates | None = None
    reservoir: Reservoir = field(default_factory=Reservoir)

    @property
    def count(self) -> int:
        return self.tally.count

    @property
    def last(self) -> int:
        return len(self.schedule.stages) - 1

    @property
    def uneven(self) -> list[Diagnostic]:
        return uneven_populations(self.tally, self.last, self.died)

    def run(self, target: Target, engine: Engine) -> Iterator[None]:
        """Run the replicates that are planned, as far as the budget allows."""
        schedule, model = self.schedule, target.model
        chains = max(stage.chains for stage in schedule.stages)

        def due() -> int:
            return engine.budget.affordable(self.planned - self.count, schedule.cost)

        if chains <= model.block_size:
            width = min(max(min(_SIDE_BY_SIDE, model.block_size) // chains, 1), _WIDEST_BATCH)
            sizes = lengthening(due(), width, self.batches, target.cheap)
            blocks = (Block((i,), partial(_batches, schedule, size, width, i)) for i, size in sizes)
            for summary in engine.map(blocks):
                self._add(*summary)
                yield
            return
        width = min(max(_SPREAD_NUMBERS // (chains * model.dimension), 1), _WIDEST_BATCH)
        while self.batch or due():
            batch = self.batch = self.batch or Replicates.on(schedule, min(due(), width))
            for _ in split(self._spread(batch, target, engine.scope(self.batches))):
                yield
            if len(batch.alive) and batch.passed <= self.last:
                return
            rng = engine.rng(self.batches, len(schedule.stages))
            self._add(*_summary(batch, schedule, self.batches, rng))
            yield

    def _spread(self, batch: Replicates, target: Target, engine: Engine) -> FixedLevels:
        def run(*arguments: Any) -> Survivors:
            blocks = chain_blocks(target, (batch.passed,), *arguments)
            return Survivors.joined([*engine.map(blocks)])

        affords = engine.budget.affords
        return FixedLevels(batch, self.schedule, run, lambda: engine.rng(batch.passed), affords)

    def _add(self, tally: Tally, died: int, offer: Offer) -> None:
        self.tally, self.died = self.tally + tally, self.died + died
        self.batch, self.batches = None, self.batches + 1
        self.reservoir.add(offer)


def _summary(
    batch: Replicates, schedule: Schedule, order: int, rng: np.random.Generator
) -> Summary:
    offer = Offer.of(batch.states, batch.finish(schedule), order, rng)
    died = len(batch.logs) - len(batch.alive)
    return Tally.of(batch.logs), died, offer


def _batches(
    schedule: Schedule, count: int, width: int, order: int, target: Target, context: Context
) -> Summary:
    batches = (replicate(schedule, size, target, context) for size in pieces(count, width))
    parts = (_summary(batch, schedule, order, context.rng) for batch in batches)
    tallies, died, offers = zip(*parts, strict=True)
    return sum(tallies[1:], tallies[0]), sum(died), Offer.merged([*offers], order, context.rng)
