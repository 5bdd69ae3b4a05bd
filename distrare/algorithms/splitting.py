"""Multilevel splitting, or subset simulation. Equations are those of Botev and Kroese (2008)."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np

from distrare import tuning
from distrare.algorithms.chains import Seeds, Stage, Survivors, run_chains
from distrare.arrays import Array, Floats, Integers, quiet_log
from distrare.families.points import Points, room_for
from distrare.model.context import Context
from distrare.model.target import Target
from distrare.stats.genealogy import Genealogy
from distrare.stats.resampling import systematic_by_group
from distrare.stats.tails import Curve

P = TypeVar("P", bound="Population")


def split(splitter: "Splitter[Any]") -> Iterator["Step"]:
    """The level loop: algorithm 3.1 on given levels, 3.2 on adaptive ones, 2.5 to optimise.

    The probability of level t is the product of the shares c that passed the levels up to it:

        P(S >= level_t) = c_0 c_1 ... c_t,    c_k = survivors_k / size_k    (15), (16)
    """
    population = splitter.population
    while len(population.alive) and (stage := splitter.stage()):
        # The first stage draws from the inputs' law. Later ones bootstrap the survivors and move
        # them by a Markov kernel that keeps the law above the last level: (13) and (14).
        seeds = None
        if population.passed:
            seeds = Seeds(population.states, population.scores, splitter.resample(stage))
        chains = splitter.move(stage, seeds)
        # The next level is given, or is a quantile of the new scores: (19).
        level = splitter.level(stage, chains)
        step = Step(stage, seeds, level, chains.above(level))
        if splitter.accepts(step):
            population.advance(step)
        yield step


@dataclass(frozen=True)
class Step:
    """What one pass of the loop did. The level is NaN where none could be found."""

    stage: Stage
    seeds: Seeds | None
    level: Any
    survivors: Survivors


@dataclass(kw_only=True)
class Population:
    """The survivors of the levels `passed`, for independent replicates that run side by side.

    `owner` is each survivor's replicate, and `order` lists the survivors chain by chain.
    """

    log_probabilities: Floats = field(default_factory=lambda: np.zeros(1))
    passed: int = 0
    states: Array = field(default_factory=lambda: np.empty((0, 0)))
    scores: Floats = field(default_factory=lambda: np.empty(0))
    owner: Integers = field(default_factory=lambda: np.empty(0, np.int64))
    order: Integers = field(default_factory=lambda: np.empty(0, np.int64))

    @property
    def alive(self) -> Integers:
        return np.flatnonzero(self.log_probabilities > -np.inf)

    def counts(self, among: Array | slice = slice(None)) -> Integers:
        return np.bincount(self.owner[among], minlength=len(self.log_probabilities))

    def resample(self, chains: int, rng: np.random.Generator) -> Integers:
        """So many survivors of each living replicate, all of which are used about as often."""
        return self.order[systematic_by_group(self.counts()[self.alive], chains, rng)]

    def advance(self, step: Step) -> None:
        survivors = step.survivors
        self.owner = self.alive[survivors.chain // step.stage.chains]
        self.states, self.scores = survivors.states, survivors.scores
        self.order, self.passed = survivors.chain.argsort(kind="stable"), self.passed + 1
        self.log_probabilities = self.log_probabilities + quiet_log(self.counts() / step.stage.size)


@dataclass
class Splitter(ABC, Generic[P]):
    """The choices that the level loop leaves open."""

    population: P

    @abstractmethod
    def stage(self) -> Stage | None:
        """The chains that each living replicate runs next, or None to stop."""

    @abstractmethod
    def move(self, stage: Stage, seeds: Seeds | None) -> Any:
        """Run the chains. Their states may stay anywhere, until ``above(level)`` fetches some."""

    @abstractmethod
    def level(self, stage: Stage, chains: Any) -> Any: ...

    @abstractmethod
    def resample(self, stage: Stage) -> Integers:
        """The survivor that each chain starts from."""

    def accepts(self, step: Step) -> bool:
        """Whether to go on from a step's survivors, and not try their level again."""
        return True


@dataclass(frozen=True)
class Level:
    """A level that a run passed, with the share of stuck chains and the estimate up to it."""

    threshold: float
    stage: Stage
    fraction: float
    stuck: float
    log_probability: float
    variance: float
    degrees_of_freedom: float


