"""One population climbing to the event, a level a round (Botev and Kroese, algorithm 3.2).

A pilot finds each level as the exact quantile of the scores of all its blocks. Given levels, a
climb is an estimate in its own right, with an error from its ancestry.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from distrare.arrays import Array, Floats
from distrare.methods.estimation.ancestry import Ancestry
from distrare.methods.estimation.chains import Brood, Seeds, Stage, chain_blocks, resample
from distrare.methods.estimation.findings import Curve, Row
from distrare.methods.estimation.obstacles import (
    STUCK,
    chains_do_not_move,
    levels_left,
    plateau,
    receding,
)
from distrare.methods.estimation.questions import AtLevel, Question
from distrare.methods.protocol import Block, Engine
from distrare.methods.quantiles import Top
from distrare.model.target import Target
from distrare.moves import walker_for

SMALLEST = 40  # the least population worth a level
_FEW_SURVIVORS = 8
_CONVINCING = 100
_RETRY_GROWTH = 4
_SENT_WHOLE = 2**16  # numbers; sending so few costs less than asking many small blocks twice


@dataclass(frozen=True)
class Rung:
    """A level that a climb passed, and the estimate up to it."""

    level: float
    stage: Stage
    fraction: float
    stuck: float
    log_probability: float
    variance: float
    degrees_of_freedom: float


@dataclass
class Climb:
    """`states` are the survivors of the last rung. `retries` counts tries at the next one."""

    size: int
    levels: list[float] | None = None
    rungs: list[Rung] = field(default_factory=list)
    states: Array = field(default_factory=lambda: np.empty((0, 0)))
    scores: Floats = field(default_factory=lambda: np.empty(0))
    ancestry: Ancestry = field(default_factory=Ancestry)
    binomial: float = 0.0  # the variance that independent samples would give; none is less
    step: float = 1.0
    retries: int = 0
    tried: int = 0
    cost: int = 0
    reached: bool = False
    stuck: bool = False  # the obstacle is a move that does not move
    obstacle: str | None = None

    @property
    def floor(self) -> float | None:
        return self.rungs[-1].level if self.rungs else None

    @property
    def log_probability(self) -> float:
        return self.rungs[-1].log_probability if self.rungs else 0.0

    @property
    def variance(self) -> float:
        return self.rungs[-1].variance if self.rungs else 0.0

    def curve(self, marks: Floats | None = None) -> Curve:
        """The tail at each rung, and at those `marks` that lie above the last."""
        rows = [
            (rung.level, rung.log_probability, math.sqrt(rung.variance), rung.degrees_of_freedom)
            for rung in self.rungs
        ]
        for mark in [] if marks is None else marks[marks > self.rungs[-1].level]:
            share = (among := self.scores >= mark).mean()
            variance = max(self.ancestry.variance(among), self.variance) if share else math.inf
            log_tail = self.log_probability + math.log(share) if share else -math.inf
            rows.append((mark, log_tail, math.sqrt(variance), rows[-1][-1]))
        return Curve.from_rows(rows)


@dataclass(frozen=True)
class Climber:
    """Advances climbs toward a question's last level."""

    target: Target
    question: Question
    rarity: float
    moves: int

    def run(self, climb: Climb, engine: Engine, history: list[Row], name: str) -> Iterator[None]:
        """Climb until the last level, an obstacle, or the end of the budget."""
        while not climb.reached and not climb.obstacle and (stage := self._stage(climb, engine)):
            rungs = len(climb.rungs)
            acceptance = self._advance(climb, stage, engine)
            if len(climb.rungs) > rungs:
                rung = climb.rungs[-1]
                estimate = (rung.level, rung.log_probability, math.sqrt(rung.variance))
                history.append(
                    Row(name, engine.evaluations, stage.size, *estimate, rung.fraction, acceptance)
                )
            yield

    def _stage(self, climb: Climb, engine: Engine) -> Stage | None:
        size = climb.size * _RETRY_GROWTH**climb.retries
        if climb.levels is None and not climb.retries and engine.remaining < math.inf:
            # Thin the population where the levels still to come would outlast the budget.
            left = levels_left(self.question, climb.rungs, self.rarity)
            share = engine.remaining / (left * (1 - self.rarity) * self.moves)
            size = int(min(size, max(share, size / 3, SMALLEST)))
        stage = Stage.of(size, len(climb.scores), climb.floor, self.moves, climb.step)
        if stage.cost > engine.remaining:
            stage = replace(stage, chains=int(engine.remaining * stage.chains // stage.cost))
            if stage.size < min(SMALLEST, size) or stage.size <= climb.tried:
                return None
        return stage

    def _advance(self, climb: Climb, stage: Stage, engine: Engine) -> float | None:
        """Try for the next rung. Returns the share of moves that were accepted."""
        key = (len(climb.rungs), climb.retries)
        parents = seeds = None
        if climb.rungs:
            parents = resample(np.array([len(climb.scores)]), stage.chains, engine.rng(*key))
            seeds = Seeds(climb.states, climb.scores, parents)
        level, last, brood = self._survivors(climb, stage, engine, key, seeds)
        brood = brood.by_chain()
        acceptance = brood.accepted / stage.cost if climb.rungs else None
        climb.cost += stage.cost
        if acceptance is not None and not climb.retries:
            climb.step = walker_for(self.target).tuned(climb.step, acceptance)
        if level is not None and self._enough(climb, stage, len(brood.scores), engine.remaining):
            climb.ancestry = climb.ancestry.child(parents, brood.chain, stage.chains)
            self._settle(climb, stage, level, brood)
            climb.reached = last
            if not last and climb.levels is None:
                climb.obstacle = receding(self.target, self.question, climb.rungs)
        elif self._may_retry(climb, stage):
            climb.retries, climb.tried = climb.retries + 1, stage.size
        else:
            climb.tried = stage.size
            climb.stuck = brood.stuck > STUCK * stage.chains
            climb.obstacle = (
                chains_do_not_move(self.target, climb.floor)
                if climb.stuck
                else plateau(self.target, climb.floor, level, stage.size)
            )
        return acceptance

    def _survivors(
        self,
        climb: Climb,
        stage: Stage,
        engine: Engine,
        key: tuple[int, int],
        seeds: Seeds | None,
    ) -> tuple[float | None, bool, Brood]:
        """The next level if there is one, whether it is the last, and the states that pass it."""
        blocks = partial(chain_blocks, self.target, key, stage, seeds, stage.chains)
        if climb.levels is not None:
            given = climb.levels[len(climb.rungs)]
            return given, given == climb.levels[-1], Brood.joined([*engine.map(blocks(given))])
        share = self.question.last_share(climb.log_probability, climb.variance)
        wanted = max(self.rarity * min(stage.size, climb.size), 1)
        rank = math.ceil(max(wanted, share * stage.size))
        top, above = self._scored([*blocks(-math.inf)], stage, rank, engine)
        # On a plateau it is enough to have looked where many samples should have passed.
        shown = share * stage.size >= (min(wanted, _CONVINCING) if climb.retries else wanted)
        last = self.question.last_level(top, rank, shown)
        level = self._rising(top, rank, stage) if last is None else last
        if last is None and level is not None and top.passing(level) < share * stage.size:
            # A tie would carry the climb past the quantile, so the level below it is the last.
            level = last = float(top.scores[-1])
        bar = math.nan if level is None else level
        brood = above(bar)
        engine.release()
        if isinstance(self.question, AtLevel) and bar >= self.question.level:
            return self.question.level, True, brood
        return level, last is not None, brood

    def _scored(
        self, blocks: list[Block], stage: Stage, rank: int, engine: Engine
    ) -> tuple[Top, Callable[[float], Brood]]:
        """The top scores of a level's blocks, and a way to fetch the states that pass a bar."""
        if not self.target.cheap and stage.size * self.target.model.dimension <= _SENT_WHOLE:
            whole = Brood.joined([*engine.map(blocks)])
            return Top.of(whole.scores, rank), whole.above
        kept = [replace(block, summarise=partial(_top, rank)) for block in blocks]

        def above(bar: float) -> Brood:
            return Brood.joined([*engine.map(block.again(partial(_above, bar)) for block in kept)])

        return Top.merged(engine.map(kept), rank), above

    def _rising(self, top: Top, rank: int, stage: Stage) -> float | None:
        """A level that leaves some of the population behind; None on a plateau."""
        level = top.nearest(rank)
        if top.passing(level) < stage.size:
            return level
        return float(top.scores[-2]) if len(top.scores) > 1 else None

    def _may_retry(self, climb: Climb, stage: Stage) -> bool:
        model = self.target.model
        most = min(2**21, 2**25 // model.dimension) if self.target.cheap else 2**14
        return stage.size * _RETRY_GROWTH <= most or not climb.retries

    def _enough(self, climb: Climb, stage: Stage, survivors: int, remaining: float) -> bool:
        """Whether to go on with these survivors, or try the level again with more states."""
        if survivors >= min(_FEW_SURVIVORS, self.rarity * stage.size / 4):
            return True
        affordable = remaining > 8 * _RETRY_GROWTH * stage.cost
        return survivors > 0 and not (affordable and self._may_retry(climb, stage))

    def _settle(self, climb: Climb, stage: Stage, level: float, brood: Brood) -> None:
        fraction = len(brood.scores) / stage.size
        climb.binomial += (1 - fraction) / (fraction * stage.size)
        rung = Rung(
            level,
            stage,
            fraction,
            brood.stuck / stage.chains,
            climb.log_probability + math.log(fraction),
            max(climb.ancestry.variance(), climb.binomial),
            climb.ancestry.degrees_of_freedom,
        )
        # A quantile's last level may be the floor itself.
        climb.rungs[len(climb.rungs) - (level == climb.floor) :] = [
            replace(climb.rungs[-1], variance=rung.variance) if level == climb.floor else rung
        ]
        climb.states, climb.scores = brood.states, brood.scores
        climb.retries = climb.tried = 0


def _top(rank: int, target: Target, brood: Brood) -> Top:
    return Top.of(brood.scores, rank)


def _above(level: float, target: Target, brood: Brood) -> Brood:
    return brood.above(level)
