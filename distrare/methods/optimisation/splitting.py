"""Splitting for optimisation (Botev and Kroese, algorithm 2.5), with restarts side by side.

A population resamples its survivors, moves them above its level, and raises the level, until it
stalls. Good populations are small, so a batch of independent ones shares each round. Without a
search of the model's own, each batch moves longer between levels: the first is quick and greedy,
and the later ones are slow enough to get past local optima.
"""

import functools
import itertools
import math
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from distrare import tuning
from distrare.algorithms.chains import Seeds, Stage, Survivors
from distrare.algorithms.splitting import Population, Splitter, split
from distrare.arrays import Array, Floats, Integers
from distrare.methods.optimisation.optimiser import Optimiser, Recorded
from distrare.methods.optimisation.record import Record
from distrare.methods.protocol import Block, Engine
from distrare.methods.settings import Splitting
from distrare.model.context import Context
from distrare.model.target import Target
from distrare.moves import walker_for
from distrare.moves.neighbours import Neighbours
from distrare.moves.own import OwnMove
from distrare.moves.searching import Searching, search_of
from distrare.moves.walker import Walker

_RESOLUTION = 1e-13


@dataclass
class Restart:
    """One replicate's progress. `idle` counts the iterations since its level or best score rose."""

    number: int
    level: float = -math.inf
    best: float = -math.inf
    highest_level: float = -math.inf
    step: float = 1.0
    idle: int = 0


@dataclass
class SplittingState(Recorded):
    """The batch under way has a replicate in `population` for each of the `restarts`."""

    batches: int = 0
    restarts: list[Restart] = field(default_factory=list)
    population: Population = field(default_factory=Population)


class Walk(NamedTuple):
    """Where some chains ended, and the best point on their way."""

    states: Array
    scores: Floats
    acceptance: float
    x: Array
    best: float


@dataclass
class _Batch(Splitter[Population]):
    """One level for the living restarts, each of which has a level and a step of its own."""

    restarts: list[Restart]
    planned: Stage
    rarity: float
    width: int
    engine: Engine
    walks: list[list[Walk]] = field(default_factory=list)  # each restart's blocks

    def stage(self) -> Stage:
        return self.planned

    def resample(self, stage: Stage) -> Integers:
        groups = (np.flatnonzero(self.population.owner == k) for k in self.population.alive)
        streams = (self.engine.rng(restart.number) for restart in self.restarts)
        orders = map(np.random.Generator.permutation, streams, groups)
        return np.concatenate([np.resize(order, stage.chains) for order in orders])

    def move(self, stage: Stage, seeds: Seeds | None) -> Survivors:
        blocks, starts = [], range(0, stage.chains, self.width)
        for (k, restart), start in itertools.product(enumerate(self.restarts), starts):
            count, first = min(self.width, stage.chains - start), k * stage.chains + start
            task = partial(_draw, count)
            if seeds:
                own = seeds.part(slice(first, first + count))
                task = partial(_walk, own, restart.level, restart.step, stage.moves)
            blocks.append(Block((restart.number, start), task))
        walks = [*self.engine.map(blocks)]
        self.walks = [walks[i : i + len(starts)] for i in range(0, len(walks), len(starts))]
        states, scores, *_ = zip(*walks, strict=True)
        chain = np.arange(len(self.restarts) * stage.chains)
        return Survivors(np.concatenate(states), np.concatenate(scores), chain)

    def level(self, stage: Stage, chains: Survivors) -> Floats:
        """For each chain, that of its restart."""
        scores = np.sort(chains.scores.reshape(-1, stage.chains))
        levels = scores[:, -math.ceil(self.rarity * stage.chains)].copy()
        for k, restart in enumerate(self.restarts):
            if levels[k] == restart.level < scores[k, -1]:
                levels[k] = scores[k, scores[k] > restart.level][0]
        return levels.repeat(stage.chains)


