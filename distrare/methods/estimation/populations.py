"""Independent populations on fixed levels (Botev and Kroese, algorithm 3.1).

A few populations climb side by side as a wave, so that each call of the score is long enough to
be cheap. A block runs whole waves where the chains fit in one; otherwise the coordinator runs
the wave, a level a round, with its chains spread over many blocks.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from distrare.arrays import Array, Floats, Integers
from distrare.methods.estimation.chains import Brood, Seeds, Stage, chain_blocks, grow, resample
from distrare.methods.estimation.climb import Rung
from distrare.methods.protocol import Block, Engine, lengthening, pieces
from distrare.methods.reservoir import Offer, Reservoir
from distrare.methods.tally import Tally
from distrare.model.context import Context
from distrare.model.target import Target
from distrare.moves import walker_for

_SIDE_BY_SIDE = 1000  # chains
_WIDEST_WAVE = 32
_SPREAD_NUMBERS = 2**22


@dataclass(frozen=True)
class Ladder:
    """A stage for each of the first `marks`. Any further marks are measured among the survivors."""

    stages: list[Stage]
    marks: Floats

    @classmethod
    def of(cls, rungs: list[Rung], marks: Floats, size: int, rarity: float) -> "Ladder":
        stages, survivors = [], 1.0
        for rung in rungs:
            # A level that few pass gets more states, as the least variance for the cost asks.
            states = size
            if rung.fraction < rarity / 4:
                states = int(max(size * math.sqrt(rarity / rung.fraction), 10 / rung.fraction))
            old = rung.stage
            stages.append(Stage.of(states, survivors, old.floor, old.moves, old.step))
            survivors = stages[-1].size * rung.fraction
        return cls(stages, np.union1d([rung.level for rung in rungs], marks))

    @property
    def cost(self) -> int:
        return sum(stage.cost for stage in self.stages)


@dataclass
class Wave:
    """`logs` has each population's estimate at each mark; `owner` is each survivor's population.

    `order` lists the survivors chain by chain, and so population by population.
    """

    logs: Floats
    passed: int = 0
    states: Array = field(default_factory=lambda: np.empty((0, 0)))
    scores: Floats = field(default_factory=lambda: np.empty(0))
    owner: Integers = field(default_factory=lambda: np.empty(0, np.int64))
    order: Integers = field(default_factory=lambda: np.empty(0, np.int64))

    @classmethod
    def of(cls, count: int, ladder: Ladder) -> "Wave":
        return cls(np.full((count, len(ladder.marks)), -np.inf))

    @property
    def alive(self) -> Integers:
        if not self.passed:
            return np.arange(len(self.logs))
        return np.flatnonzero(self.logs[:, self.passed - 1] > -np.inf)

    def climbing(self, ladder: Ladder) -> bool:
        return self.passed < len(ladder.stages) and (not self.passed or len(self.owner) > 0)

    def seeds(self, stage: Stage, rng: np.random.Generator) -> Seeds | None:
        if not self.passed:
            return None
        counts = np.bincount(self.owner)
        parents = resample(counts[counts > 0], stage.chains, rng)
        return Seeds(self.states, self.scores, self.order[parents])

    def advance(self, stage: Stage, brood: Brood) -> None:
        self.owner = self.alive[brood.chain // stage.chains]
        self.states, self.scores = brood.states, brood.scores
        self.order = brood.chain.argsort(kind="stable")
        before = self.logs[:, self.passed - 1] if self.passed else 0.0
        self.logs[:, self.passed] = before + self._log_counts(self.owner) - math.log(stage.size)
        self.passed += 1

    def summary(
        self, ladder: Ladder, order: int, target: Target, rng: np.random.Generator
    ) -> "Summary":
        last = len(ladder.stages) - 1
        counts = np.maximum(self._log_counts(self.owner), 0.0)
        log_weights = self.logs[:, last] - counts
        for i in range(last + 1, len(ladder.marks)):
            self.logs[:, i] = log_weights + self._log_counts(
                self.owner[self.scores >= ladder.marks[i]]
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
class Populations:
    """The populations run so far on a ladder, and the wave that is under way."""

    ladder: Ladder
    tally: Tally
    planned: int = 0
    waves: int = 0
    died: int = 0
    wave: Wave | None = None
    reservoir: Reservoir = field(default_factory=Reservoir)

    @classmethod
    def on(cls, ladder: Ladder) -> "Populations":
        return cls(ladder, Tally.of(np.empty((0, len(ladder.marks)))))

    def run(self, target: Target, engine: Engine) -> Iterator[None]:
        """Run the populations that are planned, as far as the budget allows."""
        ladder, model = self.ladder, target.model
        chains = max(stage.chains for stage in ladder.stages)
        if chains <= model.block_size:
            together = min(max(min(_SIDE_BY_SIDE, model.block_size) // chains, 1), _WIDEST_WAVE)
            blocks = (
                Block((i,), partial(_whole_waves, ladder, size, together, i))
                for i, size in lengthening(self._due(engine), together, self.waves, target.cheap)
            )
            for summary in engine.map(blocks):
                self._add(summary)
                yield
            return
        most = min(max(_SPREAD_NUMBERS // (chains * model.dimension), 1), _WIDEST_WAVE)
        while self.wave or self._due(engine):
            wave = self.wave = self.wave or Wave.of(min(self._due(engine), most), ladder)
            while wave.climbing(ladder):
                stage, key = ladder.stages[wave.passed], (self.waves, wave.passed)
                if len(wave.alive) * stage.cost > engine.remaining:
                    return
                seeds, count = wave.seeds(stage, engine.rng(*key)), len(wave.alive) * stage.chains
                blocks_ = chain_blocks(target, key, stage, seeds, count, ladder.marks[wave.passed])
                wave.advance(stage, Brood.joined([*engine.map(blocks_)]))
                yield
            rng = engine.rng(self.waves, len(ladder.stages))
            self._add(wave.summary(ladder, self.waves, target, rng))
            self.wave = None
            yield

    def _due(self, engine: Engine) -> int:
        return int(min(self.planned - self.tally.count, engine.remaining / self.ladder.cost))

    def _add(self, summary: Summary) -> None:
        self.tally += summary.tally
        self.died += summary.died
        self.reservoir.add(summary.offer)
        self.waves += 1


def _whole_waves(
    ladder: Ladder, count: int, together: int, order: int, target: Target, context: Context
) -> Summary:
    parts = [_whole_wave(ladder, size, order, target, context) for size in pieces(count, together)]
    return Summary(
        sum((part.tally for part in parts[1:]), parts[0].tally),
        sum(part.died for part in parts),
        Offer.merged([part.offer for part in parts], order, context.rng),
    )


def _whole_wave(
    ladder: Ladder, count: int, order: int, target: Target, context: Context
) -> Summary:
    wave = Wave.of(count, ladder)
    while wave.climbing(ladder):
        stage, level = ladder.stages[wave.passed], ladder.marks[wave.passed]
        chains = range(len(wave.alive) * stage.chains)
        wave.advance(
            stage, grow(stage, wave.seeds(stage, context.rng), chains, level, target, context)
        )
    return wave.summary(ladder, order, target, context.rng)
