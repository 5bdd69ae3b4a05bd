"""One splitting run, a level a round, with each level's chains spread over blocks.

A pilot finds each level as the exact quantile of the scores of all its blocks. On given levels, a
run is an estimate in its own right.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

from distrare import tuning
from distrare.algorithms.chains import Seeds, Stage, Survivors, run_chains
from distrare.algorithms.splitting import Lineage, Splitter, Step, split
from distrare.arrays import Integers
from distrare.diagnostics.codes import Diagnostic
from distrare.diagnostics.estimates import impassable, receding
from distrare.methods.estimation.questions import Question, Row
from distrare.methods.held import Held
from distrare.methods.protocol import Block, Engine, Key
from distrare.model.target import Target
from distrare.model.tempered import Tempered
from distrare.moves import walker_for
from distrare.stats.quantiles import Top

_CHAINS_IN_BLOCK = 1024
_SENT_WHOLE = 2**16  # numbers; sending so few costs less than asking many small blocks twice


@dataclass
class SplittingRun(Lineage):
    """The levels are `given` or found. The next one has had `retries`, the last of size `tried`."""

    size: int
    given: list[float] | None = None
    step: float = 1.0
    retries: int = 0
    tried: int = 0
    cost: int = 0
    reached: bool = False
    obstacle: Diagnostic | None = None
    plateau: float = math.nan  # the score at the rank that the latest try would have taken

    @property
    def is_flat(self) -> bool:
        """Whether it has stopped at a level that too few samples passed."""
        return not self.reached and (
            self.obstacle.code == "flat-score" if self.obstacle else self.retries > 0
        )

    @property
    def unit_cost(self) -> float:
        """Evaluations for each member of a population on these levels, with a little to spare."""
        return 1.03 * sum(level.stage.cost / level.stage.size for level in self.levels) + 0.1


def chain_blocks(
    target: Target, key: Key, stage: Stage, seeds: Seeds | None, every: range, bar: float
) -> Iterator[Block]:
    """Spread chains over blocks, which keep the states that score at least `bar`."""
    width = min(target.model.block_size, _CHAINS_IN_BLOCK)
    for start in every[::width]:
        part = slice(start, start + width)
        own = seeds and seeds.part(part)
        yield Block((*key, start), partial(run_chains, stage, own, every[part], bar))


@dataclass(frozen=True)
class _States:
    """A stage's states, here or on the workers. A genealogy needs the survivors chain by chain."""

    where: Survivors | Held

    def top(self, rank: int) -> Top:
        return self.where.top if isinstance(self.where, Held) else Top.of(self.where.scores, rank)

    def above(self, level: float) -> Survivors:
        if isinstance(self.where, Held):
            return Survivors.joined(self.where.again(partial(_above, level))).by_chain()
        return self.where.above(level).by_chain()