@dataclass(frozen=True)
class SplittingOptimiser(Optimiser[SplittingState]):
    settings: Splitting = field(default_factory=Splitting)

    name = "splitting"

    def start(self) -> SplittingState:
        return SplittingState()

    def iterate(self, state: SplittingState, engine: Engine) -> bool:
        record, moves, model = state.record, self._moves(state.batches), self.target.model
        restarts, population = state.restarts, state.population
        if not restarts:
            count = min(math.inf if self._searching else 2**state.batches, tuning.SIDE_BY_SIDE)
            restarts = [Restart(record.restarts + i) for i in range(int(count))]
            population = Population(log_probabilities=np.zeros(len(restarts)))
        alive, cost = population.alive, moves + model.noisy if population.passed else 1
        if not (chains := engine.budget.affordable(self._size, cost * len(alive))):
            return False
        rarity = self.settings.rarity or (0.5 if self._searching else 0.25)
        width = min(model.block_size, math.ceil(self._size / (4 if self._searching else 1)))
        stage, living = Stage(None, chains, 1, moves, 1.0), [restarts[k] for k in alive]
        step = next(split(batch := _Batch(population, living, stage, rarity, width, engine)))
        for k, walks, level in zip(alive, batch.walks, step.level[::chains].tolist(), strict=True):
            self._note(restarts[k], walks, level, record, bool(step.seeds))
            record.log(restarts[k].number, engine.evaluations, chains, level)
            if restarts[k].idle >= self._patience(moves):
                record.conclude(restarts[k].best)
                population.log_probabilities[k] = -math.inf
        state.restarts, state.population = restarts, population
        if not len(population.alive):
            state.restarts, state.batches = [], state.batches + 1
            record.stalled |= self._enough(state)
        return True

    @functools.cached_property
    def _walker(self) -> Walker:
        return _walker(self.target)

    @property
    def _searching(self) -> bool:
        return isinstance(self._walker, Searching)

    @property
    def _size(self) -> int:
        usual = 8 if self._searching else 64 if self.target.cheap else 24
        return self.settings.population or usual

    def _moves(self, batch: int) -> int:
        if self.settings.moves or self._searching:
            return self.settings.moves or 1
        # A model's own move is a sweep over all the inputs.
        most = 8 if isinstance(self._walker, OwnMove) else min(2 * self.target.model.dimension, 128)
        return int(min(2 * 4**batch, most))

    def _patience(self, moves: int) -> int:
        """Long enough to have tried each small change a few times."""
        tries = 0
        if isinstance(self._walker, Neighbours) and not self.target.model.noisy:
            tries = min(3 * self._walker.neighbourhood, 200_000)
        needed = math.ceil(tries / (self._size * moves))
        return self.settings.patience or max(tuning.SEARCH_PATIENCE, needed)

    def _enough(self, state: SplittingState) -> bool:
        record = state.record
        if not self._searching:
            agreed = record.agreeing >= 3 or self.target.model.noisy
            return state.batches >= tuning.BLIND_BATCHES or (state.batches >= 3 and agreed)
        # Populations of a large problem seldom agree, and each takes long.
        most = min(8000 / self.target.model.dimension, tuning.MOST_SEARCHES)
        agreed = record.agreeing >= min(record.restarts, tuning.AGREEING)
        return agreed or record.fruitless >= tuning.FRUITLESS or record.restarts >= most

    def _note(
        self, restart: Restart, walks: list[Walk], level: float, record: Record, moved: bool
    ) -> None:
        scores = np.concatenate([walk.scores for walk in walks])
        if moved:
            acceptance = sum(walk.acceptance * len(walk.scores) for walk in walks) / len(scores)
            restart.step = self._walker.tuned(restart.step, acceptance)
        top, rose = max(walks, key=lambda walk: walk.best), _beats(level, restart.highest_level)
        if self.target.model.noisy:
            best = np.argsort(-scores, kind="stable")[: tuning.CANDIDATES]
            record.candidates = self._walker.inputs(np.concatenate([w.states for w in walks])[best])
        else:
            rose |= _beats(top.best, restart.best)
            record.offer(top.x, top.best)
            record.lowest = -math.inf if self._searching else min(record.lowest, scores.min())
        restart.idle = 0 if rose else restart.idle + 1
        restart.level, restart.best = level, max(restart.best, top.best)
        restart.highest_level = max(restart.highest_level, level)


def _beats(score: float, other: float) -> bool:
    return score > other and not math.isclose(score, other, rel_tol=_RESOLUTION)


def _walker(target: Target) -> Walker:
    search = search_of(target)
    return walker_for(target) if search is None else Searching(target, search)


def _draw(count: int, target: Target, context: Context) -> Walk:
    walker = _walker(target)
    states, scores = walker.draw(count, context)
    return Walk(states, scores, 1.0, walker.inputs(states)[scores.argmax()], float(scores.max()))


def _walk(
    seeds: Seeds, level: float, step: float, moves: int, target: Target, context: Context
) -> Walk:
    walker = _walker(target)
    states, scores = seeds.states.copy(), seeds.scores.copy()
    accepted, best, leader = 0, scores[0], states[:1].copy()
    for _ in range(moves):
        accepted += walker.step(states, scores, level, step, context)
        if scores[i := scores.argmax()] > best:
            best, leader = scores[i], states[i : i + 1].copy()
    if target.model.noisy:
        # Score afresh, or one lucky draw of the noise would keep a chain above every level.
        scores = target.score(walker.inputs(states), context)
    return Walk(states, scores, accepted / (moves * len(scores)), walker.inputs(leader)[0], best)
