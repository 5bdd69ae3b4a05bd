"""Splitting trajectories: clone the paths that get further, on the level loop of `splitting`.

This is fixed-effort splitting (Garvels 2000) with weights. A population's estimate at a level is
the weight of its paths that have reached it. Each leg draws N paths from the pool at the last
level, path i with a chance q_i, and gives it the weight w_i / (N q_i). So the estimate is unbiased.
A path that has already passed the next level skips the leg, and keeps its weight.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np

from distrare import tuning
from distrare.algorithms.chains import Seeds, Stage
from distrare.algorithms.splitting import Population, Splitter, Step
from distrare.arrays import Array, Floats, Integers, log_sum, quiet_log
from distrare.model.legs import Fate, Leg, Outcome, Particles, Starts
from distrare.model.rewards import Earned
from distrare.stats.resampling import systematic

Run = Callable[[list[Leg], Starts], Outcome]

_STREAMS = 2**52  # so that a float holds one exactly


@dataclass(frozen=True)
class Course:
    """The legs, and a population's paths in each. The last one measures the `thresholds`."""

    legs: list[Leg]
    sizes: list[int]
    thresholds: Floats = field(default_factory=lambda: np.empty(0))

    @property
    def cost(self) -> int:
        return sum(self.sizes)

    @property
    def steps(self) -> float:
        return sum(size * leg.pace for size, leg in zip(self.sizes, self.legs, strict=True))

    @property
    def levels(self) -> list[float]:
        """Those that paths are kept at."""
        return [leg.level for leg in self.legs if leg.thresholds is None]

    @property
    def steady(self) -> bool:
        """Whether the last leg measures time."""
        return self.legs[-1].thresholds is not None

    @property
    def shown(self) -> Floats:
        """Where the tail is measured: on the way as well, unless it is of time."""
        below = [level for level in self.levels if level < self.thresholds[0] and not self.steady]
        return np.append(below, self.thresholds)

    def scaled(self, factor: float) -> "Course":
        sizes = np.clip(np.multiply(self.sizes, factor), tuning.FEWEST_PATHS, tuning.MOST_PATHS)
        return replace(self, sizes=sizes.astype(int).tolist())


@dataclass(frozen=True)
class Draw:
    """The paths of a leg, and their populations. A usual path has the weight ``exp(units)``."""

    leg: Leg
    starts: Starts
    owner: Integers
    units: Floats


@dataclass(frozen=True)
class Ran:
    """A draw, and what became of it."""

    draw: Draw
    outcome: Outcome

    def above(self, level: float) -> "Ran":
        return self

    @property
    def has_risen(self) -> bool:
        """Whether any path got beyond its start."""
        starts = self.draw.starts
        first = -np.inf if starts.particles is None else starts.particles.scores[starts.parents]
        return bool((self.outcome.peaks > first).any())

    def logs(self, values: Floats) -> Floats:
        """Of values in the units of the paths' weights."""
        return np.asarray(quiet_log(values) + self.draw.units[self.draw.owner])

    def sums(self, values: Floats) -> Floats:
        """The same for each population's sum, with a column for each column of the values."""
        sums = np.zeros((len(self.draw.units), values.shape[1]))
        owners, first = np.unique(self.draw.owner, return_index=True)
        if len(owners):
            sums[owners] = np.add.reduceat(values, first)
        return np.asarray(quiet_log(sums) + self.draw.units[:, None])

    def reaching(self, thresholds: Floats) -> Floats:
        """Each path's weighted time at or above each threshold; or else whether it got there."""
        outcome = self.outcome
        if self.draw.leg.thresholds is not None:
            return outcome.stays
        return np.asarray((outcome.peaks[:, None] >= thresholds) * outcome.weights[:, None])