@dataclass
class Driver(Splitter[SplittingRun]):
    """Takes a run toward a question's last level."""

    target: Target
    question: Question
    rarity: float
    moves: int
    engine: Engine
    patience: float = 1.0  # the share of the budget for a level's retry, or else the run pauses
    last: bool = False  # whether the level under way ends the run

    def run(self, history: list[Row], name: str) -> Iterator[None]:
        """Until the last level, an obstacle, or the end of the budget."""
        run, key = self.population, self._key
        for step in split(self):
            self.engine.release()
            stage, acceptance = step.stage, None
            run.cost, run.tried = run.cost + stage.cost, stage.size
            if step.seeds:
                acceptance = step.survivors.accepted / stage.cost
                if not run.retries:
                    run.step = walker_for(self.target).tuned(run.step, acceptance)
            if run.passed > key[0]:
                run.retries, run.tried, run.reached, level = 0, 0, self.last, run.levels[-1]
                if not (run.reached or run.given):
                    run.obstacle = receding(self.target, run.levels, self.question.ceiling)
                estimate = (level.threshold, level.log_probability, math.sqrt(level.variance))
                spent = self.engine.evaluations
                if isinstance(self.target, Tempered):  # its levels are no scores
                    estimate = (math.nan, *estimate[1:])
                history.append(Row(name, spent, stage.size, *estimate, level.fraction, acceptance))
            elif self._may_retry(stage):
                run.retries += 1
            else:
                run.obstacle = impassable(self.target, step)
            key = self._key
            yield

    def stage(self) -> Stage | None:
        run, budget = self.population, self.engine.budget
        if run.reached or run.obstacle:
            return None
        size, least = run.size * tuning.RETRY_GROWTH**run.retries, tuning.LEAST_POPULATION
        if not (run.given or run.retries):
            # Thin the population where the levels still to come would outlast the budget.
            cost = self.question.levels_left(run.levels, self.rarity) * (1 - self.rarity)
            size = budget.affordable(size, cost * self.moves, least=max(size / 3, least))
        if isinstance(self.target, Tempered) and not run.passed:
            size *= self.moves  # few of these draws are early enough to hit, and each is one call
        stage = Stage.of(size, len(run.scores), run.floor, self.moves, run.step)
        many = run.retries > 2 and self.patience == tuning.HASTY
        costly = self.patience < 1 and not budget.affords(stage.cost, self.patience)
        if run.retries and (many or costly):
            return None
        if budget.affords(stage.cost):
            return stage
        stage = replace(stage, chains=budget.affordable(stage.chains, stage.cost // stage.chains))
        return stage if stage.size >= min(least, size) and stage.size > run.tried else None

    def resample(self, stage: Stage) -> Integers:
        return self.population.resample(stage.chains, self.engine.rng(*self._key))

    def move(self, stage: Stage, seeds: Seeds | None) -> _States:
        run, target = self.population, self.target
        bar = run.given[run.passed] if run.given else -math.inf
        blocks = chain_blocks(target, self._key, stage, seeds, range(stage.chains), bar)
        if run.given or (not target.cheap and stage.size * target.model.dimension <= _SENT_WHOLE):
            return _States(Survivors.joined([*self.engine.map(blocks)]))
        return _States(Held(self.engine, math.ceil(max(self._wanted(stage)))).draw(blocks))

    def level(self, stage: Stage, chains: _States) -> float:
        run = self.population
        if run.given:
            self.last = run.passed == len(run.given) - 1
            return run.given[run.passed]
        usual, at_last = self._wanted(stage)
        top = chains.top(rank := math.ceil(max(usual, at_last)))
        run.plateau = float(top.scores[-1])
        # After retries the level may be a plateau, which holds the quantile if many should pass.
        near = at_last >= (min(usual, tuning.PLATEAU_WITNESSES) if run.retries else usual)
        level, self.last = self.question.next_level(top, rank, stage.size, at_last, near)
        return level

    def accepts(self, step: Step) -> bool:
        stage, survivors = step.stage, len(step.survivors.scores)
        if survivors >= min(tuning.FEW_SURVIVORS, self.rarity * stage.size / 4):
            return True
        affordable = self.engine.budget.affords(stage.cost, tuning.RETRY_SHARE)
        return survivors > 0 and not (affordable and self._may_retry(stage))

    @property
    def _key(self) -> tuple[int, int]:
        return self.population.passed, self.population.retries

    def _wanted(self, stage: Stage) -> tuple[float, float]:
        """How many states should pass a level on the way, and how many a last one."""
        run = self.population
        share = self.question.last_share(run.log_probability, run.variance)
        return max(self.rarity * min(stage.size, run.size), 1), share * stage.size

    def _may_retry(self, stage: Stage) -> bool:
        most = min(2**21, 2**25 // self.target.model.dimension) if self.target.cheap else 2**14
        return stage.size * tuning.RETRY_GROWTH <= most or not self.population.retries


def _above(level: float, target: Target, states: Survivors) -> Survivors:
    return states.above(level)