@dataclass(kw_only=True)
class Lineage(Population):
    """A single replicate, whose error comes from how its survivors are related."""

    levels: list[Level] = field(default_factory=list)
    genealogy: Genealogy = field(default_factory=Genealogy)
    binomial: float = 0.0  # the variance that independent samples would give; none is less
    unmeasured: int = 0  # levels whose survivors are all of one family

    @property
    def floor(self) -> float | None:
        return self.levels[-1].threshold if self.levels else None

    @property
    def log_probability(self) -> float:
        return float(self.log_probabilities[0])

    @property
    def variance(self) -> float:
        return self.levels[-1].variance if self.levels else 0.0

    def advance(self, step: Step) -> None:
        super().advance(step)
        stage, survivors, seeds = step.stage, step.survivors, step.seeds
        fraction, parents = len(survivors.scores) / stage.size, seeds.parents if seeds else None
        self.genealogy = self.genealogy.child(parents, survivors.chain, stage.chains)
        self.binomial += (1 - fraction) / (fraction * stage.size)
        variance = max(self.genealogy.variance(), self.binomial)
        if step.level == self.floor:  # a quantile's last level may be the floor itself
            self.levels[-1] = replace(self.levels[-1], variance=variance)
            return
        estimate = (self.log_probability, variance, self.genealogy.degrees_of_freedom)
        stuck = survivors.stuck / stage.chains
        self.unmeasured += self.genealogy.is_one_family
        self.levels.append(Level(step.level, stage, fraction, stuck, *estimate))

    def curve(self, thresholds: Floats | None = None) -> Curve:
        """The tail at each level, and at those `thresholds` that lie above the last."""
        rows = [
            (each.threshold, each.log_probability, each.variance**0.5, each.degrees_of_freedom)
            for each in self.levels
        ]
        for threshold in [] if thresholds is None else thresholds[thresholds > rows[-1][0]]:
            share = (among := self.scores >= threshold).mean()
            variance = max(self.genealogy.variance(among), self.variance) if share else math.inf
            log_tail = self.log_probability + quiet_log(share)
            rows.append((threshold, log_tail, variance**0.5, rows[-1][-1]))
        return Curve.from_rows(rows)


def event_points(run: Lineage) -> Points:
    """A bounded number of a run's last survivors, grouped by their ancestors."""
    room = room_for(tuning.EVENT_POINTS, run.states.shape[1])
    kept = slice(None, None, math.ceil(len(run.scores) / room))
    return Points.related(run.states[kept], run.scores[kept], run.genealogy.lines[kept, 0])


@dataclass(frozen=True)
class Schedule:
    """A stage for each of the first `thresholds`. Further ones are measured among the survivors."""

    stages: list[Stage]
    thresholds: Floats

    @classmethod
    def of(cls, levels: list[Level], thresholds: Floats, size: int, rarity: float) -> "Schedule":
        stages, survivors = [], 1.0
        for level in levels:
            # For the least variance at a given cost, a size goes with 1 / sqrt(fraction).
            states, old = size, level.stage
            if level.fraction < rarity / 4:
                states = int(max(size * math.sqrt(rarity / level.fraction), 10 / level.fraction))
            stages.append(Stage.of(states, survivors, old.floor, old.moves, old.step))
            survivors = stages[-1].size * level.fraction
        return cls(stages, np.union1d([level.threshold for level in levels], thresholds))

    @property
    def cost(self) -> int:
        return sum(stage.cost for stage in self.stages)

    def single_chains(self) -> "Schedule":
        """The Holmes-Diaconis-Ross estimator (algorithm 3.3): one long chain for each level.

        Each starts at a random survivor of the one below, which removes the bias of a free start.
        """
        chains = [replace(stage, chains=1, length=stage.size) for stage in self.stages[1:]]
        return Schedule([self.stages[0], *chains], self.thresholds)


@dataclass(kw_only=True)
class Replicates(Population):
    """Replicates on fixed levels. Each is unbiased, so their spread gives an honest error."""

    logs: Floats  # each one's estimate at each threshold

    @classmethod
    def on(cls, schedule: Schedule, count: int) -> "Replicates":
        logs = np.full((count, len(schedule.thresholds)), -np.inf)
        return cls(log_probabilities=np.zeros(count), logs=logs)

    def advance(self, step: Step) -> None:
        super().advance(step)
        self.logs[:, self.passed - 1] = self.log_probabilities

    def finish(self, schedule: Schedule) -> Floats:
        """Measure the thresholds above the last level. Returns the survivors' log weights."""
        log_weights = self.log_probabilities - quiet_log(np.maximum(self.counts(), 1))
        for i in range(len(schedule.stages), len(schedule.thresholds)):
            reaching = self.counts(self.scores >= schedule.thresholds[i])
            self.logs[:, i] = log_weights + quiet_log(reaching)
        return np.asarray(log_weights[self.owner])


@dataclass
class FixedLevels(Splitter[Replicates]):
    """`run(stage, seeds, chains, level)` runs the chains, here or on the workers."""

    schedule: Schedule
    run: Callable[[Stage, Seeds | None, range, float], Survivors]
    stream: Callable[[], np.random.Generator]
    affords: Callable[[int], bool] = lambda cost: True

    def stage(self) -> Stage | None:
        stages, alive = self.schedule.stages[self.population.passed :], len(self.population.alive)
        return stages[0] if stages and self.affords(alive * stages[0].cost) else None

    def resample(self, stage: Stage) -> Integers:
        return self.population.resample(stage.chains, self.stream())

    def move(self, stage: Stage, seeds: Seeds | None) -> Survivors:
        chains = range(len(self.population.alive) * stage.chains)
        return self.run(stage, seeds, chains, self.level(stage))

    def level(self, stage: Stage, chains: Any = None) -> float:
        return float(self.schedule.thresholds[self.population.passed])


def replicate(schedule: Schedule, count: int, target: Target, context: Context) -> Replicates:
    """Run so many replicates through all their levels, in this process."""
    batch, run = Replicates.on(schedule, count), partial(run_chains, target=target, context=context)
    for _ in split(FixedLevels(batch, schedule, run, lambda: context.rng)):
        pass
    return batch