@dataclass(kw_only=True)
class Ensemble(Population):
    """Populations that run side by side, each on streams of its own. Arrays have a row for each.

    `logs` has their estimates at the levels so far, and `tails` at the thresholds. `times` is the
    time in a cycle that the legs have measured. `lost` has the weight of the paths that were cut,
    that of those that failed, and the former's time in the event. All but `times` are logarithms.
    For a mean, `earned` has their sums, and `sizes` a row for each leg with its absolute values'.
    """

    seeds: Integers
    logs: Floats
    times: Floats
    lost: Floats
    states: Any = None
    log_weights: Floats = field(default_factory=lambda: np.empty(0))
    tails: Floats | None = None
    earned: Earned | None = None
    sizes: Earned | None = None

    @classmethod
    def of(cls, seeds: Integers) -> "Ensemble":
        none = np.zeros(len(seeds))
        lost, logs = np.full((len(seeds), 3), -np.inf), np.empty((len(seeds), 0))
        return cls(seeds=seeds, log_probabilities=none, logs=logs, times=none, lost=lost)

    def draw(self, leg: Leg, size: int, purpose: int = 0) -> Draw:
        """So many paths for each population that has any short of the leg's level."""
        parts, pools = [], np.zeros(len(self.seeds))
        for i in self.alive:
            rng = np.random.default_rng([self.seeds[i], self.passed, purpose])
            parents, weights = np.empty(0, np.int64), np.ones(size)
            if self.passed:
                pool = self._rows(i)
                if not len(pool := pool[~_skips(self.scores[pool], leg)]):
                    continue
                pools[i] = log_sum(self.log_weights[pool])
                shares = np.exp(self.log_weights[pool] - pools[i])
                chances = _chances(shares, self.scores[pool], leg)
                chosen = systematic(chances, size, rng)
                parents, weights = pool[chosen], shares[chosen] / chances[chosen]
            parts.append((rng.integers(1, _STREAMS, size), weights, parents, np.full(size, i)))
        none = (np.empty(0, np.int64),) * 4
        streams, weights, parents, owner = map(np.concatenate, zip(none, *parts, strict=True))
        starts = Starts(streams.astype(float), weights.astype(float), self.states, parents)
        return Draw(leg, starts, owner, pools - math.log(size))

    def advance(self, step: Step) -> None:
        ran = cast(Ran, step.survivors)
        outcome, leg, cut = ran.outcome, ran.draw.leg, ran.outcome.fates == Fate.CUT
        failed, inside = outcome.fates == Fate.FAILED, outcome.stays[:, :1].sum(axis=1)
        lost = [outcome.weights * cut, outcome.weights * failed, inside * cut]
        sums = ran.sums(np.column_stack([outcome.times, *lost]))
        self.times = self.times + np.exp(sums[:, 0])
        self.lost = np.logaddexp(self.lost, sums[:, 1:])
        if outcome.earned:
            self._earn(outcome.earned, ran.draw)
        if leg.thresholds is None:
            passed = outcome.fates == Fate.PASSED
            parts = [(outcome.survivors, ran.draw.owner[passed], ran.logs(outcome.weights)[passed])]
            if self.passed:
                skip = np.flatnonzero(_skips(self.scores, leg))
                parts += [(self.states[skip].skipping(), self.owner[skip], self.log_weights[skip])]
            states, owners, logs = zip(*parts, strict=True)
            order = (owner := np.concatenate(owners)).argsort(kind="stable")
            self.states, self.owner = Particles.joined([*states])[order], owner[order]
            self.scores, self.log_weights = self.states.scores, np.concatenate(logs)[order]
            self.log_probabilities = self._above(-np.inf)
            self.logs = np.column_stack([self.logs, self.log_probabilities])
        self.passed += 1

    def _earn(self, paths: Earned, draw: Draw) -> None:
        units, every = np.exp(draw.units), np.arange(len(self.seeds))
        earned = paths.grouped(draw.owner, units)
        self.earned = earned.plus(every, self.earned) if self.earned else earned
        size = replace(paths, sums=(units[draw.owner] @ np.abs(paths.sums))[None])
        self.sizes = Earned.joined([self.sizes, size]) if self.sizes else size

    def measure(self, ran: Ran, thresholds: Floats) -> Floats:
        """The tails that a leg gives, before the populations have advanced by it."""
        tails = ran.sums(ran.reaching(thresholds))
        if not self.passed or ran.draw.leg.thresholds is not None:
            return tails
        return np.asarray(np.logaddexp(tails, self._above(ran.draw.leg.level)[:, None]))

    def picks(self) -> list[Floats]:
        """A trail from each living population, by weight."""
        picks = []
        for i in self.alive if self.states else ():
            rows, rng = self._rows(i), np.random.default_rng([self.seeds[i]])
            weights = np.exp(self.log_weights[rows] - self.log_probabilities[i])
            picks.append(self.states.trails[rows[systematic(weights, 1, rng)[0]]].copy())
        return picks

    def _rows(self, population: int) -> Integers:
        return np.arange(*np.searchsorted(self.owner, [population, population + 1]))

    def _above(self, level: float) -> Floats:
        sums, rows = np.full(len(self.seeds), -np.inf), self.scores >= level
        np.logaddexp.at(sums, self.owner[rows], self.log_weights[rows])
        return sums


