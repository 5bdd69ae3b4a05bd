"""Splitting for optimisation (Botev and Kroese, algorithm 2.5), with restarts side by side.

A population resamples its survivors, moves them above its level, and raises the level, until it
stalls. Good populations are small, so a wave of independent ones shares each round. Without a
search of the model's own, each wave moves longer between levels: the first is quick and greedy,
and the later ones are slow enough to get past local optima.
"""

import functools
import math
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from distrare.arrays import Array, Floats
from distrare.methods.optimisation.audit import CANDIDATES
from distrare.methods.optimisation.optimiser import Optimiser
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

_WAVE = 4
_PATIENCE = 6
_BLIND_WAVES = 4
_RESOLUTION = 1e-13


@dataclass
class Population:
    """`states` are the survivors of `level`. `idle` counts the iterations since it last rose."""

    number: int
    states: Array | None = None
    scores: Floats = field(default_factory=lambda: np.empty(0))
    level: float = -math.inf
    best: float = -math.inf
    highest_level: float = -math.inf
    step: float = 1.0
    idle: int = 0


@dataclass
class SplittingState:
    record: Record = field(default_factory=Record)
    waves: int = 0
    populations: list[Population] = field(default_factory=list)


@dataclass(frozen=True)
class Walk:
    """Where some chains ended, and the best point on their way."""

    states: Array
    scores: Floats
    acceptance: float
    x: Array
    best: float


@dataclass(frozen=True)
class SplittingOptimiser(Optimiser[SplittingState]):
    settings: Splitting = field(default_factory=Splitting)

    name = "splitting"

    def _settings(self) -> dict[str, Any]:
        return self.settings._identity()

    def start(self) -> SplittingState:
        return SplittingState()

    def iterate(self, state: SplittingState, engine: Engine, allowance: float) -> bool:
        record, moves = state.record, self._moves(state.waves)
        width = _WAVE if self._searching else min(2**state.waves, _WAVE)
        populations = state.populations or [Population(record.restarts + i) for i in range(width)]
        plans: list[list[Block]] = []
        for population in populations:
            cost = 1 if population.states is None else moves + self.target.model.noisy
            if chains := int(min(self._size, allowance / cost)):
                plans.append(self._blocks(population, chains, moves, engine))
                allowance -= chains * cost
            else:
                break
        if not plans:
            return False
        walks = iter([*engine.map(block for plan in plans for block in plan)])
        patience, state.populations = self._patience(moves), populations[len(plans) :]
        for population, plan in zip(populations, plans, strict=False):
            self._advance(population, [next(walks) for _ in plan], record, engine.evaluations)
            if population.idle < patience:
                state.populations.append(population)
            else:
                record.conclude(population.best)
        if not state.populations:
            state.waves += 1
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
        usual = 8 if self._searching else 64 if self.target.model.vectorized else 24
        return self.settings.population or usual

    def _moves(self, wave: int) -> int:
        if self.settings.moves or self._searching:
            return self.settings.moves or 1
        # A model's own move is a sweep over all the inputs.
        most = 8 if isinstance(self._walker, OwnMove) else min(2 * self.target.model.dimension, 128)
        return int(min(2 * 4**wave, most))

    def _patience(self, moves: int) -> int:
        """Long enough to have tried each small change a few times."""
        tries = 0
        if isinstance(self._walker, Neighbours) and not self.target.model.noisy:
            tries = min(3 * self._walker.neighbourhood, 200_000)
        return self.settings.patience or max(_PATIENCE, math.ceil(tries / (self._size * moves)))

    def _enough(self, state: SplittingState) -> bool:
        record = state.record
        if not self._searching:
            agreed = record.agreeing >= 3 or self.target.model.noisy
            return state.waves >= _BLIND_WAVES or (state.waves >= 3 and agreed)
        # Populations of a large problem seldom agree, and each takes long.
        most = min(8000 / self.target.model.dimension, 48)
        agreed = record.agreeing >= min(record.restarts, 5)
        return agreed or record.fruitless >= 20 or record.restarts >= most

    def _blocks(
        self, population: Population, chains: int, moves: int, engine: Engine
    ) -> list[Block]:
        width = self.target.model.block_size
        if self._searching:
            width = min(width, math.ceil(self._size / 4))
        blocks = []
        survivors = len(population.scores)
        parents = np.resize(engine.rng(population.number).permutation(survivors), chains)
        for start in range(0, chains, width):
            own = parents[start : start + width]
            task = partial(_draw, len(own))
            if population.states is not None:
                seeds = population.states[own], population.scores[own]
                task = partial(_walk, *seeds, population.level, population.step, moves)
            blocks.append(Block((population.number, start), task))
        return blocks

    def _advance(
        self, population: Population, walks: list[Walk], record: Record, evaluations: int
    ) -> None:
        states = np.concatenate([walk.states for walk in walks])
        scores = np.concatenate([walk.scores for walk in walks])
        if population.states is not None:
            acceptance = sum(walk.acceptance * len(walk.scores) for walk in walks) / len(scores)
            population.step = self._walker.tuned(population.step, acceptance)
        order = np.argsort(-scores, kind="stable")
        rarity = self.settings.rarity or (0.5 if self._searching else 0.25)
        level = float(scores[order[math.ceil(rarity * len(scores)) - 1]])
        if level == population.level and scores.max() > level:
            level = float(scores[scores > level].min())
        top = max(walks, key=lambda walk: walk.best)
        rose = _beats(level, population.highest_level)
        if self.target.model.noisy:
            record.candidates = self._walker.inputs(states[order[:CANDIDATES]])
        else:
            rose |= _beats(top.best, population.best)
            record.offer(top.x, top.best)
            record.lowest = -math.inf if self._searching else min(record.lowest, scores.min())
        population.idle = 0 if rose else population.idle + 1
        population.level, population.best = level, max(population.best, top.best)
        population.highest_level = max(population.highest_level, level)
        population.states, population.scores = states[scores >= level], scores[scores >= level]
        record.log(population.number, evaluations, len(scores), level)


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
    states: Array,
    scores: Floats,
    level: float,
    step: float,
    moves: int,
    target: Target,
    context: Context,
) -> Walk:
    walker = _walker(target)
    states, scores = states.copy(), scores.copy()
    accepted, best, leader = 0, scores[0], states[:1].copy()
    for _ in range(moves):
        accepted += walker.step(states, scores, level, step, context)
        if scores[i := scores.argmax()] > best:
            best, leader = scores[i], states[i : i + 1].copy()
    if target.model.noisy:
        # A chain would otherwise live on the luck of one draw.
        scores = target.score(walker.inputs(states), context)
    return Walk(states, scores, accepted / (moves * len(scores)), walker.inputs(leader)[0], best)
