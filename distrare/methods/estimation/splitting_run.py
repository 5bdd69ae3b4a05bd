"""One population climbing to the event, a level a round (Botev and Kroese, algorithm 3.2).

A pilot finds each level as the exact quantile of the scores of all its blocks. Given levels, a
run is an estimate in its own right, with an error from its genealogy.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from distrare.arrays import Array, Floats
from distrare.methods.estimation.chains import Seeds, Stage, Survivors, chain_blocks, resample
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
from distrare.model.target import Target
from distrare.moves import walker_for
from distrare.stats.genealogy import Genealogy
from distrare.stats.quantiles import Top

SMALLEST = 40  # the least population worth a level
_FEW_SURVIVORS = 8
_CONVINCING = 100
_RETRY_GROWTH = 4
_SENT_WHOLE = 2**16  # numbers; sending so few costs less than asking many small blocks twice


@dataclass(frozen=True)
class Level:
    """A level that a run passed, and the estimate up to it."""

    level: float
    stage: Stage
    fraction: float
    stuck: float
    log_probability: float
    variance: float
    degrees_of_freedom: float


@dataclass
class SplittingRun:
    """`states` are the survivors of the last level. `retries` counts tries at the next one."""

    size: int
    given: list[float] | None = None
    levels: list[Level] = field(default_factory=list)
    states: Array = field(default_factory=lambda: np.empty((0, 0)))
    scores: Floats = field(default_factory=lambda: np.empty(0))
    genealogy: Genealogy = field(default_factory=Genealogy)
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
        return self.levels[-1].level if self.levels else None

    @property
    def log_probability(self) -> float:
        return self.levels[-1].log_probability if self.levels else 0.0

    @property
    def variance(self) -> float:
        return self.levels[-1].variance if self.levels else 0.0

    def curve(self, thresholds: Floats | None = None) -> Curve:
        """The tail at each level, and at those `thresholds` that lie above the last."""
        rows = [
            (
                level.level,
                level.log_probability,
                math.sqrt(level.variance),
                level.degrees_of_freedom,
            )
            for level in self.levels
        ]
        for threshold in (
            [] if thresholds is None else thresholds[thresholds > self.levels[-1].level]
        ):
            share = (among := self.scores >= threshold).mean()
            variance = max(self.genealogy.variance(among), self.variance) if share else math.inf
            log_tail = self.log_probability + math.log(share) if share else -math.inf
            rows.append((threshold, log_tail, math.sqrt(variance), rows[-1][-1]))
        return Curve.from_rows(rows)


@dataclass(frozen=True)
class Splitter:
    """Advances runs toward a question's last level."""

    target: Target
    question: Question
    rarity: float
    moves: int

    def run(
        self, run: SplittingRun, engine: Engine, history: list[Row], name: str
    ) -> Iterator[None]:
        """SplittingRun until the last level, an obstacle, or the end of the budget."""
        while not run.reached and not run.obstacle and (stage := self._stage(run, engine)):
            levels = len(run.levels)
            acceptance = self._advance(run, stage, engine)
            if len(run.levels) > levels:
                level = run.levels[-1]
                estimate = (level.level, level.log_probability, math.sqrt(level.variance))
                history.append(
                    Row(name, engine.evaluations, stage.size, *estimate, level.fraction, acceptance)
                )
            yield

    def _stage(self, run: SplittingRun, engine: Engine) -> Stage | None:
        size = run.size * _RETRY_GROWTH**run.retries
        if run.given is None and not run.retries and engine.remaining < math.inf:
            # Thin the population where the levels still to come would outlast the budget.
            left = levels_left(self.question, run.levels, self.rarity)
            share = engine.remaining / (left * (1 - self.rarity) * self.moves)
            size = int(min(size, max(share, size / 3, SMALLEST)))
        stage = Stage.of(size, len(run.scores), run.floor, self.moves, run.step)
        if stage.cost > engine.remaining:
            stage = replace(stage, chains=int(engine.remaining * stage.chains // stage.cost))
            if stage.size < min(SMALLEST, size) or stage.size <= run.tried:
                return None
        return stage

    def _advance(self, run: SplittingRun, stage: Stage, engine: Engine) -> float | None:
        """Try for the next level. Returns the share of moves that were accepted."""
        key = (len(run.levels), run.retries)
        parents = seeds = None
        if run.levels:
            parents = resample(np.array([len(run.scores)]), stage.chains, engine.rng(*key))
            seeds = Seeds(run.states, run.scores, parents)
        level, last, passed = self._survivors(run, stage, engine, key, seeds)
        passed = passed.by_chain()
        acceptance = passed.accepted / stage.cost if run.levels else None
        run.cost += stage.cost
        if acceptance is not None and not run.retries:
            run.step = walker_for(self.target).tuned(run.step, acceptance)
        if level is not None and self._enough(run, stage, len(passed.scores), engine.remaining):
            run.genealogy = run.genealogy.child(parents, passed.chain, stage.chains)
            self._settle(run, stage, level, passed)
            run.reached = last
            if not last and run.given is None:
                run.obstacle = receding(self.target, self.question, run.levels)
        elif self._may_retry(run, stage):
            run.retries, run.tried = run.retries + 1, stage.size
        else:
            run.tried = stage.size
            run.stuck = passed.stuck > STUCK * stage.chains
            run.obstacle = (
                chains_do_not_move(self.target, run.floor)
                if run.stuck
                else plateau(self.target, run.floor, level, stage.size)
            )
        return acceptance

    def _survivors(
        self,
        run: SplittingRun,
        stage: Stage,
        engine: Engine,
        key: tuple[int, int],
        seeds: Seeds | None,
    ) -> tuple[float | None, bool, Survivors]:
        """The next level if there is one, whether it is the last, and the states that pass it."""
        blocks = partial(chain_blocks, self.target, key, stage, seeds, stage.chains)
        if run.given is not None:
            given = run.given[len(run.levels)]
            return given, given == run.given[-1], Survivors.joined([*engine.map(blocks(given))])
        share = self.question.last_share(run.log_probability, run.variance)
        wanted = max(self.rarity * min(stage.size, run.size), 1)
        rank = math.ceil(max(wanted, share * stage.size))
        top, above = self._scored([*blocks(-math.inf)], stage, rank, engine)
        # On a plateau it is enough to have looked where many samples should have passed.
        shown = share * stage.size >= (min(wanted, _CONVINCING) if run.retries else wanted)
        last = self.question.last_level(top, rank, shown)
        level = self._rising(top, rank, stage) if last is None else last
        if last is None and level is not None and top.passing(level) < share * stage.size:
            # A tie would carry the run past the quantile, so the level below it is the last.
            level = last = float(top.scores[-1])
        bar = math.nan if level is None else level
        passed = above(bar)
        engine.release()
        if isinstance(self.question, AtLevel) and bar >= self.question.level:
            return self.question.level, True, passed
        return level, last is not None, passed

    def _scored(
        self, blocks: list[Block], stage: Stage, rank: int, engine: Engine
    ) -> tuple[Top, Callable[[float], Survivors]]:
        """The top scores of a level's blocks, and a way to fetch the states that pass a bar."""
        if not self.target.cheap and stage.size * self.target.model.dimension <= _SENT_WHOLE:
            whole = Survivors.joined([*engine.map(blocks)])
            return Top.of(whole.scores, rank), whole.above
        kept = [replace(block, summarise=partial(_top, rank)) for block in blocks]

        def above(bar: float) -> Survivors:
            return Survivors.joined(
                [*engine.map(block.again(partial(_above, bar)) for block in kept)]
            )

        return Top.merged(engine.map(kept), rank), above

    def _rising(self, top: Top, rank: int, stage: Stage) -> float | None:
        """A level that leaves some of the population behind; None on a plateau."""
        level = top.nearest(rank)
        if top.passing(level) < stage.size:
            return level
        return float(top.scores[-2]) if len(top.scores) > 1 else None

    def _may_retry(self, run: SplittingRun, stage: Stage) -> bool:
        model = self.target.model
        most = min(2**21, 2**25 // model.dimension) if self.target.cheap else 2**14
        return stage.size * _RETRY_GROWTH <= most or not run.retries

    def _enough(self, run: SplittingRun, stage: Stage, survivors: int, remaining: float) -> bool:
        """Whether to go on with these survivors, or try the level again with more states."""
        if survivors >= min(_FEW_SURVIVORS, self.rarity * stage.size / 4):
            return True
        affordable = remaining > 8 * _RETRY_GROWTH * stage.cost
        return survivors > 0 and not (affordable and self._may_retry(run, stage))

    def _settle(self, run: SplittingRun, stage: Stage, level: float, passed: Survivors) -> None:
        fraction = len(passed.scores) / stage.size
        run.binomial += (1 - fraction) / (fraction * stage.size)
        reached = Level(
            level,
            stage,
            fraction,
            passed.stuck / stage.chains,
            run.log_probability + math.log(fraction),
            max(run.genealogy.variance(), run.binomial),
            run.genealogy.degrees_of_freedom,
        )
        # A quantile's last level may be the floor itself.
        run.levels[len(run.levels) - (level == run.floor) :] = [
            replace(run.levels[-1], variance=reached.variance) if level == run.floor else reached
        ]
        run.states, run.scores = passed.states, passed.scores
        run.retries = run.tried = 0


def _top(rank: int, target: Target, passed: Survivors) -> Top:
    return Top.of(passed.scores, rank)


def _above(level: float, target: Target, passed: Survivors) -> Survivors:
    return passed.above(level)