def _skips(scores: Floats, leg: Leg) -> Array:
    return np.asarray((scores >= leg.level) & (leg.thresholds is None))


def _chances(shares: Floats, scores: Floats, leg: Leg) -> Floats:
    """Mostly by weight. The rest is even, which keeps alive the lines that began with a wide draw.

    For the time in the event, a path that has overshot stays longer and costs more. The root of
    its excess gives the least variance for the cost.
    """
    if leg.thresholds is None:
        return np.asarray((1 - tuning.EVEN_CLONES) * shares + tuning.EVEN_CLONES / len(shares))
    excess = (scores := scores.clip(-1e100, 1e100)) - scores.min()
    chances = shares * np.sqrt(1 + excess / max(float(shares @ excess), 1e-100))
    return np.asarray(chances / chances.sum())


@dataclass
class FixedLegs(Splitter[Ensemble]):
    """`run(legs, starts)` runs the paths, here or on the workers."""

    course: Course
    run: Run
    drawn: Draw = field(init=False)

    def stage(self) -> Stage | None:
        sizes = self.course.sizes[self.population.passed :]
        return Stage(None, sizes[0], 1, 1, 0.0) if sizes else None

    def resample(self, stage: Stage) -> Integers:
        self.drawn = self.population.draw(self.course.legs[self.population.passed], stage.chains)
        return self.drawn.starts.parents

    def move(self, stage: Stage, seeds: Seeds | None) -> Ran:
        if seeds is None:
            self.resample(stage)
        legs = self.course.legs[: self.population.passed + 1]
        return Ran(self.drawn, self.run(legs, self.drawn.starts))

    def level(self, stage: Stage, chains: Any) -> float:
        return self.drawn.leg.level

    def accepts(self, step: Step) -> bool:
        ensemble, course = self.population, self.course
        if len(course.thresholds) and ensemble.passed == len(course.legs) - 1:
            ensemble.tails = ensemble.measure(cast(Ran, step.survivors), course.thresholds)
        return True


def effective(log_weights: Floats) -> float:
    """How many equal weights would give the same variance."""
    total = log_sum(log_weights)
    return float(1 / np.exp(2 * (log_weights - total)).sum()) if total > -np.inf else 0.0


