"""Independent populations on fixed levels (Botev and Kroese, algorithm 3.1).

A few populations run side by side as a wave, so that each call of the score is long enough to
be cheap. A block runs whole waves where the chains fit in one; otherwise the coordinator runs
the wave, a level a round, with its chains spread over many blocks.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from distrare.arrays import Array, Floats, Integers
from distrare.methods.estimation.chains import Seeds, Stage, Survivors, chain_blocks, grow, resample
from distrare.methods.estimation.splitting_run import Level
from distrare.methods.protocol import Block, Engine, lengthening, pieces
from distrare.model.context import Context
from distrare.model.target import Target
from distrare.moves import walker_for
from distrare.stats.reservoir import Offer, Reservoir
from distrare.stats.tally import Tally

_SIDE_BY_SIDE = 1000  # chains
_WIDEST_WAVE = 32
_SPREAD_NUMBERS = 2**22


@dataclass(frozen=True)
class Schedule:
    """A stage for each of the first `thresholds`. Any further thresholds are measured among the survivors."""

    stages: list[Stage]
    thresholds: Floats

    @classmethod
    def of(cls, levels: list[Level], thresholds: Floats, size: int, rarity: float) -> "Schedule":
        stages, survivors = [], 1.0
        for level in levels:
            # A level that few pass gets more states, as the least variance for the cost asks.
            states = size
            if level.fraction < rarity / 4:
                states = int(max(size * math.sqrt(rarity / level.fraction), 10 / level.fraction))
            old = level.stage
            stages.append(Stage.of(states, survivors, old.floor, old.moves, old.step))
            survivors = stages[-1].size * level.fraction
        return cls(stages, np.union1d([level.level for level in levels], thresholds))

    @property
    def cost(self) -> int:
        return sum(stage.cost for stage in self.stages)


@dataclass
class Replicates:
    """`logs` has each population's estimate at each threshold; `owner` is each survivor's population.

    `order` lists the survivors chain by chain, and so population by population.
    """

    logs: Floats
    passed: int = 0
    states: Array = field(default_factory=lambda: np.empty((0, 0)))
    scores: Floats = field(default_factory=lambda: np.empty(0))
    owner: Integers = field(default_factory=lambda: np.empty(0, np.int64))
    order: Integers = field(default_factory=lambda: np.empty(0, np.int64))

    @classmethod
    def of(cls, count: int, schedule: Schedule) -> "Replicates":
        return cls(np.full((count, len(schedule.thresholds)), -np.inf))

    @property
    def alive(self) -> Integers:
        if not self.passed:
            return np.arange(len(self.logs))
        return np.flatnonzero(self.logs[:, self.passed - 1] > -np.inf)

    def climbing(self, schedule: Schedule) -> bool:
        return self.passed < len(schedule.stages) and (not self.passed or len(self.owner) > 0)

    def seeds(self, stage: Stage, rng: np.random.Generator) -> Seeds | None:
        if not self.passed:
            return None
        counts = np.bincount(self.owner)
        parents = resample(counts[counts > 0], stage.chains, rng)
        return Seeds(self.states, self.scores, self.order[parents])

    def advance(self, stage: Stage, passed: Survivors) -> None:
        self.owner = self.alive[passed.chain // stage.chains]
        self.states, self.scores = passed.states, passed.scores
        self.order = passed.chain.argsort(kind="stable")
        before = self.logs[:, self.passed - 1] if self.passed else 0.0
        self.logs[:, self.passed] = before + self._log_counts(self.owner) - math.log(stage.size)
        self.passed += 1

    def summary(
        self, schedule: Schedule, order: int, target: Target, rng: np.random.Generator
    ) -> "Summary":
        last = len(schedule.stages) - 1
        counts = np.maximum(self._log_counts(self.owner), 0.0)
        log_weights = self.logs[:, last] - counts
        for i in range(last + 1, len(schedule.thresholds)):
            self.logs[:, i] = log_weights + self._log_counts(
                self.owner[self.scores >= schedule.thresholds[i]]
            )
        offer = Offer.of(self.states, log_weights[self.owner], order, rng)
        died = int((self.logs[:, last] == -np.inf).sum())
        return Summary(Tally.of(self.logs), died, offer.mapped(walker_for(target).inputs))

    def _log_counts(self, owner: Integers) -> Floats:
        with np.errstate(divide="ignore"):
            return np.asarray(np.log(np.bincount(owner, minlength=len(self.logs))))


@dataclass(frozen=True)
class Summary:
    tally: Tally
    died: int
    offer: Offer


@dataclass
class Replication:
    """The populations run so far on a schedule, and the wave that is under way."""

    schedule: Schedule
    tally: Tally
    planned: int = 0
    waves: int = 0
    died: int = 0
    wave: Replicates | None = None
    reservoir: Reservoir = field(default_factory=Reservoir)

    @classmethod
    def on(cls, schedule: Schedule) -> "Replication":
        return cls(schedule, Tally.of(np.empty((0, len(schedule.thresholds)))))

    def run(self, target: Target, engine: Engine) -> Iterator[None]:
        """Run the populations that are planned, as far as the budget allows."""
        schedule, model = self.schedule, target.model
        chains = max(stage.chains for stage in schedule.stages)
        if chains <= model.block_size:
            together = min(max(min(_SIDE_BY_SIDE, model.block_size) // chains, 1), _WIDEST_WAVE)
            blocks = (
                Block((i,), partial(_whole_waves, schedule, size, together, i))
                for i, size in lengthening(self._due(engine), together, self.waves, target.cheap)
            )
            for summary in engine.map(blocks):
                self._add(summary)
                yield
            return
        most = min(max(_SPREAD_NUMBERS // (chains * model.dimension), 1), _WIDEST_WAVE)
        while self.wave or self._due(engine):
            wave = self.wave = self.wave or Replicates.of(min(self._due(engine), most), schedule)
            while wave.climbing(schedule):
                stage, key = schedule.stages[wave.passed], (self.waves, wave.passed)
                if len(wave.alive) * stage.cost > engine.remaining:
                    return
                seeds, count = wave.seeds(stage, engine.rng(*key)), len(wave.alive) * stage.chains
                blocks_ = chain_blocks(
                    target, key, stage, seeds, count, schedule.thresholds[wave.passed]
                )
                wave.advance(stage, Survivors.joined([*engine.map(blocks_)]))
                yield
            rng = engine.rng(self.waves, len(schedule.stages))
            self._add(wave.summary(schedule, self.waves, target, rng))
            self.wave = None
            yield

    def _due(self, engine: Engine) -> int:
        return int(min(self.planned - self.tally.count, engine.remaining / self.schedule.cost))

    def _add(self, summary: Summary) -> None:
        self.tally += summary.tally
        self.died += summary.died
        self.reservoir.add(summary.offer)
        self.waves += 1


def _whole_waves(
    schedule: Schedule, count: int, together: int, order: int, target: Target, context: Context
) -> Summary:
    parts = [
        _whole_wave(schedule, size, order, target, context) for size in pieces(count, together)
    ]
    return Summary(
        sum((part.tally for part in parts[1:]), parts[0].tally),
        sum(part.died for part in parts),
        Offer.merged([part.offer for part in parts], order, context.rng),
    )


def _whole_wave(
    schedule: Schedule, count: int, order: int, target: Target, context: Context
) -> Summary:
    wave = Replicates.of(count, schedule)
    while wave.climbing(schedule):
        stage, level = schedule.stages[wave.passed], schedule.thresholds[wave.passed]
        chains = range(len(wave.alive) * stage.chains)
        wave.advance(
            stage, grow(stage, wave.seeds(stage, context.rng), chains, level, target, context)
        )
    return wave.summary(schedule, order, target, context.rng)