@dataclass(frozen=True)
class Peaks:
    """The distinct highest scores of some paths, rising, and those that got at least so far.

    `logs` has their weight, and `witnesses` their effective number.
    """

    scores: Floats
    logs: Floats
    witnesses: Floats

    @classmethod
    def of(cls, peaks: Floats, log_weights: Floats) -> "Peaks":
        order = np.argsort(-peaks, kind="stable")
        order = order[log_weights[order] > -np.inf]
        first, second = (np.logaddexp.accumulate(k * log_weights[order]) for k in (1, 2))
        last = np.flatnonzero(np.append(peaks[order][1:] != peaks[order][:-1], True))[::-1]
        return cls(peaks[order][last], first[last], np.exp(2 * first[last] - second[last]))

    def at(self, level: float) -> tuple[float, float]:
        """The logarithm of the share that reached a level, and their effective number."""
        if (i := int(np.searchsorted(self.scores, level))) == len(self.scores):
            return -math.inf, 0.0
        return float(self.logs[i] - self.logs[0]), float(self.witnesses[i])

    def next_level(self, rarity: float, goal: float, few: float) -> float | None:
        """The level that about this share reached, among those that at least a `few` did."""
        share, witnesses = self.at(goal)
        if share >= math.log(rarity / 1.5) and witnesses >= few:
            return goal
        misses = np.abs(self.logs - self.logs[0] - math.log(rarity))
        misses[0] = math.inf  # a level must leave some behind
        misses[self.witnesses < few] = math.inf
        return min(float(self.scores[misses.argmin()]), goal) if misses.min() < math.inf else None

    def grid(self, least: float) -> Floats:
        """Scores at evenly falling logarithms of the share that reached them, down to the least."""
        wanted = np.linspace(0, least, tuning.THRESHOLDS // 2)
        places = np.searchsorted(self.logs[0] - self.logs, -wanted).clip(max=len(self.scores) - 1)
        return np.unique(self.scores[places])


@dataclass(frozen=True)
class Record:
    """What a single population's leg showed, to plan by.

    Its `size` paths came from a pool of the weight ``exp(log_pool)``. The `scores` and
    `log_weights` are the survivors'; in the last leg, those are their terms of the estimate.
    """

    size: int
    pace: float
    log_pool: float
    scores: Floats
    log_weights: Floats
    time: float
    time_variance: float

    @classmethod
    def of(cls, ran: Ran, terms: Floats | None) -> "Record":
        outcome, size = ran.outcome, len(ran.draw.owner)
        if not size:
            return cls(1, 1.0, -math.inf, np.empty(0), np.empty(0), 0.0, 0.0)
        scores, logs = outcome.peaks, ran.logs(outcome.weights * (outcome.fates == Fate.PASSED))
        if terms is not None:
            scores, logs = np.full(size, np.inf), ran.logs(terms)
        kept, times = logs > -np.inf, size * np.exp(ran.logs(outcome.times))
        pool, pace = float(ran.draw.units[0]) + math.log(size), max(float(outcome.steps.mean()), 1)
        return cls(size, pace, pool, scores[kept], logs[kept], times.mean(), times.var())


def variances(levels: list[float], records: list[Record]) -> Floats:
    """For each leg, the relative variance that it adds to the estimate if it has a single path.

    A survivor is worth its chance of going on to the event. That is taken to be the mean in the
    pool that it joins, and is found from the last leg backward.
    """
    worth, terms = np.zeros(len(records) + 1), []
    for k, record in reversed([*enumerate(records)]):
        pools = np.searchsorted(levels, record.scores, "right")
        terms.append(record.log_weights + worth[pools if k < len(records) - 1 else -1])
        total = log_sum(terms[-1])
        worth[k] = total - record.log_pool if total > -np.inf else worth[k + 1] - 3
    shares = [np.exp(logs - worth[0]) for logs in reversed(terms)]
    own = [r.size * (s @ s) - s.sum() ** 2 for r, s in zip(records, shares, strict=True)]
    length = sum(record.time for record in records) or 1.0
    return np.maximum(own, 0.0) + [record.time_variance / length**2 for record in records]


def allotted(spreads: Floats, costs: Floats, log_pools: Floats, variance: float) -> Floats:
    """The paths in each leg that give a population this relative variance at the least cost.

    No leg gets fewer than plain paths would bring to it, since any step may be the large one.
    """
    sizes = np.sqrt(spreads / costs) * np.sqrt(spreads * costs).sum() / variance
    return np.asarray(np.maximum(sizes, sizes[0] * np.exp(np.minimum(log_pools, 0))))
